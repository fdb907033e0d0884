"""Blur that happened before a tone curve, and pictures that no blur explains."""

import logging

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from scipy import ndimage

import torchpatch as tp
from torchpatch.cli.main import main
from torchpatch.estimation.blur.tones import find_origins

FACE = skimage.data.astronaut()[60:220, 140:300].mean(-1)
SHAKE = tp.operators.Blur.motion(13, angle=30).kernel.numpy()


def linear(values):
    values = values / 255
    return np.where(values < 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4)


def srgb(light):
    light = light.clip(0, 1)
    return 255 * np.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def stored(values):
    return (values + np.random.default_rng(0).normal(0, 1, values.shape)).round().clip(0, 255)


def psnr(image):
    return 10 * np.log10(255**2 / np.square(np.asarray(image, float) - FACE).mean())


CURVED = stored(srgb(ndimage.convolve(linear(FACE), SHAKE))).astype("u1")
PLAIN = stored(ndimage.convolve(FACE, SHAKE)).astype("u1")


def test_a_shaken_srgb_picture_is_as_good_as_when_it_is_linearised_by_hand():
    result = tp.deblur(CURVED, SHAKE)
    assert result.dtype == np.uint8
    assert psnr(result) > psnr(srgb(tp.deblur(linear(CURVED).astype("f4"), SHAKE))) - 1
    assert psnr(result) > psnr(tp.deblur(CURVED, SHAKE, linear=True)) + 4


def test_the_curve_needs_evidence_and_follows_the_scale():
    batch = torch.from_numpy(np.stack([PLAIN, CURVED, 40.0 * CURVED]))[:, None]
    none, origin, scaled = find_origins(batch, torch.from_numpy(SHAKE).float())
    assert none is None
    assert origin == pytest.approx(-0.055 * 255, abs=5)
    assert scaled == pytest.approx(40 * origin)


def test_each_picture_of_a_batch_gets_its_own_curve():
    together = tp.deblur(np.stack([PLAIN, CURVED])[:, None], SHAKE, [1.0, 1.2], quality="fast")
    for result, y, sigma in zip(together, (PLAIN, CURVED), (1.0, 1.2), strict=True):
        assert np.abs(result[0] - 1.0 * tp.deblur(y, SHAKE, sigma, quality="fast")).mean() < 0.2


def test_the_command_finds_the_curve_without_a_kernel(tmp_path, capsys):
    cup = skimage.data.coffee()[80:272, 190:382].mean(-1)
    shaken = stored(srgb(ndimage.convolve(linear(cup), SHAKE))).astype("u1")
    Image.fromarray(shaken).save(tmp_path / "shaken.png")
    main(["deblur", str(tmp_path / "shaken.png"), "-o", str(tmp_path / "sharp.png")])
    assert "linear light" in capsys.readouterr().err
    result = np.asarray(Image.open(tmp_path / "sharp.png"))
    assert (result - cup).std() < 0.6 * (shaken - cup).std()


@pytest.mark.parametrize(
    "drawing",
    [
        skimage.data.horse()[36:292:2, 72:328:2],
        np.kron(np.random.default_rng(0).random((33, 33)) < 0.5, np.ones((3, 3))),
    ],
    ids=["horse", "QR code"],
)
def test_a_sharp_drawing_comes_back_unchanged(drawing, caplog):
    drawing = (255 * drawing).astype("u1")
    with caplog.at_level(logging.INFO, "torchpatch"):
        assert np.array_equal(tp.deblur(drawing), drawing)
    assert "sharp" in caplog.text
