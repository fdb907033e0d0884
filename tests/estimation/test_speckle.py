import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import torchpatch as tp
from tests.pictures import noisy, randn, rms
from torchpatch.experiments.datasets import packaged
from torchpatch.observation.noise.layered import Estimate
from torchpatch.observation.noise.speckle import Speckle


def declared_in(picture):
    return tp.estimate_noise(picture, "speckle")


def found_in(picture):
    noise = tp.estimate_noise(picture, ndim=picture.ndim - 1)
    return noise if isinstance(noise, Speckle) else None


def scene():
    return packaged("camera")[:, 60:316, 130:386] + 1


def grain(looks, power=1.0, shape=(1, 256, 256)):
    values = np.random.default_rng(0).gamma(looks, 1, shape) ** power
    return torch.from_numpy(values / values.mean()).float()


def restored(noise, y):
    logs = tp.denoise(noise.split(y)[0].data, noise.log_sigma, "fast")
    return noise.join(y, [Estimate(logs, None)]).image


@pytest.mark.parametrize("looks", [1, 4, 50])
@pytest.mark.parametrize("power", [1, 0.5])
def test_speckle_is_measured_and_the_brightness_kept(looks, power):
    speckle = grain(looks, power)
    y = scene() * speckle
    # The faintest speckle drowns in this scene's texture, so the user has to name it.
    noise = (declared_in if (looks, power) == (50, 0.5) else found_in)(y)
    assert noise.contrast == pytest.approx(float(speckle.std()), rel=0.16)
    assert float(noise.variance(scene()).mean().sqrt()) == pytest.approx(rms(y, scene()), rel=0.15)
    got = restored(noise, y)
    assert float(got.mean()) == pytest.approx(float(scene().mean()), rel=0.015)
    assert rms(got, scene()) < 0.6 * rms(y, scene())


def test_correlated_speckle():
    field = gaussian_filter(np.random.default_rng(0).normal(size=(2, 256, 256)), (0, 1, 1))
    speckle = torch.from_numpy((field**2).mean(0) / field.var()).float()
    assert found_in(scene() * speckle).contrast == pytest.approx(1, rel=0.15)


def test_an_offset_and_zeros():
    assert found_in(100 + scene() * grain(8)).offset == pytest.approx(100, abs=4)
    y = (scene() * grain(2)).round()
    y[:, :60] = 0
    got = restored(found_in(y), y)
    assert got[:, :50].max() < 1
    assert float(got[:, 70:].mean()) == pytest.approx(float(scene()[:, 70:].mean()), rel=0.02)


def test_join_carries_the_variance():
    noise, y = Speckle(0.25, level=50), 50 * grain(16)
    logs = noise.split(y)[0].data.mean().expand_as(y)
    image, variance = noise.join(y, [Estimate(logs, torch.full_like(y, 0.01))])
    assert rms(image, 50) < 0.01
    assert rms(variance, 25) < 0.01


@pytest.mark.parametrize("name", ["camera", "grass", "gravel", "brick", "astronaut", "cell"])
def test_no_false_alarm(name):
    clean, seeded = packaged(name), torch.Generator().manual_seed(0)
    others = [clean, noisy(clean, 10), noisy(clean, 50).clamp(0, 255)]
    others += [torch.poisson(clean * peak / 255, seeded) for peak in (0.3, 5, 100)]
    others += [100 + 4 * noisy(others[-1], 1)]
    assert [found_in(y) for y in others] == [None] * 7


@pytest.mark.parametrize("scale", [1e-8, 1e20])
def test_scale(scale):
    y = scene() * grain(2)
    plain, scaled = found_in(y), found_in(y * scale)
    assert scaled.sigma == pytest.approx(plain.sigma * scale, rel=1e-3)
    assert rms(scaled.split(y * scale)[0].data, plain.split(y)[0].data) < 1e-3


@pytest.mark.parametrize("shape", [(1, 500), (2, 1, 1), (1, 17, 19), (2, 5, 20, 20)])
def test_odd_shapes_and_constants(shape):
    for y in randn(*shape), torch.ones(shape), torch.zeros(shape):
        assert found_in(y) is None
        logs = Speckle(1).split(y)[0].data
        assert Speckle(1).join(y, [Estimate(logs, None)]).image.isfinite().all()


def test_told_it_needs_no_scene_or_says_why_not():
    assert declared_in(9 * grain(4, shape=(3, 40, 40))).contrast == pytest.approx(0.5, rel=0.1)
    with pytest.raises(ValueError, match="negative, down to -"):
        declared_in(randn(1, 64, 64))


def test_device_and_gradient(device):
    y = (scene() * grain(1)).to(device).requires_grad_()
    with torch.device("meta"):
        noise = found_in(y)
        image = noise.join(y, [Estimate(noise.split(y)[0].data, None)]).image
    image.sum().backward()
    assert float(y.grad.median()) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("width", [0.7, 1.3, 2])
@pytest.mark.parametrize("count", [50, 300])
def test_stars_are_no_speckle(width, count):
    random, points = np.random.default_rng(0), np.zeros((256, 256))
    points[tuple(random.integers(256, size=(2, count)))] = 10 ** random.uniform(2, 5, count)
    counts = random.poisson(gaussian_filter(points, width) + 100)
    assert found_in(torch.from_numpy(counts)[None].float()) is None
