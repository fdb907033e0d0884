"""OpenEXR files with layers and parts, as the library itself reads them."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

openexr = pytest.importorskip("OpenEXR")

RNG = np.random.default_rng(0)
SHAPE = (24, 32)
WINDOWS = {"dataWindow": ((4, -2), (35, 21)), "displayWindow": ((0, 0), (49, 39))}


def plane(level, dtype=np.float32):
    return RNG.normal(level, 0.05, SHAPE).astype(dtype)


def layer(prefix, names="RGB", dtype=np.float32):
    return {prefix + name: plane(0.9 - 0.3 * at, dtype) for at, name in enumerate(names)}


def parts(path):
    file = openexr.File(str(path), separate_channels=True)
    return [(dict(p.header), {n: c.pixels for n, c in p.channels.items()}) for p in file.parts]


COLOURS = layer("ViewLayer.Combined.", dtype=np.float16) | layer("Mask.DiffCol.")
DATA = {
    "ViewLayer.Combined.A": plane(0.5),
    "ViewLayer.Depth.Z": plane(1) * np.float32(1e10),
    "id": RNG.integers(2**31, 2**32, SHAPE, np.uint32),
    **layer("ViewLayer.Normal.", "XYZ"),
    **layer("ViewLayer.CryptoObject00.", "rgba"),
    **layer("N."),
    **layer("worldPosition."),
}


def test_colour_layers_are_restored_and_the_rest_is_untouched(cli):
    attributes = {"owner": "José", "frame": 7, "camera": np.eye(4, dtype="f"), "tags": ["a", "b"]}
    openexr.File(WINDOWS | attributes, COLOURS | DATA).write("in.exr")
    options = ("--sigma", 0.05, "--quality", "fast", "--uncertainty", "std.exr")
    status, _, said = cli("denoise", "in.exr", "-o", "out.exr", *options)
    assert status == 0, said
    assert "ViewLayer.Depth" in said
    assert "not keep" not in said
    [(header, planes)], [(before, _)] = parts("out.exr"), parts("in.exr")
    assert repr(header) == repr(before)
    for name, values in DATA.items():
        np.testing.assert_array_equal(planes[name], values, name, strict=True)
    for name, values in COLOURS.items():
        assert planes[name].dtype == values.dtype
        assert planes[name].astype(float).std() < 0.025
        assert abs(planes[name].mean() - values.mean()) < 0.01
    assert set(parts("std.exr")[0][1]) == set(COLOURS)


def test_another_format_gets_red_first_and_names_the_rest(cli):
    colours = layer("ViewLayer.Combined.", "RGBA")
    openexr.File(WINDOWS | {"owner": "x"}, colours | {"Z": plane(9)}).write("in.exr")
    options = ("--sigma", 0, "--uncertainty", "std.tif")
    status, _, said = cli("denoise", "in.exr", "-o", "out.tif", *options)
    assert status == 0, said
    assert "will not keep: attributes owner; data and display windows; Z" in said
    np.testing.assert_array_equal(tifffile.imread("out.tif"), np.dstack(list(colours.values())))


def test_parts_and_windows_follow_an_enlargement(cli):
    tiled = {"type": openexr.tiledimage, "tiles": openexr.TileDescription()}
    lossy, depth = {"compression": openexr.DWAA_COMPRESSION}, layer("")
    first = openexr.Part(WINDOWS | lossy, {"Y": plane(0.5)}, "beauty")
    openexr.File([first, openexr.Part(WINDOWS | tiled, dict(depth), "depth")]).write("in.exr")
    status, _, said = cli("upscale", "in.exr", "-o", "out.exr", "--sigma", 0, "--quality", "fast")
    assert status == 0, said
    (beauty, _), (header, planes) = parts("out.exr")
    assert (beauty["name"], header["name"]) == ("beauty", "depth")
    assert beauty["compression"] == openexr.ZIP_COMPRESSION
    assert np.array(header["dataWindow"]).tolist() == [[8, -4], [71, 43]]
    assert np.array(header["displayWindow"]).tolist() == [[0, 0], [99, 79]]
    np.testing.assert_array_equal(planes["R"], np.kron(depth["R"], np.ones((2, 2))))
    assert "raise --max-pixels" in cli("denoise", "in.exr", "-o", "x.exr", "--max-pixels", 1000)[2]


def test_a_depth_map_alone_is_restored(cli):
    openexr.File({}, {"Z": plane(5)}).write("in.exr")
    assert cli("denoise", "in.exr", "-o", "out.exr", "--sigma", 0.05, "--quality", "fast")[0] == 0
    assert parts("out.exr")[0][1]["Z"].std() < 0.025


def test_outside_files_keep_pixels_and_attributes(shared, cli):
    for path in (shared / "hdr").glob("*.exr"):
        assert cli("denoise", path, "-o", path.name, "--sigma", 0)[0] == 0
        [(before, planes)], [(after, result)] = parts(path), parts(path.name)
        assert repr(before) == repr(after)
        np.testing.assert_equal(result, planes)


def test_hdr_names_the_data_that_it_leaves_out(cli):
    openexr.File({}, {"Y": 100 * plane(1), "Z": plane(5)}).write("in.exr")
    np.savetxt("rows.txt", [[1], [1]])
    camera = ("--gain", 1, "--read-variance", 1, "--black-level", 0, "--saturation", 999)
    said = cli("hdr", "in.exr", "-o", "out.exr", "--exposure", "rows.txt", *camera)[2]
    assert "out.exr will not keep: Z" in said


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow only Unicode names")
def test_a_name_and_a_folder_that_are_not_utf_8(cli):
    folder, planes = Path(os.fsdecode(b"caf\xe9")), layer("")
    folder.mkdir()
    openexr.File({"owner": "José"}, dict(planes)).write("in.exr")
    source, output = Path("in.exr").rename(folder / f"{folder}.exr"), folder / f"{folder}2.exr"
    assert cli("denoise", source, "-o", output, "--sigma", 0, "--quiet") == (0, "", "")
    [(header, found)] = parts(output.rename("out.exr"))
    assert header["owner"] == "José"
    np.testing.assert_equal(found, planes)
