"""Zarr and OME-Zarr, checked by the zarr library and by OME's own models."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from ome_zarr_models import v04, v05
from PIL import Image
from zarr.codecs import BloscCodec

from tests.pictures import noisy, photo, rms
from torchpatch.cli import streaming

CLEAN = photo(32, 32)[0].numpy()
NOISY = noisy(photo(32, 32), 10)[0].numpy()
STACK = np.random.default_rng(0).integers(0, 4000, (2, 3, 17, 22), np.uint16)
SAME, QUICK = ("--sigma", 0), ("--sigma", 10, "--quality", "fast")
AXES = [
    {"name": "c", "type": "channel"},
    *({"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"),
]
WINDOW = {"min": 0, "max": 4095, "start": 0, "end": 900}
OMERO = {"channels": [{"label": n, "color": "00FF00", "window": WINDOW} for n in ("DAPI", "GFP")]}


@pytest.fixture(params=["in memory", "streamed"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(streaming, "LARGE", 0 if request.param == "streamed" else 2**24)


def describe(group, **attributes):
    modern = group.metadata.zarr_format == 3
    group.attrs.update({"ome": {"version": "0.5", **attributes}} if modern else attributes)


def image(group, data=STACK, **more):
    """Give a group two levels, of which the second is stale."""
    modern, datasets = group.metadata.zarr_format == 3, []
    for level, by in enumerate((1, 2)):
        values = data[..., ::by, ::by] * (level == 0)
        names = {"dimension_names": list("czyx")} if modern else {}
        group.create_array(f"s{level}", data=values, chunks=(1, 3, 8, 32), fill_value=7, **names)
        steps = {"scale": [1, 500, 100 * by, 200 * by], "translation": [0, 9, 50 * by, 100 * by]}
        transforms = [{"type": kind, kind: values} for kind, values in steps.items()]
        datasets.append({"path": f"s{level}", "coordinateTransformations": transforms})
    entry = {"axes": AXES, "datasets": datasets} | ({} if modern else {"version": "0.4"})
    describe(group, multiscales=[entry], **more)
    return group


def store(name="in.zarr", version=3):
    return zarr.open_group(name, mode="w", zarr_format=version)


def validated(name):
    group = zarr.open_group(name, mode="r")
    return (v05 if group.metadata.zarr_format == 3 else v04).Image.from_zarr(group).ome_attributes


def files(folder):
    return {p.relative_to(folder): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()}


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("source", "output", "message"),
    [
        ("in.zarr", "group.zarr", "is a Zarr group"),
        ("in.zarr", "in.zarr/new.zarr", "inside the input"),
        ("in.zarr", "in.zarr/c/new.tif", "inside the input"),
        ("group.zarr", "group.zarr/new.zarr", "inside the input"),
        ("group.zarr/s0", "group.zarr/s1", "inside the input"),
        ("group.zarr/s0", "group.zarr", "is an input"),
    ],
)
def test_no_store_loses_a_member(cli, version, source, output, message):
    zarr.create_array("in.zarr", data=NOISY, zarr_format=version)
    image(store("group.zarr", version))
    before = files(".")
    status, _, notes = cli("denoise", source, "-o", output, "--overwrite", *SAME)
    assert (status, message in notes) == (1, True)
    assert files(".") == before


@pytest.mark.parametrize(
    "settings",
    [
        {"shards": (16, 32), "compressors": BloscCodec(cname="lz4"), "dimension_names": ["y", "x"]},
        {"zarr_format": 2, "order": "F", "compressors": {"id": "zlib", "level": 3}},
    ],
)
def test_an_array_keeps_its_settings(cli, settings):
    source = zarr.create_array("in.zarr", data=NOISY, chunks=(8, 16), fill_value=-1, **settings)
    zarr.create_array("out.zarr", data=CLEAN[:3])
    words = ("-o", "out.zarr", "--overwrite", "--uncertainty", "std.zarr", *QUICK)
    assert cli("denoise", "in.zarr", *words)[0] == 0
    result, spread = zarr.open_array("out.zarr"), zarr.open_array("std.zarr")
    assert result.metadata == source.metadata
    assert rms(result[:], CLEAN) < 7.5
    assert (spread.chunks, spread.shards) == (source.chunks, source.shards)
    assert 2 < spread[:].mean() < 10
    assert cli("demosaic", "in.zarr", "-o", "rgb.zarr", *QUICK)[0] == 0
    colour = zarr.open_array("rgb.zarr")
    assert (colour.shape, colour.chunks, colour.fill_value) == ((32, 32, 3), (8, 16, 3), -1)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.usefixtures("either_way")
def test_ome_zarr_keeps_all_and_rebuilds_its_levels(cli, version):
    group = image(store(version=version), omero=OMERO)
    describe(group.create_group("labels"), labels=["cells"])
    image(group["labels"].create_group("cells"), STACK // 1000, **{"image-label": {}})
    Path("in.zarr/notes.txt").write_text("mine")
    status, _, notes = cli("denoise", "in.zarr", "-o", "out.zarr", *SAME)
    assert status == 0
    assert "taken as 2 volumes" in notes
    assert "not keep" not in notes
    result = zarr.open_group("out.zarr")
    assert np.array_equal(result["s0"][:], STACK)
    padded = np.concatenate([STACK, STACK[..., -1:, :]], -2)
    assert np.array_equal(result["s1"][:], padded.reshape(2, 3, 9, 2, 11, 2).mean((3, 5)).round())
    assert result.attrs.asdict() == group.attrs.asdict()
    assert result["s1"].metadata == group["s1"].metadata
    assert files("out.zarr/labels") == files("in.zarr/labels")
    assert Path("out.zarr/notes.txt").read_text() == "mine"


@pytest.mark.usefixtures("either_way")
def test_upscaling_keeps_the_corners_in_place(cli):
    image(store(version=2), STACK[:1, :1], omero={"channels": OMERO["channels"][:1]})
    zarr.consolidate_metadata("in.zarr")
    assert cli("upscale", "in.zarr", "-o", "out.zarr", "--uncertainty", "std.zarr", *QUICK)[0] == 0
    for name in ("out.zarr", "std.zarr"):
        scale, shift = validated(name).multiscales[0].datasets[0].coordinateTransformations
        assert (scale.scale, shift.translation) == ([1, 500, 50, 100], [0, 9, 25, 50])
        levels = zarr.open_group(name, use_consolidated=True)
        assert [levels[n].shape[2:] for n in ("s0", "s1")] == [(34, 44), (17, 22)]
    assert levels["s1"].dtype == np.float32
    assert validated("std.zarr").omero is None


@pytest.mark.parametrize(
    ("layout", "places"),
    [({"bioformats2raw.layout": 3}, ["0", "1"]), ({"plate": {"name": "p"}}, ["A/2/0", "A/10/0"])],
)
@pytest.mark.usefixtures("either_way")
def test_series_and_wells_stay_apart(cli, layout, places):
    root = store()
    describe(root, **layout)
    for index, place in enumerate(places):
        image(root.create_group(place), STACK[..., index:] + index)
    assert cli("denoise", "in.zarr", "-o", "out.zarr", *SAME)[0] == 0
    assert zarr.open_group("out.zarr").attrs.asdict() == root.attrs.asdict()
    for index, place in enumerate(places):
        assert np.array_equal(
            zarr.open_array(f"out.zarr/{place}/s0")[:], STACK[..., index:] + index
        )
    listed = cli("info", "in.zarr")[1]
    assert listed.index(f"0: {places[0]}") < listed.index(f"1: {places[1]}")


@pytest.mark.usefixtures("either_way")
def test_a_series_that_is_not_chosen_is_copied(cli):
    root = store()
    for place in "01":
        image(root.create_group(place), STACK[:1, :1])
    Path("in.zarr/OME").mkdir()
    Path("in.zarr/OME/METADATA.ome.xml").write_text('<Pixels SizeX="22"/>' * 2)
    assert cli("upscale", "in.zarr", "-o", "out.zarr", "--series", 1, *QUICK)[0] == 0
    assert files("out.zarr/0") == files("in.zarr/0")
    assert zarr.open_array("out.zarr/1/s0").shape == (1, 1, 34, 44)
    described = Path("out.zarr/OME/METADATA.ome.xml").read_text()
    assert described == '<Pixels SizeX="22"/><Pixels SizeX="44"/>'


@pytest.mark.usefixtures("either_way")
def test_info_gives_the_files_axes(cli):
    image(store(), omero=OMERO)
    told = cli("info", "in.zarr")[1]
    for fact in ("channel 2, depth 3, height 17", "Z 0.5 µm, Y 0.1 µm, X 0.2 µm", "DAPI, GFP"):
        assert fact in told


def test_to_tiff_names_what_goes(cli):
    image(store(), omero=OMERO).create_group("labels")
    status, _, notes = cli("denoise", "in.zarr", "-o", "out.tif", *SAME)
    assert status == 0
    assert all(name in notes for name in ("multiscale levels", "translation", "labels"))
    assert np.array_equal(np.sort(tifffile.imread("out.tif"), None), np.sort(STACK, None))


def test_other_formats_become_valid_ome_zarr(cli):
    steps = {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2.0}
    tifffile.imwrite("in.ome.tif", STACK.swapaxes(0, 1), metadata={"axes": "ZCYX", **steps})
    assert cli("denoise", "in.ome.tif", "-o", "out.ome.zarr", *SAME)[0] == 0
    (scales,) = validated("out.ome.zarr").multiscales
    assert [axis.name for axis in scales.axes] == list("czyx")
    assert np.array_equal(zarr.open_array("out.ome.zarr/0")[:], STACK)

    colours = np.random.default_rng(0).integers(0, 256, (4, 600, 3), np.uint8)
    Image.fromarray(colours).save("in.png")
    assert cli("denoise", "in.png", "-o", "rgb.ome.zarr", *SAME)[0] == 0
    assert len(validated("rgb.ome.zarr").multiscales[0].datasets) == 2
    omero = zarr.open_group("rgb.ome.zarr").attrs["ome"]["omero"]
    assert [channel["color"] for channel in omero["channels"]] == ["FF0000", "00FF00", "0000FF"]
    assert np.array_equal(zarr.open_array("rgb.ome.zarr/0")[:], np.moveaxis(colours, -1, 0))
    assert cli("denoise", "in.png", "-o", "plain.zarr", *SAME)[0] == 0
    assert np.array_equal(zarr.open_array("plain.zarr")[:], colours)


def test_inpainting_and_folders(cli):
    zarr.create_array("many/a.zarr", data=CLEAN)
    image(store("many/b.ome.zarr", 2))
    assert cli("denoise", "many", "-o", "done", *SAME)[0] == 0
    assert np.array_equal(zarr.open_array("done/a.zarr")[:], CLEAN)
    assert np.array_equal(zarr.open_array("done/b.ome.zarr/s0")[:], STACK)
    holes = np.eye(32, dtype=np.uint8)
    zarr.create_array("holed.zarr", data=CLEAN * (1 - holes))
    zarr.create_array("mask.zarr", data=holes * 255)
    words = ("--mask", "mask.zarr", "-o", "out.zarr", "--quality", "fast")
    assert cli("inpaint", "holed.zarr", *words)[0] == 0
    assert rms(zarr.open_array("out.zarr")[:], CLEAN) < 4


@pytest.mark.usefixtures("either_way")
def test_nan_passes(cli):
    gap = np.add(*np.mgrid[:32, :32]) < 14
    zarr.create_array("in.zarr", data=np.where(gap, np.nan, NOISY), fill_value=np.nan)
    assert cli("denoise", "in.zarr", "-o", "out.zarr", *QUICK)[0] == 0
    result = zarr.open_array("out.zarr")[:]
    assert np.array_equal(np.isnan(result), gap)
    assert rms(result[~gap], CLEAN[~gap]) < 8


GAP = np.add(*np.mgrid[:32, :32]) < 14
GAP[25, 5::6] = True
YX = {"_ARRAY_DIMENSIONS": ["y", "x"]}


@pytest.mark.parametrize(
    ("dtype", "blank", "settings"),
    [
        ("i2", -9999, {"attributes": {"_FillValue": -9999}}),
        ("f4", -9999, {"attributes": {"_FillValue": "AAAAAICHw8A="}}),  # As xarray writes it.
        ("f4", 1e20, {"attributes": {"_FillValue": -1, "missing_value": 1e20}}),
        ("i2", -9999, {"zarr_format": 2, "fill_value": -9999, "attributes": YX}),
        ("u2", 0, {"zarr_format": 2, "fill_value": 0, "attributes": YX}),
    ],
)
@pytest.mark.usefixtures("either_way")
def test_no_data_stays_and_does_not_spread(cli, dtype, blank, settings):
    data = np.where(GAP, blank, NOISY + 400).astype(dtype)
    zarr.create_array("in.zarr", data=data, **settings)
    assert cli("denoise", "in.zarr", "-o", "out.zarr", "--uncertainty", "std.zarr", *QUICK)[0] == 0
    result = zarr.open_array("out.zarr")[:]
    assert np.array_equal(result == data[0, 0], GAP)
    assert rms(result[~GAP], CLEAN[~GAP] + 400) < 8
    assert np.array_equal(np.isnan(zarr.open_array("std.zarr")[:]), GAP)


@pytest.mark.parametrize("version", [2, 3])
def test_elsewhere_a_fill_value_is_data(cli, version):
    data = (NOISY + 400).astype("u2")
    data[9, 9] = 0
    zarr.create_array("in.zarr", data=data, fill_value=0, zarr_format=version)
    assert "no data" not in cli("info", "in.zarr")[1]


@pytest.mark.parametrize(
    ("names", "taken"),
    [
        ("y x band", "height 16, width 20, samples 6"),
        ("band x y", "height 16, width 20, samples 6"),
        ("lat time lon", "time 6, height 16, width 20"),
        ("y x z", "depth 6, height 16, width 20"),
    ],
)
def test_the_names_of_axes_count_in_any_place(cli, names, taken):
    cube, names = np.stack([NOISY[n : n + 16, :20] for n in range(6)]), names.split()
    order = [{"y": 1, "lat": 1, "x": 2, "lon": 2}.get(name, 0) for name in names]
    zarr.create_array("in.zarr", data=cube.transpose(order), dimension_names=names)
    assert f"axes      {taken}\n" in cli("info", "in.zarr")[1]
    assert cli("denoise", "in.zarr", "-o", "out.zarr", *QUICK)[0] == 0
    result = zarr.open_array("out.zarr")[:].transpose(np.argsort(order))
    assert rms(result, np.stack([CLEAN[n : n + 16, :20] for n in range(6)])) < 8


@pytest.mark.usefixtures("either_way")
def test_a_dataset_of_xarrays_keeps_its_coordinates_and_units(cli):
    group, packing = store(), {"scale_factor": 0.1, "add_offset": 5.0, "coordinates": "angle"}
    angle = np.random.default_rng(0).normal(0, 10, (32, 32))
    for name, data, attributes in (("t", (NOISY * 10).astype("i2"), packing), ("angle", angle, {})):
        group.create_array(name, data=data, dimension_names=["y", "x"], attributes=attributes)
    group.create_array("x", data=np.arange(32) * 30.0, attributes={"units": "m"})
    assert "X 30 m" in cli("info", "in.zarr")[1]
    words = ("-o", "out.zarr", "--uncertainty", "std.zarr", *QUICK)
    assert "Restored: t\nNot restored: angle" in cli("denoise", "in.zarr", *words)[2]
    assert rms(zarr.open_array("out.zarr/t")[:] / 10, CLEAN) < 7.5
    assert all(files(f"out.zarr/{name}") == files(f"in.zarr/{name}") for name in ("x", "angle"))
    spread = zarr.open_array("std.zarr/t")
    assert 2 < spread[:].mean() < 10
    assert "scale_factor" not in spread.attrs
    assert "cannot follow an enlargement" in cli("upscale", "in.zarr", "-o", "big.zarr")[2]


@pytest.mark.parametrize(
    ("shape", "chunks", "flags", "message"),
    [
        ((32, 32), (8, 8), ["--max-pixels", 100], "above the limit of 100:"),
        ((10**5, 10**5), (1000, 1000), ["--max-pixels", 1e9], "above the limit of 1,000,000,000"),
        ((10**6, 10**6), (100, 100), [], "100,000,000 parts, above the limit of 10,000,000"),
        ((10**7, 10**7), (10**4, 10**4), [], "parts, above the limit of 10,000,000"),
        ((10**5, 10**5), (10**5, 10**5), [], "above the limit of 1,000,000,000"),
    ],
)
def test_streaming_has_limits(cli, shape, chunks, flags, message):
    zarr.create_array("in.zarr", shape=shape, chunks=chunks, dtype="u2")
    assert message in cli("denoise", "in.zarr", "-o", "out.zarr", *flags)[2]
    assert [path.name for path in Path().iterdir()] == ["in.zarr"]


def edit(name, old, new):
    Path(name).write_text(json.dumps(json.loads(Path(name).read_text())).replace(old, new))


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda: edit("in.zarr/.zattrs", '"s1"', '"../s1"'), "lies outside"),
        (lambda: edit("in.zarr/.zattrs", '"s1"', '"s2"'), "incomplete"),
        (lambda: edit("in.zarr/.zattrs", "multiscales", "labels"), "name one of its arrays"),
        (lambda: edit("in.zarr/s0/.zarray", "17, 22", "170000, 220000"), "above the limit"),
        (lambda: Path("in.zarr/.zattrs").write_text("{"), "damaged"),
        (lambda: Path("in.zarr/s0/0.0.0.0").write_text("cut"), "damaged"),
    ],
)
def test_bad_stores_get_a_clear_error(cli, harm, message):
    image(store(version=2))
    harm()
    assert message in cli("denoise", "in.zarr", "-o", "out.tif", *SAME)[2]
    assert [path.name for path in Path().iterdir()] == ["in.zarr"]
