"""`tp.fuse` on simulated bursts."""

import gc

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchpatch as tp
from tests.bursts import SIDE, scene, shaken, with_noise
from tests.pictures import rms
from tests.pretend_gpu import PretendGPU

CLEAN = shaken()
TRUTH, FRAMES = CLEAN[0], with_noise(CLEAN)
SMALL = FRAMES[:3, 20:68, 20:68]


def fuse(frames, sigma=None, **options):
    return tp.fuse(frames, sigma, "fast", **options)


def denoised(y, sigma=None):
    return tp.denoise(y, sigma, "fast")


@pytest.fixture(scope="module")
def usual_error():
    return rms(fuse(FRAMES), TRUTH)


def test_a_shaken_burst_is_nearly_as_good_as_one_from_a_tripod(usual_error):
    tripod = denoised(with_noise(TRUTH, 15 / 5**0.5))
    assert usual_error < 1.15 * rms(tripod, TRUTH) < 0.75 * rms(denoised(FRAMES[0]), TRUTH)


def test_the_reference_gives_the_view(usual_error, caplog):
    assert rms(fuse(list(FRAMES), 15, reference=-2), CLEAN[3]) < 1.15 * usual_error
    assert "counts less" not in caplog.text


def test_a_moving_thing_leaves_no_ghost_and_raises_the_variance():
    clean = CLEAN.copy()
    for index, frame in enumerate(clean):
        frame[60:80, 4 + 18 * index : 24 + 18 * index] = 250
    result = fuse(with_noise(clean), variance=True)
    thing, trail, calm = np.s_[63:77, 7:21], np.s_[60:80, 28:90], np.s_[10:45, 10:86]
    assert np.abs(ndimage.uniform_filter(result.image - clean[0], 7)[trail]).max() < 8
    assert rms(result.image[thing], clean[0][thing]) < 4
    assert result.maps["frames"][thing].mean() < 2 < 4.5 < result.maps["frames"][calm].mean()
    still = fuse(with_noise(np.stack([clean[0]] * 5)), variance=True)
    assert result.variance[thing].mean() > 2 * still.variance[thing].mean()


@pytest.mark.parametrize(
    ("spoilt", "words"),
    [
        (0.2 * CLEAN[2], "it is dark"),
        (ndimage.gaussian_filter(CLEAN[2], 2), "it is blurred"),
        (with_noise(CLEAN[2], 50, 1), "it is noisy"),
        (shaken(scene("brick"), 1)[0], "is left out"),
        (0 * CLEAN[2], "is left out"),
    ],
)
def test_a_bad_frame_is_named_and_does_little_harm(spoilt, words, usual_error, caplog):
    frames = FRAMES.copy()
    frames[2] = with_noise(spoilt, seed=2)
    assert rms(fuse(frames), TRUTH) < 1.15 * usual_error
    (message,) = (record.message for record in caplog.records if record.levelname == "WARNING")
    assert message.startswith("frame 2") and words in message


def test_a_blank_reference_gives_way(usual_error, caplog):
    assert rms(fuse([0 * FRAMES[0], *FRAMES]), TRUTH) < 1.02 * usual_error
    assert "the view of frame 1" in caplog.text


def test_exposure_may_change(usual_error):
    gains = np.array([1, 0.8, 1.3, 0.9, 1.15])[:, None, None]
    assert rms(fuse(with_noise(gains * CLEAN)), TRUTH) < 1.05 * usual_error


@pytest.mark.parametrize("sigmas", [(20, 20, 20, 20), (10, 30)])
def test_aligned_captures_lose_nothing(sigmas):
    frames = [with_noise(TRUTH, sigma, seed) for seed, sigma in enumerate(sigmas)]
    plain = tp.restore(*map(tp.Observation, frames), quality="fast", variance=False).image
    assert rms(fuse(frames), TRUTH) < 1.01 * rms(plain, TRUTH)


def test_clean_frames_keep_the_detail_that_interpolation_loses():
    frames = with_noise(CLEAN, 1)
    assert rms(fuse(frames, 1), TRUTH) < rms(denoised(frames[0], 1), TRUTH)
    assert rms(fuse(np.float32(CLEAN), 0), TRUTH) < 0.01


@pytest.mark.parametrize("name", ["camera", "grass"])
def test_a_blurred_long_exposure_helps_a_noisy_short_one(name):
    kernel = np.eye(9) + np.eye(9)[[4]].T
    truth = shaken(scene(name), 1)[0]
    long = with_noise(shaken(ndimage.convolve(scene(name), kernel / kernel.sum()), 2)[1], 2, 1)
    short = with_noise(truth, 25)
    sigmas = [25, 2] if name == "grass" else None  # Grass looks like noise.
    assert rms(fuse([short, long], sigmas), truth) < 0.9 * rms(denoised(short, 25), truth)


def test_a_long_exposure_helps_several_short_ones_and_never_blurs_them():
    shorts = with_noise(CLEAN[:3], 25)
    frames = [*shorts, with_noise(ndimage.gaussian_filter(CLEAN[3], 1.5), 2, 1)]
    without = rms(fuse(shorts), TRUTH)
    assert rms(fuse(frames), TRUTH) < 0.95 * without
    assert rms(fuse(frames, method=tp.NLBayes()), TRUTH) < 1.1 * without  # It cannot deblur.


def test_motion_without_alignment_gets_a_warning(caplog):
    fuse(SMALL[:2], 15, align=False)
    assert "Alignment is off, but frame 1" in caplog.text


def test_memory_does_not_grow_with_the_frames():
    class OnDemand:
        def __init__(self, count):
            self.count, self.reads, self.held = count, 0, None

        def __len__(self):
            return self.count

        def __getitem__(self, index):
            self.reads += index == self.count - 1
            if (index, self.reads) == (self.count - 1, 4):  # Its fourth read is for the merge.
                tensors = (one for one in gc.get_objects() if type(one) is torch.Tensor)
                self.held = sum(one.numel() for one in tensors if one.shape[-2:] == (SIDE, SIDE))
            return with_noise(CLEAN[index % 5], seed=index)

    few, many = OnDemand(3), OnDemand(8)
    fuse(few, 15), fuse(many, 15)
    assert 0 < many.held <= few.held + SIDE**2


def test_units_layout_and_device_change_nothing():
    wanted = fuse(SMALL)
    assert rms(1000 * (fuse(SMALL.astype(float) / 1000 + 30000) - 30000), wanted) < 0.05
    with PretendGPU("mps") as gpu:
        assert rms(fuse(torch.tensor(SMALL), device=gpu.device), wanted) < 0.05
    colour = np.stack([SMALL, 0.8 * SMALL[:, ::-1], 255 - SMALL], -1).clip(0, 255).astype("u1")
    last, first = fuse(list(colour), channel_axis=-1), fuse(torch.tensor(colour).movedim(-1, 1))
    assert (last.dtype, first.dtype) == (np.uint8, torch.uint8)
    assert rms(first.movedim(0, -1), last) < 0.1


@pytest.mark.parametrize("clean", [CLEAN, np.stack([TRUTH] * 5)], ids=["hand-held", "tripod"])
def test_each_frame_waits_for_the_device_a_few_times(clean):
    frames, waits = torch.tensor(with_noise(clean)), []
    for count in (3, 5):
        with PretendGPU() as gpu:
            there = frames[:count].to(gpu.device)
            result = fuse(there, 15).cpu()
        waits.append(gpu.waits)
    assert waits[1] - waits[0] <= 2 * 24
    assert rms(result, fuse(frames, 15)) < 0.05


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (5, 7), (40, 40)])
def test_flat_and_tiny_frames_come_back(shape):
    assert fuse(np.full((3, *shape), 7.0)) == pytest.approx(np.full(shape, 7.0))


@pytest.mark.parametrize(
    ("frames", "options", "words"),
    [
        ([], {}, "no frames"),
        (SMALL[0], {}, r"one array of \(48, 48\)"),
        (iter(SMALL), {}, "a list or an array"),
        ({"a": SMALL[0]}, {}, "got dict"),
        ([SMALL[0], SMALL[1, :40]], {}, r"frame 1 is \(40, 48\)"),
        ([SMALL[0], SMALL[1].astype("u1")], {}, "frame 1 is .*uint8"),
        ([SMALL[0], np.nan * SMALL[1]], {}, "frame 1: .*NaN"),
        ([SMALL[0], np.ma.masked_less(SMALL[1], 50)], {}, "frame 1 has masked"),
        (SMALL, {"reference": 3}, "from 0 to 2, got 3"),
        (SMALL, {"sigma": [1, 2]}, "2 values of sigma for 3 frames"),
    ],
)
def test_bad_input_is_named(frames, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fuse(frames, **options)
