"""A long sequence is cut into runs: as an array, as a stream, and as a Dask array."""

import dask.array
import numpy as np
import pytest

import torchpatch as tp
from tests.clips import panning
from tests.pictures import noisy, rms
from torchpatch.engine.runs import Cutting

CLEAN = panning(61, (0, 1), 32)[:, 0].numpy()
FRAMES = noisy(panning(61, (0, 1), 32))[:, 0].numpy()


@pytest.fixture(scope="module")
def expected():
    return tp.denoise(FRAMES, 20, "fast", time_axis=0)


@pytest.mark.parametrize("length", [8, 16, 32])
def test_runs_deliver_each_frame_once(length):
    for count in range(1, 100):
        runs = list(Cutting(length).runs(count))
        assert [n for run in runs for n in range(run.first, run.last)] == list(range(count))
        assert all(0 <= run.start <= run.first < run.stop <= run.start + length for run in runs)


def test_no_frame_at_a_joint_is_worse_than_the_first(expected):
    errors = [rms(one, truth) for one, truth in zip(expected, CLEAN, strict=True)]
    assert max(errors[1:-1]) < 1.15 * max(errors[0], errors[-1])


def test_a_stream_gives_the_arrays_frames_with_a_bounded_delay(expected):
    read, buffer = [], np.empty_like(FRAMES[0])

    def camera():  # It hands out one buffer again and again.
        for frame in FRAMES:
            read.append(frame)
            buffer[:] = frame
            yield buffer

    for place, frame in enumerate(tp.denoise_stream(camera(), 20, "fast")):
        assert len(read) <= place + 33
        assert rms(frame, expected[place]) < 1e-3
    assert place == len(FRAMES) - 1


@pytest.mark.parametrize(("scheduler", "chunk"), [("synchronous", 1), ("threads", 25)])
def test_dask_gives_them_for_any_chunks(expected, scheduler, chunk):
    lazy = tp.denoise(dask.array.from_array(FRAMES, (chunk, 20, 32)), 20, "fast", time_axis=0)
    assert isinstance(lazy, dask.array.Array)
    assert rms(lazy.compute(scheduler=scheduler), expected) < 1e-3


def test_a_stream_with_the_variance_and_another_dtype():
    frames = FRAMES[:4].clip(0, 255).astype(np.uint8)
    results = list(tp.denoise_stream(frames, None, "fast", variance=True, dtype="float32"))
    assert [(one.image.dtype, one.variance.shape) for one in results] == [("f4", (32, 32))] * 4
    assert results[2].noise[0].sigma == pytest.approx(20, rel=0.2)


def test_an_empty_stream_and_bad_frames():
    assert not list(tp.denoise_stream([]))
    with pytest.raises(TypeError, match="iterable of pictures, got str"):
        tp.denoise_stream("clip.mp4")
    with pytest.raises(ValueError, match=r"frame 1 is \(32, 31\)"):
        list(tp.denoise_stream([FRAMES[0], FRAMES[1, :, 1:]], 20))
