"""Samples that the model cannot explain do only local damage."""

import numpy as np
import pytest
import skimage.data
import torch
from scipy import ndimage

import torchpatch as tp
from tests.pretend_gpu import PretendGPU
from torchpatch.engine import robust
from torchpatch.engine.capture import Capture
from torchpatch.operators import Blur, Downsample, Mosaic

MAN = skimage.data.camera()[100:292:2, 160:352:2] + 100.0
BOX = np.ones((3, 3)) / 9


def psnr(image, truth, where=...):
    return 10 * np.log10(255**2 / np.mean(np.square(np.asarray(image, float) - truth)[where]))


def noisy(clean, sigma=2.0, seed=0):
    return (clean + np.random.default_rng(seed).normal(0, sigma, clean.shape)).astype("f4")


def dropped(data, operator):
    found = robust.find_misfits(Capture(torch.from_numpy(data)[None, None], operator))
    return found.dropped[0, 0].numpy() if found else np.zeros(data.shape, bool)


def with_blemish(data, name):
    hit = np.zeros(data.shape, bool)
    if name == "lamp":
        hit = np.hypot(*(np.indices(data.shape) - 20)) < 4.5
    else:
        hit[np.arange(20, 21 if name == "hot pixel" else 29), 20] = True
    return np.where(hit, noisy(4000 + 0 * data, seed=5), data), hit


@pytest.mark.parametrize("name", ["hot pixel", "track", "lamp"])
def test_deblurring_is_as_good_around_a_blemish_as_without_it(name):
    plain = noisy(ndimage.convolve(MAN, BOX))
    spoilt, hit = with_blemish(plain, name)
    result, right = (tp.deblur(y, BOX, quality="fast") for y in (spoilt, plain))
    assert psnr(result, MAN, ~hit) > psnr(right, MAN, ~hit) - 0.5
    assert (result[hit] > 3900).all() if name == "lamp" else (result[hit] < 400).all()


def test_zoom_fills_a_hot_pixel_without_a_halo():
    plain = noisy(MAN.reshape(48, 2, 48, 2).mean((1, 3)))
    spoilt, hit = with_blemish(plain, "hot pixel")
    hit = hit.repeat(2, 0).repeat(2, 1)
    result, right = (tp.upscale(y, quality="fast") for y in (spoilt, plain))
    assert psnr(result, MAN, ~hit) > psnr(right, MAN, ~hit) - 0.5
    assert (result[hit] < 400).all()


def mosaic(picture):
    rows, columns = np.indices(picture.shape[:2])
    return noisy(picture[rows, columns, rows % 2 + columns % 2])


def test_demosaicking_leaves_out_hot_pixels():
    cup = skimage.data.coffee()[100:227, 200:329] * 0.6
    plain = mosaic(cup)
    spoilt = np.where(np.random.default_rng(1).random(plain.shape) < 0.001, 255, plain)
    result, right = (psnr(tp.demosaic(y, quality="fast"), cup) for y in (spoilt, plain))
    assert result > right - 1


def test_what_the_optics_can_make_keeps_its_weight():
    sky = np.full((64, 64), 10.0) + np.arange(64)
    sky[20, 30] = sky[45, 12] = 50_000
    streak = Blur.motion(9, angle=0)
    streaks = noisy(ndimage.convolve(sky, streak.kernel.numpy()))
    assert not dropped(streaks, streak).any()
    assert dropped(streaks, Blur.motion(9, angle=90)).sum() == 18
    stars = ndimage.gaussian_filter(sky, 1.2)
    assert not dropped(noisy(stars), Downsample(2)).any()
    red = np.stack([stars, 0 * sky + 20, 0 * sky + 20], -1)
    assert not dropped(mosaic(red), Mosaic()).any()


@pytest.mark.parametrize("photons", [0.02, 0.1, 3.0])
def test_single_photons_are_no_outliers(photons):
    counts = np.random.default_rng(0).poisson(photons, (128, 128)).astype("f4")
    assert not dropped(counts, Blur(BOX)).any()


def test_slabs_find_what_the_whole_picture_does(monkeypatch):
    data = noisy(ndimage.convolve(np.tile(MAN, (6, 1)), BOX))
    data[[3, 255, 256, 570], [9, 40, 70, 95]] = 3000
    monkeypatch.setattr(robust, "SLAB", 1)
    assert np.array_equal(dropped(data, Blur(BOX)), data == 3000)


def test_a_blemish_changes_no_other_picture_of_its_batch():
    plain = noisy(ndimage.convolve(MAN[:48, :48], BOX))
    batch = torch.from_numpy(np.stack([plain, with_blemish(plain, "track")[0], plain]))[:, None]
    noise = tp.noise.White([2.0, 2.5, 3.0])
    with PretendGPU() as gpu:
        seen = tp.Observation(batch.to(gpu.device), Blur(BOX), noise)
        result = tp.restore(seen, quality="fast", variance=False)
        image = result.image.cpu()
    assert [round(one.invalid * 48 * 48) for one in result.diagnostics] == [0, 9, 0]
    assert [float(one.sigma) for one in result.noise] == [2.0, 2.5, 3.0]
    assert image[1].max() < 400
    assert (image[2] - tp.deblur(batch[2], BOX, 3.0, quality="fast")).abs().mean() < 0.1


def test_a_burst_loses_a_cosmic_ray_and_keeps_a_lamp():
    frames = [noisy(MAN, 10, seed) for seed in range(4)]
    right = tp.fuse(frames, quality="fast")
    frames = [with_blemish(frame, "lamp")[0] for frame in frames]
    frames[0][60, 50:58] = 3000
    result, lamp = tp.fuse(frames, quality="fast"), frames[1] > 3000
    assert (result[lamp] > 3900).all()
    assert psnr(result, MAN, ~lamp) > psnr(right, MAN, ~lamp) - 1


def test_another_capture_tells_a_cosmic_ray_from_a_point_of_light():
    frames = [noisy(MAN[:48, :48], 5, seed) for seed in range(2)]
    frames[0][10, 10] = frames[0][30, 30] = frames[1][30, 30] = 3000
    seen = [tp.Observation(frame, noise=tp.noise.White(5)) for frame in frames]
    image = tp.restore(*seen, quality="fast", variance=False).image
    assert abs(image[10, 10] - MAN[10, 10]) < 30
    assert image[30, 30] > 2900


def test_counts_under_a_wrong_black_level_do_not_make_deconvolution_diverge():
    ramp, blur = np.linspace(0, 300, 64) * np.ones((64, 1)), Blur.gaussian(1.2)
    counts = np.random.default_rng(0).poisson(ramp.T).astype("f4")
    result = tp.deblur(counts, blur, tp.noise.PoissonGaussian(1, 0, 15), quality="fast")
    assert psnr(result, ramp.T) > psnr(counts, ramp.T)
