"""The widget's strength, kind of noise, method and device, without napari."""

import dask.array
import numpy as np
import pytest
import torch
from skimage import data

import torchpatch as tp
from torchpatch.cli.arguments import NOISES
from torchpatch.napari import blending, job
from torchpatch.napari.job import Job
from torchpatch.napari.restoring import restore_job

RNG = np.random.default_rng(0)
COLOUR = (data.astronaut()[100:140, 200:248] + RNG.normal(0, 10, (40, 48, 3))).astype(np.float32)
GREY = COLOUR[..., 1].copy()


@pytest.mark.parametrize("strength", [(0.6, 0.6), (0.3, 1.0)])
def test_the_slider_gives_what_a_new_solve_would(strength):
    work = Job("Denoise", COLOUR, (0, 1), rgb=True, sigma=10, quality="fast")
    blend = blending.at_strength(work, None, restore_job(work).image, strength)
    solved = tp.denoise(COLOUR, 10, "fast", strength=strength, channel_axis=-1)
    np.testing.assert_allclose(blend, solved, atol=0.01)


@pytest.mark.parametrize("container", [np.asarray, dask.array.from_array])
def test_a_large_result_is_blended_only_where_it_is_read(container, monkeypatch):
    noisy, result = RNG.integers(0, 64, (2, 3, 20, 24, 4)).astype(np.uint8) * 4
    result[..., 3], box = noisy[..., 3], (slice(1, 3), slice(0, 20), slice(4, 24))
    monkeypatch.setattr(blending, "AT_ONCE", 100)
    work = Job("Denoise", container(noisy), (1, 2), rgb=True)
    blend = blending.at_strength(work, box, result[box], (0.75, 0.75))
    assert blend.chunksize == (1, 20, 20, 4) and blend.dtype == np.uint8
    np.testing.assert_array_equal(blend, (noisy // 4 + result // 4 * 3)[box])


def test_the_kind_of_noise_and_the_method_are_the_librarys():
    assert job.NOISES == NOISES
    found = restore_job(Job("Denoise", GREY, (0, 1), noise="poisson-gaussian", method="NLBayes"))
    expected = tp.denoise(GREY, tp.estimate_noise(GREY, "poisson-gaussian"), method=tp.NLBayes())
    np.testing.assert_allclose(found.image, expected, atol=0.01)
    assert all(issubclass(getattr(tp, name), tp.Restorer) for name in job.METHODS)


def test_a_named_noise_serves_a_sequence():
    frames = np.abs(RNG.normal(0, 10, (3, 32, 32)) + 1j * RNG.normal(0, 10, (3, 32, 32)))
    work = Job("Denoise", frames, (1, 2), sigma=10, quality="fast", time=0, noise="rician")
    assert restore_job(work).image.mean() < 6  # The magnitudes of pure noise have a mean of 12.5.


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
def test_a_missing_device_is_named():
    with pytest.raises(ValueError, match="device=cuda, but torch finds no such GPU"):
        restore_job(Job("Denoise", GREY, (0, 1), device="cuda"))
