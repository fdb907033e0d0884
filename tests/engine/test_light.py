"""Numbers that can be taken from a result: light, flux, and what lies beside bright things."""

import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from scipy import ndimage
from skimage.restoration import richardson_lucy

import torchpatch as tp
from tests.pictures import noisy, photo, rand, rms
from torchpatch.estimation.sources import find_sources
from torchpatch.noise import PoissonGaussian
from torchpatch.observation.noise.poisson import Sensor
from torchpatch.operators import Blur, Downsample, Identity, Mask, Mosaic

PHOTONS = PoissonGaussian(1.0)
SCENE = photo(64, 64)[0].numpy()


def bell(*widths):
    point = np.zeros([2 * int(4 * width) + 1 for width in widths])
    point[tuple(length // 2 for length in point.shape)] = 1
    return ndimage.gaussian_filter(point, widths, mode="constant")


def counted(light, seed=0):
    return np.float32(np.random.default_rng(seed).poisson(np.maximum(light, 0)))


def stars(fluxes, size):
    rng, grid = np.random.default_rng(1), np.mgrid[14 : size - 10 : 20, 14 : size - 10 : 20]
    places = grid.reshape(2, -1) + rng.integers(-3, 4, (2, grid[0].size))
    scene = np.zeros((size, size))
    scene[tuple(places)] = np.resize(fluxes, grid[0].size)
    return scene


@pytest.mark.parametrize("rate", [0.2, 2, 20])
@pytest.mark.parametrize(
    "operator", [Identity(), Mask(rand(64, 64) < 0.6), Blur.gaussian(1.5), Downsample(2), Mosaic()]
)
def test_every_task_keeps_the_light(operator, rate):
    scene = photo(64, 64, 3 if isinstance(operator, Mosaic) else 1)
    y = torch.from_numpy(counted(operator(scene * rate / scene.mean()).numpy()))
    image = tp.restore(tp.Observation(y, operator, PHOTONS), variance=False, quality="fast").image
    assert operator(image).sum() / y.sum() == pytest.approx(1, abs=0.015)
    assert image.min() >= 0
    assert rms(image, scene * rate / scene.mean()) < 0.75 * rate**0.5 + 0.12 * rate


@pytest.mark.parametrize("method", [tp.ProgressiveBayes("fast"), tp.NLBayes(), tp.PLE(rounds=1)])
@pytest.mark.parametrize("rate", [0.2, 2])
def test_fusion_keeps_the_light(method, rate):
    frames = 100 + 3 * counted(np.tile(rate * SCENE / SCENE.mean(), (4, 1, 1)))
    seen = [tp.Observation(y, noise=PoissonGaussian(3, black_level=100)) for y in frames]
    result = method.restore(*seen, variance=False)
    assert result.image.mean() - 100 == pytest.approx(frames.mean() - 100, rel=0.015)
    assert len(result.noise) == 4


def test_a_blurred_and_a_sharp_capture_keep_the_light():
    blur, light = Blur.gaussian(1.5), torch.from_numpy(2 * SCENE / SCENE.mean())
    frames = counted(blur(light).numpy()), counted(light.numpy(), 1)
    seen = tp.Observation(frames[0], blur, PHOTONS), tp.Observation(frames[1], noise=PHOTONS)
    assert tp.restore(*seen).image.mean() == pytest.approx(np.mean(frames), rel=0.015)


def test_the_variance_of_few_counts_follows_their_mean_and_that_of_many_themselves():
    light = np.full((1, 60, 60), 2.0)
    light[0, 30, 30] = 5000
    counts = torch.from_numpy(counted(light))
    expected = Sensor.of([PHOTONS], counts[None]).expected(counts[None])[0]
    assert float(expected[0, 30, 30]) == pytest.approx(float(counts[0, 30, 30]), rel=0.01)
    assert rms(expected[:, :20], 2) < 0.3 * rms(counts[:, :20], 2)


@pytest.mark.parametrize("peak", [20, 2000])
@pytest.mark.parametrize(("shape", "widths"), [((80, 80), (2, 2)), ((16, 40, 40), (1.5, 1.2, 1.2))])
def test_filaments_are_above_richardson_lucy_at_its_best(shape, widths, peak):
    scene, kernel = np.zeros(shape), bell(*widths)
    for seed in range(6):
        ends = np.random.default_rng(seed).uniform(0.15, 0.85, (2, len(shape))) * shape
        scene[tuple(np.linspace(*ends, 200).astype(int).T)] = 1
    scene = ndimage.gaussian_filter(scene, 0.7)
    scene = peak * (scene / ndimage.gaussian_filter(scene, widths).max() + 0.01)
    y = counted(ndimage.gaussian_filter(scene, widths))
    ours = tp.deblur(y, kernel, PHOTONS, ndim=len(shape))
    peers = (richardson_lucy(y, kernel, rounds, clip=False) for rounds in (5, 15, 50, 150))
    assert ours.min() >= 0
    assert rms(ours, scene) < min(rms(peer, scene) for peer in peers)


@pytest.mark.parametrize("sigma", [None, 14.0])
def test_bright_stars_leave_no_ripples(sigma):
    scene, kernel = stars([1e3, 1.5e5, 3e5], 128), bell(1.5, 1.5)
    light = ndimage.convolve(scene, kernel) + 200
    y = (
        light + sigma * np.random.default_rng(0).normal(size=light.shape)
        if sigma
        else counted(light)
    )
    sky = ndimage.distance_transform_edt(scene == 0) > 6
    ours = tp.deblur(y, kernel, sigma, nonnegative=sigma and True)
    assert rms(ours[sky], 200) < rms(y[sky], 200)


@pytest.mark.parametrize("method", [tp.ProgressiveBayes("fast"), tp.PLE(rounds=1)])
def test_nonnegative_can_be_asked_for_and_refused(method):
    y = counted(ndimage.convolve(stars([3e3], 48), bell(1.5, 1.5)) + 0.1)
    assert tp.deblur(y, bell(1.5, 1.5), 2.0, method=method).min() < -1
    assert tp.deblur(y, bell(1.5, 1.5), 2.0, nonnegative=True, method=method).min() >= 0
    assert tp.deblur(y, bell(1.5, 1.5), PHOTONS, nonnegative=False, method=method).min() < 0
    with pytest.raises(TypeError, match="True, False or None, got 'yes'"):
        tp.deblur(y, [[1]], nonnegative="yes")


def test_deconvolution_has_gradients_and_both_back_ends_agree():
    y = torch.from_numpy(counted(ndimage.gaussian_filter(SCENE[:32, :32], 1.5))).requires_grad_()
    with torch.device("meta"):
        result = tp.deblur(y, bell(1.5, 1.5), PHOTONS, quality="fast")
    result.square().sum().backward()
    assert 0 < y.grad.abs().sum() < torch.inf
    assert rms(result.detach(), tp.deblur(y.detach(), bell(1.5, 1.5), PHOTONS, quality="fast")) < 1


@pytest.mark.parametrize("mode", ["wrap", "constant"])
def test_a_psf_as_large_as_the_volume(mode, monkeypatch):
    scene = np.zeros((16, 32, 32))
    scene[2:5, 3:20, 10:13] = scene[9:12, 18:21, 1:28] = 3000
    kernel = np.pad(bell(1.5, 1.2, 1.2), ((1, 1), (11, 11), (11, 11))) + 2e-5
    kernel /= kernel.sum()
    spectrum = torch.from_numpy(scene)
    y = Blur(kernel, "circular")(
        spectrum if mode == "wrap" else torch.nn.functional.pad(spectrum, [16] * 6)
    )
    y = counted(y.numpy() if mode == "wrap" else y[16:-16, 16:-16, 16:-16].numpy())
    sizes, solve = [], tp.ProgressiveBayes.solve

    def spy(self, problem, *rest):
        sizes.append(problem.data.numel())
        return solve(self, problem, *rest)

    monkeypatch.setattr(tp.ProgressiveBayes, "solve", spy)
    assert rms(tp.deblur(y, kernel, PHOTONS, ndim=3), scene) < 0.3 * rms(y, scene)
    assert sizes[0] <= 2 * scene.size


def test_the_bars_are_above_500_rounds_of_richardson_lucy(shared):
    y, kernel, truth = (
        tifffile.imread(shared / f"deconvolution_3d/bars/{name}.tif")
        for name in ("data", "kernel", "actual")
    )
    result = tp.deblur(y, kernel, ndim=3)
    assert np.corrcoef(result.ravel(), truth.ravel())[0, 1] > 0.72
    assert result.min() >= 0


@pytest.mark.parametrize("limit", [255, 4095])
def test_saturated_lights_do_not_ring_and_are_still_there(limit):
    scene, kernel = 0.35 * photo(96, 96)[0].numpy(), np.zeros((15, 15))
    kernel[7] = kernel[3:8, 14] = 1 / 19
    lit = scene.copy()
    lit[30:33, 40:43] = lit[70:73, 60:63] = 20 * limit
    y = ndimage.convolve(lit, kernel) + np.random.default_rng(0).normal(0, 2, lit.shape)
    y = y.round().clip(0, limit).astype(np.min_scalar_type(limit))
    far = ~ndimage.binary_dilation(lit > limit, iterations=2)
    seen = tp.Observation(y, Mask(y < limit) @ Blur(kernel), tp.noise.White(2.0))
    result, left_out = tp.deblur(y, kernel), tp.restore(seen, variance=False).image
    assert rms(result[far], scene[far]) < 1.1 * rms(left_out[far], scene[far])
    assert result[lit > limit].min() >= limit


@pytest.mark.parametrize("blurred", [False, True])
@pytest.mark.parametrize("noise", [None, PHOTONS, 10.0])
def test_faint_stars_keep_their_flux(noise, blurred):
    scene, kernel = stars([300, 600, 300, 2e3, 600], 256), bell(1.3, 1.3)
    y, disc = counted(ndimage.convolve(scene, kernel) + 100), np.hypot(*np.mgrid[-5:6, -5:6]) <= 4.5
    result = tp.deblur(y, kernel, noise, nonnegative=True) if blurred else tp.denoise(y, noise)
    ours, raw = (ndimage.convolve(p - 100, disc * 1.0)[scene == 300].mean() for p in (result, y))
    assert ours == pytest.approx(raw, rel=0.04)


def test_the_intervals_of_faint_stars_hold():
    scene = stars([300, 600, 2e3, 2e4, 5e5], 256)
    truth = ndimage.convolve(scene, bell(1.3, 1.3)) + 100
    result = tp.restore(tp.Observation(counted(truth)))
    inside = abs(result.image - truth) < 1.645 * result.variance**0.5
    assert inside[(scene > 0) & (scene <= 600)].mean() > 0.8
    assert rms(result.image[truth < 100.01], 100) < 2


def test_a_photograph_gets_no_stars():
    class Plain(tp.ProgressiveBayes):
        _corrected = False

    y = (photo(128, 128) / 255) ** 4 * 255 + 10 * (rand(128, 128) - 0.5)  # Mostly dark.
    assert torch.equal(tp.denoise(y, 3, "fast"), Plain("fast")(y, 3))


def test_a_sample_of_a_tall_picture_tells_stars_from_a_photograph():
    points = np.vstack([stars([300, 2e3], 256)] * 4)
    sky = torch.from_numpy(np.float32(ndimage.gaussian_filter(points, 1.3) + 100))[None, None]
    found = find_sources(noisy(sky, 3), sky, torch.full_like(sky, 9))
    assert found[0].peaks[0].numpy()[points > 0].mean() > 0.8
    picture = photo(200, 170).repeat(1, 1, 5, 1)
    assert not find_sources(noisy(picture, 3), picture, torch.full_like(picture, 9))


def test_single_photons_in_a_photographs_shadows_are_no_stars():
    class Plain(tp.ProgressiveBayes):
        _corrected = False

    light = torch.from_numpy(skimage.data.camera()[::2, ::2] / 150).float()
    counts = torch.poisson(light, torch.Generator().manual_seed(0))
    noise = tp.noise.PoissonGaussian(1)
    assert rms(tp.denoise(counts, noise), light) < 1.01 * rms(Plain()(counts, noise), light)
