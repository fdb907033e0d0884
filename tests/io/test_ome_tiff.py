"""OME-TIFF through the command, as ome-types and tifffile read it."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

from tests.pictures import noisy, photo, rms
from torchpatch import io

ome_types = pytest.importorskip("ome_types")

RANDOM = np.random.default_rng(0)
STACK = RANDOM.integers(900, 1100, (3, 2, 16, 24), np.uint16)
SAME = ("--sigma", 0)


def model(path):
    return ome_types.from_xml(tifffile.tiffcomment(path))


def described(path):
    """All that the OME-XML says of the images, but where their planes are."""
    moved = {"pixels": {"tiff_data_blocks"}}
    return [image.model_dump(exclude=moved) for image in model(path).images]


def write(path, *pictures):
    planned = io.plan(io.Content(pictures, "foreign"), Path(path))
    planned.files[Path(path)](Path(path))
    return planned.dropped


@pytest.mark.parametrize("name", ["in.ome.tif", "in.ome.btf"])
def test_series_stay_apart_with_all_their_metadata(cli, name):
    Path("in").mkdir()
    with tifffile.TiffWriter(f"in/{name}", ome=True, bigtiff="btf" in name) as file:
        for index, size in enumerate((0.1, 0.4)):
            metadata = {
                "axes": "TCYX",
                "Name": f"Größe {index}",
                "PhysicalSizeX": size,
                "Channel": {
                    "Name": ["a", "b"],
                    "EmissionWavelength": [450, 520],
                    "Color": [255, -1],
                },
                "Plane": {"DeltaT": list(range(6)), "PositionX": [index * 7.5] * 6},
            }
            file.write(STACK + index, metadata=metadata)
    assert cli("denoise", "in", "-o", "out", *SAME, "--quiet") == (0, "", "")
    assert described(f"out/{name}") == described(f"in/{name}")
    for index in range(2):
        assert np.array_equal(tifffile.imread(f"out/{name}", series=index), STACK + index)
    second = io.read_all(Path("in", name)).series[1]
    assert (second.spacing, second.channel_names, second.volume) == ({"X": 0.4}, ("a", "b"), False)


def test_enlargement_uncertainty_and_pyramid(cli):
    with tifffile.TiffWriter("in.ome.tif") as file:
        file.write(STACK[0], subifds=1, metadata={"axes": "CYX", "PhysicalSizeX": 0.5})
        file.write(STACK[0, :, ::2, ::2], subfiletype=1)
    options = ("--sigma", 50, "--quality", "fast", "--uncertainty", "std.tif")
    assert cli("upscale", "in.ome.tif", "-o", "out.tif", *options)[0] == 0
    for name, kind in (("out.tif", "uint16"), ("std.tif", "float")):
        pixels = model(name).images[0].pixels
        assert (pixels.size_x, pixels.physical_size_x, pixels.type.value) == (48, 0.25, kind)
        means = tifffile.imread(name).reshape(2, 16, 2, 24, 2).mean((2, 4))
        assert np.abs(tifffile.imread(name, level=1) - means).max() <= 0.5


def make_set(master):
    """Write three planes in a file each, with their description in `master`."""
    head = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{}">'
    data = "".join(
        f'<TiffData FirstZ="{z}" IFD="0">'
        f'<UUID FileName="z{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(3)
    )
    whole = (
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="24" '
        f'SizeY="16" SizeZ="3" SizeC="1" SizeT="1" PhysicalSizeX="0.2">{data}'
        "</Pixels></Image></OME>"
    )
    if not master.endswith(".tif"):
        Path(master).write_text(head.format(9) + whole)
    for z in range(3):
        part = f'<BinaryOnly MetadataFile="{master}" UUID="urn:uuid:0"/></OME>'
        xml = head.format(z) + (whole if master == f"z{z}.ome.tif" else part)
        tifffile.imwrite(f"z{z}.ome.tif", STACK[z, 0], description=xml, metadata=None)


@pytest.mark.parametrize("master", ["z0.ome.tif", "set.companion.ome"])
def test_a_set_of_files_opens_and_none_is_replaced(cli, master):
    make_set(master)
    assert cli("denoise", master, "-o", "all.tif", *SAME)[0] == 0
    assert "is read alone" in cli("denoise", "z1.ome.tif", "-o", "one.tif", *SAME)[2]
    assert np.array_equal(tifffile.imread("one.tif"), STACK[1, 0])
    for source in (master, "z1.ome.tif"):
        assert "is an input" in cli("denoise", source, "-o", "z2.ome.tif", "--overwrite")[2]
    Path("z2.ome.tif").unlink()
    assert "lacks z2.ome.tif" in cli("denoise", master, "-o", "again.tif")[2]
    assert np.array_equal(tifffile.imread("all.tif"), STACK[:, 0])
    assert model("all.tif").images[0].pixels.size_z == 3


def test_planes_that_were_never_taken_stay_absent(cli):
    tifffile.imwrite("in.ome.tif", STACK[:2, 0], metadata={"axes": "TYX"})
    tifffile.tiffcomment("in.ome.tif", tifffile.tiffcomment("in.ome.tif").replace('eT="2', 'eT="3'))
    assert "33.3% of the samples" in cli("denoise", "in.ome.tif", "-o", "out.tif", *SAME)[2]
    assert [data.first_t for data in model("out.tif").images[0].pixels.tiff_data_blocks] == [0, 1]


def test_the_limit_on_pixels_holds_for_all_series_together(cli):
    with tifffile.TiffWriter("in.ome.tif") as file:
        file.write(STACK)
        file.write(STACK)
    notes = cli("denoise", "in.ome.tif", "-o", "out.tif", "--max-pixels", STACK.size + 1)[2]
    assert "raise --max-pixels" in notes


def test_foreign_series_become_images_and_positions_too(cli):
    pixels = RANDOM.integers(0, 99, (2, 3, 2, 2, 8, 9, 1), np.uint16)
    fields = {"Channel": {"EmissionWavelength": [450, 520]}, "Plane": {"DeltaT": list(range(24))}}
    cells = io.Picture(
        pixels,
        "RTZC",
        name="cells",
        spacing={"T": 2, "Z": 0.5, "X": 0.1},
        channel_names=("DAPI", "GFP"),
        native={"ome_fields": fields},
    )
    assert write("out.tif", cells, io.Picture(STACK[..., None], "TE")) == ()
    images = model("out.tif").images
    assert [image.name for image in images[:2]] == ["cells position 0", "cells position 1"]
    second = images[1].pixels
    assert (second.time_increment, second.physical_size_z, second.physical_size_x) == (2, 0.5, 0.1)
    assert [(c.name, c.emission_wavelength) for c in second.channels] == [
        ("DAPI", 450),
        ("GFP", 520),
    ]
    assert [plane.delta_t for plane in second.planes] == list(range(12, 24))
    with tifffile.TiffFile("out.tif") as file:
        assert [series.axes for series in file.series] == ["TZCYX", "TZCYX", "TEYX"]
        assert np.array_equal(file.series[1].asarray(), pixels[1, ..., 0])
        assert np.array_equal(file.series[2].asarray(), STACK)
    assert io.read_all(Path("out.tif")).series[2].frame_axes == "TE"


@pytest.mark.parametrize("axes", ["QQ", "QI", "CZ", "AP", "QT"])
@pytest.mark.parametrize("samples", [1, 3, 5])
def test_any_axes_keep_the_planes_in_order(cli, axes, samples):
    pixels = RANDOM.integers(0, 99, (2, 3, 4, 6, samples), np.uint8)
    write("out.ome.tif", io.Picture(pixels, axes))
    with tifffile.TiffFile("out.ome.tif") as file:
        assert {series.kind for series in file.series} == {"ome"}
        assert b"".join(series.asarray().tobytes() for series in file.series) == pixels.tobytes()


def test_foreign_no_data_marks_stay(cli):
    valid = RANDOM.random((3, 2, 16, 24, 1)) > 0.2
    assert write("out.tif", io.Picture(STACK[..., None], "ZC", valid=valid, blank=1000)) == ()
    assert np.array_equal(tifffile.imread("out.tif"), STACK)
    assert np.array_equal(tifffile.imread("out.tif", key=3), valid[0, 1, ..., 0])
    again = io.read(Path("out.tif"))
    assert (again.blank, np.array_equal(again.valid, valid)) == (1000, True)


def test_a_type_that_ome_lacks(cli):
    halves = io.Picture(STACK[0, ..., None].astype(np.float16), "Z", spacing={"X": 1})
    assert write("out.tif", halves, halves) == ("spacing, as OME-TIFF has no float16",)
    assert np.array_equal(tifffile.imread("out.tif", series=1), STACK[0])
    with pytest.raises(io.FileError, match="cannot hold float16"):
        write("out.ome.tif", halves)


def test_the_name_asks_for_ome(cli):
    stack = noisy(photo(16, 24).expand(2, 16, 24), 10).numpy()
    metadata = {"axes": "ZYX", "unit": "nm", "spacing": 300}
    tifffile.imwrite("in.tif", stack, imagej=True, resolution=(0.01, 0.01), metadata=metadata)
    assert "ImageJ's metadata" in cli("denoise", "in.tif", "-o", "out.ome.tif", *SAME)[2]
    pixels = model("out.ome.tif").images[0].pixels
    assert (pixels.physical_size_z, pixels.physical_size_x) == pytest.approx((0.3, 0.1))
    assert rms(tifffile.imread("out.ome.tif"), stack) < 1e-3


def test_the_samples_keep_pixels_and_geometry(shared, cli):
    for path in sorted((shared / "files/science").glob("*.ome.tif*")):
        assert cli("denoise", path, "-o", path.name, *SAME)[0] == 0
        assert io.read_all(Path(path.name)).active
        with tifffile.TiffFile(path, is_mmstack=False) as old, tifffile.TiffFile(path.name) as new:
            for before, after in zip(old.series, new.series, strict=True):
                assert before.axes == after.axes
                assert np.array_equal(before.asarray(), after.asarray())
            if old.series[0].kind == "ome":
                images = (tifffile.xml2dict(f.ome_metadata)["OME"]["Image"] for f in (old, new))
                images = [found if isinstance(found, list) else [found] for found in images]
                for image in (*images[0], *images[1]):
                    del image["Pixels"]["TiffData"]
                assert images[0] == images[1]


def test_a_description_that_a_crop_has_outdated_is_named(cli):
    tifffile.imwrite("whole.ome.tif", STACK[0, 0])
    xml = tifffile.tiffcomment("whole.ome.tif")
    tifffile.imwrite("in.tif", STACK[0, 0, :9], description=xml, metadata=None)
    assert "does not fit its pages" in cli("denoise", "in.tif", "-o", "out.tif", *SAME)[2]
    assert np.array_equal(tifffile.imread("out.tif"), STACK[0, 0, :9])
