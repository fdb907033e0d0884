"""Each reader against a second one, and round trips through the command."""

import struct
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps

from tests.pictures import noisy, photo
from torchpatch import io
from torchpatch.io.matrix import read_matrix

COLOUR = noisy(photo(20, 30, 3), 5).clamp(0, 255).permute(1, 2, 0).byte().contiguous().numpy()
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def as_seen(path):
    """What Pillow, or libpng and libtiff through OpenCV, make of a file's first page."""
    deep = cv2.imread(str(path), cv2.IMREAD_UNCHANGED)
    if deep is not None and deep.dtype != np.uint8:
        return deep
    with Image.open(path) as image:
        return np.array(ImageOps.exif_transpose(image).convert("RGBA"))


def test_every_outside_file_survives_sigma_zero_and_restores(shared, cli):
    files = [
        p for p in sorted((shared / "files").glob("*/*")) if p.suffix in (".png", ".tif", ".tiff")
    ]
    assert cli("denoise", *files, "-o", "same", "--sigma", 0)[0] == 0
    assert cli("denoise", *files, "-o", "restored", "--quality", "fast")[0] == 0
    for path in files:
        versions = (path, Path("same", path.name), Path("restored", path.name))
        for before, after, restored in zip(*(io.read_all(p).series for p in versions), strict=True):
            np.testing.assert_array_equal(before.pixels, after.pixels, path.name)
            assert restored.pixels.shape == before.pixels.shape
        if path.suffix == ".png" and not path.name.startswith("tb"):  # Readers differ on tRNS.
            np.testing.assert_array_equal(
                as_seen(path), as_seen(Path("same", path.name)), path.name
            )


def test_readers_agree_with_second_ones(shared):
    compared = 0
    for path in sorted((shared / "files").glob("*/*")):
        other = (
            cv2.imread(str(path), cv2.IMREAD_ANYDEPTH | cv2.IMREAD_COLOR)
            if io.registry.named(path)
            else None
        )
        picture = other is not None and io.read_all(path).active[0]
        if picture and picture.pixels.dtype == other.dtype and not (picture.cmyk or picture.bits):
            first = picture.pixels.reshape(-1, *picture.pixels.shape[-3:])[
                0, ..., : picture.channels
            ]
            if not (
                picture.extra_samples and picture.source == "TIFF"
            ):  # OpenCV multiplies by alpha.
                assert np.abs(first.astype(float) - other[..., ::-1]).max() <= 1, path.name
                compared += 1
    assert compared > 25


@pytest.mark.parametrize("suffix", [".png", ".tif", ".npy"])
def test_sixteen_bit_colour_with_alpha(cli, suffix):
    pixels = np.random.default_rng(0).integers(0, 65536, (9, 11, 4), np.uint16)
    cv2.imwrite("in.png", pixels[..., [2, 1, 0, 3]])
    assert cli("denoise", "in.png", "-o", f"out{suffix}", "--sigma", 9000)[0] == 0
    result = io.read(Path(f"out{suffix}")).pixels
    assert result.dtype == np.uint16
    assert (result[..., 3] == pixels[..., 3]).all()
    assert (result[..., :3] % 257).any()


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(
    ("source", "target"), [("jpg", "jpg"), ("jpg", "png"), ("png", "png"), ("tif", "tif")]
)
def test_metadata_is_kept_and_masks_line_up_as_displayed(cli, orientation, source, target):
    exif = Image.Exif()
    exif.update({274: orientation, 271: "Maker"})
    Image.fromarray(COLOUR).save(f"in.{source}", exif=exif, icc_profile=PROFILE, dpi=(254, 254))
    shown = as_seen(f"in.{source}")[..., :3].astype(int)
    mask = np.zeros(shown.shape[:2], np.uint8)
    mask[2:8, 3:9] = 255
    Image.fromarray(mask).save("mask.png")
    assert (
        cli(
            "inpaint",
            f"in.{source}",
            "--mask",
            "mask.png",
            "-o",
            f"out.{target}",
            "--quality",
            "fast",
        )[0]
        == 0
    )
    change = np.abs(as_seen(f"out.{target}")[..., :3] - shown)
    assert change[mask == 0].mean() <= 1.5 * (target == "jpg") < change[mask > 0].mean()
    with Image.open(f"out.{target}") as result:
        assert result.info["icc_profile"] == PROFILE
        assert result.getexif()[271] == "Maker"
        assert round(result.info["dpi"][0]) == 254


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_stacks_keep_their_axes_and_spacing(cli, kind):
    stack = np.random.default_rng(0).integers(900, 1100, (3, 2, 20, 24), np.uint16)
    spacing = {"spacing": 2.5, "unit": "um"} if kind == "imagej" else {"PhysicalSizeZ": 2.5}
    tifffile.imwrite(
        "in.tif", stack, resolution=(4, 4), metadata={"axes": "ZCYX"} | spacing, **{kind: True}
    )
    assert (
        cli("denoise", "in.tif", "-o", "out.tif", "--ndim", 3, "--uncertainty", "std.tif")[0] == 0
    )
    with tifffile.TiffFile("out.tif") as file:
        assert (file.series[0].axes, file.pages.first.resolution) == ("ZCYX", (4, 4))
        assert (
            'PhysicalSizeZ="2.5"' in file.ome_metadata
            if kind == "ome"
            else file.imagej_metadata["spacing"] == 2.5
        )
        assert file.asarray().std() < stack.std() / 2
    assert tifffile.imread("std.tif").shape == stack.shape


def test_openexr_round_trip_and_missing_extra(cli, monkeypatch):
    np.save("in.npy", COLOUR.astype(np.float32) * 1e3)
    assert cli("denoise", "in.npy", "-o", "out.exr", "--sigma", 0)[0] == 0
    np.testing.assert_array_equal(io.read(Path("out.exr")).pixels, np.load("in.npy"))
    monkeypatch.setitem(sys.modules, "OpenEXR", None)
    assert "pip install '.[exr]'" in cli("denoise", "out.exr", "-o", "again.tif")[2]


def test_camera_raw_is_denoised_before_it_is_developed(shared, cli):
    for name, options in (("plain.tif", ["--sigma", 0]), ("out.tif", ["--quality", "fast"])):
        assert cli("denoise", shared / "raw/colorchart.dng", "-o", name, *options)[0] == 0
    plain, result = (tifffile.imread(name).astype(float) for name in ("plain.tif", "out.tif"))
    assert result.shape[2] == 3
    assert np.abs(np.diff(result, axis=0)).mean() < 0.8 * np.abs(np.diff(plain, axis=0)).mean()


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".npy", ".exr"])
@pytest.mark.parametrize("kept", [0, 0.02, 0.5, 0.9])
def test_truncated_files_are_refused(tmp_path, suffix, kept):
    path = tmp_path / f"x{suffix}"
    pixels = np.stack([COLOUR] * 4) if suffix == ".tif" else COLOUR
    io.encode(io.Picture(pixels, "Q" * (pixels.ndim - 3)), path)(path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(io.FileError):
        io.read(path)


def test_huge_headers_and_pickles_are_refused(cli):
    Image.fromarray(COLOUR).save("x.png")
    content = Path("x.png").read_bytes()
    Path("x.png").write_bytes(content[:16] + struct.pack(">II", 90000, 90000) + content[24:])
    assert "claims 90000 x 90000 pixels" in cli("denoise", "x.png", "-o", "y.png")[2]
    for name in ("x.jpg", "x.tif"):
        Image.fromarray(COLOUR).save(name)
        assert "raise --max-pixels" in cli("denoise", name, "-o", "y.png", "--max-pixels", 599)[2]
    np.save("x.npy", np.array([{}, {}]))
    assert "real numbers, got object" in cli("denoise", "x.npy", "-o", "y.npy")[2]


@pytest.mark.parametrize(
    "content",
    [
        b"1 2.5\n3 4\n",
        b"\xef\xbb\xbf1,2.5\r\n3,4\r\n\r\n",
        b"1;2,5;\r3;4;",
        b"# made by hand\n 1\t2,5\n3\t4",
        b"[[1, 2.5],\n [3, 4]]",
        b"[1 2.5; 3 4]",
        b"sep=;\n1;2,5\n3;4",
        b'"1","2.5"\n"3","4e0"\n',
        "1 2.5\r\n3 4".encode("utf-16"),
    ],
)
def test_kernels_as_people_save_them(tmp_path, content):
    (tmp_path / "k").write_bytes(content)
    assert read_matrix(tmp_path / "k").tolist() == [[1, 2.5], [3, 4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2\n3", "line 2 has 1 numbers"),
        ("1 x", "'x' is not"),
        ("", "no numbers"),
        ("1,,2", "'' is not"),
        ("#DIV/0!,2\n3,4", "'#DIV/0!' is not"),
    ],
)
def test_bad_kernels(tmp_path, text, message):
    (tmp_path / "k").write_text(text)
    with pytest.raises(io.FileError, match=message):
        read_matrix(tmp_path / "k")


@pytest.mark.parametrize("suffix", [".png", ".tif", ".jpg", ".npy"])
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 1, 3), (5, 1, 1), (1, 6, 3), (5, 6, 1)])
def test_axes_of_length_one(cli, shape, suffix):
    np.save("in.npy", np.full(shape, 128, np.uint8))
    assert cli("denoise", "in.npy", "-o", f"out{suffix}")[0] == 0
    assert io.read(Path(f"out{suffix}")).pixels.tolist() == np.load("in.npy").tolist()
