"""`torchpatch denoise` and `info` on video files."""

import sys
from pathlib import Path

import numpy as np
import pytest

import torchpatch as tp
from tests import videos
from torchpatch.cli import lockstep, paths, terminal
from torchpatch.cli.arguments import parse
from torchpatch.io.video import planes

FAST = ("--quality", "fast", "--sigma", "10")


def left_behind():
    return sorted(path.name for path in Path().iterdir())


@pytest.fixture
def untouched(monkeypatch):
    """Put in the denoiser's place a stream that gives its frames back, as late as it may."""

    def stream(frames, *_, **__):
        waiting = []
        for frame in frames:
            waiting.append(frame)
            yield from [waiting.pop(0)] if len(waiting) > 32 else []
        yield from waiting

    monkeypatch.setattr(lockstep, "denoise_stream", stream)


def test_luma_and_chroma_are_each_the_librarys_sequence(cli):
    frames = videos.scene("yuv420p10le", sigma=10)
    videos.save("a.mkv", frames, extras=True)
    assert cli("denoise", "a.mkv", "-o", "b.mkv", "--quality", "fast", "--sigma", 40)[0] == 0
    noisy, result = videos.planes(frames), videos.planes(videos.decoded("b.mkv"))
    for part in (slice(1), slice(1, 3)):
        data = np.stack(noisy[part], 1).astype(np.uint16)
        expected = tp.denoise(data, 40, "fast", time_axis=0, channel_axis=1)
        np.testing.assert_array_equal(np.stack(result[part], 1), expected)
    assert videos.packets_of("b.mkv", "audio") == videos.packets_of("a.mkv", "audio")


def test_blind_and_lossy_by_default_it_beats_frames_alone(cli):
    videos.save("a.mp4", videos.scene(sigma=15), "libx264", {"crf": "0"})
    clean, errors = videos.planes(videos.scene())[0], {}
    for name, flags in {"time.mp4": (), "alone.mp4": ("--no-time",)}.items():
        status, _, notes = cli("denoise", "a.mp4", "-o", name, "--quality", "fast", *flags)
        assert (status, notes.count("Luma: Estimated"), notes.count("Chroma: Est")) == (0, 1, 1)
        assert "written as h264 at CRF 14" in notes
        errors[name] = (videos.planes(videos.decoded(name))[0] - clean).std()
    assert errors["time.mp4"] < 0.9 * errors["alone.mp4"] < 9


def test_a_named_noise_is_measured_for_each_field(cli):
    videos.save(
        "a.mp4", videos.scene(count=2, sigma=10), "libx264", {"flags": "+ildct", "crf": "1"}
    )
    status, _, notes = cli("denoise", "a.mp4", "-o", "b.mp4", "--noise", "white", *FAST[:2])
    assert status == 0 and "field by field" in notes
    assert "Luma, bottom field: Estimated noise: white" in notes


def test_a_warning_is_not_repeated_for_each_frame(cli):
    videos.save("a.mkv", videos.scene("gray", 3, sigma=2))
    notes = cli("denoise", "a.mkv", "-o", "b.mkv", "--no-time", "--sigma", 60, *FAST[:2])[2]
    assert notes.count("does not explain the data") == 1


def test_only_a_run_of_frames_is_held(cli, untouched, monkeypatch):
    frames, held = videos.scene(count=90, size=(16, 16)), [0]
    parts_of, put_parts = planes.parts_of, planes.put_parts
    monkeypatch.setattr(planes, "parts_of", lambda *a: held.append(held[-1] + 1) or parts_of(*a))
    monkeypatch.setattr(planes, "put_parts", lambda *a: held.append(held[-1] - 1) or put_parts(*a))
    assert cli("denoise", videos.save("a.mkv", frames), "-o", "b.mkv")[0] == 0
    assert max(held) <= 34
    np.testing.assert_array_equal(
        videos.planes(videos.decoded("b.mkv"))[1], videos.planes(frames)[1]
    )


def test_a_folder_of_videos_goes_on_past_a_damaged_one(cli, untouched):
    Path("in").mkdir()
    videos.save("in/a.mkv", videos.scene())
    videos.save("in/c.mov", videos.scene(), "libx264")
    Path("in/b.mkv").write_bytes(Path("in/a.mkv").read_bytes()[:3000])
    np.save("in/d.npy", np.zeros((16, 16)))
    status, _, notes = cli("denoise", "in", "-o", "out", "--crf", 20, *FAST)
    assert status == 1 and "in/b.mkv: the video is damaged or truncated" in notes
    assert notes.count("h264 at CRF 20") == 2
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.mkv", "c.mov", "d.npy"]
    (job,) = paths.plan_jobs(parse(["upscale", "in", "-o", "large"]))  # It takes no videos.
    assert job.sources == (Path("in/d.npy"),)


@pytest.mark.parametrize(("error", "expected"), [(KeyboardInterrupt, 130), (MemoryError, 1)])
def test_an_interrupted_run_leaves_nothing(cli, untouched, monkeypatch, error, expected):
    def put_parts(frame, *_):
        if frame.pts > 160:
            assert len(left_behind()) == 2  # The output has been begun.
            raise error

    monkeypatch.setattr(planes, "put_parts", put_parts)
    assert cli("denoise", videos.save("a.mkv", videos.scene()), "-o", "b.mkv")[0] == expected
    assert left_behind() == ["a.mkv"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("denoise a.mkv -o b.mkv --uncertainty u.tif", "--uncertainty is not for video files"),
        ("denoise a.mkv -o b.mkv --dtype float32", "--dtype is not for video files"),
        ("denoise a.mkv -o b.mkv --ndim 3", "--ndim 3 is not for video files"),
        ("denoise a.mkv -o b.mkv method=nl_bayes", "this is NLBayes: pass --no-time"),
        ("denoise a.mkv -o b.mkv --refine", "--refine is for a network"),
        ("denoise a.mkv -o b.png", "a video stays a video"),
        ("denoise a.mkv -o a.mkv --overwrite", "is an input"),
        ("denoise a.mkv a.npy -o b.mp4", "several inputs need a folder"),
        ("denoise a.npy -o b.npy --codec ffv1", "--codec is for video files"),
        ("deblur a.mkv -o b.mkv", "it is a video, which only denoise"),
        ("upscale a.mkv -o b.mkv", "it is a video, which only denoise"),
    ],
)
def test_refusals(cli, words, message):
    videos.save("a.mkv", videos.scene(count=1))
    np.save("a.npy", np.zeros((16, 16)))
    status, _, notes = cli(*words.split())
    assert status == 1 and message in notes
    assert left_behind() == ["a.mkv", "a.npy"]


def test_without_the_extra(cli, monkeypatch):
    videos.save("a.mkv", videos.scene(count=1))
    monkeypatch.setitem(sys.modules, "av", None)
    for words in (("denoise", "a.mkv", "-o", "b.mkv"), ("info", "a.mkv")):
        status, _, notes = cli(*words)
        assert status == 1 and "pip install '.[video]'" in notes


def test_info(cli):
    frames = videos.scene("yuv444p10le", sigma=10, size=(64, 64))
    videos.save("a.mkv", frames, extras=True, color_range=2, color_trc=16)
    status, text, _ = cli("info", "a.mkv")
    facts = (
        "MKV, ffv1",
        "time 6, height 64, width 64",
        "10-bit YUV 4:4:4",
        "full range",
        "smpte2084",
    )
    assert status == 0 and all(fact in text for fact in (*facts, "audio stream 1 (aac)"))
    assert "noise     luma: " in text and "chapters" in text


def test_the_bar_counts_frames(cli, untouched, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("COLUMNS", "200")
    monkeypatch.setenv("TERM", "xterm")
    notes = cli("denoise", videos.save("a.mkv", videos.scene()), "-o", "b.mkv")[2]
    assert "6/6, " in notes and " frames/s, 0:00:00 left" in notes


def test_the_time_left_counts_down_between_runs():
    now = [100]
    pace = terminal.Pace(lambda: now[0])
    pace.frames, now[0] = 200, 150
    pace.advance(25 / 200)
    assert str(pace) == "25/200, 0.5 frames/s, 0:05:50 left"
    now[0] += 40
    assert str(pace) == "25/200, 0.5 frames/s, 0:05:10 left"
