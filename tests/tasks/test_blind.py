"""Deblurring without a kernel."""

import logging

import numpy as np
import pytest
import skimage.data
import torch
from scipy import ndimage, signal
from skimage.draw import line_aa

import torchpatch as tp
from tests.pretend_gpu import PretendGPU
from torchpatch.estimation.blur import alternation, deringing, kernels, pyramid
from torchpatch.estimation.noise.through import noise_through
from torchpatch.tasks.blind import EstimatedBlur

MAN = skimage.data.camera()[60:380:2, 130:450:2].astype(np.float32)


def hook():
    kernel = np.zeros((13, 13))
    for stroke in ((2, 2, 9, 5), (9, 5, 7, 11)):
        rows, columns, weights = line_aa(*stroke)
        kernel[rows, columns] = weights
    return kernel / kernel.sum()


def aperture(radius):
    fine = (np.arange(8 * 13) - 51.5) / 8
    kernel = (np.hypot(fine[:, None], fine) < radius).reshape(13, 8, 13, 8).sum((1, 3))
    return kernel / kernel.sum()


def shaken(picture=MAN, kernel=None):
    blurred = ndimage.convolve(picture, hook() if kernel is None else kernel)
    return (blurred + np.random.default_rng(0).normal(0, 1, blurred.shape)).astype(np.float32)


def match(blur, kernel):
    found = blur.kernel.cpu().numpy()
    return signal.correlate(found, kernel).max() / np.linalg.norm(found) / np.linalg.norm(kernel)


def shifted_error(result, truth):
    shifts = np.array(list(np.ndindex(7, 7))) - 3
    return min((np.roll(result, s, (0, 1)) - truth)[14:-14, 14:-14].std() for s in shifts)


def test_shake_is_found_with_its_size_and_the_right_way_round():
    blur = tp.estimate_blur(shaken())
    assert isinstance(blur, tp.operators.Blur)
    assert match(blur, hook()) > 0.8 > match(blur, hook()[::-1, ::-1])
    assert max(blur.kernel.shape) <= 17
    assert float(blur.kernel.sum()) == pytest.approx(1)
    assert blur.kernel.min() >= 0


@pytest.mark.parametrize("radius", [2.6, 4.4])
def test_defocus_is_found_as_a_disc(radius, caplog):
    with caplog.at_level(logging.INFO, "torchpatch"):
        blur = tp.estimate_blur(shaken(kernel=aperture(radius)))
    assert match(blur, aperture(radius)) > 0.98
    assert "defocus" in caplog.text


def test_the_kernel_does_not_depend_on_units_or_layout():
    picture = 30000 + 7 * np.stack([shaken()] * 3, -1).astype(np.float64)
    assert match(tp.estimate_blur(picture, channel_axis=-1), hook()) > 0.8


def test_clipped_lights_and_jpeg_do_not_mislead():
    imagecodecs = pytest.importorskip("imagecodecs")
    lit = MAN.copy()
    lit[20:23, 120:123] = lit[120:123, 20:23] = 9000
    stored = imagecodecs.jpeg8_encode(shaken(lit).clip(0, 255).astype(np.uint8), level=85)
    assert match(tp.estimate_blur(imagecodecs.jpeg8_decode(stored)), hook()) > 0.7


def test_a_large_picture_is_searched_where_it_has_edges():
    picture = torch.full((1, 700, 900), 0.5)
    picture[0, 500:660, 700:860] = torch.from_numpy(MAN) / 255
    regions = pyramid.Level(picture, torch.zeros_like(picture), 0.0, 1.0).view(11).pictures
    assert regions.numel() < picture.numel() / 3
    assert regions[0].diff().abs().gt(0).float().mean() > 0.5


def test_each_picture_of_a_batch_gets_its_own_blur_and_a_sharp_one_stays(caplog):
    batch = np.stack([shaken(), MAN])[:, None].round().clip(0, 255).astype(np.uint8)
    fractions = []
    with caplog.at_level(logging.INFO, "torchpatch"), tp.progress(fractions.append):
        result = tp.deblur(batch, quality="fast")
    assert (result.shape, result.dtype) == (batch.shape, batch.dtype)
    assert shifted_error(result[0, 0], MAN) < 0.65 * shifted_error(batch[0, 0], MAN)
    assert np.array_equal(result[1], batch[1])
    assert "is sharp" in caplog.text
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1


def test_an_estimate_that_is_handed_on_gives_the_same_result():
    y = torch.from_numpy(shaken()[:96, 20:116])
    blur = tp.estimate_blur(y)
    assert blur.kernel.numel() > 1
    handed, blind = (tp.deblur(y, kernel, 1, quality="fast") for kernel in (blur, None))
    assert (handed - blind).std() < 0.1


def test_the_search_waits_once_an_iteration_whatever_the_batch(monkeypatch):
    y, fits, waits = torch.from_numpy(shaken()[:96, 20:116]), [], []
    fit = alternation.fit_kernel
    monkeypatch.setattr(alternation, "fit_kernel", lambda *given: fits.append(1) or fit(*given))
    for count in (1, 3):
        batch = y.expand(count, 1, -1, -1)
        wanted = tp.estimate_blur(batch).kernel
        fits.clear()
        with PretendGPU() as gpu:
            kernel = tp.estimate_blur(batch, device=gpu.device).kernel
        waits.append(gpu.waits)
        assert gpu.waits <= len(fits) + 20
        assert torch.equal(kernel, wanted)
    assert waits[0] == waits[1]


def test_pictures_that_share_an_estimate_are_restored_as_one_batch():
    class Unchanged(tp.ProgressiveBayes):
        def restore(self, seen, **_):
            batches.append(len(seen.data))
            return tp.Restoration(seen.data)

    y, batches, waits = torch.from_numpy(shaken()[:48, :48]), [], []
    for count in (2, 6):
        with PretendGPU() as gpu:
            there = y.repeat(count, 1, 1, 1).to(gpu.device)
            tp.deblur(there, EstimatedBlur(hook()), 1.0, method=Unchanged())
        waits.append(gpu.waits)
    assert batches == [2, 6]
    assert waits[0] == waits[1] < 12


@pytest.mark.parametrize("sigmas", [(None, None), (1.0, 6.0)])
def test_pictures_that_share_an_estimate_come_out_as_they_do_alone(sigmas):
    pictures = np.stack([shaken()[:48, 40:88], 3 * shaken()[60:108, 40:88]])[..., None]
    blur, options = EstimatedBlur(hook()), {"quality": "fast", "channel_axis": -1}
    together = tp.deblur(pictures, blur, sigmas[0] and list(sigmas), **options)
    for result, picture, sigma in zip(together, pictures, sigmas, strict=True):
        assert (result - tp.deblur(picture, blur, sigma, **options)).std() < 0.1


def two_blurs():
    streak = np.eye(15) / 15
    scene = skimage.data.astronaut()[:256, 100:356].mean(-1)
    return np.hstack([shaken(scene, streak)[:, :128], shaken(scene, streak[::-1])[:, 128:]])


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: np.random.default_rng(0).normal(size=(90, 90)), "no edges"),
        (lambda: np.full((64, 64), 7.0), "no edges"),
        (lambda: np.arange(90.0) + np.zeros((90, 1)), "no edges"),
        (two_blurs, "varies from place to place"),
    ],
)
def test_a_picture_that_no_kernel_explains_stays_with_a_warning(make, reason, caplog):
    picture = make()
    assert np.array_equal(tp.deblur(picture), picture)
    assert "No kernel explains" in caplog.text
    assert reason in caplog.text


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (MAN[:40], {}, "got 40 x 160"),
        (np.where(MAN.max() == MAN, np.nan, MAN), {}, "NaN or infinite"),
        (np.ma.masked_greater(MAN, 250), {}, "masked values"),
        (MAN.astype(np.complex64), {}, "complex64"),
        (MAN[None].repeat(4, 0), {"ndim": 3}, "ndim=3 needs a kernel"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tp.deblur(data, **options)


def test_a_shrunk_kernel_keeps_its_light_and_its_centre():
    kernel = torch.from_numpy(hook())
    small = kernels.scaled(kernel, 0.5)
    offsets = [np.subtract(ndimage.center_of_mass(k.numpy()), len(k) // 2) for k in (kernel, small)]
    assert float(small.sum()) == pytest.approx(1)
    assert offsets[1] == pytest.approx(offsets[0] / 2)


def test_ringing_at_a_frequency_that_the_blur_removes_goes_and_edges_stay(monkeypatch):
    monkeypatch.setattr(deringing, "TILE", 100)
    steps = (torch.arange(160) > 80).float().expand(1, 120, 160)
    waves = 0.04 * torch.sin(2 * torch.pi * torch.arange(120.0) / 17)[:, None]
    left = steps + waves - deringing.ringing(steps + waves, torch.ones(17, 1) / 17) - steps
    assert left[:, 20:-20].std() < 0.4 * waves.std()


def test_very_weak_photon_noise_does_not_make_the_shadows_exact():
    blur = tp.operators.Blur(hook())
    light = blur(torch.from_numpy(MAN)[None].double())
    torch.manual_seed(0)
    assert isinstance(noise_through(blur, torch.poisson(light)), tp.noise.PoissonGaussian)
    assert isinstance(noise_through(blur, torch.poisson(40 * light)), tp.noise.White)


def test_a_real_capture_with_its_measured_kernel_does_not_diverge(shared):
    with np.load(shared / "shake/picture2_kernel2.npz") as held:
        result = tp.deblur(held["blurred"], held["kernel"], quality="fast")
        assert shifted_error(result, held["sharp"]) < 0.03
