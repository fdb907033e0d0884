import numpy as np
import pytest
import skimage.data
import tifffile
from PIL import Image

import torchpatch as tp
from tests.pictures import rms

PHOTO = skimage.data.coffee()[60:108, 150:198]
ROW, COLUMN = np.mgrid[:48, :48]
INK = (2.5 - abs(ROW - 0.7 * COLUMN - 8)).clip(0, 1)
RADIUS = np.hypot(ROW - 24, COLUMN - 24)
COLOUR = np.array([230.0, 200, 120])


def u8(values):
    return np.round(values).clip(0, 255).astype(np.uint8)


def save(name, *planes):
    Image.fromarray(u8(np.dstack(planes).squeeze())).save(name)


@pytest.fixture
def run(cli):
    def result(words, output="out.png"):
        status, _, error = cli(*words.split(), "-o", output, "--quality", "fast", "--overwrite")
        assert status == 0, error
        return tifffile.imread(output) if output.endswith("tif") else np.array(Image.open(output))

    return result


@pytest.mark.parametrize(
    ("name", "mask"),
    [
        ("soft.png", u8(255 * INK)),
        ("faint.png", u8(100 * INK)),
        ("on_grey.png", u8(30 + 225 * INK)),
        ("deep.png", np.round(65535 * INK).astype(np.uint16)),
        ("floats.tif", INK.astype(np.float32)),
        ("layer.png", u8(255 * np.dstack([INK * 0 + 1] * 3 + [INK]))),
        ("red.png", u8(INK[..., None] * [255, 0, 0])),
        ("blue_layer.png", u8(255 * np.dstack([INK == 0, INK == 0, INK * 0 + 1, INK]))),
        ("black_layer.png", u8(255 * np.dstack([INK * 0] * 3 + [INK]))),
        ("black_on_hidden_white.png", u8(255 * np.dstack([INK == 0] * 3 + [INK]))),
        ("faint_black_in_grey.png", u8(100 * np.dstack([INK * 0, INK]))),
        ("black_layer.tif", u8(255 * np.dstack([INK * 0] * 3 + [INK]))),
        ("lossy.jpg", u8(255 * INK)),
    ],
)
def test_a_soft_mask_covers_the_whole_stroke_and_no_more(run, name, mask):
    save("in.png", PHOTO + (255.0 - PHOTO) * INK[..., None])
    Image.fromarray(mask).save(name)
    result = run(f"inpaint in.png --mask {name}")
    assert rms(result[INK > 0], PHOTO[INK > 0]) < 7
    away = abs(ROW - 0.7 * COLUMN - 8) > 4.5 if name.endswith("jpg") else INK == 0
    assert np.array_equal(result[away], PHOTO[away])


def test_black_beside_white_on_a_layer_is_no_stroke_and_a_mostly_opaque_mask_is_named(cli, run):
    save("in.png", PHOTO + (255.0 - PHOTO) * INK[..., None])
    save("both.png", 255 * (INK > 0), 255 * ((INK > 0) | (RADIUS < 12)))
    result = run("inpaint in.png --mask both.png")
    assert np.array_equal(result[INK == 0], PHOTO[INK == 0]) and rms(result, PHOTO) < 3
    save("erased.png", 0 * INK, 255 * (COLUMN > 11))
    said = cli("inpaint", "in.png", "--mask", "erased.png", "-o", "other.png", "--quiet")[2]
    assert "what is opaque in it is filled: 75%" in said


@pytest.mark.parametrize("mask", ["", "--mask mask.png"])
def test_an_erased_hole_is_filled_and_becomes_opaque(run, mask):
    kept = (RADIUS - 5).clip(0, 2) / 2
    save("in.png", PHOTO * kept[..., None], 255 * kept)
    save("mask.png", 255 * (1 - kept))
    result = run(f"inpaint in.png {mask}")
    assert (result[..., 3] == 255).all()
    expected = tp.inpaint(PHOTO, kept < 1, quality="fast", channel_axis=-1)
    assert np.array_equal(result[..., :3], expected)


def test_jpeg_takes_a_picture_only_once_it_is_opaque(cli, run):
    save("in.png", PHOTO, 255 * (RADIUS > 3))
    assert rms(run("inpaint in.png", "out.jpg"), PHOTO) < 3
    assert "JPEG cannot hold RGB with alpha" in cli("upscale", "in.png", "-o", "large.jpg")[2]


def test_a_stroke_across_a_cut_out_keeps_its_outline_and_takes_no_hidden_colour(run):
    inside = RADIUS < 18
    save("in.png", COLOUR * (inside & (INK == 0))[..., None], 255 * inside)
    save("mask.png", 255 * INK)
    result = run("inpaint in.png --mask mask.png")
    assert np.array_equal(result[..., 3], 255 * inside)
    assert not result[~inside & (INK == 0)].any()
    assert np.abs(result[inside, :3] - COLOUR).max() <= 2


@pytest.mark.parametrize(
    ("alpha", "message"),
    [((), "give --mask"), ((255,), "give --mask"), ((0,), "whole picture is transparent")],
)
def test_without_a_mask_something_must_be_erased(cli, tmp_path, alpha, message):
    save("in.png", PHOTO, *(np.full((48, 48), value) for value in alpha))
    status, _, error = cli("inpaint", "in.png", "-o", "out.png")
    assert status != 0
    assert message in error
    assert not (tmp_path / "out.png").exists()


def test_an_extra_sample_that_is_not_alpha_is_no_hole(cli, run):
    labels = 7 * (RADIUS > 9)
    tifffile.imwrite("in.tif", u8(np.dstack([PHOTO, labels])), photometric="rgb", extrasamples=[0])
    assert "give --mask" in cli("inpaint", "in.tif", "-o", "out.tif")[2]
    assert rms(run("upscale in.tif", "out.tif")[..., 3], np.kron(labels, np.ones((2, 2)))) < 1


def test_the_texture_flag_and_the_uncertainty(run):
    grass, hole = skimage.data.grass()[:48, :48], RADIUS < 12
    save("in.png", grass * ~hole, 255 * ~hole)
    textured = run("inpaint in.png --uncertainty std.tif")[hole, 0]
    assert textured.std() > 1.2 * run("inpaint in.png --no-texture")[hole, 0].std()
    assert 0.6 < tifffile.imread("std.tif")[hole].mean() / rms(textured, grass[hole]) < 1.6


@pytest.mark.parametrize("kind", ["straight", "associated"])
def test_a_zoomed_cut_out_has_a_smooth_outline_and_no_fringe(run, kind):
    cover = (35.5 - np.hypot(*np.mgrid[-47.5:48, -47.5:48])).clip(0, 1)
    small = cover.reshape(48, 2, 48, 2, 1).mean((1, 3))
    colours = COLOUR * small if kind == "associated" else np.where(small > 0, COLOUR, [0, 0, 255])
    pixels, extra = u8(np.dstack([colours, 255 * small])), 1 if kind == "associated" else 2
    tifffile.imwrite("in.tif", pixels, photometric="rgb", extrasamples=[extra])
    result = run("upscale in.tif", "out.tif").astype(float)
    alpha = result[..., 3:] / 255
    peer = np.array(Image.fromarray(pixels[..., 3]).resize((96, 96), Image.BICUBIC))
    assert rms(result[..., 3], 255 * cover) < 1.05 * rms(peer, 255 * cover)
    weighted = result[..., :3] * (1 if kind == "associated" else alpha)
    assert np.abs(weighted - COLOUR * alpha).max() < 3


def test_zoom_weighs_colours_by_their_opacity(run):
    left = (COLUMN < 24)[..., None]
    save("in.png", np.where(left, [255, 0, 0], [0, 255, 0]), np.where(left, 255, 20))
    result, peer = run("upscale in.png"), Image.open("in.png").resize((96, 96), Image.BICUBIC)
    assert np.abs(result[:, 47:49].astype(int) - np.array(peer)[:, 47:49]).max() < 70
    assert (result[:, 48, 0] > result[:, 48, 1]).all()  # The first faint pixel is still mostly red.


def test_premultiplied_colours_become_straight_in_png(run):
    cover = (20 - RADIUS).clip(0, 8)[..., None] / 8
    pixels = u8(np.dstack([COLOUR * cover, 255 * cover]))
    tifffile.imwrite("in.tif", pixels, photometric="rgb", extrasamples=[1])
    result = run("upscale in.tif")
    assert np.abs(result[result[..., 3] > 64, :3] - COLOUR).max() < 6


def test_openexr_is_premultiplied_on_the_way_in_and_out(cli):
    openexr = pytest.importorskip("OpenEXR")
    straight = np.full((48, 48, 4), [0.8, 0.4, 0.2, 0.5], np.float32)
    tifffile.imwrite("in.tif", straight, photometric="rgb", extrasamples=[2])
    for source, output in (("in.tif", "mid.exr"), ("mid.exr", "out.tif")):
        assert cli("denoise", source, "-o", output, "--sigma", "0")[0] == 0
    assert np.allclose(openexr.File("mid.exr").channels()["RGBA"].pixels, [0.4, 0.2, 0.1, 0.5])
    with tifffile.TiffFile("out.tif") as file:
        assert file.pages.first.extrasamples == (1,)
        assert np.allclose(file.asarray(), [0.4, 0.2, 0.1, 0.5])
