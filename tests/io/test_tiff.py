"""TIFF's pages and tags through the command, as Pillow reads them."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageSequence

from torchpatch import io

RANDOM = np.random.default_rng(0)
GREY = RANDOM.integers(0, 256, (16, 24), np.uint8)
COLOUR = RANDOM.integers(0, 256, (16, 24, 3), np.uint8)
SAME = ("--sigma", 0)
XMP = "<x:xmpmeta xmlns:x='adobe:ns:meta/'>é</x:xmpmeta>".encode()


def seen(path):
    with Image.open(path) as image:
        return [np.array(page.convert("RGB")) for page in ImageSequence.Iterator(image)]


def test_each_page_is_read_as_it_is_and_stays_in_its_place(cli):
    with tifffile.TiffWriter("in.tif") as file:
        for index, (pixels, options) in enumerate(
            [
                (COLOUR[::4, ::4], {"subfiletype": 1}),
                (GREY, {}),
                (GREY, {"photometric": "miniswhite", "compression": "lzw"}),
                (GREY[:9], {"resolution": (300, 300)}),
                (GREY, {"compression": "packbits"}),
                (GREY, {"colormap": RANDOM.integers(0, 65536, (3, 256), np.uint16)}),
                (GREY, {"colormap": RANDOM.integers(0, 65536, (3, 256), np.uint16)}),
                (GREY > 99, {}),
            ]
        ):
            file.write(pixels, metadata=None, description=f"page {index}", **options)
    status, _, notes = cli("denoise", "in.tif", "-o", "out.tif", *SAME)
    assert (status, "will not keep" in notes) == (0, False)
    for before, after in zip(seen("in.tif"), seen("out.tif"), strict=True):
        assert np.array_equal(before, after)
    with Image.open("out.tif") as image:
        found = [(page.tag_v2[270], page.tag_v2[259]) for page in ImageSequence.Iterator(image)]
    assert found == [(f"page {n}", code) for n, code in enumerate([1, 1, 5, 1, 32773, 1, 1, 1])]
    assert np.array_equal(io.read_all(Path("in.tif")).active[0].pixels[1, ..., 0], 255 - GREY)
    assert tifffile.imread("out.tif", key=5).dtype == np.uint8


def test_a_lossy_page_is_not_compressed_with_loss_again(cli):
    tifffile.imwrite("in.tif", COLOUR, compression="jpeg")
    assert cli("denoise", "in.tif", "-o", "out.tif", *SAME)[0] == 0
    assert np.array_equal(seen("out.tif")[0], tifffile.imread("in.tif"))


def camera_tags():
    tags = Image.Exif()
    tags[315] = "Jos.. M..ller"  # Pillow writes only ASCII.
    tags[0x8769] = {33434: 0.25, 36867: "2020:01:02 03:04:05", 37500: b"\1\0pointers"}
    tags[0x8825] = {1: "N", 2: (48.0, 51.0, 30.0)}
    return tags


@pytest.mark.parametrize("route", ["tif tif", "tif btf jpg", "jpg tif png"])
def test_exif_gps_and_text_in_any_encoding(cli, route):
    names = [f"{step}.{suffix}" for step, suffix in enumerate(route.split())]
    Image.fromarray(COLOUR).save(names[0], exif=camera_tags().tobytes())
    path = Path(names[0])
    path.write_bytes(path.read_bytes().replace(b"Jos.. M..ller", "José Müller".encode()))
    assert "maker's notes" in cli("denoise", names[0], "-o", names[1], *SAME)[2]
    if len(names) > 2:
        assert cli("denoise", names[1], "-o", names[2], *SAME)[0] == 0
    with Image.open(names[-1]) as image:
        tags = image.getexif()
        assert tags[315].encode("latin-1").decode() == "José Müller"
        assert tags.get_ifd(0x8769) == {33434: 0.25, 36867: "2020:01:02 03:04:05"}
        assert tags.get_ifd(0x8825) == {1: "N", 2: (48, 51, 30)}


@pytest.mark.parametrize("order", "<>")
def test_xmp_iptc_and_vendor_tags_are_kept_or_named(cli, order):
    kept = {700: XMP, 33723: b"\x1c\2\x78\0\3abc", 65000: (1.5, 2.5), 65001: 70000}
    extra = [(700, 1, None, XMP), (33723, 7, None, kept[33723]), (65000, 12, 2, kept[65000])]
    extra += [(65001, 4, 1, 70000), (37724, 7, None, b"Adobe Photoshop Document Data Block")]
    pixels = GREY / np.float32(7)
    options = {"byteorder": order, "compression": "zlib", "predictor": True}
    tifffile.imwrite("in.tif", pixels, extratags=extra, **options)
    notes = cli("denoise", "in.tif", "-o", "out.tif", *SAME, "--quiet")[2]
    assert notes == "out.tif will not keep: Photoshop's layers\n"
    with Image.open("out.tif") as image:
        assert {code: image.tag_v2[code] for code in kept} == kept
    assert np.allclose(tifffile.imread("out.tif"), pixels, atol=1e-4)
    notes = cli("denoise", "in.tif", "-o", "out.npy", *SAME)[2]
    assert all(name in notes for name in ("IPTC", "XMP", "further TIFF tags"))


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_imagej_keeps_its_unit_labels_and_colour_table(cli, encoding, dtype):
    stack, table = np.stack([GREY, GREY // 2]).astype(dtype), np.tile(np.arange(256) * 256, (3, 1))
    metadata = {"axes": "CYX", "unit": "um", "Labels": ["DAPI", "GFP"], "Ranges": (0.0, 9.0) * 2}
    tifffile.imwrite(
        "in.tif",
        stack,
        imagej=True,
        resolution=(4, 4),
        byteorder=">",
        metadata=metadata,
        colormap=table,
    )
    description = tifffile.tiffcomment("in.tif").replace("=um", "=µm").encode(encoding)
    tifffile.tiffcomment("in.tif", description)
    status, _, notes = cli("denoise", "in.tif", "-o", "out.tif", *SAME, "--uncertainty", "std.tif")
    assert status == 0, notes
    with Image.open("out.tif") as image:
        assert image.tag_v2[270].encode("latin-1") == description
        assert image.tag_v2[320] == tuple(table.ravel())
    with tifffile.TiffFile("out.tif") as file, tifffile.TiffFile("std.tif") as spread:
        assert file.series[0].dataoffset  # ImageJ needs the planes in one piece.
        assert np.array_equal(file.asarray(), stack)
        assert file.imagej_metadata["Labels"] == spread.imagej_metadata["Labels"] == ["DAPI", "GFP"]
        assert ("Ranges" in file.imagej_metadata, "Ranges" in spread.imagej_metadata) == (
            True,
            False,
        )
    assert "Y 0.25 µm, X 0.25 µm\n    channels  DAPI, GFP" in cli("info", "in.tif")[1]


@pytest.mark.parametrize("kind", ["imagej", "ome"])
@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_demosaic_keeps_the_pixel_size(cli, kind, dtype):
    options = {"resolution": (4, 4), "metadata": {"unit": "um", "PhysicalSizeX": 0.25}, kind: True}
    tifffile.imwrite("in.tif", GREY.astype(dtype), **options)
    assert cli("demosaic", "in.tif", "-o", "out.tif", *SAME, "--quality", "fast")[0] == 0
    result = tifffile.imread("out.tif")
    assert (result.shape, result.dtype) == ((16, 24, 3), dtype)
    assert np.array_equal(result[::2, ::2, 0], GREY[::2, ::2])
    assert io.read(Path("out.tif")).spacing["X"] == 0.25


def test_a_stack_from_tifffile_keeps_its_shape_and_entries(cli):
    stack = np.stack([GREY] * 6).reshape(2, 1, 3, 16, 24)
    with tifffile.TiffWriter("in.tif") as file:
        file.write(stack, photometric="minisblack", metadata={"axes": "TCZYX", "gain": 3})
        file.write(COLOUR)
        file.write(GREY[..., None])
    assert cli("denoise", "in.tif", "-o", "out.tif", *SAME)[0] == 0
    with tifffile.TiffFile("out.tif") as file:
        assert (file.series[0].axes, file.shaped_metadata[0]["gain"]) == ("TCZYX", 3)
        assert np.array_equal(file.series[0].asarray(), stack)
        assert np.array_equal(file.series[1].asarray(), COLOUR)
        assert np.array_equal(file.series[2].asarray(), GREY[..., None])


def test_a_slide_keeps_its_levels_and_its_label(cli):
    slide, options = np.tile(COLOUR, (4, 4, 1)), {"metadata": None, "description": "Aperio 1"}
    with tifffile.TiffWriter("in.tif") as file:
        file.write(slide, tile=(16, 16), **options)
        file.write(slide[::8, ::8], **options)
        file.write(0 * slide[::2, ::2], tile=(16, 16), **options)
        file.write(COLOUR[:, :16], subfiletype=1, **options)
    assert cli("denoise", "in.tif", "-o", "out.tif", *SAME)[0] == 0
    means = slide.reshape(32, 2, 48, 2, 3).mean((1, 3))
    assert np.abs(tifffile.imread("out.tif", level=1) - means).max() <= 0.5
    assert np.array_equal(seen("out.tif")[3], COLOUR[:, :16])
    assert "the pyramid" in cli("denoise", "in.tif", "-o", "out.png", *SAME)[2]


def test_the_samples_keep_their_pixels(shared, cli):
    for path in sorted((shared / "files/tiff").glob("*.tif*")):
        assert cli("denoise", path, "-o", path.name, *SAME)[0] == 0
        if "palette" in path.name:
            assert np.array_equal(tifffile.imread(path.name), seen(path)[0])
        else:
            np.testing.assert_array_equal(tifffile.imread(path.name), tifffile.imread(path))


def test_a_colour_filter_pattern_is_kept_or_named(cli):
    pattern = [(33421, "H", 2, (2, 2)), (33422, "B", 4, b"\0\1\1\2")]
    tifffile.imwrite("in.tif", GREY, photometric="cfa", extratags=pattern)
    assert "colour mosaic" in cli("denoise", "in.tif", "-o", "out.tif", "--sigma", 0)[2]
    assert "(CFA)" in cli("denoise", "in.tif", "-o", "out.npy", "--sigma", 0)[2].split("keep:")[1]
    notes = cli("upscale", "in.tif", "-o", "big.tif", "--sigma", 5, "--quality", "fast")[2]
    assert "not keep: the colour filter pattern" in notes
    with tifffile.TiffFile("out.tif") as same, tifffile.TiffFile("big.tif") as big:
        assert (same.pages[0].photometric, same.pages[0].tags[33422].value) == (32803, b"\0\1\1\2")
        assert (big.pages[0].photometric, 33422 in big.pages[0].tags) == (1, False)
