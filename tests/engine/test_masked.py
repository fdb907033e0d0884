"""Masked arrays keep their mask, and what lies under it never matters."""

import dask.array
import numpy as np
import pytest

import torchpatch as tp
from tests.pictures import noisy, photo, rand, rms

CLEAN = photo(64, 64)[0].numpy()
NOISY = noisy(photo(64, 64), 15)[0].numpy()
BOX = np.zeros((64, 64), bool)
BOX[20:36, 10:30] = True
SCATTERED = (rand(64, 64) < 0.3).numpy()
CAMERA = tp.Camera(1, 4, 0, 4095)


def masked(data, mask, under):
    return np.ma.array(np.where(mask, np.float32(under), data), mask=mask, fill_value=-7)


@pytest.mark.parametrize(
    "task",
    [
        lambda y: tp.denoise(y, quality="fast"),
        lambda y: tp.NLBayes()(y, 15),
        lambda y: tp.inpaint(y, np.eye(64, dtype=bool), quality="fast"),
        lambda y: tp.deblur(y, np.ones((3, 3)), quality="fast"),
        lambda y: tp.hdr(y, 1.0, CAMERA, quality="fast"),
        lambda y: tp.restore(tp.Observation(y), tp.Observation(y + 1), quality="fast").image,
    ],
)
@pytest.mark.parametrize("mask", [BOX, SCATTERED], ids=["box", "scattered"])
def test_what_is_under_the_mask_never_matters(task, mask):
    first, second = (task(masked(NOISY, mask, under)) for under in (1e20, np.nan))
    np.testing.assert_array_equal(first.mask, mask)
    np.testing.assert_array_equal(first.data, second.data)
    assert first.fill_value == -7
    assert rms(first.data[~mask], CLEAN[~mask]) < 20  # Not all tasks remove the noise of 15.


@pytest.mark.parametrize(("mask", "loss"), [(BOX, 1.05), (SCATTERED, 1.3)])
def test_the_other_pixels_are_denoised_about_as_well(mask, loss):
    result = tp.denoise(masked(NOISY, mask, 1e20), 15).data
    assert rms(result[~mask], CLEAN[~mask]) < loss * rms(tp.denoise(NOISY, 15)[~mask], CLEAN[~mask])
    assert tp.estimate_noise(masked(NOISY, BOX, 1e20)).sigma == pytest.approx(15, rel=0.1)


def test_the_mask_follows_a_change_of_grid_and_reaches_the_variance():
    y = masked(CLEAN[16:40, :24], BOX[16:40, :24], 0)
    np.testing.assert_array_equal(
        tp.upscale(y, 2, 1, "fast").mask, y.mask.repeat(2, 0).repeat(2, 1)
    )
    np.testing.assert_array_equal(
        tp.demosaic(y, sigma=1, quality="fast").mask, np.dstack([y.mask] * 3)
    )
    colour = np.ma.dstack([y, np.ma.array(y.data), y])
    result = tp.restore(tp.Observation(colour, noise=tp.noise.White(3), channel_axis=-1))
    np.testing.assert_array_equal(result.variance.mask, colour.mask)


def test_what_cannot_keep_a_mask_says_so():
    with pytest.raises(ValueError, match="nothing is known"):
        tp.denoise(np.ma.masked_all((8, 8)), 1)


@pytest.mark.parametrize("sigma", [15, None])
def test_a_dask_array_keeps_its_mask(sigma):
    y = masked(NOISY, BOX, 1e6)
    result = tp.denoise(dask.array.from_array(y, asarray=False), sigma, quality="fast").compute()
    np.testing.assert_array_equal(result.mask, y.mask)
    np.testing.assert_allclose(result, tp.denoise(y, sigma, quality="fast"), atol=0.1)


def test_data_that_the_sample_misses_is_restored_all_the_same():
    clean = np.ma.masked_all(400_000, "f4")
    clean[17_000:25_000] = 100
    y = clean + np.random.default_rng(0).normal(0, 5, clean.shape).astype("f4")
    result = tp.denoise(dask.array.from_array(y, 50_000, asarray=False), ndim=1).compute()
    assert result.count() == 8000
    assert result.std() < 2.5


@pytest.mark.parametrize("door", [tp.denoise, tp.estimate_noise, tp.upscale])
def test_a_dask_array_of_unknown_size_is_named(door):
    rows = dask.array.from_array(np.asarray(NOISY))
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        door(rows[rows[:, 0] > 0])
