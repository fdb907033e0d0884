"""Samples of 10 and 12 bits, and their alpha, look the same in every format."""

from pathlib import Path

import cv2
import imagecodecs
import numpy as np
import pytest
import tifffile

from tests.io.second_readers import EXACT

SHARES = np.random.default_rng(0).random((16, 16, 4))


def save(suffix, bits, samples):
    pixels = np.round(SHARES[..., :samples] * (2**bits - 1)).astype(np.uint16)
    if suffix == "avif":
        Path("in.avif").write_bytes(imagecodecs.avif_encode(pixels, 100, bitspersample=bits))
        return pixels / (2**bits - 1)
    library = pytest.importorskip("pillow_heif")
    deep = (pixels << 16 - bits).tobytes()
    library.from_bytes("RGBA"[:samples] + ";16", (16, 16), deep).save("in.heic", quality=-1)
    return np.array(library.open_heif("in.heic", convert_hdr_to_8bit=False)) / 65535


@pytest.mark.parametrize(("suffix", "bits"), [("avif", 10), ("avif", 12), ("heic", 10)])
@pytest.mark.parametrize("samples", [3, 4])
def test_a_deep_photograph_keeps_its_brightness_and_opacity(cli, suffix, bits, samples):
    shares = save(suffix, bits, samples)
    for name in ("out.tif", "out.ome.tif", "out.png"):
        assert "stretched to 16 bits" in cli("denoise", f"in.{suffix}", "-o", name, *EXACT)[2]
        found = imagecodecs.imread(name)
        np.testing.assert_allclose(found / 65535, shares, atol=2.0**-bits)
    assert f"up to {2**bits - 1}" in cli("denoise", f"in.{suffix}", "-o", "out.npy", *EXACT)[2]


def test_alpha_runs_to_one_in_openexr(cli):
    library, shares = pytest.importorskip("OpenEXR"), save("avif", 10, 4)
    assert cli("denoise", "in.avif", "-o", "out.exr", *EXACT)[0] == 0
    found = library.File("out.exr").channels()["RGBA"].pixels
    np.testing.assert_allclose(found[..., 3], shares[..., 3], atol=1e-6)
    np.testing.assert_allclose(found[..., :3], 1023 * shares[..., :3] * shares[..., 3:], 1e-5)


@pytest.mark.parametrize("samples", [1, 3])
@pytest.mark.parametrize("lossless", [False, True])
def test_jpeg_of_twelve_bits(cli, samples, lossless):
    pixels = cv2.GaussianBlur(SHARES[..., :samples] * 4095, (0, 0), 1).astype(np.uint16)
    options = {"lossless": True} if lossless else {"level": 95, "subsampling": "444"}
    bare = bytes(imagecodecs.jpeg8_encode(pixels, bitspersample=12, **options))
    profile = b"\xff\xe2\0\x14ICC_PROFILE\0\1\1abcd"
    Path("in.jpg").write_bytes(bare[:2] + profile + bare[2:])
    shown = imagecodecs.jpeg8_decode(bare).astype(int)
    for name in ("out.jpg", "out.tif"):
        assert cli("denoise", "in.jpg", "-o", name, *EXACT)[0] == 0
    written = Path("out.jpg").read_bytes()
    assert profile in written
    assert np.abs(imagecodecs.jpeg8_decode(written) - shown).max() <= (0 if lossless else 16)
    np.testing.assert_allclose(tifffile.imread("out.tif") / 65535, shown / 4095, atol=1e-5)
    Path("in.jpg").write_bytes(bare[:-20])
    assert "truncated" in cli("denoise", "in.jpg", "-o", "cut.tif", *EXACT)[2]
