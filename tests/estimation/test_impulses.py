import math

import pytest
import torch

import torchpatch as tp
from tests.pictures import noisy, photo, rand, randn, rms
from torchpatch.estimation.noise.impulses import find_impulses, fit_impulses
from torchpatch.experiments.datasets import packaged
from torchpatch.observation.noise.impulses import Impulses, Spikes, Stuck


def declared_in(picture):
    return fit_impulses(picture[None])[0]


def found_in(picture):
    return find_impulses(picture[None])[0]


def scene(channels=1):
    return 10 + 0.9 * photo(160, 160, channels)


def salted(clean, share, planes=None):
    shape = (planes or len(clean), *clean.shape[1:])
    hit = (rand(*shape, seed=1) < share).expand_as(clean)
    return torch.where(hit, 255.0 * (rand(*shape, seed=2) < 0.5), clean), hit


def sky(width):
    """Return photon counts of stars of this sigma, and the stars' own light."""
    down, right = torch.arange(192.0)[:, None], torch.arange(192.0)
    light = sum(
        10 ** (2.3 + 1.7 * flux)
        * torch.exp(-((down - 192 * i) ** 2 + (right - 192 * j) ** 2) / (2 * width**2))
        for i, j, flux in rand(60, 3, seed=3).tolist()
    )[None]
    return torch.poisson(light + 100, torch.Generator().manual_seed(0)), light


@pytest.mark.parametrize("share", [0.002, 0.05, 0.3])
@pytest.mark.parametrize(("channels", "planes"), [(1, 1), (3, 3), (3, 1), (5, 5)])
def test_salt_and_pepper_is_found_sample_by_sample(share, channels, planes):
    y, hit = salted(scene(channels), share, planes)
    noise = found_in(y)
    data, known = noise.split(y)[0]
    assert noise.share == pytest.approx(float(hit.float().mean()), rel=0.25)
    assert (known == hit).sum() <= 0.005 * hit.sum()
    assert torch.equal(data[known], y[known])
    assert rms(data[hit], scene(channels)[hit]) < 25


def test_the_noise_between_the_impulses_is_measured():
    y, _ = salted(noisy(torch.full((1, 160, 160), 120.0), 10), 0.05)
    noise = found_in(y)
    assert noise.inner[0].sigma == pytest.approx(10, rel=0.07)
    assert noise.sigma == pytest.approx(rms(y, 120), rel=0.05)
    assert float(noise.variance(y).sqrt()) == pytest.approx(rms(y, 120), rel=0.05)
    assert noise.describe().startswith("impulses in ")


def test_hot_pixels_cost_almost_nothing():
    grainy = noisy(scene(), 10)
    y = grainy + 1000 * (rand(*grainy.shape) < 0.002)
    got = tp.denoise(found_in(y).split(y)[0].data, 10, "fast")
    assert rms(got, scene()) < 1.03 * rms(tp.denoise(grainy, 10, "fast"), scene())


def test_impulses_of_any_value():
    y = torch.where(rand(1, 160, 160, seed=1) < 0.1, 255 * rand(1, 160, 160, seed=2), scene())
    assert rms(found_in(y).split(y)[0].data, scene()) < rms(y, scene()) / 3


@pytest.mark.parametrize("width", [0.7, 1.3])
def test_stars_survive_the_removal_of_hot_pixels_and_cosmic_rays(width):
    counts, light = sky(width)
    assert found_in(counts) is None
    hit = rand(*counts.shape, seed=4) < 0.001
    for i, j, turn in rand(16, 3, seed=5).tolist():
        for step in range(7):
            down, right = step * math.sin(math.pi * turn), step * math.cos(math.pi * turn)
            hit[0, round(8 + 176 * i + down), round(8 + 176 * j + right)] = True
    y = counts + 900 * hit
    known = found_in(y).split(y)[0].known
    assert known[hit & (light < 10)].float().mean() < 0.15
    assert known[~hit & (light > 100)].float().mean() > 0.995


def test_lines_and_highlights_at_the_value_of_salt_survive():
    clean = scene()
    clean[:, 40, 20:120] = clean[:, 90:110, 90:110] = 255
    y, hit = salted(clean, 0.02)
    assert found_in(y).split(y)[0].known[(clean == 255) & ~hit].float().mean() > 0.98


@pytest.mark.parametrize("name", ["camera", "text", "page", "grass", "hubble_deep_field"])
def test_no_false_alarm(name):
    clean = packaged(name)[:, :256, :256]
    seeded = torch.Generator().manual_seed(0)
    others = [noisy(clean, sigma).round().clamp(0, 255) for sigma in (0, 5, 60)]
    others += [torch.poisson(clean * peak / 255, seeded) for peak in (0.1, 3)]
    others += [-clean * rand(*clean.shape).clamp(min=1e-9).log()]
    assert [found_in(y) for y in others] == [None] * 6


def test_a_grid_of_dots_is_no_noise():
    paper = torch.full((1, 160, 160), 200.0)
    paper[:, ::10, ::10] = 20
    assert found_in(noisy(paper, 2)) is None


@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e20, 0), (0.04, 30000)])
def test_scale_and_shift(scale, shift):
    y = salted(noisy(scene(), 4), 0.02)[0] + 900 * (rand(1, 160, 160, seed=7) < 0.002)
    moved = y * scale + shift
    plain, got = found_in(y), found_in(moved)
    assert got.sigma == pytest.approx(plain.sigma * scale, rel=0.02)
    assert (got.split(moved)[0].known != plain.split(y)[0].known).sum() <= 3


@pytest.mark.parametrize("shape", [(1, 500), (2, 1, 1), (1, 3, 90), (1, 13, 17), (2, 5, 20, 20)])
def test_odd_shapes_and_constants(shape):
    for y in randn(*shape), torch.ones(shape):
        assert found_in(y) is None
        noise = Impulses([Stuck(1, 0.1)], [Spikes(9, 0.1)], track_height=9)
        assert torch.equal(noise.split(y)[0].data, y)


def test_told_it_takes_a_single_impulse_or_says_why_not():
    y = noisy(scene(), 3)
    y[0, 50, 50] = 2000
    assert found_in(y) is None
    assert not declared_in(y).split(y)[0].known[0, 50, 50]
    with pytest.raises(ValueError, match="vary, got 7 to 7"):
        declared_in(torch.full((1, 20, 20), 7.0))
    with pytest.raises(ValueError, match=r"got shape \(500,\)"):
        declared_in(randn(1, 500))


def test_device_and_gradient(device):
    y = salted(noisy(scene(), 3), 0.05)[0] + 900 * (rand(1, 160, 160, seed=7) < 0.002)
    y = y.to(device).requires_grad_()
    with torch.device("meta"):
        noise = found_in(y)
        noise.track_height = 500.0
        data, known = noise.split(y)[0]
    data.sum().backward()
    assert (y.grad[known] >= 1).all()
    assert (y.grad[~known] == 0).all()


def test_spikes_in_most_blocks_do_not_pass_for_unequal_channels():
    clean = photo(32, 32, 3)
    for seed in range(12):
        spikes = 200 * (rand(3, 32, 32, seed=seed) < 0.02) * (1 + rand(3, 32, 32, seed=seed + 50))
        assert rms(tp.denoise(noisy(clean, 5, seed) + spikes, quality="fast"), clean) < 20
