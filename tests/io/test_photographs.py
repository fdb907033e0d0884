"""JPEG, PNG, GIF, AVIF and HEIC keep what they came with, or say so."""

import itertools
import struct
from pathlib import Path

import cv2
import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps, IptcImagePlugin, PngImagePlugin

from torchpatch import io
from torchpatch.io import heif

RNG = np.random.default_rng(0)
COLOUR = RNG.integers(0, 256, (20, 30, 3), np.uint8)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
ARTIST = "José Müller".encode()
XMP = '<x:xmpmeta xmlns:x="adobe:ns:meta/"><a tiff:Orientation="%d">Zoë</a></x:xmpmeta>'


def exif_block(orientation):
    tags = Image.Exif()
    tags.update({274: orientation, 315: "?" * len(ARTIST)})
    return tags.tobytes().replace(b"?" * len(ARTIST), ARTIST)


def shown(path, mode="RGB"):
    with Image.open(path) as image:
        return np.array(ImageOps.exif_transpose(image).convert(mode)).astype(int)


@pytest.fixture
def convert(cli):
    def run(source, target):
        status, _, said = cli("denoise", source, "-o", target, "--sigma", 0)
        assert status == 0, said
        return said

    return run


def test_text_profile_and_xmp_survive_a_chain_of_formats(convert):
    xmp = (XMP % 6).encode()
    Image.fromarray(COLOUR).save("0.jpg", exif=exif_block(6), xmp=xmp, icc_profile=PROFILE)
    names = ["0.jpg", "1.png", "2.avif", "3.avif", "4.png", "5.jpg", "6.jfif"]
    for source, target in itertools.pairwise(names):
        convert(source, target)
        with Image.open(target) as result:
            assert result.getexif()[315].encode("latin-1") == ARTIST
            assert (result.info["icc_profile"], result.info["xmp"]) == (PROFILE, (XMP % 1).encode())
        assert np.abs(shown(target) - shown(source)).mean() <= 2 * (".j" in target)


def test_jpeg_keeps_further_pictures_and_segments(convert):
    second = Image.fromarray(COLOUR[:10, :15, 0])
    Image.fromarray(COLOUR).save("in.jpg", "MPO", save_all=True, append_images=[second])
    caption = b"\x1c\x02\x78\x00\x03Cat"
    iptc = b"Photoshop 3.0\08BIM\x04\x04\0\0" + len(caption).to_bytes(4) + caption
    added = {0xED: iptc, 0xE5: b"maker", 0xFE: b"hello", 0xEB: b"JP\0\0jumb"}
    segments = b"".join(struct.pack(">BBH", 255, k, len(v) + 2) + v for k, v in added.items())
    Path("in.jpg").write_bytes(b"\xff\xd8" + segments + Path("in.jpg").read_bytes()[2:] + b"film")
    assert "will not keep: content credentials" in convert("in.jpg", "out.jpg")
    with Image.open("in.jpg") as before, Image.open("out.jpg") as after:
        assert IptcImagePlugin.getiptcinfo(after) == {(2, 120): b"Cat"}
        assert (after.app["APP5"], after.info["comment"]) == (b"maker", b"hello")
        assert "APP11" not in after.app
        before.seek(1), after.seek(1)
        np.testing.assert_array_equal(np.array(after), np.array(before))
    assert Path("out.jpg").read_bytes().endswith(b"film")
    dropped = convert("in.jpg", "out.png").split("will not keep")[1]
    assert all(name in dropped for name in ("IPTC", "second picture", "APP5", "comment"))


def test_png_chunks_are_kept_or_named(convert):
    chunks = PngImagePlugin.PngInfo()
    chunks.add_text("Author", "José")
    chunks.add_itxt("XML:com.adobe.xmp", "x" * 70000, zip=True)
    for kind, body in {b"miNe": b"safe", b"miNE": b"unsafe", b"bKGD": b"\1"}.items():
        chunks.add(kind, body)
    image = Image.fromarray(COLOUR[..., 0] % 2)
    image.putpalette([0, 0, 0, 10, 20, 30])
    image.save("in.png", pnginfo=chunks)
    assert "will not keep: PNG chunk miNE\n" in convert("in.png", "out.png")
    with Image.open("out.png") as result:
        assert (result.text["Author"], len(result.info["xmp"])) == ("José", 70000)
        assert result.private_chunks == [(b"miNe", b"safe")]
    dropped = convert("in.png", "out.jpg").split("will not keep")[1]
    assert all(name in dropped for name in ("text", "miNe", "XMP data"))


@pytest.mark.parametrize("target", ["out.png", "out.avif"])
def test_transparency_looks_the_same(convert, target):
    stored = np.full((8, 8, 4), [100, 50, 20, 128], np.uint8)
    tifffile.imwrite("in.tif", stored, photometric="rgb", extrasamples=[1])
    convert("in.tif", target)
    assert (shown(target, "RGBA") == [199, 100, 40, 128]).all()
    grey = np.arange(256, dtype=np.uint8).reshape(16, 16)
    Image.fromarray(grey).save("in.gif", transparency=7, optimize=False)
    convert("in.gif", f"gif-{target}")
    expected = np.dstack([grey, 255 * (grey != 7)])
    np.testing.assert_array_equal(shown(f"gif-{target}", "LA"), expected)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_avif_is_turned_as_pillow_turns_it(convert, orientation):
    pixels = np.dstack([COLOUR, COLOUR[..., 0] | 1])
    Image.fromarray(pixels).save("in.avif", exif=exif_block(orientation), subsampling="4:4:4")
    for target in ("out.avif", "out.png"):
        convert("in.avif", target)
        np.testing.assert_array_equal(shown(target, "RGBA"), shown("in.avif", "RGBA"))


@pytest.mark.parametrize(("bits", "samples"), [(10, 3), (12, 4), (12, 1)])
def test_deep_avif_keeps_its_values_and_its_curve(convert, bits, samples):
    pixels = RNG.integers(0, 2**bits, (9, 11, samples), np.uint16)
    options = {"bitspersample": bits, "primaries": 9, "transfer": 16}
    Path("in.avif").write_bytes(imagecodecs.avif_encode(pixels, 100, speed=10, **options))
    convert("in.avif", "out.avif")
    result = np.atleast_3d(cv2.imread("out.avif", cv2.IMREAD_UNCHANGED))
    np.testing.assert_array_equal(
        result[..., [2, 1, 0, 3][:samples] if samples > 1 else [0]], pixels
    )
    assert b"nclx\0\x09\0\x10" in Path("out.avif").read_bytes()
    assert "transfer curve" in convert("in.avif", "out.png")


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 1, 3), (5, 1, 1), (6, 3, 1), (2, 4, 3)])
def test_tiny_avif(convert, shape):
    np.save("in.npy", pixels := RNG.integers(0, 256, shape, np.uint8))
    convert("in.npy", "out.avif")
    assert (shown("out.avif") == pixels).all()
    assert io.read(Path("out.avif")).pixels.tolist() == pixels.tolist()


def test_avif_is_cropped_and_its_depth_map_is_named(convert):
    content = bytes(imagecodecs.avif_encode(np.dstack([COLOUR, COLOUR[..., 0]]), 100, speed=10))
    items, main = heif.parse(content.replace(b"auxiliary:alpha", b"auxiliary:depth"))
    items[main].properties.append((b"clap", struct.pack(">8i", 10, 1, 8, 1, -4, 1, 2, 1)))
    built = heif.build(next(heif.boxes(content))[1], items, main)
    Path("in.avif").write_bytes(built)
    assert "will not keep: depth map" in convert("in.avif", "out.png")
    np.testing.assert_array_equal(shown("out.png"), COLOUR[8:16, 6:16])


def test_what_avif_cannot_do_is_refused(cli):
    np.save("in.npy", COLOUR.astype(np.uint16))
    assert "8, 10 or 12 bits, not 16" in cli("denoise", "in.npy", "-o", "out.avif")[2]
    image = Image.fromarray(COLOUR)
    image.save("film.avif", save_all=True, append_images=[image])
    assert "animations are not" in cli("denoise", "film.avif", "-o", "out.avif")[2]


@pytest.mark.parametrize("suffix", ["avif", "heic", "webp", "gif", "bmp"])
def test_large_and_truncated_files_are_refused(tmp_path, suffix):
    path, image = tmp_path / f"x.{suffix}", Image.fromarray(COLOUR)
    (pytest.importorskip("pillow_heif").from_pillow(image) if suffix == "heic" else image).save(
        path
    )
    assert io.read_all(path).source.lower() == suffix
    with pytest.raises(io.FileError, match="raise --max-pixels"):
        io.read(path, 599)
    content = path.read_bytes()
    for kept in (0.9, 0.5, 0.05):
        path.write_bytes(content[: int(kept * len(content))])
        with pytest.raises(io.FileError, match="truncated"):
            io.read(path)


def test_a_folder_with_jfif_and_heic(convert):
    library = pytest.importorskip("pillow_heif")
    Path("in").mkdir()
    for name in ("a.jfif", "b.jpe"):
        Image.fromarray(COLOUR).save(f"in/{name}", "JPEG")
    options = {"quality": -1, "chroma": 444, "matrix_coefficients": 0, "exif": exif_block(6)}
    library.encode("RGB", (30, 20), COLOUR.tobytes(), "in/c.heic", **options)
    convert("in", "out")
    assert sorted(p.name for p in Path("out").iterdir()) == ["a.jfif", "b.jpe", "c.heic.ome.tif"]
    np.testing.assert_array_equal(shown("out/c.heic.ome.tif"), np.rot90(COLOUR, -1))


def test_ten_bit_heic_keeps_its_depth(convert):
    library = pytest.importorskip("pillow_heif")
    pixels = RNG.integers(0, 1024, (21, 31, 4), np.uint16)
    options = {"quality": -1, "chroma": 444, "matrix_coefficients": 0}
    library.encode("RGBA;16", (31, 21), (pixels << 6).tobytes(), "in.heic", **options)
    convert("in.heic", "out.avif")
    result = cv2.imread("out.avif", cv2.IMREAD_UNCHANGED)
    np.testing.assert_array_equal(result[..., [2, 1, 0, 3]], pixels)


def test_outside_avif_and_heic(shared, convert):
    library, folder = pytest.importorskip("pillow_heif"), shared / "files/science"
    convert(source := folder / "paris_icc_exif_xmp.avif", "out.avif")
    np.testing.assert_array_equal(shown("out.avif"), shown(source))
    with Image.open(source) as before, Image.open("out.avif") as after:
        assert all(before.info[key] == after.info[key] for key in ("icc_profile", "xmp"))
        assert before.getexif().get_ifd(0x8825) == after.getexif().get_ifd(0x8825)
    convert(folder / "arrow.heic", "out.tif")
    assert np.array_equal(tifffile.imread("out.tif"), library.open_heif(folder / "arrow.heic"))
