"""Denoising a sensor's mosaic as a mosaic, against the simulated truth."""

import math

import numpy as np
import pytest
import torch
from torch.nn.functional import pixel_shuffle, pixel_unshuffle

import torchpatch as tp
from tests.pictures import noisy, photo, rand, randn, rms
from tests.pretend_gpu import PretendGPU
from torchpatch.estimation.noise.mosaics import sensor_noise
from torchpatch.estimation.noise.readout import without_readout
from torchpatch.observation.filter_array import FilterArray
from torchpatch.ops.filters import box_mean

X_TRANS, QUAD = "GGRGGB GGBGGR BRGRBG GGBGGR GGRGGB RBGBRG", "RRGG RRGG GGBB GGBB"
GAIN, READ, BLACK = 4.0, 10.0, 512.0
NOISE = tp.noise.PoissonGaussian(GAIN, READ**2, BLACK)
BAYER = FilterArray.of("RGGB")


def light(pattern="RGGB", peak=800.0, height=144, width=144):
    """Return a mosaic's clean counts."""
    scene = (photo(height, width, 3) / 255) ** 2.2 * torch.tensor([0.5, 1, 0.6]).view(3, 1, 1)
    return BLACK + peak * scene.gather(0, FilterArray.of(pattern).colours(scene)[None].long())[0]


def exposed(clean):
    photons = torch.poisson((clean - BLACK) / GAIN, torch.Generator().manual_seed(0))
    return BLACK + GAIN * photons + READ * randn(*clean.shape)


@pytest.mark.parametrize(("pattern", "period"), [("RGGB", 2), ("GBRG", 2), (X_TRANS, 6), (QUAD, 4)])
def test_it_beats_the_planes_as_channels(pattern, period):
    y = exposed(clean := light(pattern))
    planes = pixel_shuffle(tp.denoise(pixel_unshuffle(y[None], period), NOISE), period)[0]
    assert 20 * math.log10(rms(planes, clean) / rms(tp.denoise(y, pattern=pattern), clean)) > 0.3


@pytest.mark.parametrize("pattern", ["RGGB", X_TRANS])
def test_the_photon_transfer_curve(pattern):
    found = sensor_noise(exposed(light(pattern, 3000, 222, 174)), FilterArray.of(pattern))
    levels = BLACK + torch.tensor([200.0, 1500])
    assert (found.variance(levels) / NOISE.variance(levels)).sqrt().tolist() == pytest.approx(
        [1, 1], abs=0.17
    )


def test_a_profile_counts_if_the_mosaic_bears_it_out():
    y = exposed(light())
    assert sensor_noise(y, BAYER, profile=NOISE).gain == GAIN
    for wrong in (0.2, 5):
        profile = tp.noise.PoissonGaussian(wrong * GAIN, wrong * READ**2, BLACK)
        assert sensor_noise(y, BAYER, profile=profile).gain == pytest.approx(GAIN, rel=0.25)


def test_a_masked_border_gives_the_read_noise_of_a_scene_without_shadows():
    found = sensor_noise(exposed(light() + 1500), BAYER, black=BLACK, masked=READ**2)
    assert float(found.variance(torch.tensor(BLACK))) == pytest.approx(READ**2, rel=0.2)


@pytest.mark.parametrize("sigma", [None, NOISE])
@pytest.mark.parametrize("level", [0.0, 3.0])
def test_deep_shadows_stay_unbiased_in_each_colour_and_flat(sigma, level):
    clean = light(height=96, width=144)
    clean[:, :96] = BLACK + level * torch.tensor([[0.5, 1], [1, 0]]).repeat(48, 48)
    y = exposed(clean)
    error = BAYER.planes((tp.denoise(y, sigma, "fast", pattern="RGGB") - clean)[:, :80])
    chance = BAYER.planes((y - clean)[:, :80]).mean((1, 2))
    assert (error.mean((1, 2)) - chance).abs().max() < 0.04 * READ
    assert error.std() < 0.15 * READ


@pytest.mark.parametrize("pattern", ["RGGB", X_TRANS])
def test_hot_pixels_go_and_stars_stay(pattern):
    gaps = (torch.arange(96) % 24 - 12.0).square()
    stars = 900 * (-(gaps + gaps[:, None]) / (2 * 0.8**2)).exp()
    clean, hot = BLACK + 20 + stars, (rand(96, 96) < 0.003) & (box_mean(stars, (7, 7)) < 0.1)
    result = tp.restore(tp.Observation(exposed(clean) + 400 * hot, noise=NOISE, pattern=pattern))
    assert result.maps["invalid"].bool().equal(hot)
    assert (result.image - clean)[hot].abs().max() < 2 * READ
    assert (result.image - BLACK)[12::24, 12::24].mean() > 800


def test_banding_and_unequal_greens_go():
    y, (rows, columns) = exposed(clean := light(peak=400)), torch.tensor(np.indices((144, 144)) % 2)
    right = rms(tp.denoise(y, None, "fast", pattern="RGGB"), clean)
    for spoilt in (
        y + 6 * randn(144, 1, seed=3),
        BLACK + (y - BLACK) * (1 + 0.05 * (rows - columns)),
    ):
        assert rms(tp.denoise(spoilt, None, "fast", pattern="RGGB"), clean) < 1.12 * right
    assert without_readout(y, BAYER) is y


@pytest.mark.parametrize("pattern", ["RGGB", "GRBG"])
def test_demosaicking_leaves_no_maze(pattern):
    clean, colours = photo(96, 96, 3), FilterArray.of(pattern).colours(torch.ones(96, 96))
    y = noisy(clean.gather(0, colours[None].long())[0], 1)
    unequal = y * (1 + 0.05 * (colours == 1) * (torch.arange(96)[:, None] % 2 - 0.5))
    errors = [rms(tp.demosaic(one, pattern, quality="fast"), clean) for one in (y, unequal)]
    assert errors[1] < 1.03 * errors[0]


def test_clipped_samples_stay_and_strength_zero_changes_nothing():
    y = exposed(light(height=61, width=47)).clamp(max=900).round().numpy().astype(np.uint16)
    result = tp.denoise(y, None, "fast", pattern="RGGB")
    assert (result.dtype, result.shape) == (y.dtype, y.shape)
    assert (y == 900).sum() > 50
    assert (result[y == 900] == 900).all()
    assert (tp.denoise(y, None, "fast", strength=0, pattern="RGGB") == y).all()


@pytest.mark.parametrize("pattern", ["RGGB", X_TRANS])
@pytest.mark.parametrize("quality", ["fast", "balanced"])
def test_the_intervals_hold(pattern, quality):
    y = exposed(clean := light(pattern))
    result = tp.restore(tp.Observation(y, pattern=pattern), quality=quality)
    assert (
        0.84 < ((result.image - clean).square() < 1.645**2 * result.variance).float().mean() < 0.96
    )
    assert result.diagnostics[0].verdict == "explained"


def test_tiles_keep_the_pattern_wherever_they_start():
    y = exposed(clean := light(X_TRANS, height=130, width=170))
    whole, tiled = (
        tp.denoise(y, NOISE, method=tp.ProgressiveBayes("fast", tile=tile), pattern=X_TRANS)
        for tile in (None, 70)
    )
    assert rms(tiled, clean) < 1.03 * rms(whole, clean)


def test_batches_maps_other_methods_and_devices():
    clean = light(height=48, width=48)
    y = torch.stack([noisy(clean, 20, seed) for seed in range(2)])[:, None]
    expected = tp.denoise(y, 20, "fast", pattern="RGGB")
    assert (
        rms(tp.denoise(y[1], torch.full((48, 48), 20.0), "fast", pattern="RGGB"), expected[1]) < 0.5
    )
    planes = pixel_shuffle(tp.NLBayes()(pixel_unshuffle(y, 2), 20), 2)
    assert rms(tp.denoise(y, 20, method=tp.NLBayes(), pattern="RGGB"), planes) < 1
    blind = tp.denoise(y, None, "fast", pattern="RGGB")
    with PretendGPU("mps"):
        assert rms(tp.denoise(y, 20, "fast", pattern="RGGB", device="mps"), expected) < 0.5
        assert rms(tp.denoise(y, None, "fast", pattern="RGGB", device="mps"), blind) < 0.5


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (randn(16, 16), {"pattern": "RGB"}, "got 'RGB'"),
        (randn(16, 16), {"pattern": "CYGM"}, "got 'CYGM'"),
        (randn(3, 16, 16), {"pattern": "RGGB"}, "one real channel.*got 3 of 16 x 16"),
        (randn(8, 16), {"pattern": X_TRANS}, "at least 12 pixels"),
        (randn(4, 16, 16), {"pattern": "RGGB", "time_axis": 0}, "time_axis=0"),
    ],
)
def test_what_is_refused(y, options, message):
    with pytest.raises(ValueError, match=message):
        tp.denoise(y, **options)
