import pytest
import skimage.data
import torch

import torchpatch as tp
from tests.pictures import noisy, photo, randn, rms
from torchpatch.noise import Correlated, PoissonGaussian, White
from torchpatch.operators import Blur


def photons(light, seed=0):
    return torch.poisson(light, torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("sigma", [8, 25, 60])
@pytest.mark.parametrize("channels", [1, 3])
def test_white_noise_is_found_and_measured(sigma, channels):
    noise = tp.estimate_noise(noisy(photo(200, 170, channels), sigma) + 30000)
    assert type(noise) is White
    assert noise.sigma == pytest.approx(sigma, rel=0.05)


def test_clipped_and_constant_parts_do_not_hide_the_noise():
    y = noisy(photo(200, 170) * 1.2, 15).clamp(0, 255)
    y[:, :60] = 0
    assert tp.estimate_noise(y, "white").sigma == pytest.approx(15, rel=0.07)


@pytest.mark.parametrize("shape", [(5000,), (3, 40, 40), (20, 20, 20)])
def test_signals_and_volumes(shape):
    assert tp.estimate_noise(3 * randn(*shape), ndim=len(shape)).sigma == pytest.approx(3, rel=0.06)


def test_a_batch_gets_one_estimate_for_each_picture():
    clean = photo(200, 170)
    noise = tp.estimate_noise(torch.stack([noisy(clean, 10), noisy(clean, 30)]))
    assert noise.sigma.tolist() == pytest.approx([10, 30], rel=0.05)
    mixed = torch.stack([noisy(clean, 10), 5 * photons(clean / 5)])
    together = tp.denoise(mixed, tp.estimate_noise(mixed), "fast")
    assert rms(together[1], tp.denoise(mixed[1], None, "fast")) < 0.01


@pytest.mark.parametrize("model", ["poisson-gaussian", "auto"])
def test_gain_is_found(model):
    y = 4 * photons(photo(220, 170, 3) * 30 / 255) + 3 * randn(3, 220, 170)
    assert tp.estimate_noise(y, model).gain == pytest.approx(4, rel=0.1)


def test_counts_of_zero_are_not_taken_for_clipping():
    light = torch.where(torch.arange(256) < 128, 1.0, torch.linspace(18, 22, 256)[:, None])
    assert tp.estimate_noise(photons(light), "poisson-gaussian").gain == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("name", ["grass", "gravel"])
def test_a_texture_that_fills_the_picture_is_not_taken_for_noise(name):
    assert tp.estimate_noise(getattr(skimage.data, name)()).sigma < 3


@pytest.mark.parametrize("rate", [0.2, 2.0, 50.0])
@pytest.mark.parametrize("read", [0.0, 1.5])
def test_the_anscombe_inverse_is_unbiased(rate, read):
    stabiliser = PoissonGaussian(2, read**2, 100).stabiliser()
    y = 100 + 2 * photons(torch.full((400_000,), rate).double()) + read * randn(400_000, seed=1)
    level, _ = stabiliser.inverse(stabiliser.forward(y)[0].mean()[None])
    assert (level.item() - 100) / 2 == pytest.approx(rate, rel=0.02)


def test_correlation_is_found_and_measured():
    kernel = torch.tensor([1.0, 2, 1])[:, None] * torch.tensor([1.0, 2, 1]) / 6
    noise = tp.estimate_noise(
        (photo(220, 170, 3) > 128) * 90 + 10 * Blur(kernel)(randn(3, 220, 170)), "correlated"
    )
    expected = Correlated.from_kernel(kernel, 10).covariance[0, 0]
    assert type(noise) is Correlated
    torch.testing.assert_close(
        noise.covariance[1, 1, 8:11, 8:11], expected[1:4, 1:4], atol=20, rtol=0
    )


def test_unknown_model():
    with pytest.raises(ValueError, match="one of auto.*got 'pink'"):
        tp.estimate_noise(photo(), "pink")
