"""`--time` for stacks, stores and folders, held to `tp.denoise` with a `time_axis`."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

import torchpatch as tp
from tests.pictures import photo
from torchpatch import io
from torchpatch.cli import lockstep, streaming
from torchpatch.io.formats.tiff.paging import paged

FAST = ("--time", "--quality", "fast", "--sigma", "10")


def movie(*frames, size=(16, 20), dtype=np.uint16):
    noise = np.random.default_rng(0).normal(0, 10, (*frames, *size))
    return (40 + 0.7 * photo(*size)[0].numpy() + noise).astype(dtype)


def in_time(data, **options):
    return tp.denoise(data, 10, "fast", time_axis=0, **options)


@pytest.fixture(params=["in memory", "streamed"])
def any_size(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr(streaming, "LARGE", 0)
        monkeypatch.setattr(io, "read_all", None)


def test_each_channel_is_a_sequence_with_its_uncertainty(cli, any_size):
    data = movie(4, 2)
    tifffile.imwrite("a.tif", data, imagej=True, metadata={"axes": "TCYX", "finterval": 0.5})
    status, _, notes = cli("denoise", "a.tif", "-o", "b.tif", "--uncertainty", "u.tif", *FAST)
    assert status == 0 and "taken as 2 sequences of pictures" in notes
    seen = tp.Observation(data[:, 1], noise=tp.noise.White(10), time_axis=0)
    expected = tp.restore(seen, quality="fast")
    np.testing.assert_array_equal(tifffile.imread("b.tif")[:, 1], expected.image)
    np.testing.assert_allclose(tifffile.imread("u.tif")[:, 1] ** 2, expected.variance, rtol=1e-4)
    with tifffile.TiffFile("b.tif") as file:
        assert (file.series[0].axes, file.imagej_metadata["finterval"]) == ("TCYX", 0.5)
    assert sorted(path.name for path in Path().iterdir()) == ["a.tif", "b.tif", "u.tif"]


def test_time_and_depth_together_in_any_order(cli, any_size):
    data = movie(6, 3, size=(12, 12))
    tifffile.imwrite("a.ome.tif", data, photometric="minisblack", metadata={"axes": "ZTYX"})
    words = ("denoise", "a.ome.tif", "-o", "b.ome.tif", "--ndim", 3, "--dtype", "float32")
    status, _, notes = cli(*words, *FAST)
    assert status == 0 and "one sequence of volumes" in notes
    expected = in_time(data.swapaxes(0, 1).astype(np.float32), ndim=3)
    np.testing.assert_allclose(tifffile.imread("b.ome.tif").swapaxes(0, 1), expected, atol=1e-3)


def test_niftis_fourth_axis_is_time_even_without_a_unit(cli):
    nibabel, data = pytest.importorskip("nibabel"), movie(3, 6, size=(12, 12), dtype=np.float32)
    nibabel.save(nibabel.Nifti1Image(data.T, np.eye(4)), "a.nii")
    assert cli("denoise", "a.nii", "-o", "b.nii", *FAST)[0] == 0
    result = nibabel.load("b.nii").get_fdata().T
    np.testing.assert_allclose(result, in_time(data, ndim=3), atol=1e-3)


def test_a_plain_stack_keeps_its_gaps(cli, any_size):
    data = movie(5, dtype=np.float32)
    data[2, 3:6, 4] = np.nan
    tifffile.imwrite("a.tif", data)
    assert cli("denoise", "a.tif", "-o", "b.tif", *FAST)[0] == 0
    expected = in_time(np.ma.masked_invalid(data)).filled(np.nan)
    np.testing.assert_allclose(tifffile.imread("b.tif"), expected, atol=1e-3)


@pytest.mark.parametrize("kind", ["zarr", "h5"])
def test_stores_stream(cli, monkeypatch, kind):
    data, names = movie(2, 4, 2), ("channel", "time", "z", "y", "x")
    pytest.importorskip("dask")
    monkeypatch.setattr(streaming, "LARGE", 0)
    monkeypatch.setattr(io, "read_all", None)
    if kind == "zarr":
        zarr = pytest.importorskip("zarr")
        zarr.create_array("a.zarr", data=data, chunks=(1, 1, 1, 16, 20), dimension_names=names)
    else:
        with (h5py := pytest.importorskip("h5py")).File("a.h5", "w") as file:
            for axis, name in zip(file.create_dataset("m", data=data).dims, names, strict=True):
                axis.label = name
    assert cli("denoise", f"a.{kind}", "-o", f"b.{kind}", *FAST)[0] == 0
    result = zarr.open("b.zarr")[:] if kind == "zarr" else h5py.File("b.h5")["m"][:]
    np.testing.assert_array_equal(result[1, :, 0], in_time(data[1, :, 0]))


def test_a_files_own_noise_map_and_the_maps(cli):
    fits = pytest.importorskip("astropy.io.fits")
    sigma = np.broadcast_to(np.linspace(4, 20, 48, dtype=np.float32), (5, 48, 48))
    data = (100 + sigma * np.random.default_rng(0).normal(size=sigma.shape)).astype(np.float32)
    units = [fits.PrimaryHDU(), fits.ImageHDU(data, name="SCI"), fits.ImageHDU(sigma, name="ERR")]
    fits.HDUList(units).writeto("a.fits")
    status, _, notes = cli("denoise", "a.fits", "-o", "b.fits", "--maps", "maps", *FAST[:3])
    assert status == 0 and "taken from ERR" in notes and "one sequence of pictures" in notes
    expected = tp.denoise(data, sigma, "fast", time_axis=0)
    np.testing.assert_allclose(fits.getdata("b.fits", "SCI"), expected, atol=1e-2)
    assert tifffile.imread("maps/residual.tif").shape == data.shape


def test_a_named_noise_is_measured_for_each_channel(cli, any_size):
    data = movie(3, 2, size=(32, 32), dtype=np.float32)
    data[:, 1] = 50 * data[:, 0]
    tifffile.imwrite("a.tif", data, imagej=True, metadata={"axes": "TCYX"})
    assert cli("denoise", "a.tif", "-o", "b.tif", "--noise", "white", *FAST[:3])[0] == 0
    result = tifffile.imread("b.tif")
    assert (result[:, 1] / 50 - result[:, 0]).std() < 0.5 < 5 < (result - data)[:, 0].std()


def _pages(path, data):
    with tifffile.TiffWriter(path) as file:
        for index, plane in enumerate(data):
            file.write(plane, description=f"frame {index}", metadata=None, compression="zlib")


GREY, COLOUR = movie(5, size=(20, 40)), movie(5, 3, size=(20, 40), dtype=np.uint8)
LAYOUTS = {
    "pages": lambda path: _pages(path, GREY),
    "compressed": lambda path: tifffile.imwrite(path, GREY, compression="zlib", predictor=True),
    "big-endian": lambda path: tifffile.imwrite(path, GREY, byteorder=">", bigtiff=True),
    "one page for all": lambda path: tifffile.imwrite(path, GREY, imagej=True, truncate=True),
    "tiled": lambda path: tifffile.imwrite(path, GREY, tile=(16, 16)),
    "12 bits": lambda path: tifffile.imwrite(path, GREY, bitspersample=12),
    "white as zero": lambda path: tifffile.imwrite(path, GREY, photometric="miniswhite"),
    "turned": lambda path: tifffile.imwrite(path, GREY, extratags=[(274, 3, 1, 6, False)]),
    "colour": lambda path: tifffile.imwrite(path, np.moveaxis(COLOUR, 1, -1)),
    "tiled planes of colour": lambda path: tifffile.imwrite(
        path, COLOUR, photometric="rgb", planarconfig="separate", tile=(16, 16)
    ),
    "calibrated": lambda path: tifffile.imwrite(
        path, GREY, imagej=True, metadata={"cf": 0, "c0": -32768, "c1": 1, "vunit": "Gray Value"}
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", ["b.tif", "b.ome.tif"])
def test_paged_pixels_are_written_as_those_in_memory(tmp_path, layout, name):
    LAYOUTS[layout](source := tmp_path / "a.tif")
    with paged(source, 1000) as content:
        for kind, one in {"paged": content, "whole": io.read_all(source)}.items():
            io.plan(one, tmp_path / name).files[tmp_path / name](tmp_path / kind)
    with tifffile.TiffFile(tmp_path / "paged") as one, tifffile.TiffFile(tmp_path / "whole") as two:
        for page, model in zip(one.pages, two.pages, strict=True):
            np.testing.assert_array_equal(page.asarray(), model.asarray())
            assert page.aspage().tags.keys() == model.aspage().tags.keys()
        assert one.series[0].shape == two.series[0].shape


def test_a_tiff_recording_is_never_in_memory(cli, monkeypatch):
    data = np.random.default_rng(0).integers(0, 999, (100, 256, 256), np.uint16)
    tifffile.imwrite("a.tif", data, imagej=True, metadata={"axes": "TYX"})
    monkeypatch.setattr(streaming, "LARGE", 0)
    monkeypatch.setattr(
        lockstep, "denoise_stream", lambda frames, *_, **__: (f + 1 for f in frames)
    )
    cli("denoise", "a.tif", "-o", "first.tif", *FAST)  # This imports all that is needed.
    tracemalloc.start()
    status = cli("denoise", "a.tif", "-o", "b.tif", *FAST)[0]
    peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    assert status == 0 and peak < data.nbytes / 4
    np.testing.assert_array_equal(tifffile.imread("b.tif"), data + 1)


def test_a_truncated_recording_leaves_nothing(cli, any_size):
    tifffile.imwrite("a.tif", movie(5), imagej=True, truncate=True)
    Path("a.tif").write_bytes(Path("a.tif").read_bytes()[:-700])
    status, _, notes = cli("denoise", "a.tif", "-o", "b.tif", *FAST)
    assert status == 1 and "truncated" in notes
    assert list(Path().iterdir()) == [Path("a.tif")]


NUMBERS = (1, 2, 9, 10, 11)


@pytest.fixture
def folder(cli):
    Path("in").mkdir()
    data = np.moveaxis(movie(5, 3, dtype=np.uint8), 1, -1)
    data = np.stack([np.roll(frame, 2 * index, 1) for index, frame in enumerate(data)])
    for number, frame in zip(NUMBERS, data, strict=True):
        text = PngImagePlugin.PngInfo()
        text.add_text("Title", f"number {number}")
        Image.fromarray(frame).save(f"in/f{number}.png", pnginfo=text)
    return data


def test_a_folder_is_a_sequence_in_natural_order(cli, folder):
    status, _, notes = cli("denoise", "in", "-o", "out", "--uncertainty", "u", "--maps", "m", *FAST)
    assert status == 0 and "5 files, from f1.png to f11.png: taken as one sequence" in notes
    seen = tp.Observation(folder, noise=tp.noise.White(10), time_axis=0, channel_axis=-1)
    expected = tp.restore(seen, quality="fast")
    for index, number in enumerate(NUMBERS):
        with Image.open(f"out/f{number}.png") as result:
            assert result.text["Title"] == f"number {number}"
            np.testing.assert_array_equal(result, expected.image[index])
        spread = tifffile.imread(f"u/f{number}.png.tif")
        np.testing.assert_allclose(spread**2, expected.variance[index], rtol=1e-4)
        assert Path(f"m/f{number}.png/residual.png").is_file()


def test_frames_that_are_done_still_help_the_others(cli, folder):
    Path("out").mkdir()
    Path("out/f9.png").write_text("done")
    files = sorted(Path("in").iterdir())  # As a shell orders them.
    assert "exists: pass --overwrite" in cli("denoise", *files, "-o", "out", *FAST)[2]
    assert cli("denoise", *files, "-o", "out", "--skip-existing", *FAST)[0] == 0
    assert Path("out/f9.png").read_text() == "done"
    np.testing.assert_array_equal(Image.open("out/f10.png"), in_time(folder, channel_axis=-1)[3])


def test_one_bad_frame_is_named_and_nothing_is_written(cli, folder, monkeypatch):
    monkeypatch.setattr(lockstep, "denoise_stream", lambda frames, *_, **__: frames)
    Image.fromarray(folder[0, :8]).save("in/f11.png")
    status, _, notes = cli("denoise", "in", "-o", "out", *FAST)
    assert status == 1 and "f11.png: frames must be alike, but it has height 8" in notes
    assert not Path("out").exists()


def test_a_folder_of_stacks_is_many_sequences_or_one_of_volumes(cli):
    Path("in").mkdir()
    for index, stack in enumerate(data := movie(2, 6, size=(12, 12))):
        tifffile.imwrite(f"in/{index}.tif", stack)
    assert cli("denoise", "in", "-o", "each", *FAST)[0] == 0
    np.testing.assert_array_equal(tifffile.imread("each/1.tif"), in_time(data[1]))
    assert cli("denoise", "in", "-o", "all", "--ndim", 3, *FAST)[0] == 0
    np.testing.assert_array_equal(tifffile.imread("all/1.tif"), in_time(data, ndim=3)[1])


def test_without_the_flag_frames_stay_alone_and_it_is_hinted_at(cli, folder):
    data = movie(5, size=(12, 12))
    tifffile.imwrite("t.tif", data, imagej=True, metadata={"axes": "TYX"})
    tifffile.imwrite("plain.tif", data)
    notes = cli("denoise", "t.tif", "plain.tif", "in", "-o", "out", *FAST[1:])[2]
    np.testing.assert_array_equal(tifffile.imread("out/t.tif")[1], tp.denoise(data[1], 10, "fast"))
    for hint in ("--time lets the frames help", "time points, use --time", "in: if these files"):
        assert hint in notes
    assert "--time" not in cli("denoise", "t.tif", "-o", "a.tif", "--no-time", *FAST[1:])[2]
    notes = cli("denoise", "t.tif", "-o", "b.tif", "--ndim", 3, "--quiet", *FAST[1:])[2]
    assert "--ndim 3 takes time for depth" in notes and "use --time instead" in notes


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("one.npy -o b.npy", "--time needs an axis of frames, but this has height 16"),
        ("stack.npy -o b.npy --ndim 3", "an axis of frames beside the volume's depth"),
        ("stack.npy -o b.npy --ndim 1", "--time needs pictures or volumes"),
        ("stack.npy -o b.npy method=hbe", "this is HBE: leave out --time"),
        ("in -o out --scheduler nowhere", "not for a folder of frames"),
    ],
)
def test_refusals(cli, folder, words, message):
    np.save("one.npy", movie())
    np.save("stack.npy", movie(5))
    status, _, notes = cli("denoise", *words.split(), "--time")
    assert status and message in notes
