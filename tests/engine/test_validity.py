"""Invalid samples: each result is held to that of the same call without the blemish."""

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image, ImageDraw
from scipy import ndimage

import torchpatch as tp
from tests.pretend_gpu import PretendGPU
from torchpatch.estimation.validity.screening import screen
from torchpatch.estimation.validity.search import Search

SCENE = skimage.data.camera()[100:196, 180:292] + 50.0
ROWS, COLUMNS = np.indices(SCENE.shape)
OUTSIDE = np.hypot(ROWS - 48, COLUMNS - 56) > 44
LOWEST = np.finfo("f4").min


def noisy(clean=SCENE, sigma=8.0, seed=0):
    return (clean + np.random.default_rng(seed).normal(0, sigma, clean.shape)).astype("f4")


def strewn(shape, share=0.002):
    return np.random.default_rng(1).random(shape) < share


def writing(text="12:45 Monday", lines=1):
    sheet = Image.new("1", SCENE.shape[::-1])
    ImageDraw.Draw(sheet).text((4, 4), "\n".join([text] * lines), 1)
    return np.asarray(sheet)


def loss(got, right, clean, where=...):
    """Return how many dB `got` is under `right`."""
    errors = [np.mean(abs(np.asarray(one) - clean)[where] ** 2) for one in (got, right)]
    return 10 * np.log10(errors[0] / errors[1])


def found_in(picture, **search):
    """Return the samples of one channel that pass through, and those that are filled."""
    found = screen(torch.as_tensor(picture)[None, None], Search(**search))
    nothing = np.zeros(picture.shape, bool)
    return (found.passed[0, 0].numpy(), found.filled[0, 0].numpy()) if found else (nothing,) * 2


def denoise(y, sigma=None, **options):
    return tp.denoise(y, sigma, "fast", **options)


@pytest.mark.parametrize("sigma", [None, 8.0])
@pytest.mark.parametrize(
    ("where", "value"),
    [
        (OUTSIDE, 0),
        (OUTSIDE, 170),
        (COLUMNS > 20, -9999),
        (ROWS + COLUMNS == 0, LOWEST),
        (writing(), 400),
    ],
    ids=["surround", "grey surround", "mostly fill", "one fill value", "overlay"],
)
def test_what_shows_no_scene_passes_through_and_costs_nothing(where, value, sigma):
    y = np.where(where, np.float32(value), noisy())
    got = denoise(y, sigma)
    assert np.array_equal(got[where], y[where])
    assert loss(got, denoise(noisy(), sigma), SCENE, ~where) < 0.6


def test_a_round_field_of_view_keeps_the_model_of_a_cameras_grain():
    clean = skimage.data.coffee()[100:196, 200:312] * 0.8 + 25
    grain = ndimage.gaussian_filter(noisy(0 * clean, 20), (0.8, 0.8, 0))
    y = (clean + grain).round().astype("u1")
    got, right = (denoise(a, channel_axis=-1) for a in (y * ~OUTSIDE[..., None], y))
    assert loss(got, right, clean, ~OUTSIDE) < 0.6


@pytest.mark.parametrize("shape", [(2000,), (96, 112), (12, 28, 32)])
def test_hot_pixels_at_the_ceiling_are_filled_in_any_dimension(shape):
    waves = np.sin(np.indices(shape).sum(0) / 9)
    clean, hot = 200 + 60 * waves, strewn(shape)
    y = np.random.default_rng(0).poisson(clean).astype("u2")
    got, right = (denoise(a, ndim=len(shape)) for a in (np.where(hot, np.uint16(65535), y), y))
    assert loss(got, right, clean) < 0.5


def test_dead_lines_and_tracks_are_filled_and_reported():
    broken = (COLUMNS == 30) | ((ROWS == COLUMNS - 20) & (abs(ROWS - 50) < 5))
    y = np.where(broken, np.where(COLUMNS == 30, 0, noisy() + 900), noisy())
    result = tp.restore(tp.Observation(y), quality="fast")
    assert np.array_equal(result.maps["invalid"] > 0, broken)
    assert result.diagnostics[0].invalid == pytest.approx(broken.mean())
    assert loss(result.image, denoise(noisy()), SCENE) < 0.6
    assert "invalid" not in tp.restore(tp.Observation(noisy()), quality="fast").maps


def test_with_a_noise_model_nothing_is_filled_unless_it_has_impulses():
    hot = strewn(SCENE.shape)
    y = np.where(hot, np.float32(65535), noisy())
    assert denoise(y, 8.0)[hot].min() > 65000
    assert loss(denoise(y, 8.0), denoise(noisy(), 8.0), SCENE, ~hot) < 0.2
    for model in "auto", "impulse":
        noise = tp.estimate_noise(y, model)
        assert isinstance(noise, tp.noise.Impulses)
        assert denoise(y, noise).max() < 400


def test_an_estimate_of_the_noise_sees_no_fill_value():
    y = np.where(OUTSIDE, LOWEST, noisy())
    assert tp.estimate_noise(y, "white").sigma == pytest.approx(8, rel=0.12)


def test_a_lamp_passes_through_but_a_bright_star_is_scene():
    squares = (ROWS - 20.3) ** 2 + (COLUMNS - 20.1) ** 2
    lamp = np.where(squares < 50, noisy() + 20000, noisy())
    assert np.array_equal(found_in(lamp)[0], squares < 50)
    assert loss(denoise(lamp), denoise(noisy()), SCENE, squares >= 50) < 0.3
    for width in 0.7, 1.0, 2.0:
        for height in 1e3, 1e6:
            assert not np.any(found_in(noisy(SCENE + height * np.exp(-squares / 2 / width**2))))


def test_a_rendered_lamp_is_found_in_all_channels_beside_fireflies():
    rng, lamp = np.random.default_rng(0), (abs(ROWS - 20) < 5) & (abs(COLUMNS - 80) < 10)
    light = (
        np.array([1, 0.3, 0.1])[:, None, None] * SCENE / 300 * rng.gamma(16, 1 / 16, SCENE.shape)
    )
    flies = strewn(SCENE.shape) & ~lamp
    light[:, flies] *= np.geomspace(2, 100, flies.sum())
    found = screen(torch.from_numpy(np.where(lamp, 50, light))[None], Search())
    assert (found.passed[0].numpy() == lamp).all()
    assert found.data.max() < 10


def test_a_very_bright_star_does_not_change_the_units():
    clean, squares = SCENE[:48, :48], (ROWS**2 + COLUMNS**2)[:48, :48]
    got, right = (tp.EPLL()(noisy(clean + h * np.exp(-squares / 4), 20), 20) for h in (1e6, 0))
    assert loss(got, right, clean, squares > 400) < 1


def test_deblurring_beside_padding_is_as_good_as_with_a_mask():
    kernel, padding = tp.operators.Blur.gaussian(1.5).kernel.numpy(), COLUMNS < ROWS / 3
    y = noisy(ndimage.convolve(SCENE, kernel), 1.5) * ~padding
    got, right = (tp.deblur(a, kernel, quality="fast") for a in (y, np.ma.array(y, mask=padding)))
    assert not got[padding].any()
    assert loss(got, right, SCENE, ~padding) < 0.3


def test_deblurring_fills_one_hot_pixel_and_treats_each_entry_as_if_alone():
    kernel = np.ones((3, 3)) / 9
    y = noisy(ndimage.convolve(SCENE, kernel), 2)
    batch = np.stack([y * ~OUTSIDE, y, np.where((ROWS == 20) & (COLUMNS == 20), 4095, y)])
    got = tp.deblur(batch[:, None], kernel, quality="fast")[:, 0]
    assert np.allclose(got[1], tp.deblur(y, kernel, quality="fast"), atol=0.1)
    assert loss(got[2], got[1], SCENE) < 0.2
    assert not got[0][OUTSIDE].any()


def test_demosaicking_fills_hot_pixels_and_maps_a_surround_to_all_colours():
    clean = skimage.data.coffee()[100:196, 200:312] * 0.6 + 20
    y = noisy(clean[ROWS, COLUMNS, ROWS % 2 + COLUMNS % 2], 2)
    spoilt = np.where(COLUMNS > 90, 0, np.where(strewn(y.shape), np.float32(400), y))
    got, right = (tp.demosaic(a, quality="fast") for a in (spoilt, y))
    assert not got[:, 91:].any()
    assert loss(got, right, clean, COLUMNS <= 90) < 1


def test_zoom_enlarges_a_surround_and_keeps_a_white_tile():
    y = np.where(OUTSIDE, LOWEST, noisy(sigma=2))[::2, ::2]
    assert np.array_equal(tp.upscale(y, quality="fast") < 0, (y < 0).repeat(2, 0).repeat(2, 1))
    assert (tp.upscale(np.full((24, 24), 255, "u1")) == 255).all()


def test_a_burst_keeps_its_overlay_and_loses_its_hot_pixels():
    frames, hot = [noisy(seed=seed) for seed in range(3)], strewn(SCENE.shape) & (ROWS > 30)
    spoilt = [np.where(writing(), 400, np.where(hot, 5000, frame)) for frame in frames]
    got, right = (tp.fuse(burst, quality="fast") for burst in (spoilt, frames))
    assert (got[writing()] == 400).all()
    assert loss(got, right, SCENE, ~writing()) < 1


def test_one_capture_shows_what_the_other_hides():
    first, second = noisy() * ~OUTSIDE, noisy(seed=1)
    seen = [tp.Observation(y, noise=tp.noise.White(8.0)) for y in (first, second)]
    got = tp.restore(*seen, quality="fast").image
    assert loss(got, denoise(second, 8.0), SCENE, OUTSIDE) < 1


def test_complex_data_and_bands():
    clean = 100 * np.exp(1j * (ROWS + COLUMNS) / 12)
    y = (clean + noisy(0 * SCENE) + 1j * noisy(0 * SCENE, seed=1)).astype("c8")
    got = denoise(np.where(OUTSIDE, 0, np.where(strewn(y.shape), 3000, y)))
    assert loss(got, denoise(np.ma.array(y, mask=OUTSIDE), 8 * 2**0.5), clean, ~OUTSIDE) < 0.3
    bands = torch.from_numpy(noisy(np.linspace(0.5, 1, 12)[:, None, None] * SCENE))[None]
    bands[0, 3, :, 40] = 0
    assert screen(bands, Search()).filled.nonzero()[:, [1, 3]].unique(dim=0).tolist() == [[3, 40]]


def test_dask_blocks_that_hold_little_or_none_of_the_scene():
    dask = pytest.importorskip("dask.array")
    clean = np.tile(SCENE, (1, 4))
    gone = np.indices(clean.shape)[1] > 100
    y = np.where(gone, LOWEST, noisy(clean))
    got = denoise(dask.from_array(y, chunks=128)).compute()
    assert np.array_equal(got[gone], y[gone])
    assert loss(got, denoise(noisy(clean)), clean, ~gone) < 0.6


def harmless():
    rng, page = np.random.default_rng(2), 230.0 - 200 * writing("it is 1.1, I.", 6)
    code = np.kron(rng.random((24, 28)) < 0.5, np.full((4, 4), 255.0))
    stars = 100 + ndimage.gaussian_filter(1e4 * strewn(SCENE.shape) * rng.random(SCENE.shape), 0.8)
    yield from (page, noisy(page, 3), 255 - page, ndimage.gaussian_filter(page, 0.6).round())
    yield from (code, noisy(code, 4).clip(0, 255), noisy(page + 25, 4).clip(max=255))
    yield from (noisy().clip(max=230).round(), noisy(sigma=20).clip(90), noisy(stars, 3))
    yield from (rng.poisson(rate * SCENE / 150) for rate in (0.02, 0.3, 1, 3))


@pytest.mark.parametrize("picture", list(harmless()))
def test_drawings_saturation_stars_and_sparse_counts_are_valid(picture):
    assert not np.any(found_in(picture.astype("f4")))


def test_a_few_defects_do_not_make_single_photons_an_overlay():
    rng = np.random.default_rng(3)
    hits = rng.uniform(20, 60, SCENE.shape) * strewn(SCENE.shape)
    assert not found_in(rng.poisson(0.4 * SCENE / 150) + hits)[0].any()


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e20, 0), (0.05, 30000)])
def test_any_scale_and_shift_give_the_same_pixels(scale, shift):
    hot = strewn(SCENE.shape) & ~ndimage.binary_dilation(OUTSIDE, iterations=3)
    passed, filled = found_in(np.where(hot, 2000, noisy() * ~OUTSIDE) * scale + shift)
    assert np.array_equal(passed, OUTSIDE)
    assert np.array_equal(filled, hot)


def test_the_input_is_kept_and_gradients_skip_defects(device):
    hot = torch.from_numpy(strewn(SCENE.shape) & (abs(ROWS - 48) < 20) & (abs(COLUMNS - 56) < 20))
    given = torch.from_numpy(noisy() * ~OUTSIDE).masked_fill(hot, 9000)
    y = given.clone().to(device).requires_grad_()
    denoise(y).sum().backward()
    assert torch.equal(y.detach().cpu(), given)
    assert not y.grad.cpu()[hot].any()
    assert (y.grad.cpu()[OUTSIDE] == 1).all()


def test_check_false_skips_it_and_valid_data_waits_once():
    y = np.where(strewn(SCENE.shape), np.float32(LOWEST / 1e30), noisy())
    seen = tp.Observation(y, noise=tp.noise.White(8.0))
    assert "invalid" not in tp.NLBayes(check=False).restore(seen).maps
    assert "invalid" in tp.NLBayes().restore(seen).maps
    with PretendGPU() as gpu:
        batch = torch.from_numpy(noisy()).expand(5, 1, -1, -1).to("cuda", non_blocking=True)
        assert screen(batch, Search(defects=False)) is None
    assert gpu.waits == 1
