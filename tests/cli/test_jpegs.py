"""A JPEG's tables as its noise, the quality of a JPEG output, and dither."""

from pathlib import Path

import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from PIL import Image, ImageOps
from PIL.JpegImagePlugin import get_sampling
from scipy import ndimage, stats

from torchpatch.tasks.deblocking import _truncated_mean

CLEAN = skimage.data.astronaut()[30:161, 150:297]  # Neither side is a whole number of blocks.
RNG = np.random.default_rng(0)


def read(name):
    return np.array(ImageOps.exif_transpose(Image.open(name)), float)


def psnr(name, truth=CLEAN):
    return 10 * np.log10(255**2 / np.mean((read(name) - truth) ** 2))


@pytest.mark.parametrize(
    ("mode", "quality", "sampling", "orientation"),
    [("RGB", 20, 2, 1), ("RGB", 50, 2, 6), ("RGB", 30, 1, 3), ("RGB", 30, 0, 1), ("L", 20, 0, 8)],
)
def test_blocks_and_ringing_go(cli, mode, quality, sampling, orientation):
    (exif := Image.Exif())[274] = orientation
    picture = Image.fromarray(CLEAN).convert(mode)
    picture.save("clean.png", exif=exif)
    picture.save("in.jpg", quality=quality, subsampling=sampling, exif=exif)
    said = cli("denoise", "in.jpg", "-o", "out.png", "--uncertainty", "std.tif")[2]
    assert f"ringing of JPEG quality {quality}" in said
    truth = read("clean.png")
    assert psnr("out.png", truth) > psnr("in.jpg", truth) + 0.8
    covered = np.abs(read("out.png") - truth) < 1.645 * tifffile.imread("std.tif")
    assert 0.8 < covered.mean() < 0.97


def test_the_truncated_mean_is_scipys():
    centres, widths = torch.linspace(-12, 12, 49), torch.tensor([[0.5], [3.0], [9.0]])
    expected = stats.truncnorm.mean(centres - widths / 2, centres + widths / 2)
    np.testing.assert_allclose(_truncated_mean(centres, widths)[1:], expected[1:], atol=0.02)


def test_a_cameras_noise_outweighs_the_tables(cli):
    noisy = (CLEAN + RNG.normal(0, 20, CLEAN.shape)).clip(0, 255).astype(np.uint8)
    Image.fromarray(noisy).save("in.jpg", quality=80)
    assert "ringing" not in cli("denoise", "in.jpg", "-o", "out.png")[2]
    assert psnr("out.png") > psnr("in.jpg") + 4


def test_strength_zero_and_no_ancillary_leave_the_tables_out(cli):
    Image.fromarray(CLEAN).save("in.jpg", quality=20)
    assert cli("denoise", "in.jpg", "-o", "same.png", "--strength", 0)[0] == 0
    np.testing.assert_array_equal(read("same.png"), read("in.jpg"))
    assert "ringing" not in cli("denoise", "in.jpg", "-o", "out.png", "--no-ancillary")[2]


def test_a_zoom_leaves_the_blocks_behind(cli):
    truth = skimage.data.coffee()[100:228, 190:318]
    Image.fromarray(truth).reduce(2).save("in.jpg", quality=30)
    for name, words in {"blind.png": (), "told.png": ("--sigma", 8)}.items():
        assert cli("upscale", "in.jpg", "-o", name, *words)[0] == 0
    assert psnr("blind.png", truth) > psnr("told.png", truth)


@pytest.mark.parametrize(("quality", "sampling"), [(30, 2), (75, 2), (90, 1), (97, 0)])
def test_the_output_follows_the_inputs_quality_and_subsampling(cli, quality, sampling):
    Image.fromarray(CLEAN).save("in.jpg", quality=quality, subsampling=sampling)
    assert cli("denoise", "in.jpg", "-o", "out.jpg", "--sigma", 1)[0] == 0
    with Image.open("in.jpg") as given, Image.open("out.jpg") as result:
        assert get_sampling(result) == sampling
        assert np.mean(result.quantization[0]) <= np.mean(given.quantization[0])
    assert Path("out.jpg").stat().st_size < 2.6 * Path("in.jpg").stat().st_size


def test_a_given_quality_is_libjpegs(cli):
    Image.fromarray(CLEAN).save("in.png")
    Image.fromarray(CLEAN).save("wanted.jpg", quality=61)
    assert cli("denoise", "in.png", "-o", "out.jpg", "--sigma", 0, "--jpeg-quality", 61)[0] == 0
    with Image.open("wanted.jpg") as wanted, Image.open("out.jpg") as result:
        assert result.quantization == wanted.quantization
    said = cli("denoise", "in.png", "-o", "out.png", "--jpeg-quality", 61)[2]
    assert "is for JPEG outputs, and this one is PNG" in said
    assert (
        "from 1 to 100, got '0'" in cli("denoise", "in.png", "-o", "o.jpg", "--jpeg-quality", 0)[2]
    )


def test_a_sky_is_dithered_and_a_flat_fill_is_not(cli):
    rows, columns = np.indices((160, 320))
    sky = np.dstack([level + rows / 30 + columns / 200 for level in (70, 110, 170)])
    sky[:, 200:] = 30.3
    Image.fromarray((sky + RNG.normal(0, 3, sky.shape)).round().astype(np.uint8)).save("in.png")
    assert cli("denoise", "in.png", "-o", "out.png")[0] == 0
    assert cli("denoise", "in.png", "-o", "plain.png", "--no-dither")[0] == 0
    bands, plain = (
        ndimage.gaussian_filter((read(name) - sky)[:, :190], (3, 3, 0)).std()
        for name in ("out.png", "plain.png")
    )
    assert bands < 0.7 * plain
    np.testing.assert_array_equal(read("out.png")[:, 210:], read("plain.png")[:, 210:])
