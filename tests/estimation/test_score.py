"""One score chooses the kind of noise, for every task and number of dimensions."""

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import torchpatch as tp
from tests.pictures import rms
from torchpatch.estimation.noise.through import noise_through
from torchpatch.observation.noise.stripes import Stripes
from torchpatch.operators import Blur, Mask

SPACES = [(4096,), (96, 96), (20, 24, 24)]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def field(rng, space, width):
    smooth = ndimage.gaussian_filter(rng.standard_normal(space), width, mode="wrap")
    return (smooth - smooth.mean()) / smooth.std()


def hills(rng, space):
    """Return smooth hills on a dark plain."""
    return 0.03 + 0.4 * field(rng, space, {1: 60, 2: 10, 3: 5}[len(space)]).clip(0)


def page(mode):
    sheet = Image.new("L", (128, 128), 255)
    pen = ImageDraw.Draw(sheet)
    pen.fontmode = mode
    for line in range(9):
        pen.text(
            (2, 14 * line), f"Vexed {line * 37} zebras jump far", 0, ImageFont.load_default(11)
        )
    return np.asarray(sheet, float)


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("kind", ["White", "PoissonGaussian", "Speckle", "Rician"])
def test_the_true_law_wins(kind, space, rng):
    x, noise = hills(rng, space), 0.06 * rng.standard_normal((2, *space))
    y = {
        "White": x + noise[0],
        "PoissonGaussian": 0.05 * rng.poisson(x / 0.05),
        "Speckle": x * rng.gamma(9, 1 / 9, space),
        "Rician": np.hypot(x + noise[0], noise[1]),
    }[kind]
    found = tp.estimate_noise(y, ndim=len(space))
    name = type(getattr(found, "counted", found)).__name__
    assert name == kind or ((kind, name) == ("White", "Measured") and found.tilt() < 1.15)
    name, truth = {"PoissonGaussian": ("gain", 0.05), "Speckle": ("contrast", 1 / 3)}.get(
        kind, ("sigma", 0.06)
    )
    assert getattr(found, name) == pytest.approx(truth, rel=0.12)


@pytest.mark.parametrize("space", [SPACES[0], SPACES[2]])
def test_grain_is_found_without_the_network(space, rng):
    found = tp.estimate_noise(hills(rng, space) + 0.05 * field(rng, space, 0.7), ndim=len(space))
    assert isinstance(found, tp.noise.Correlated)
    assert found.sigma == pytest.approx(0.05, rel=0.25)


@pytest.mark.parametrize(("rate", "gain"), [(0.1, 1), (0.5, 1), (0.5, 0.37)])
def test_sparse_counts_keep_their_light(rate, gain, rng):
    y = (gain * rng.poisson(rate, (96, 96))).astype("f4")
    result = tp.denoise(y, quality="fast")
    assert result.mean() == pytest.approx(y.mean(), rel=0.05)
    assert result.std() < 0.3 * y.std()


def test_a_movie_in_the_channels_keeps_its_light(shared):
    tifffile = pytest.importorskip("tifffile")
    y = tifffile.imread(shared / "time_lapse/two_photon.tif")[:40]
    assert tp.denoise(y, quality="fast").mean() == pytest.approx(y.mean(), rel=0.02)


@pytest.mark.parametrize("name", ["code", "sharp text", "smooth text", "terrain", "tone"])
def test_data_without_noise_is_left_alone(name, rng):
    x = {
        "code": 255 * np.kron(rng.random((33, 33)) < 0.5, np.ones((4, 4))),
        "sharp text": page("1"),
        "smooth text": page("L"),
        "terrain": 50 * field(rng, (96, 96), 12),
        "tone": 127 * np.sin(np.arange(3000) / 1.3),
    }[name]
    assert rms(tp.denoise(x, quality="fast", ndim=x.ndim), x) < 0.1


def test_weak_noise_shows_between_the_letters(rng):
    x = page("1")
    y = (x + rng.normal(0, 2, x.shape)).round().clip(0, 255).astype("u1")
    assert rms(tp.denoise(y, quality="fast"), x) < 1.1 * rms(tp.denoise(y, 2, "fast"), x)


def test_a_tone_does_not_leak_into_the_estimate(rng):
    y = np.sin(np.arange(4000) * 2 * np.pi / 7.3) + rng.normal(0, 0.02, 4000)
    assert tp.estimate_noise(y, ndim=1).sigma == pytest.approx(0.02, rel=0.1)


def test_noise_in_the_phase_alone(rng):
    phase = 3 * field(rng, (96, 96), 15)
    y = np.exp(1j * (phase + rng.normal(0, 0.4, phase.shape)))
    assert tp.estimate_noise(y).sigma == pytest.approx(rms(abs(y - np.exp(1j * phase)), 0), rel=0.2)


def test_named_photon_noise_may_be_correlated(rng):
    x = 20 + 200 * hills(rng, (96, 96))
    y = x + np.sqrt(x) * field(rng, x.shape, 0.8)
    found = tp.estimate_noise(y, "poisson-gaussian")
    assert found.gain > 0
    assert rms(tp.denoise(y, found, "fast"), x) < 0.6 * rms(y, x)


def test_photons_are_found_under_a_mask(rng):
    y = torch.from_numpy(3.0 * rng.poisson(40 * hills(rng, (96, 96))))[None]
    known = torch.from_numpy(rng.random(y.shape) > 0.3)
    assert noise_through(Mask(known), y.where(known, torch.nan)).gain == pytest.approx(3, rel=0.25)


def test_stripes_are_found_under_a_blur(rng):
    y = hills(rng, (96, 96)) + rng.normal(0, 0.01, (96, 96)) + rng.normal(0, 0.05, (96, 1))
    assert isinstance(noise_through(Blur.gaussian(1.5), torch.from_numpy(y)[None]), Stripes)


def test_runners_up_follow_the_best_model(rng):
    y = torch.from_numpy(hills(rng, (64, 64)) * rng.gamma(9, 1 / 9, (64, 64)))[None, None]
    (models,) = tp.ProgressiveBayes()._candidate_noises(y, (64, 64))
    assert isinstance(models[0], tp.noise.Speckle)
    assert models[1].photons()
    assert len(models) == 3


def test_white_noise_over_fine_texture_is_warned_of(rng, caplog):
    x = skimage.data.hubble_deep_field()[340:468, 404:532]
    tp.denoise(x + rng.normal(0, 2, x.shape), quality="fast", channel_axis=-1)
    assert "hard to tell from texture" in caplog.text
