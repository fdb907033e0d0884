"""`tp.fuse` on what telescopes, microscopes and video cameras give."""

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from scipy import ndimage

import torchpatch as tp
from tests.bursts import counts, mosaic, places, scene, shaken, sky, view, with_noise
from tests.pictures import rms
from tests.pretend_gpu import PretendGPU

DITHERS = [(0, 0), (2, 3), (4.5, 1.3), (6, 7), (1.4, 5.6), (7, 2)]
SKY, COVERED = sky(DITHERS), np.s_[8:, 8:]
STILL = np.stack([scene()[20:84, 30:94]] * 4)


def fuse(frames, sigma=None, **options):
    return tp.fuse(frames, sigma, "fast", **options)


def stack(frames, **options):
    return fuse(frames, denoise=False, **options)


def denoised(y, sigma=None):
    return tp.denoise(np.float32(y), sigma, "fast")


def sky_error(result):
    """Return the error over that of a perfect mean of the frames."""
    return rms(result[COVERED], SKY[0][COVERED]) / (SKY[0].mean() / len(SKY)) ** 0.5


@pytest.mark.parametrize("sigma", [4, 15])
def test_motion_that_no_flow_follows_is_no_worse_than_the_reference_alone(sigma):
    rng, still = np.random.default_rng(0), places(0, 0, 0)
    ripples = 12 * ndimage.gaussian_filter(rng.normal(size=(3, *still.shape)), (0, 0, 2, 2))
    clean = np.stack([view(scene(), still + ripple) for ripple in (0, *ripples)])
    frames = with_noise(clean, sigma)
    assert rms(fuse(frames, sigma), clean[0]) < 1.01 * rms(denoised(frames[0], sigma), clean[0])


@pytest.mark.parametrize("moving", ["keep", "remove"])
def test_a_rim_that_few_frames_cover_is_no_worse_than_the_reference_alone(moving):
    clean = np.stack([scene()[20:84, left : left + 64] for left in (20, 28, 30, 33)])
    frames = 5 * counts(clean / 5)
    result, alone = fuse(frames, moving=moving), denoised(frames[0])
    for part, most in (np.s_[:, :8], 1.01), (np.s_[:, 16:], 0.8):
        assert rms(result[part], clean[0][part]) < most * rms(alone[part], clean[0][part])


@pytest.mark.parametrize(("shake", "seen_at"), [(0.08, 0), (0.3, 0.3)])
def test_captures_that_flicker_and_jitter_equal_their_denoised_mean(shake, seen_at):
    """The result takes their mean position, unless it would then leave the reference's view."""
    poses = [(shake, 0, 0), (0, 0.1, 0), (-shake, 0, 0), (0, -0.1, 0)]
    gains = np.array([0.85, 1, 1.15, 1])[:, None, None]
    clean = gains * np.stack([view(scene(), places(*pose)) for pose in poses])
    frames, truth = 2 * counts(clean.clip(0) / 2), view(scene(), places(0, 0, 0))
    error = rms(fuse(frames), view(scene(), places(seen_at, 0, 0)))
    assert error < 1.05 * rms(denoised(frames.mean(0)), truth)
    assert stack(frames, reference=0).mean() == pytest.approx(clean[0].mean(), rel=0.005)


def test_real_micrographs_equal_their_denoised_mean(shared):
    names = "real", "again2", "again3", "again4", "mean"
    files = [shared / "microscopy" / f"Confocal_BPAE_G_{name}.png" for name in names]
    *frames, truth = np.float32([Image.open(f).convert("L") for f in files])[:, 160:320, 160:320]
    assert rms(fuse(frames), truth) < 1.05 * rms(denoised(np.mean(frames, 0)), truth)


def test_repeated_frames_are_named_and_count_once(caplog):
    frames = with_noise(STILL)
    coded_again = with_noise(frames[2], 2, seed=1)
    repeated = [frames[0], frames[1], frames[1], frames[2], coded_again, frames[3]]
    assert np.array_equal(fuse(repeated), fuse(frames))
    assert "frame 2 is left out: it repeats frame 1" in caplog.text
    assert "frame 4 is left out: it repeats frame 3" in caplog.text


def test_the_plain_stack_is_the_mean_and_has_its_variance(caplog):
    frames = with_noise(STILL, 10)
    result = fuse(frames, 10, denoise=False, variance=True)
    assert rms(result.image, frames.mean(0)) < 0.2
    assert np.median(result.variance) == pytest.approx(10**2 / 4)
    fuse(with_noise(STILL, 0.8).round().astype("u1"), 0.8, denoise=False)
    assert "ask for the dtype float32" in caplog.text


@pytest.mark.parametrize(
    ("spoilt", "height", "moving"),
    [(4, 150, "keep"), (0, 40, "remove"), (0, 1500, "remove"), (4, 150, "remove")],
)
def test_a_trail_is_rejected(spoilt, height, moving):
    frames, (rows, columns) = counts(SKY), np.indices(SKY[0].shape)
    frames[spoilt] += height * np.exp(-((columns - 0.3 * rows - 25) ** 2) / 4)
    assert sky_error(stack(frames, moving=moving)) < 1.15


def test_faint_cosmic_rays_go_and_stars_keep_their_flux_in_any_seeing():
    seeing = [0.5, 0, 0.7, 0.3, 0.6, 0]
    frames = counts([ndimage.gaussian_filter(x, s) for x, s in zip(SKY, seeing, strict=True)])
    stars = np.zeros(SKY[0].shape, bool)
    stars[COVERED] = ndimage.maximum_filter(SKY[0] > 230, 5)[COVERED]
    hit = tuple(8 + np.argwhere(~stars[COVERED])[::150].T)
    frames[0][hit] += 150
    result = stack(frames, moving="remove")
    assert abs((result - SKY[0])[hit].mean()) < 6  # A mean would keep 25.
    assert (result - 200)[stars].sum() == pytest.approx((SKY[0] - 200)[stars].sum(), rel=0.02)


def test_a_passer_by_is_removed_and_an_overlay_stays():
    clean = shaken()
    frames = with_noise(clean)
    for index, frame in enumerate(frames):
        frame[60:80, 12 + 16 * index : 28 + 16 * index] = with_noise(np.full((16, 20), 250.0)).T
    frames[:, 4:12, 40:60], frames[0, 30:38, 30:38] = -9999, -9999
    result = fuse(frames, moving="remove")
    assert (result[4:12, 40:60] == -9999).all()
    assert rms(result[20:], clean[0, 20:]) < 1.3 * rms(fuse(with_noise(clean))[20:], clean[0, 20:])


def test_two_frames_cannot_vote(caplog):
    frames = with_noise(STILL[:2])
    assert np.array_equal(stack(frames, moving="remove"), stack(frames))
    assert "2 frames cannot outvote" in caplog.text


@pytest.mark.parametrize("moving", ["keep", "remove"])
def test_sparse_counts_keep_their_flux(moving):
    frames = counts(np.broadcast_to(STILL[0] / 5000, (6, 64, 64)))
    assert stack(frames, moving=moving).sum() == pytest.approx(frames.mean(0).sum(), rel=0.01)


def test_warm_pixels_and_a_meridian_flip_are_undone():
    rng, frames = np.random.default_rng(1), counts(SKY)
    frames[3:] = frames[3:, ::-1, ::-1].copy()
    frames += (rng.random(SKY[0].shape) < 0.02) * rng.uniform(80, 600, SKY[0].shape)
    result = stack(frames, variance=True)
    assert np.median(result.maps["frames"]) > 5.5
    assert sky_error(result.image) < 1.3


def test_sharp_points_of_a_still_scene_are_no_defects():
    clean = STILL.copy()
    clean[:, 40, 10:60:10] += 100
    assert (stack(with_noise(clean, 5)) - clean[0])[40, 10:60:10].min() > -10


def test_a_lattice_that_drifts_at_one_count_a_pixel_is_registered_and_kept():
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(140, 140)), 2)
    wide = 1 + 0.14 * texture / texture.std() + 0.15 * np.sin(np.arange(140) * 2 * np.pi / 7)
    shifts = [(n, n // 2) for n in range(10)]
    frames = counts([wide[i : i + 128, j : j + 128] for i, j in shifts])
    known = np.mean([np.roll(y, shift, (0, 1)) for y, shift in zip(frames, shifts, strict=True)], 0)
    result, right = (one[10:, 10:] for one in (fuse(frames), denoised(known, 0.1**0.5)))
    assert rms(result, wide[10:128, 10:128]) < 1.12 * rms(right, wide[10:128, 10:128])


def test_faint_frames_that_stand_still_are_not_moved_and_noise_gets_a_warning(caplog):
    frames = counts(np.broadcast_to(1 + STILL[0] / 400, (6, 64, 64)))
    assert rms(stack(frames), frames.mean(0)) < 0.05
    caplog.clear()
    stack(with_noise(0 * STILL))
    assert "too little above their noise to be registered" in caplog.text


@pytest.mark.parametrize("flipped", [False, True])
def test_mosaics_are_merged_as_mosaics(flipped):
    wide = 200 + skimage.data.astronaut()[60:150, 160:250] * np.array([2.4, 4, 2])
    views = [wide[i : i + 77, j : j + 80] for i, j in ((0, 0), (1, 2), (3, 3), (4, 5))]
    views[2:] = [one[::-1, ::-1] if flipped else one for one in views[2:]]
    clean = mosaic(np.stack(views))
    frames = counts(clean)
    result = fuse(frames, pattern="rggb", variance=True)
    assert result.image.shape == result.variance.shape == (77, 80)
    assert np.median(result.maps["frames"]) > 3
    cells = [np.s_[row:76:2, column::2] for row in (0, 1) for column in (0, 1)]
    fused, first, truth = (
        np.stack([x[c] for c in cells]) for x in (result.image, frames[0], clean[0])
    )
    assert rms(fused, truth) < 0.85 * rms(tp.denoise(first, None, "fast", channel_axis=0), truth)


@pytest.mark.parametrize("faint", [False, True])
def test_the_device_changes_nothing(faint):
    frames = torch.tensor(counts(SKY[:4] / (100 if faint else 1)))
    frames[:, 20, 31] += 300
    options = {"moving": "remove"} if faint else {"moving": "remove", "pattern": "RGGB"}
    with PretendGPU("mps") as gpu:
        result = stack(frames, device=gpu.device, **options)
    assert rms(result, stack(frames, **options)) < 0.01


@pytest.mark.parametrize(
    ("frames", "options", "words"),
    [
        (STILL, {"moving": "drop"}, "'keep' or 'remove', got 'drop'"),
        (STILL, {"pattern": "RGBW"}, "got 'RGBW'"),
        (np.zeros((2, 3, 8, 8)), {"pattern": "RGGB", "channel_axis": 0}, "one channel"),
    ],
)
def test_bad_options_are_named(frames, options, words):
    with pytest.raises(ValueError, match=words):
        fuse(frames, **options)
