"""`dtype=` and `--dtype`: floats out, whatever went in."""

import logging

import dask.array
import numpy as np
import pytest
import torch

import torchpatch as tp
from tests.pictures import noisy, photo, rand
from torchpatch import io

BYTES = noisy(photo(40, 40), 8).round().clamp(0, 255).to(torch.uint8)
CAMERA = tp.Camera(gain=1, read_variance=4, black_level=0, saturation=4095)
TASKS = {
    "denoise": lambda y, **more: tp.denoise(y, 8, "fast", **more),
    "inpaint": lambda y, **more: tp.inpaint(y, rand(40, 40) < 0.3, 8, "fast", **more),
    "deblur": lambda y, **more: tp.deblur(y, np.ones((2, 2)), 8, quality="fast", **more),
    "upscale": lambda y, **more: tp.upscale(y, 2, 8, "fast", **more),
    "demosaic": lambda y, **more: tp.demosaic(y, sigma=8, quality="fast", **more),
    "fuse": lambda y, **more: tp.fuse([y, y.roll(1, 2)], 8, "fast", **more),
    "hdr": lambda y, **more: tp.hdr(y, 1.0, CAMERA, quality="fast", **more),
    "restore": lambda y, **more: tp.restore(tp.Observation(y), quality="fast", **more).image,
}


@pytest.mark.parametrize("task", TASKS.values(), ids=TASKS)
def test_every_task_gives_the_result_of_floats(task):
    floats = task(BYTES.float())
    assert task(BYTES, dtype=torch.float32).equal(floats)
    assert task(BYTES.float(), dtype="uint8").equal(floats.round().clamp(0, 255).byte())


@pytest.mark.parametrize("wrap", [np.asarray, dask.array.from_array, np.ma.masked_less])
def test_arrays_keep_their_container(wrap):
    y = wrap(BYTES.numpy(), 30) if wrap is np.ma.masked_less else wrap(BYTES.numpy())
    result = tp.denoise(y, 8, "fast", dtype=np.float16)
    assert (type(result), result.dtype) == (type(y), np.float16)
    assert np.ma.getmaskarray(np.ma.array(result)).sum() == np.ma.count_masked(np.ma.array(y))
    assert 0.1 < float(abs(result - tp.denoise(y, 8, "fast")).max()) < 0.6


@pytest.mark.parametrize("dtype", ["floaty", bool, torch.complex64])
def test_a_dtype_that_cannot_hold_the_result_is_refused(dtype):
    with pytest.raises(TypeError, match="dtype"):
        tp.denoise(BYTES, 8, dtype=dtype)


def test_half_floats_saturate():
    y = 1 + 0.02 * noisy(torch.zeros(40, 48), 1)
    y[15:25, 15:25] = 65504
    unchecked = tp.ProgressiveBayes("fast", check=False)
    assert tp.deblur(y.half(), np.ones((3, 3)), method=unchecked).isfinite().all()


@pytest.mark.parametrize(("peak", "warns"), [(2, True), (200, False)])
def test_rounding_that_undoes_the_work_gets_a_warning(peak, warns, caplog):
    counts = torch.poisson(photo(64, 64) * peak / 255, torch.Generator().manual_seed(0)).byte()
    with caplog.at_level(logging.WARNING):
        tp.denoise(counts, tp.noise.PoissonGaussian(1), "fast", dtype="float32")
        assert not caplog.text
        tp.denoise(counts, tp.noise.PoissonGaussian(1), "fast")
    assert ("--dtype float32" in caplog.text) == warns


@pytest.mark.parametrize("suffix", ["tif", "ome.tif", "npy", "fits", "nii", "mrc", "zarr"])
def test_the_command_writes_floats_in_the_inputs_own_format(cli, suffix, tmp_path):
    counts = BYTES[0].numpy().astype(np.uint16) * 7
    np.save("counts.npy", counts)
    assert cli("denoise", "counts.npy", "-o", f"in.{suffix}", "--sigma", 0)[0] == 0
    options = "--sigma", 56, "--dtype", "float32"
    assert cli("denoise", f"in.{suffix}", "-o", f"out.{suffix}", *options)[0] == 0
    found = io.read(tmp_path / f"out.{suffix}").pixels.squeeze()
    assert found.dtype == np.float32
    assert np.abs(found - tp.denoise(counts.astype("f4"), 56)).mean() < 0.01


def test_the_command_refuses_floats_for_a_format_without_them(cli):
    np.save("in.npy", BYTES[0].numpy())
    status, _, error = cli("denoise", "in.npy", "-o", "out.png", "--dtype", "float32")
    assert status and "PNG cannot hold float32" in error
