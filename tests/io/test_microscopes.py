"""CZI, LIF and ND2 into OME-TIFF, checked by other readers than ours."""

import re
import struct
from pathlib import Path

import nd2
import numpy as np
import ome_types
import pytest
import tifffile
from readlif.reader import LifFile

from torchpatch.io.microscopes import usual_step

try:
    from pylibCZIrw import czi
except ImportError:
    czi = None

needs_zeiss = pytest.mark.skipif(czi is None, reason="pylibCZIrw has no wheels for this Python")
VALUES = np.random.default_rng(0).integers(1, 4000, (2, 3, 2, 12, 16), np.uint16)


def converted(cli, source, *words):
    """Return each series' OME description and its pixels as TZCYXS, and the notes."""
    status, _, notes = cli("denoise", source, "-o", "out/", *(words or ("--sigma", 0)))
    assert status == 0, notes
    with tifffile.TiffFile(f"out/{Path(source).name}.ome.tif") as file:
        arrays = [
            series.asarray(squeeze=False).transpose(
                [series.get_axes(False).index(a) for a in "TZCYXS"]
            )
            for series in file.series
        ]
        return ome_types.from_xml(file.ome_metadata).images, arrays, notes


@pytest.mark.parametrize(
    "packing", ["uncompressed:", "zstd0:ExplicitLevel=1", "zstd1:PreProcess=HiLoByteUnpack"]
)
@needs_zeiss
def test_czi_scenes_stay_apart(cli, packing):
    with czi.create_czi("in.czi", compression_options=packing) as file:
        for scene, z, c in np.ndindex(VALUES.shape[:3]):
            plane = VALUES[scene, z, c, : 12 - scene, :, None].copy()
            file.write(plane, (100 * scene, -7), {"Z": z, "C": c}, scene=scene)
        file.write_metadata("in", {0: "DAPI", 1: "GFP"}, 1e-7, 2e-7, 5e-7)
    images, arrays, notes = converted(cli, "in.czi")
    assert "2 volumes" in notes
    assert "will not keep: Zeiss's" in notes
    assert [image.name for image in images] == ["Scene 0", "Scene 1"]
    for scene, (image, array) in enumerate(zip(images, arrays, strict=True)):
        assert np.array_equal(array[0, ..., 0], VALUES[scene, ..., : 12 - scene, :])
        pixels = image.pixels
        sizes = (pixels.physical_size_x, pixels.physical_size_y, pixels.physical_size_z)
        assert sizes == pytest.approx((0.1, 0.2, 0.5))
        assert [channel.name for channel in pixels.channels] == ["DAPI", "GFP"]


@needs_zeiss
def test_a_czi_mosaic_is_put_together_as_zeiss_does(cli):
    tiles = np.random.default_rng(0).integers(100, 140, (3, 16, 16, 3), np.uint8)
    with czi.create_czi("in.czi") as file:
        for tile, place in zip(tiles, [(0, 0), (12, 1), (2, 13)], strict=True):
            file.write(tile, place)
    with czi.open_czi("in.czi") as file:
        expected = file.read()[..., ::-1]
    _, (array,), notes = converted(cli, "in.czi")
    assert np.array_equal(array[0, 0, 0], expected)
    assert "covered edges of mosaic tiles" in notes
    options = ("--sigma", 12, "--quality", "fast", "--overwrite")
    restored = converted(cli, "in.czi", *options)[1][0][0, 0, 0]
    assert np.array_equal(restored == 0, expected == 0)
    assert restored[expected > 0].min() > 100


def write_lif(name, values):
    """Write tiles of shape (tile, Z, C, Y, X) in Leica's container."""
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="65535" '
        f'NameOfMeasuredQuantity="" Unit="" LUTName="{table}" IsLUTInverted="0" BitInc="0" '
        f'BytesInc="{index * values.strides[2]}"/>'
        for index, table in enumerate(("Red", "Cyan"))
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{kind}" NumberOfElements="{values.shape[axis]}" Origin="0" '
        f'Length="{(values.shape[axis] - 1) * step}" Unit="m" BitInc="0" '
        f'BytesInc="{values.strides[axis]}"/>'
        for kind, axis, step in [(1, 4, 1e-7), (2, 3, 2e-7), (3, 1, -5e-7), (10, 0, 1)]
    )
    tiles = "".join(f'<Tile FieldX="{n}" FieldY="0" PosX="0.00{n}" PosY="0.02"/>' for n in (1, 2))
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="all"><Children><Element Name="scan">'
        f"<Data><Image><ImageDescription><Channels>{channels}</Channels><Dimensions>{dimensions}"
        f'</Dimensions></ImageDescription><Attachment Name="TileScanInfo">{tiles}</Attachment>'
        f'</Image></Data><Memory Size="{values.nbytes}" MemoryBlockID="M1"/></Element></Children>'
        "</Element></LMSDataContainerHeader>"
    )
    header = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 18, 0x2A, values.nbytes, 0x2A, 2) + b"M\x001\x00"
    Path(name).write_bytes(header + block + values.tobytes())


def test_lif_tiles_are_series_with_their_positions(cli):
    write_lif("in.lif", VALUES)
    images, arrays, _ = converted(cli, "in.lif")
    assert np.array_equal(np.concatenate(arrays)[..., 0], VALUES)
    pixels = images[1].pixels
    assert (pixels.physical_size_y, pixels.physical_size_z) == pytest.approx((0.2, 0.5))
    assert [channel.color.as_named() for channel in pixels.channels] == ["red", "cyan"]
    last = pixels.planes[-1]
    assert (last.position_x, last.position_y, last.position_z) == pytest.approx((2000, 20000, -1))


@needs_zeiss
def test_the_czi_sample(cli, shared):
    source = shared / "files/science/s_1_t_1_c_1_z_1.czi"
    (image,), (array,), _ = converted(cli, source)
    with czi.open_czi(str(source)) as file:
        assert np.array_equal(array[0, 0, 0], file.read())
    assert image.pixels.physical_size_x == pytest.approx(13 / 12)
    assert image.pixels.planes[0].position_x == 43427.982


def test_the_lif_sample(cli, shared):
    source = shared / "files/science/LeicaLASX_wavelength-sweep_example.lif"
    images, arrays, _ = converted(cli, source)
    for image, array, other in zip(images, arrays, LifFile(source).get_iter_image(), strict=True):
        assert image.name == other.name
        assert image.pixels.physical_size_x == pytest.approx(1 / other.scale[0])
        spectral = 5 if 5 in other.dims_n else 9
        for t, z, c in np.ndindex(array.shape[:3]):
            plane = other.get_plane(requested_dims={3: z, 4: t, spectral: c})
            assert np.array_equal(array[t, z, c, ..., 0], plane)
    assert images[0].pixels.channels[2].emission_wavelength == 570


def test_the_nd2_sample_against_its_bytes(cli, shared, monkeypatch):
    source = shared / "files/science/cluster.nd2"
    stored, frames, times = source.read_bytes(), {}, {}
    for found in re.finditer(rb"\xda\xce\xbe\x0a(.{4}).{8}ImageDataSeq\|(\d+)!", stored, re.DOTALL):
        start = found.start() + 16 + int.from_bytes(found[1], "little")
        frames[int(found[2])] = np.frombuffer(stored, "<u2", 31 * 38 * 2, start + 8)
        times[int(found[2])] = struct.unpack_from("<d", stored, start)[0] / 1000
    expected = np.moveaxis(np.reshape([frames[n] for n in range(30)], (3, 10, 31, 38, 2)), -1, 2)
    (image,), (array,), _ = converted(cli, source)
    assert np.array_equal(array[..., 0], expected)
    pixels = image.pixels
    assert (pixels.physical_size_x, pixels.physical_size_z) == pytest.approx((0.167809, 0.5))
    assert [channel.emission_wavelength for channel in pixels.channels] == [525, 700]
    for plane in pixels.planes:
        assert plane.delta_t == pytest.approx(times[10 * plane.the_t + plane.the_z])

    # The same frames, as if the outer loop ran over positions.
    monkeypatch.setattr(nd2.ND2File, "sizes", {"P": 3, "Z": 10, "C": 2, "Y": 31, "X": 38})
    images, arrays, _ = converted(cli, source, "--sigma", 0, "--overwrite")
    assert images[2].name == "Position 2"
    assert np.array_equal(np.concatenate(arrays)[..., 0], expected)


@pytest.mark.parametrize("suffix", ["czi", "lif", "nd2"])
def test_truncated_and_oversized_files_are_refused(cli, shared, suffix):
    (source,) = (shared / "files/science").glob(f"*.{suffix}")
    whole = source.read_bytes()
    for length in (200, len(whole) // 2, len(whole) * 19 // 20):
        Path(f"cut.{suffix}").write_bytes(whole[:length])
        assert "truncated" in cli("denoise", f"cut.{suffix}", "-o", "out.tif", "--sigma", 0)[2]
    assert "above the limit" in cli("denoise", source, "-o", "out.tif", "--max-pixels", 5000)[2]


def test_frames_with_a_pause_have_no_time_step():
    assert usual_step(np.array([0, 2.1, 4.0, 6.0]), 0) == pytest.approx(2)
    assert usual_step(np.array([0, 2.0, 4.0, 60.0]), 0) is None
