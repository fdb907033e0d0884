"""`torchpatch preview`, against the full run and in a real browser."""

import base64
import html
import io
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import tifffile
from PIL import Image, ImageOps

from tests import raws
from tests.browser import seen_in
from torchpatch.cli import crops

RNG = np.random.default_rng(0)
CLEAN = skimage.data.coffee()[60:220, 150:350]
NOISY = (CLEAN + RNG.normal(0, 12, CLEAN.shape)).round().clip(0, 255).astype(np.uint8)
FAST = ("--quality", "fast")


def pictures_in(page):
    found = re.findall(r'src="data:image/png;base64,([^"]+)"', Path(page).read_text())
    return [np.array(Image.open(io.BytesIO(base64.b64decode(one))), float) for one in found]


def command_in(page):
    found = re.search(r'<pre id="command">(.*?)<span', Path(page).read_text())
    return shlex.split(html.unescape(found[1]))


@pytest.mark.parametrize(("name", "orientation"), [("in.png", 1), ("in.jpg", 6), ("in.jpg", 3)])
def test_a_crop_shows_what_its_command_gives(cli, name, orientation):
    (exif := Image.Exif())[274] = orientation
    Image.fromarray(NOISY if name == "in.png" else CLEAN).save(name, quality=30, exif=exif)
    status, _, said = cli("preview", name, "--crop", "90,70,50,60", *FAST)
    assert status == 0, said
    after, *_, before = pictures_in(f"{name}.preview.html")
    words = command_in(f"{name}.preview.html")
    assert cli(*words[1:3], "-o", "out.png", *words[5:])[0] == 0
    given = np.array(ImageOps.exif_transpose(Image.open(name)))
    np.testing.assert_array_equal(before, given[70:130, 90:140])
    full = np.array(Image.open("out.png"))[70:130, 90:140]
    assert np.abs(after - full).mean() < 0.35 * np.abs(before - full).mean()


def test_a_raw_file_is_shown_upright_and_in_colour(cli):
    pytest.importorskip("rawpy")
    raws.save("in.dng", raws.noisy(raws.light_of("GRBG")), more=[(274, "H", 1, 6)])
    assert cli("preview", "in.dng", "-o", "p.html", "--crop", "10,80,60,40", *FAST)[0] == 0
    after, *_, before = pictures_in("p.html")
    expected = raws.developed("in.dng")[80:120, 10:70]
    assert np.corrcoef(before.ravel(), expected.ravel())[0, 1] > 0.97
    assert np.diff(after, axis=0).std() < np.diff(before, axis=0).std()
    assert command_in("p.html")[4] == "in-clean.dng"


def test_a_stack_shows_its_middle_picture(cli):
    stack = RNG.normal(1000, 20, (3, 48, 48)).astype(np.float32)
    stack[1, :, 24:] += 300
    tifffile.imwrite("in.tif", stack, photometric="minisblack")
    assert "middle one of 3" in cli("preview", "in.tif", "-o", "p.html", *FAST)[2]
    after, *_, before = pictures_in("p.html")
    assert before[:, 24:].mean() > 200 and after[:, :20].std() < before[:, :20].std() / 3


def test_the_picked_crops_are_flat_detailed_and_dark():
    shades = np.full((512, 1024), 0.6) + 0.1 * np.sin(np.arange(1024) / 40)
    shades[:256, 768:], shades[256:, :256] = 0.5, 0.1 * shades[256:, :256]
    shades[256:, 512:768] = np.kron(RNG.uniform(0.2, 0.8, (16, 16)), np.ones((16, 16)))
    found = {
        name: (r.start, c.start) for name, (r, c) in crops.picked(shades, 1, (512, 1024)).items()
    }
    expected = {"Flat": (0, 768), "Detailed": (256, 512), "Dark": (256, 0)}
    assert all(np.abs(np.subtract(found[name], expected[name])).max() <= 16 for name in expected)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--crop", "500,0"), "lies outside the picture, which is 200 pixels wide"),
        (("--crop", "1,2,3"), "give X,Y or X,Y,WIDTH,HEIGHT"),
        (("-o", "p.png"), "must end in .html"),
        (("in.png",), "takes one file, got 2"),
    ],
)
def test_bad_options_are_named(cli, words, message):
    Image.fromarray(NOISY).save("in.png")
    status, _, said = cli("preview", "in.png", *words)
    assert status and message in said and not list(Path().glob("*.html"))


DRIVE = """
const move = (slider, value) => { slider.value = value; slider.dispatchEvent(new Event("input")); };
const pixels = () => [...document.querySelector("canvas").getContext("2d").getImageData(0, 0, 32, 32).data];
move(document.getElementById("brightness"), 0.6); move(document.getElementById("colour"), 1);
move(document.querySelector(".split"), 20);
return {
  pixels: pixels(), name: document.querySelector("h1").textContent,
  command: document.getElementById("command").textContent,
  clip: getComputedStyle(document.querySelector(".curtain")).clipPath,
  foreign: document.querySelectorAll("b, [src]:not([src^='data:']), [href]").length,
};"""  # noqa: E501


def test_the_sliders_give_what_the_command_gives_in_a_browser(cli):
    name = "<b>$x 'a' & b.png"
    Image.fromarray(NOISY[:32, :32]).save(name)
    assert cli("preview", name, "-o", "p.html", "--sigma", 12, *FAST)[0] == 0
    seen = seen_in(Path("p.html"), DRIVE)
    assert (seen["name"], seen["foreign"], "80%" in seen["clip"]) == (name, 0, True)
    words = shlex.split(seen["command"])
    assert words[-2:] == ["--strength", "0.6,1"] and cli(*words[1:])[0] == 0
    shown = np.reshape(seen["pixels"], (32, 32, 4))[..., :3]
    assert np.abs(shown - np.array(Image.open(words[4]))).mean() < 0.5
