"""`--kernel` and `--psf`."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

import torchpatch as tp
from tests.pictures import photo, rms
from torchpatch import io
from torchpatch.io.voxels import voxel_size

STACK = photo(16, 16, 6).numpy()
OPTICS = "--aperture 1.4 --wavelength 520 --refractive-index 1.515"
WIDEFIELD = f"--psf widefield {OPTICS}"


def imagej(**metadata):
    return {"imagej": True, "resolution": (10, 8), "metadata": {"axes": "ZYX"} | metadata}


def ome(**sizes):
    named = {f"PhysicalSize{key}": value for key, value in sizes.items()}
    return {"ome": True, "metadata": {"axes": "ZYX"} | named}


@pytest.mark.parametrize(
    ("options", "right"),
    [
        (ome(Z=0.3, Y=0.125, X=0.1), (0.3, 0.125, 0.1)),
        (ome(Z=3e-4, ZUnit="mm", Y=125, YUnit="nm", X=0.1, XUnit="µm"), (0.3, 0.125, 0.1)),
        (ome(Y=1, YUnit="pixel", X=0.1), (None, None, 0.1)),
        (imagej(spacing=0.3, unit="micron"), (0.3, 0.125, 0.1)),
        (imagej(spacing=-300, zunit="nm", unit="\\u00B5m"), (0.3, 0.125, 0.1)),
        (imagej(unit="um"), (1, 0.125, 0.1)),  # ImageJ leaves out a step of one.
        (imagej(spacing=1), (None, None, None)),
        ({"resolution": (72, 72)}, (None, None, None)),
    ],
)
def test_the_voxel_size_that_a_file_states(tmp_path, options, right):
    tifffile.imwrite(tmp_path / "in.tif", STACK, **options)
    assert voxel_size(io.read(tmp_path / "in.tif")) == pytest.approx(right)


def test_a_psf_from_the_options_and_the_file(cli):
    tifffile.imwrite("in.tif", STACK, **ome(Z=0.3, Y=0.125, X=0.1))
    words = f"deblur in.tif -o out.tif --ndim 3 --psf confocal {OPTICS} --excitation 488"
    status, _, notes = cli(*words.split(), "--sigma", 2, "--quality", "fast")
    assert status == 0
    assert "confocal PSF of 7 x 17 x 17 voxels, each 0.3 x 0.125 x 0.1 micrometres" in notes
    assert "excitation 488, pinhole 1" in notes
    optics = {"aperture": 1.4, "wavelength": 520, "refractive_index": 1.515, "excitation": 488}
    blur = tp.operators.Blur.confocal(**optics, voxel_size=(0.3, 0.125, 0.1), shape=(7, 17, 17))
    assert rms(tifffile.imread("out.tif"), tp.deblur(STACK, blur, 2, quality="fast", ndim=3)) < 0.1


def test_a_flat_psf_for_a_stack_gets_a_warning(cli):
    tifffile.imwrite("in.tif", STACK[:2], **imagej(unit="mm"))
    words = f"deblur in.tif -o out.tif {WIDEFIELD} --voxel-size 0.2 --sigma 2 --quality fast"
    status, _, notes = cli(*words.split())
    assert (status, "0.2 x 0.2 micrometres" in notes, "pass --ndim 3" in notes) == (0, True, True)


@pytest.mark.parametrize("text", ["1 2 1", "1\n2\n1"])
def test_a_signal_takes_a_row_or_a_column(cli, text):
    signal = photo(1, 64)[0, 0].numpy()
    np.save("in.npy", signal)
    Path("k.txt").write_text(text)
    words = "deblur in.npy -o out.npy --kernel k.txt --ndim 1 --sigma 2 --quality fast"
    assert cli(*words.split())[0] == 0
    assert rms(np.load("out.npy"), tp.deblur(signal, [1, 2, 1], 2, quality="fast", ndim=1)) < 0.01


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("deblur in.tif --kernel k.tif", "is 5 x 5 x 5, so 3-D: pass --ndim 3"),
        ("fuse in.tif in.tif --kernel k.tif", "only deblur has --ndim 3"),
        ("deblur in.tif --ndim 3", "--ndim 3 needs --kernel or --psf"),
        ("deblur in.tif --aperture 1", "--aperture needs --psf"),
        ("deblur in.tif --kernel k.tif --ndim 3 --save-kernel k.png", "k.png must end in"),
        (f"deblur in.tif --kernel k.tif {WIDEFIELD}", "only one of --kernel and --psf"),
        ("deblur in.tif --kernel k.tif --pinhole 1", "only --psf takes --pinhole"),
        ("deblur in.tif --psf widefield --aperture 1", "needs --wavelength, --refractive-index"),
        (f"deblur in.tif {WIDEFIELD} --pinhole 1", "only --psf confocal takes --pinhole"),
        (f"deblur in.tif {WIDEFIELD} --ndim 1", "not for --ndim 1"),
        (f"deblur k.tif {WIDEFIELD} --ndim 3", "for Z, Y, X: give --voxel-size Z,Y,X"),
        (f"deblur in.tif {WIDEFIELD}", "got 100 from the file: give the right one with --voxel"),
        (f"deblur in.tif {WIDEFIELD} --voxel-size 0.3,0.1,0.1", "a stack needs --ndim 3"),
        (f"deblur in.tif {WIDEFIELD} --voxel-size 65nm", "in micrometres, got '65nm'"),
    ],
)
def test_a_mistake_names_the_flag(cli, words, message):
    tifffile.imwrite("in.tif", STACK, **imagej(unit="mm"))
    tifffile.imwrite("k.tif", np.full((5, 5, 5), 1 / 125, np.float32))
    status, _, error = cli(*words.split(), "-o", "out.tif")
    assert status != 0
    assert message in error
    assert error.count("\n") == 1
