"""`torchpatch fuse` on folders of frames."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

from tests.bursts import SIDE, shaken, with_noise
from tests.pictures import rms

CLEAN = shaken()
COMMAND = "fuse", "burst", "-o", "out.png", "--quality", "fast", "--quiet"


def save(frames, suffix="png", **options):
    Path("burst").mkdir()
    for index, frame in enumerate(frames):
        pixels = frame.round().clip(0, 255).astype("u1")
        Image.fromarray(pixels).save(f"burst/{index}.{suffix}", **options)


def result():
    return np.array(Image.open("out.png"))


def test_a_folder_is_aligned_and_its_dark_frame_is_named(cli):
    frames = with_noise(CLEAN, 10)
    frames[2] = with_noise(0 * CLEAN[2] + 3, 1)
    save(frames)
    status, _, notes = cli(*COMMAND, "--reference", 1, "--uncertainty", "std.tif")
    assert (status, notes.count("\n"), "2.png is left out" in notes) == (0, 1, True)
    assert rms(result(), CLEAN[1]) < 4.5
    assert tifffile.imread("std.tif").shape == (SIDE, SIDE)


@pytest.mark.parametrize("kind", ["jpeg", "aligned before"])
def test_frames_that_were_processed_beat_their_mean(cli, kind):
    if kind == "jpeg":
        save(with_noise(np.stack([CLEAN[0]] * 4), 10), "jpg", quality=95)
    else:
        taken = np.stack([ndimage.shift(CLEAN[0], -0.4, mode="reflect")] * 4)
        save([ndimage.shift(y, 0.4, mode="reflect") for y in with_noise(taken, 10)])
    mean = np.mean([np.array(Image.open(path)) for path in Path("burst").iterdir()], 0)
    assert cli(*COMMAND)[0] == 0
    assert rms(result(), CLEAN[0]) < rms(mean, CLEAN[0])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--reference 2", "from 0 to 1, got 2"),
        ("--sigma 1 --sigma 2 --sigma 3", "3 sigmas for 2 captures"),
        ("--reference 1 --kernel k.txt", "--reference needs alignment"),
        ("", "1.png"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(cli, words, message):
    save(CLEAN[:2])
    Path("burst/1.png").write_bytes(Path("burst/1.png").read_bytes()[:500])
    status, _, error = cli(*COMMAND, *words.split())
    assert (status != 0, message in error, error.count("\n")) == (True, True, 1), error
    assert not Path("out.png").exists()
