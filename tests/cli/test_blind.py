"""`torchpatch deblur` without a kernel, and `--save-kernel`."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

import torchpatch as tp
from tests.tasks.test_blind import MAN, hook, match, shaken, shifted_error
from torchpatch.io.matrix import read_matrix


def test_a_folder_is_deblurred_and_its_kernels_are_saved(cli):
    Path("in").mkdir()
    tifffile.imwrite("in/shaken.tif", shaken())
    tifffile.imwrite("in/sharp.tif", MAN)
    words = "deblur in -o out --quality fast --save-kernel kernels --uncertainty std"
    status, _, notes = cli(*words.split())
    assert status == 0
    assert "camera shake" in notes
    assert "is sharp" in notes
    assert match(tp.operators.Blur(np.loadtxt("kernels/shaken.tif.txt")), hook()) > 0.8
    error = shifted_error(tifffile.imread("out/shaken.tif"), MAN)
    assert error < 0.65 * shifted_error(shaken(), MAN)
    assert np.allclose(tifffile.imread("out/sharp.tif"), MAN, atol=0.01)
    assert np.allclose(tifffile.imread("std/sharp.tif"), tp.estimate_noise(MAN, "white").sigma)


@pytest.mark.parametrize("suffix", ["txt", "npy", "tif", "png"])
def test_a_saved_kernel_reads_back(cli, suffix):
    tifffile.imwrite("in.tif", MAN[:24, :24])
    np.save("given.npy", kernel := np.array([[0, 1, 2], [1, 6, 1], [1, 2, 0]]) / 14)
    words = f"deblur in.tif -o out.tif --kernel given.npy --sigma 2 --save-kernel k.{suffix}"
    assert cli(*words.split(), "--quality", "fast")[0] == 0
    saved = read_matrix(Path(f"k.{suffix}"))
    assert np.allclose(saved / saved.sum(), kernel, atol=1e-4)


def test_the_saved_kernel_never_replaces_the_given_one(cli):
    tifffile.imwrite("in.tif", MAN[:24, :24])
    np.savetxt("k.txt", np.ones((3, 3)))
    words = "deblur in.tif -o out.tif --kernel k.txt --save-kernel k.txt --overwrite"
    status, _, notes = cli(*words.split())
    assert status != 0
    assert "is an input" in notes
    assert not Path("out.tif").exists()
