"""Several captures of one scene, and correlated noise outside plain denoising."""

import numpy as np
import pytest
import torch
from PIL import Image

import torchpatch as tp
from tests.pictures import noisy, photo, rand, randn, rms
from torchpatch.estimation.noise.captures import capture_weights
from torchpatch.noise import Correlated, PoissonGaussian, White
from torchpatch.observation.noise.means import mean_of
from torchpatch.operators import Blur, Mask

CLEAN = photo(96, 96)
GRAIN = torch.tensor([1.0, 2, 1])[:, None] * torch.tensor([1.0, 2, 1]) / 6


def grain(sigma, seed=0):
    return sigma * Blur(GRAIN, "circular")(randn(*CLEAN.shape, seed=seed))


def fused(frames, noise=None):
    return tp.restore(*(tp.Observation(y, noise=noise) for y in frames), variance=False).image


@pytest.mark.parametrize("count", [2, 5])
@pytest.mark.parametrize("kind", ["white", "grain", "photons"])
def test_blind_captures_are_no_worse_than_their_mean_denoised(kind, count):
    def capture(seed):
        if kind == "photons":
            return 12 * torch.poisson(CLEAN / 12, torch.Generator().manual_seed(seed))
        return CLEAN + grain(25, seed) if kind == "grain" else noisy(CLEAN, 30, seed)

    frames = [capture(seed) for seed in range(count)]
    assert rms(fused(frames), CLEAN) < 1.012 * rms(tp.denoise(torch.stack(frames).mean(0)), CLEAN)


def test_differences_tell_noise_from_a_texture_that_looks_like_it():
    scene = CLEAN + grain(15, seed=9)
    frames = [noisy(scene, 6, seed) for seed in range(4)]
    assert rms(tp.denoise(torch.stack(frames).mean(0)), scene) > 6
    assert rms(fused(frames), scene) < 3.1  # The mean itself has 3.


@pytest.mark.parametrize("sigmas", [(10, 30), (10, 20, 40), (10, 10, 30, 10, 20)])
def test_noisier_captures_count_less(sigmas):
    weights = capture_weights([noisy(CLEAN, sigma, seed) for seed, sigma in enumerate(sigmas)])
    precisions = np.array(sigmas) ** -2.0
    assert weights == pytest.approx(precisions / precisions.sum(), abs=0.05)


def test_copies_of_one_capture_are_denoised_as_that_one_and_integers_stay():
    y = noisy(CLEAN).clamp(0, 255).byte()
    result = fused([y, y, y])
    assert result.dtype == torch.uint8
    assert rms(result, tp.denoise(y)) < 0.5


def test_the_noise_of_a_mean():
    weights, noise = mean_of([PoissonGaussian(2, 10), White(90**0.5)], level=10)
    assert weights == pytest.approx([0.75, 0.25])
    assert (noise.gain, noise.read_variance) == pytest.approx((2 * 9 / 16, (90 + 90) / 16))
    weights, noise = mean_of([Correlated.from_kernel(GRAIN, 4), White(4)], level=0)
    assert noise.sigma == pytest.approx(8**0.5)
    assert noise.covariance[0, 0, 2, 3] == pytest.approx(4 * 2 / 3)


def test_correlated_captures_are_their_mean_with_less_noise():
    frames = [CLEAN + grain(20, seed) for seed in range(4)]
    mean = tp.denoise(torch.stack(frames).mean(0), Correlated.from_kernel(GRAIN, 10))
    assert rms(fused(frames, Correlated.from_kernel(GRAIN, 20)), mean) < 0.3


@pytest.mark.parametrize(
    "operator", [Mask(rand(96, 96) < 0.7), Blur.motion(7, 30), Blur.gaussian(1.2)]
)
def test_correlated_noise_under_an_operator_beats_a_white_model(operator):
    y = operator(CLEAN) + grain(8)
    own, white = (
        tp.restore(tp.Observation(y, operator, noise), variance=False).image
        for noise in (Correlated.from_kernel(GRAIN, 8), White(8))
    )
    assert rms(own, CLEAN) < 0.97 * rms(white, CLEAN)


def test_real_captures_of_a_micrograph(shared):
    names = ("real", "again2", "again3", "again4", "mean")
    *frames, truth = (
        torch.tensor(np.array(Image.open(shared / f"microscopy/Confocal_FISH_{name}.png"))).float()
        for name in names
    )
    assert rms(fused(frames), truth) < 1.012 * rms(tp.denoise(torch.stack(frames).mean(0)), truth)
