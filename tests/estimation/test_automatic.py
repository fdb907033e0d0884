"""Blind denoising of noise that is not white, and of pictures that fool an estimator."""

import io
import logging

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image, ImageDraw, ImageFont
from safetensors import safe_open
from scipy import ndimage

import torchpatch as tp
from tests.pictures import noisy, photo, rand, randn, rms
from torchpatch.estimation.noise import named, network
from torchpatch.observation.noise.enlarged import resample
from torchpatch.observation.noise.measured import Measured
from torchpatch.operators import Blur, Downsample, Mosaic

CAMERA = torch.from_numpy(skimage.data.camera()[60:252, 130:322]).float()[None]


def decibels(result, right, truth):
    """Return how far a result's PSNR lies above that of the right one."""
    return 20 * np.log10(rms(right, truth) / rms(result, truth))


def as_bytes(picture):
    return picture.round().clamp(0, 255).byte()


def grain(shape, width, sigma, seed=0):
    widths = (0,) * (len(shape) - 2) + (width, width)
    noise = torch.from_numpy(ndimage.gaussian_filter(randn(*shape, seed=seed).numpy(), widths))
    return sigma * noise / noise.std()


def camera_like(clean, seed=0):
    """Add grain to the brightness, and coarser blotches to the colours."""
    colour = grain(clean.shape, 2.0, 5, seed + 1)
    return clean + grain(clean[:1].shape, 0.7, 6, seed) + colour - colour.mean(0)


def close_up(height, width):
    """Return a colour picture with as little fine detail as a sensor's own pixels show."""
    small = photo(height, width, 3)[None]
    return torch.nn.functional.interpolate(small, scale_factor=2.5, mode="bicubic")[0]


def sheet(kind):
    ground = 255 if kind == "text on white" else 0
    picture = Image.new("L", (192, 192), ground)
    draw = ImageDraw.Draw(picture)
    for line in range(9):
        if ground:
            draw.text(
                (4, 4 + 20 * line), f"Five boxing {line} wizards", 0, ImageFont.load_default(15)
            )
        else:
            draw.ellipse((9 * line, 5 * line, 190 - 7 * line, 60 + 14 * line), outline=200, width=2)
    return torch.from_numpy(np.array(picture, np.float32))[None]


def test_the_network_is_small_and_versioned():
    assert network.WEIGHTS.stat().st_size < 1e6
    with safe_open(network.WEIGHTS, "pt") as file:
        assert file.metadata() == {"format": "torchpatch.NoiseMeter", "version": "1"}


def test_a_network_of_another_version_is_refused(monkeypatch):
    monkeypatch.setattr(network, "VERSION", "2")
    with pytest.raises(ValueError, match="version 1, not torchpatch.NoiseMeter 2"):
        network.shipped.__wrapped__()


@pytest.mark.parametrize("width", [0.6, 1.2])
def test_octaves_match_the_haar_details_of_the_noise(width):
    noise = grain((1, 192, 192), width, 12)
    found, low = tp.estimate_noise(CAMERA + noise), noise
    assert found.sigma == pytest.approx(12, rel=0.15)
    for octave in range(3):
        mean, square = (torch.nn.functional.avg_pool2d(p, 2) for p in (low, low.square()))
        expected = float((square - mean.square()).mean() * 4 / 3) ** 0.5
        assert float(found.spectrum[0, octave].sqrt()) == pytest.approx(expected, rel=0.2)
        low = 2 * mean


def test_the_map_follows_the_place():
    clean, sigma = photo(160, 160), torch.linspace(6, 24, 160).expand(1, 160, 160)
    found = tp.restore(tp.Observation(noisy(clean, sigma)), quality="fast").maps["noise"]
    assert (found / sigma).log().abs().median() < 0.15


def test_a_large_pictures_map_follows_the_place_through_its_tiles():
    sigma = torch.linspace(8, 14, 1600).expand(1, 96, 1600)
    y = photo(96, 160).repeat(1, 1, 10) + sigma * grain(sigma.shape, 0.6, 1)
    seen = tp.Observation(y)
    whole, tiled = (tp.ProgressiveBayes("fast", tile=tile).restore(seen) for tile in (None, 200))
    torch.testing.assert_close(tiled.maps["noise"], whole.maps["noise"])
    assert rms(tiled.image, whole.image) < 1.5
    left, right = (part.mean() for part in whole.maps["noise"].chunk(4, 2)[::3])
    assert 1.1 < right / left < 13.25 / 8.75  # The network leans towards the whole picture's level.


@pytest.mark.parametrize(("scale", "shift"), [(0.25, 30000.0), (1e-8, 0.0), (1e20, -1e21)])
def test_follows_scale_and_shift(scale, shift):
    y = camera_like(photo(64, 64, 3))
    moved = tp.denoise(y * scale + shift, quality="fast")
    assert rms((moved.double() - shift) / scale, tp.denoise(y, quality="fast")) < 0.5


@pytest.mark.parametrize("quality", ["fast", "balanced"])
def test_grain_and_blotches_go_as_well_as_under_the_best_white_sigma(quality):
    clean = close_up(64, 64)
    y = camera_like(clean)
    white = min(rms(tp.denoise(y, sigma, quality), clean) for sigma in (10, 15, 22, 32))
    assert rms(tp.ProgressiveBayes(quality, refine=False)(y), clean) < white
    # The network expects faint texture under the grain, and an enlargement has none.
    assert rms(tp.denoise(y, quality=quality), clean) < 1.1 * white


def test_back_ends_agree_and_gradients_flow():
    y = camera_like(photo(48, 48, 3)).requires_grad_()
    with torch.device("meta"):
        result = tp.ProgressiveBayes("fast").restore(tp.Observation(y))
    assert "Measured" in repr(result.noise)
    assert rms(result.image.detach(), tp.denoise(y.detach(), quality="fast")) < 0.25
    result.image.square().sum().backward()
    assert 0 < y.grad.abs().sum() < torch.inf


def test_intervals_cover_the_truth():
    clean = close_up(80, 80)
    result = tp.restore(tp.Observation(camera_like(clean)))
    assert (
        0.82 < ((result.image - clean).abs() < 1.645 * result.variance.sqrt()).float().mean() < 0.98
    )


@pytest.mark.parametrize("method", [tp.ProgressiveBayes("fast"), tp.NLBayes()])
def test_an_estimate_serves_other_pictures_and_methods(method):
    noise = tp.estimate_noise(camera_like(close_up(48, 48)))
    clean = close_up(32, 40)
    y = camera_like(clean, seed=5)
    assert rms(method(y, noise), clean) < 0.9 * rms(y, clean)
    assert rms(method(y[1], noise), clean[1]) < rms(y[1], clean[1])


def test_shadows_keep_their_linear_light():
    colour = torch.tensor([0.012, 0.02, 0.008])[:, None, None]
    light = colour * (1 + 30 * (photo(128, 128) / 255) ** 6)
    raw = Mosaic()(light + 0.12 * (light + 0.01).sqrt() * randn(3, 128, 128))
    bilinear = Blur(torch.tensor([1.0, 2, 1])[:, None] * torch.tensor([1.0, 2, 1]))
    noisy_light = bilinear(Mosaic().adjoint(raw)) / bilinear(Mosaic().adjoint(torch.ones_like(raw)))
    y = as_bytes(255 * noisy_light.clamp(0, 1) ** (1 / 2.2))
    dark = light[1] < 0.03

    def shadows(picture):
        return (picture / 255).pow(2.2)[:, dark].mean(1)

    assert (shadows(tp.denoise(y, 60)) / shadows(y)).min() < 0.8
    torch.testing.assert_close(shadows(tp.denoise(y)), shadows(y), rtol=0.17, atol=0)


@pytest.mark.parametrize("kind", ["text on white", "drawing on black"])
@pytest.mark.parametrize("sigma", [5, 20])
def test_a_clipped_ground_hides_no_noise(kind, sigma):
    clean = sheet(kind)
    y = as_bytes(noisy(clean, sigma))
    assert decibels(tp.denoise(y), tp.denoise(y, sigma), clean) > 0
    assert tp.estimate_noise(y, "white").sigma == pytest.approx(sigma, rel=0.12)


def test_blurred_text_is_deblurred_blind():
    clean, kernel = sheet("text on white"), torch.eye(7) / 7
    y = as_bytes(noisy(Blur(kernel)(clean), 2))
    blind, right = (tp.deblur(y, kernel, sigma, quality="fast") for sigma in (None, 2))
    assert decibels(blind, right, clean) > -1


def test_clean_pictures_are_zoomed_and_demosaicked_blind():
    clean = photo(128, 128, 3)
    for task, y in ((tp.upscale, Downsample(2)(clean)), (tp.demosaic, Mosaic()(clean))):
        blind, right = (task(y, sigma=sigma, quality="fast") for sigma in (None, 0))
        assert decibels(blind, right, clean) > -0.6


@pytest.mark.parametrize("tint", [(1, 1, 1), (1, 0.85, 0.6), (0.7, 0.8, 1, 1)])
def test_grey_stored_in_several_channels(tint):
    tint, grey = torch.tensor(tint)[:, None, None], noisy(CAMERA, 15).clamp(0, 255)
    result = tp.denoise(as_bytes(tint * grey), quality="fast")
    assert decibels(result, tint * tp.denoise(grey, quality="fast"), tint * CAMERA) > -0.3
    assert torch.equal(result[-1], result[-2]) == bool(tint[-1] == tint[-2])


@pytest.mark.parametrize("border", [np.s_[:, :16], np.s_[:, :, -40:]])
def test_a_quiet_border(border):
    y, inside = noisy(CAMERA, 15), torch.ones_like(CAMERA, dtype=torch.bool)
    y[border], inside[border] = 16 + randn(*y[border].shape), False
    assert decibels(tp.denoise(y)[inside], tp.denoise(y, 15)[inside], CAMERA[inside]) > -1.2


@pytest.mark.parametrize("gains", [(100, 1, 1), (1, 1e-3), (1, 1, 0), (30, 1, 1, 5, 1)])
@pytest.mark.parametrize("related", [False, True])
def test_channels_of_unequal_range(gains, related):
    gains, count = torch.tensor(gains)[:, None, None], len(gains)
    scenes = torch.cat(
        [CAMERA[:, 20 * i : 20 * i + 96, :96].rot90(i, (1, 2)) for i in range(count)]
    )
    clean = photo(96, 96, count) if related else scenes
    y = gains * noisy(clean, 10)
    result, alone = (tp.denoise(part, quality="fast") for part in (y, y[1]))
    assert rms(result[1], gains[1] * clean[1]) < 1.05 * rms(alone, gains[1] * clean[1])


@pytest.mark.parametrize(
    ("how", "side"),
    [(Image.BICUBIC, 256), (Image.LANCZOS, 192), (Image.BILINEAR, 160), (Image.NEAREST, 160)],
)
def test_enlarged_noise(how, side):
    def enlarge(picture):
        return np.array(Image.fromarray(picture[0].numpy()).resize((side, side), how))

    clean = CAMERA[:, :64, :64]
    y = noisy(clean, 15)
    assert decibels(tp.denoise(enlarge(y)), enlarge(tp.denoise(y)), enlarge(clean)) > -1


def test_resampling_is_exact_for_a_cosine():
    def wave(length):
        return 5 + (3 * torch.pi * (torch.arange(length) + 0.5) / length).cos()[None]

    torch.testing.assert_close(resample(wave(40), [17]), wave(17))
    torch.testing.assert_close(resample(wave(17), [40]), wave(40))


def test_frames_of_a_still_scene_do_not_flicker():
    clean = torch.from_numpy(skimage.data.brick()[:128, :128]).float()
    frames = tp.denoise(clean + grain((8, 1, 128, 128), 0.5, 7), quality="fast")
    errors = [rms(frame, clean) for frame in frames]
    assert 20 * np.log10(max(errors) / min(errors)) < 1


@pytest.mark.parametrize("name", ["grass", "gravel", "coffee", "chelsea"])
def test_a_clean_picture_is_left_alone(name):
    clean = np.atleast_3d(getattr(skimage.data, name)())[:256, :256]
    assert rms(tp.denoise(clean, quality="fast", channel_axis=-1), clean) < 255 * 10 ** (-38 / 20)


def test_a_noisy_jpeg_gains():
    clean, file = photo(160, 160, 3), io.BytesIO()
    Image.fromarray(as_bytes(noisy(clean, 15)).permute(1, 2, 0).numpy()).save(
        file, "JPEG", quality=80
    )
    y = torch.from_numpy(np.array(Image.open(file))).permute(2, 0, 1)
    assert rms(tp.denoise(y), clean) < 0.8 * rms(y, clean)


def test_complex_data():
    y = photo(96, 96) + 15 * 2**0.5 * randn(1, 96, 96, dtype=torch.complex64)
    assert tp.estimate_noise(y).sigma == pytest.approx(15 * 2**0.5, rel=0.05)
    with pytest.raises(ValueError, match="complex data can only be white, got model='speckle'"):
        tp.estimate_noise(y, "speckle")


@pytest.mark.parametrize("model", [None, "impulse"])
def test_salt_and_pepper_is_inpainted(model):
    hit = rand(*CAMERA.shape) < 0.05
    y = as_bytes(CAMERA.where(~hit, 255 * (rand(*CAMERA.shape, seed=1) < 0.5)))
    result = tp.denoise(y, model and tp.estimate_noise(y, model), "fast")
    assert rms(result, CAMERA) < 255 * 10 ** (-42 / 20)


def test_hot_pixels_stripes_and_speckle_are_found_blind():
    y = noisy(CAMERA, 8)
    right = tp.denoise(y, 8)
    assert decibels(tp.denoise(y + 1000 * (rand(*y.shape) < 0.002)), right, CAMERA) > -0.3
    banded = y + 8 * randn(192, 1, seed=2)
    rows = banded.mean(2, keepdim=True)
    levelled = banded - rows + torch.from_numpy(ndimage.gaussian_filter1d(rows, 3, 1))
    assert decibels(tp.denoise(banded), tp.denoise(levelled, 8), CAMERA) > 0
    speckled = (CAMERA + 1) * torch.from_numpy(np.random.default_rng(0).gamma(4, 0.25, y.shape))
    right = (tp.denoise(speckled.log(), 0.533) + 0.13).exp()  # The log's deviation and mean.
    assert decibels(tp.denoise(speckled), right, CAMERA + 1) > -0.5


@pytest.mark.parametrize(("doubt", "levels"), [(0.1, ["INFO"]), (0.9, ["INFO", "WARNING"])])
def test_says_what_it_found_and_warns_when_unsure(doubt, levels, caplog):
    spectrum = torch.tensor([[4.0, 16, 30, 36]] + [[1.0, 6, 25, 50]] * 2)
    noise = Measured(spectrum, torch.tensor([[0.0, 255], [2.0, 0.4]]), doubt=doubt)
    with caplog.at_level(logging.INFO, "torchpatch"):
        named.report(noise)
    assert [record.levelname for record in caplog.records] == levels
    assert caplog.messages[0] == (
        "Estimated noise: grain of sigma 2.28, with colour blotches, stronger in the shadows"
    )


@pytest.mark.parametrize(
    ("name", "gain"),
    [
        ("phone_noise/6_real.png", 8),
        ("camera_noise/d800_iso6400_1_real.png", 2),
        ("camera_jpeg/Sony_4-5_125_1600_toy_10_real.jpg", 2),
        ("microscopy/Confocal_FISH_real.png", 8),
    ],
)
def test_real_captures(name, gain, shared):
    y, truth = (
        np.atleast_3d(np.array(Image.open(shared / n)))[:256, :256]
        for n in (name, name.replace("real", "mean"))
    )
    assert decibels(tp.denoise(y, quality="fast", channel_axis=-1), y, truth) > gain


def test_a_few_scattered_photons_are_not_repeated_pixels():
    torch.manual_seed(1)
    counts = torch.poisson(torch.full((1, 64, 64), 0.06))
    assert "Repeated" not in type(tp.estimate_noise(counts)).__name__


def test_a_tensor_may_have_its_channels_last():
    noise = 3 * torch.randn(48, 48, 3, generator=torch.Generator().manual_seed(0))
    assert tp.estimate_noise(noise, "white", channel_axis=-1).sigma == pytest.approx(3, rel=0.05)
