"""The tasks with frames."""

from pathlib import Path

import numpy as np
import pytest
import torch

from tests.pictures import photo
from torchpatch.experiments import datasets, sequences
from torchpatch.experiments.records import Record


def scores(cli, output, *words):
    assert cli("run", "method.quality=fast", f"output={output}", *words)[0] == 0
    (path,) = Path(output).rglob("result.json")
    return {score.name: score.psnr for score in Record.load(path.parent).pictures}


def test_whole_pixels_of_motion_are_a_shift():
    picture = photo(20, 24, 3)
    still, shifted = sequences.moved(picture, np.array([[0.0, 0, 0], [3, 1, 0]]))
    torch.testing.assert_close(still, picture, atol=0.01, rtol=0)
    torch.testing.assert_close(shifted[:, 1:, 3:], picture[:, :-1, :-3], atol=0.01, rtol=0)


@pytest.mark.parametrize(("task", "alone"), [("video", "time=false"), ("burst", "frames=1")])
def test_more_frames_score_higher(cli, task, alone):
    words = (f"task={task}", "data.pictures=[coins]", "data.crop=40")
    together = scores(cli, "together", *words)["coins"]
    assert together > scores(cli, "alone", *words, f"task.{alone}")["coins"] + 0.5


def test_subfolders_and_videos_are_clips(cli):
    from tests import videos

    frames = videos.scene("gray", 4)
    Path("data/b").mkdir(parents=True)
    videos.save("data/a.mkv", frames)
    for number, frame in zip((1, 2, 10, 11), frames, strict=True):
        np.save(f"data/b/{number}.npy", videos.views(frame)[0])
    for name in ("a.mkv", "b"):
        clip = datasets.load_clip(Path("data", name), 3)
        np.testing.assert_array_equal(clip[:, 0], videos.planes(frames)[0][:3])
    found = scores(cli, "runs", "task=video", "data.root=data", "data.crop=24", "data.grey=true")
    assert found.keys() == {"a.mkv", "b"} and min(found.values()) > 26


@pytest.mark.parametrize(
    ("setting", "message"),
    [("method=nl_bayes", "set task.time=false"), ("task.frames=0", "task.frames must be")],
)
def test_refusals(cli, setting, message):
    status, _, notes = cli("run", "task=video", setting)
    assert status == 1 and message in notes
