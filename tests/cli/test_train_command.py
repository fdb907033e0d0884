"""`torchpatch train`, and the flags that use its weights."""

from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import torchpatch as tp
from tests.pictures import grainy, noisy, photo, rms
from torchpatch.cli.training_files import find_scenes, sources_of
from torchpatch.training import adaptation

CLEAN = 40 + 0.6 * photo(64, 96)[0]
QUICK = ("--quality", "fast", "--sigma", "10")


def write(name, values=CLEAN):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(values.round().clamp(0, 255).byte().numpy()).save(name)


def read(name):
    return np.array(Image.open(name))


def test_training_and_using_the_weights(cli, monkeypatch):
    for name, value in {"BATCH": 2, "SIDE": 48, "WARM_UP": 2, "RATE": 1e-3}.items():
        monkeypatch.setattr(adaptation, name, value)
    write("in/a_real.png", noisy(CLEAN, 10) - 4)
    write("in/a_mean.png")
    words = ["train", "in", "--clean", "*_mean", "-o", "w/my.safetensors", "--steps", 15, *QUICK]
    status, out, err = cli(*words, "device=cpu")
    assert status == 0 and " steps gained" in out and "1 as pairs" in err
    assert "--weights w/my.safetensors --quality fast" in out and "gained" not in err
    assert [path.name for path in Path("w").iterdir()] == ["my.safetensors"]
    assert "pass --overwrite" in cli(*words)[2]

    mine = ("--weights", "w/my.safetensors")
    expected = tp.denoise(read("in/a_real.png"), 10, "fast", weights=mine[1])
    assert rms(expected, CLEAN) < rms(tp.denoise(read("in/a_real.png"), 10, "fast"), CLEAN) - 0.2
    for more in ([], ["device=cpu"]):
        assert not cli(
            "denoise", "in/a_real.png", "-o", "b.png", "--overwrite", *QUICK, *mine, *more
        )[0]
        assert np.array_equal(read("b.png"), expected)
    for more, message in [
        ("--no-refine", "would not be used"),
        ("method=hbe", "progressive_bayes"),
    ]:
        status, _, err = cli("denoise", "in/a_real.png", "-o", "c.png", *mine, more)
        assert status == 1 and message in err


def test_no_refine(cli):
    write("a.png", grainy(CLEAN))
    assert cli("denoise", "a.png", "-o", "b.png", "--quality", "fast", "--no-refine")[0] == 0
    assert np.array_equal(read("b.png"), tp.denoise(read("a.png"), None, "fast", refine=False))
    assert (
        "--no-refine is a" in cli("denoise", "a.png", "-o", "c.png", "--no-refine", "method=hbe")[2]
    )


@pytest.mark.parametrize(
    ("files", "options", "expected"),
    [
        ("a b", {}, "a; b"),
        ("x/1 x/2 y/1 z", {}, "z; x/1 x/2; y/1"),
        ("x/1 x/2", {"single": True}, "x/1; x/2"),
        ("a_b_1 a_b_2 a_c_1", {"repeats": "*_*"}, "a_b_1 a_b_2; a_c_1"),
        ("1_real 1_mean 12_real 12_mean", {"clean": "*_mean"}, "12_real 12_mean; 1_real 1_mean"),
        ("1_2 2_1 1_gt 2_gt 1_3", {"clean": "*_gt.png"}, "1_2 1_3 1_gt; 2_1 2_gt"),
        ("gt_a noisy_a", {"clean": "gt_*"}, "noisy_a gt_a"),
        ("a b ../gt/a ../gt/b", {"clean": "gt"}, "a ../gt/a; b ../gt/b"),
        ("a gt/a", {"clean": "in/gt"}, "a gt/a"),
        ("x/1 x/2 ../gt/x_0", {"clean": "gt/*_0"}, "x/1 x/2 ../gt/x_0"),
        ("x/N1 x/GT1 y/N1 y/GT1", {"clean": "GT*"}, "x/N1 x/GT1; y/N1 y/GT1"),
    ],
)
def test_how_files_become_scenes(cli, files, options, expected):
    for name in files.split():
        write(f"in/{name}.png", CLEAN[:2, :2])
    found = find_scenes([Path("in")], **{"clean": None, "repeats": None, "single": False} | options)
    assert [[file.resolve() for file in scene.files] for scene in found] == [
        [Path(f"in/{name}.png").resolve() for name in own.split()] for own in expected.split(";")
    ]


@pytest.mark.parametrize(
    ("axes", "single", "scenes"),
    [("TZYX", False, [[0, 3], [1, 4], [2, 5]]), ("ZCYX", False, None), ("TZYX", True, None)],
)
def test_frames_in_time_are_repeats_and_depths_are_scenes(cli, axes, single, scenes):
    stack = np.arange(6, dtype=np.uint16).reshape(2, 3, 1, 1) + np.zeros((8, 9), np.uint16)
    tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": axes})
    arguments = Namespace(max_pixels=10**9, single=single, sigma=None)
    sources = sources_of(find_scenes([Path("a.tif")], None, None, single), arguments)
    found = [[int(frame[0, 7, 8]) for frame in source.load().frames] for source in sources]
    assert found == (scenes or [[n] for n in range(6)])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["missing"], "missing does not exist"),
        (["empty"], "holds no noisy pictures"),
        (["in", "--clean", "*_gt"], "no picture matches"),
        (["in", "--clean", "*_2"], "the clean picture of in/b.png was not found"),
        (["in", "--repeats", "*_*"], "b.png does not match"),
        (["in/a_1.png", "in/a_2.png", "--repeats", "*_*", *QUICK], "in/a: two of its repeats"),
        (["in", "broken.png"], "broken.png: "),
        (["in", "-o", "in/b.png", "--overwrite"], "ends in .safetensors"),
        (["in", "--checkpoint", "w.safetensors"], "both the checkpoint"),
        (["in", "method=hbe"], "only the setting device="),
        (["in", "--minutes", "-1"], "minutes must be"),
    ],
)
def test_mistakes_get_one_line_and_no_file(cli, words, message):
    for name in ("a_1", "a_2", "b"):
        write(f"in/{name}.png", noisy(CLEAN, 10))
    Path("empty").mkdir()
    Path("broken.png").write_bytes(Path("in/b.png").read_bytes()[:200])
    status, _, err = cli("train", "-o", "w.safetensors", *words)
    assert status == 1 and message in err and err.count("\n") == 1
    assert not Path("w.safetensors").exists()
