"""Denoising with a `time_axis`, against the truth and against frames alone."""

import math

import numpy as np
import pytest
import torch

import torchpatch as tp
from tests.clips import panning, still
from tests.pictures import grainy, noisy, photo, rand, randn, rms
from tests.pretend_gpu import PretendGPU
from torchpatch.ops.dct import cosine_basis
from torchpatch.ops.filters import gaussian_filter


def gain(y, clean, sigma=20, quality="fast", **options):
    """Return by how many dB time beats frames alone."""
    alone, together = (tp.denoise(y, sigma, quality, time_axis=t, **options) for t in (None, 0))
    return 20 * math.log10(rms(alone, clean) / rms(together, clean))


@pytest.mark.parametrize("quality", ["fast", "balanced", "best"])
@pytest.mark.parametrize("channels", [1, 3])
def test_frames_of_a_pan_help_each_other(quality, channels):
    clean = panning(channels=channels)
    assert gain(noisy(clean), clean, quality=quality) > 2


def test_measured_noise_gains_as_given_noise_does():
    clean = panning(side=96)
    y = noisy(clean)
    given, blind = (rms(tp.denoise(y, s, "fast", time_axis=0), clean) for s in (20, None))
    assert blind < 1.03 * given
    assert gain(grainy(clean), clean, None) > 1.5


def test_volumes_in_time():
    scene = gaussian_filter(randn(1, 12, 32, 40), 1.2, 3)
    clean = torch.stack([40 * scene[..., t : t + 32] / scene.std() for t in range(6)])
    assert gain(noisy(clean), clean, ndim=3) > 1


def test_a_still_scene_is_near_its_mean_denoised_and_does_not_flicker():
    clean = still(24)
    y = noisy(clean)
    result, alone = tp.denoise(y, 20, "fast", time_axis=0), tp.denoise(y, 20, "fast")
    assert rms(result, clean) < 1.25 * rms(tp.denoise(y.mean(0), 20 / 24**0.5, "fast"), clean[0])
    assert result.diff(dim=0).std() < 0.2 * alone.diff(dim=0).std()


def test_noise_on_a_flat_ground_stays_flat():
    assert tp.denoise(noisy(torch.zeros(8, 1, 48, 48)), 20, time_axis=0).abs().max() < 4


def test_nothing_crosses_a_cut():
    clean = torch.cat([still(6), 255 - still(6).flip(2)])
    result = tp.denoise(y := noisy(clean), 20, "fast", time_axis=0)
    assert rms(result[5:7], clean[5:7]) < 0.85 * rms(tp.denoise(y[5:7], 20, "fast"), clean[5:7])


@pytest.mark.parametrize("quality", ["fast", "balanced"])
def test_unrelated_frames_are_about_as_good_as_alone(quality):
    clean = torch.stack(
        [photo(200, 168)[:, a:, b:][:, :56, :56] for a in (0, 70, 140) for b in (0, 112)]
    )
    assert gain(noisy(clean), clean, quality=quality) > -0.3


def test_a_flash_and_a_fade_keep_their_brightness():
    light = torch.tensor([1, 1, 1, 1.5, 1, 1, 0.98, 0.96, 0.8, 0.6, 0.4, 0.2]).view(-1, 1, 1, 1)
    y = noisy(clean := light * still(12))
    result = tp.denoise(y, 20, "fast", time_axis=0)
    assert (result - y).mean((1, 2, 3)).abs().max() < 0.4
    assert gain(y, clean) > 1.5


def test_a_small_object_that_crosses_a_still_scene_leaves_no_trail():
    clean, ground = still(12).clone(), still(12)
    for time in range(12):
        clean[time, :, 24:30, 4 * time : 4 * time + 6] += 80
    added = tp.denoise(noisy(clean), 20, "fast", time_axis=0) - ground
    assert added[clean > ground].mean() > 70
    assert added[..., 24:30, :][(clean == ground)[..., 24:30, :]].mean().abs() < 2


def test_repeated_frames_change_nothing():
    y, order = noisy(panning(6)), [0, 0, 1, 2, 2, 2, 3, 4, 5, 5]
    once, twice = (tp.denoise(one, 20, "fast", time_axis=0) for one in (y, y[order]))
    assert rms(twice, once[order]) < 0.3
    copies = tp.denoise(y[[0] * 5], 20, "fast", time_axis=0)
    assert rms(copies, tp.denoise(y[0], 20, "fast")) < 1e-3


@pytest.mark.parametrize("clean", [still(12, 96), panning(12, (1, 3), 96)], ids=["still", "pan"])
@pytest.mark.parametrize("sigma", [20, None])
def test_a_fixed_pattern_does_not_pass_for_detail(clean, sigma):
    y = noisy(clean, 20 * 0.7**0.5) + 20 * 0.3**0.5 * randn(96, 96, seed=7)
    assert gain(y, clean, sigma) > 1.5


def test_noise_that_frames_hand_on_does_not_pass_for_detail():
    noise, clean = 20 * randn(12, 1, 64, 64), still(12, 64)
    for time in range(1, 12):
        noise[time] = 0.8 * noise[time - 1] + 0.6 * noise[time]
    assert gain(clean + noise, clean) > 0


@pytest.mark.parametrize("quality", ["fast", "balanced"])
def test_a_blink_of_one_frame_keeps_its_height_and_its_time(quality):
    gaps = (torch.arange(96) % 24 - 11.5).square()
    cells = (-(((gaps + gaps[:, None]) / 16) ** 2)).exp()
    fires = (2 + torch.arange(16) * 11 % 29).view(4, 4) == torch.arange(32).view(-1, 1, 1)
    flux = 1.8 + cells * (1 + 4 * fires.repeat_interleave(24, 1).repeat_interleave(24, 2))
    counts = torch.poisson(flux, torch.Generator().manual_seed(0))[:, None]
    result = tp.denoise(counts, None, quality, time_axis=0)

    def rises(movie):
        sums = (cells * (movie[:, 0] - 1.8 - cells)).view(32, 4, 24, 4, 24).sum((2, 4))
        return sums[fires].mean(), sums[fires.roll(-1, 0)].mean()

    (peak, early), (raw, _) = rises(result), rises(counts)
    assert 0.9 < peak / raw < 1.05
    assert abs(early / raw) < 0.05
    assert gain(counts, flux[:, None], None, quality) > 4.5


@pytest.mark.parametrize("clean", [still(16), panning(16, (1, 2))], ids=["still", "pan"])
@pytest.mark.parametrize("quality", ["fast", "balanced"])
def test_the_intervals_hold(clean, quality):
    seen = tp.Observation(noisy(clean), noise=tp.noise.White(20), time_axis=0)
    result = tp.restore(seen, quality=quality)
    error = (result.image - clean).square()
    assert 0.82 < (error < 1.645**2 * result.variance).float().mean() < 0.98
    assert 0.5 < result.diagnostics[3].squared_error / error[3].mean() < 2


def test_both_back_ends_and_a_device_agree():
    y = noisy(panning(5, side=32)) + 10 * randn(32, 32, seed=3)
    expected = tp.denoise(y, 22, "fast", time_axis=0)
    method = tp.ProgressiveBayes("fast", backend="tensor")
    assert rms(tp.denoise(y, 22, method=method, time_axis=0), expected) < 0.3
    for name in ("cuda", "mps"):
        with PretendGPU(name):
            assert rms(tp.denoise(y, 22, "fast", time_axis=0, device=name), expected) < 0.3


def test_any_order_of_axes_scale_and_dtype():
    y = noisy(panning(5, side=32, channels=3)).round().clamp(0, 255)
    expected = tp.denoise(y, 20, "fast", time_axis=0)
    last = y.permute(2, 3, 0, 1).numpy().astype(np.uint8)
    result = tp.denoise(last, 20, "fast", time_axis=2, channel_axis=-1)
    assert result.dtype == np.uint8
    assert rms(result, expected.permute(2, 3, 0, 1).clamp(0, 255)) < 0.4
    assert rms((tp.denoise(y / 50 + 7, 0.4, "fast", time_axis=0) - 7) * 50, expected) < 0.3


@pytest.mark.parametrize("shape", [(1, 20, 20), (2, 5, 7), (3, 1, 30), (40, 9, 17), (3, 9, 12, 12)])
@pytest.mark.parametrize("sigma", [1, None])
def test_tiny_sequences(shape, sigma):
    result = tp.denoise(y := randn(*shape), sigma, "fast", time_axis=0)
    assert result.shape == shape
    assert result.std() < 0.8 * y.std()


def test_gradients_reach_the_other_frames():
    y = noisy(still(4, 24)).requires_grad_()
    tp.denoise(y, 20, "fast", time_axis=0)[1].backward(randn(1, 24, 24))
    assert y.grad.isfinite().all()
    assert y.grad[2].abs().mean() > 0.2 * y.grad[1].abs().mean()


def test_dense_impulses_are_filled_and_time_still_helps():
    clean = still(8)
    y = (
        noisy(clean, 15)
        .clamp(0, 255)
        .where(rand(*clean.shape) > 0.25, 255 * rand(*clean.shape, seed=1).round())
    )
    assert gain(y, clean, None) > 1.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_axis": 3}, "time_axis=3 is no axis"),
        ({"time_axis": 0, "ndim": 3}, "expected one sequence"),
        ({"time_axis": 0, "channel_axis": 0}, "do not fit"),
        ({"time_axis": 0, "method": tp.NLBayes()}, "NLBayes cannot use time"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tp.denoise(randn(4, 16, 16), 1, **options)


def test_noise_that_a_codec_left_in_some_blocks_is_found_between_frames():
    clean, basis = panning(12, (1, 2), 96), cosine_basis(8, torch.ones(1))
    coefficients = 12 * randn(12, 1, 12, 12, 8, 8)
    kept = coefficients * (coefficients.abs() > 14) * (rand(12, 1, 12, 12, 1, 1) < 0.6)
    y = clean + (basis.T @ kept @ basis).transpose(3, 4).reshape(clean.shape)
    assert rms(tp.denoise(y, None, "fast", time_axis=0), clean) < 0.6 * rms(y, clean)


@pytest.mark.parametrize("unrelated", [False, True])
def test_a_clean_sequence_stays_as_it_is(unrelated):
    scene = panning(12, (1, 3), 112)
    clean = torch.nn.functional.avg_pool2d(scene, 2)  # It moves by halves of a pixel.
    clean = torch.stack([x.rot90(t * unrelated, (1, 2)) for t, x in enumerate(clean)])
    assert rms(tp.denoise(clean, None, "fast", time_axis=0), clean) < 2


def test_a_moving_edge_casts_no_shadow_on_a_flat_ground():
    clean = torch.zeros(12, 1, 64, 96)
    for number, frame in enumerate(clean):
        frame[:, :30, 8 * number : 8 * number + 24] = 200
    result = tp.denoise(noisy(clean), 20, time_axis=0)
    assert result[..., 34:42, :].diff(dim=0).std() < 1.5
