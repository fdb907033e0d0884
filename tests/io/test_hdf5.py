"""HDF5 through the command, checked with h5py."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

from tests.pictures import noisy, photo, rms
from torchpatch.cli import streaming

h5py = pytest.importorskip("h5py")

CLEAN = photo(32, 40)[0].numpy() + 100
NOISY = noisy(photo(32, 40), 10)[0].numpy() + 100
MOVIE = np.stack([NOISY, NOISY[::-1]]).astype(">u2")
TRUTH = np.stack([CLEAN, CLEAN[::-1]])
SAME, QUICK = ("--sigma", 0), ("--sigma", 10, "--quality", "fast")


@pytest.fixture(params=["in memory", "streamed"])
def either_way(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr(streaming, "LARGE", 0)
        monkeypatch.setattr(streaming, "LARGE_WITH_MAPS", 0)


def recording():
    with h5py.File("in.h5", "w", userblock_size=512) as file:
        storage = {"chunks": (1, 16, 16), "compression": "gzip", "compression_opts": 6}
        movie = file.create_dataset(
            "scan/movie", data=MOVIE, shuffle=True, maxshape=(None, 32, 40), **storage
        )
        movie.attrs.update(note=np.bytes_("fixed"), gain=np.int8(3), element_size_um=[1, 0.5, 0.5])
        file["scan/time"] = [0.0, 40.0]
        file["scan/time"].attrs["units"] = "ms"
        file["scan/time"].make_scale("time")
        movie.dims[0].attach_scale(file["scan/time"])
        movie.dims[1].label, movie.dims[2].label = "y", "x"
        file["scan/cells"] = (CLEAN > 200).astype("u1")
        file["scan/affine"], file["who"] = np.eye(4), "me"
        file["hard"], file["soft"] = movie, h5py.SoftLink("/scan/movie")
        file["far"] = h5py.ExternalLink("other.h5", "/x")
        file.attrs["main"], file["pointers"] = movie.ref, np.array([movie.ref], h5py.ref_dtype)


def assert_the_rest_is_kept():
    with h5py.File("in.h5") as before, h5py.File("out.h5") as after:
        old, new = before["scan/movie"], after["scan/movie"]
        for fact in ("chunks", "compression", "compression_opts", "shuffle"):
            assert getattr(new, fact) == getattr(old, fact)
        assert (after.userblock_size, new.maxshape[0]) == (512, None)
        assert (new.attrs["note"], new.attrs["gain"].dtype) == (b"fixed", np.int8)
        assert [dim.label for dim in new.dims] == ["", "y", "x"]
        assert h5py.h5ds.is_attached(new.id, after["scan/time"].id, 0)
        for name in ("hard", "soft", after.attrs["main"], after["pointers"][0]):
            assert after[name] == new
        assert after.get("far", getlink=True).filename == "other.h5"
        for name in ("scan/cells", "scan/affine", "scan/time", "who"):
            assert np.array_equal(after[name][()], before[name][()])


@pytest.mark.parametrize("flags", [(), ("--dtype", "float32")])
@pytest.mark.usefixtures("either_way")
def test_the_picture_is_restored_and_all_else_is_copied(cli, flags):
    recording()
    before = Path("in.h5").read_bytes()
    words = ("-o", "out.h5", "--uncertainty", "std.h5", *flags, *QUICK)
    status, _, notes = cli("denoise", "in.h5", *words)
    assert (status, "Not restored: /scan/affine, /scan/cells" in notes) == (0, True)
    assert_the_rest_is_kept()
    with h5py.File("out.h5") as result, h5py.File("std.h5") as spread:
        assert result["scan/movie"].dtype == ("f4" if flags else ">u2")
        assert rms(result["scan/movie"][:].astype("f4"), TRUTH) < 7.5
        (deviation,) = (spread[name] for name in ("hard", "scan/movie") if name in spread)
        assert 2 < deviation[:].mean() < 10
        assert list(deviation.dims[0][0]) == [0, 40]
    assert Path("in.h5").read_bytes() == before


@pytest.mark.usefixtures("either_way")
def test_an_enlargement_corrects_the_voxel_size(cli):
    recording()
    notes = cli("upscale", "in.h5:/scan/movie", "-o", "out.h5", *QUICK)[2]
    assert "the alignment with /scan/cells" in notes
    assert_the_rest_is_kept()
    with h5py.File("out.h5") as file:
        assert file["scan/movie"].shape == (2, 64, 80)
        assert list(file["scan/movie"].attrs["element_size_um"]) == [1, 0.25, 0.25]


@pytest.mark.usefixtures("either_way")
def test_info_gives_axes_steps_and_roles(cli):
    recording()
    told = cli("info", "in.h5:/scan/movie")[1]
    for fact in ("time 2, height 32, width 40", "T 0.04 s", "X 0.5 µm", "a mask for /scan/movie"):
        assert fact in told


def test_regions_and_names_that_are_not_utf8_are_kept(cli):
    with h5py.File("in.h5", "w") as file:
        file["before"], file["x"], file[b"\xb5m"] = [1], MOVIE, np.eye(3)
        file.attrs["cell"] = file["x"].regionref[1, 2:5]
    assert cli("denoise", "in.h5", "-o", "out.h5", "--dtype", "float32", *SAME)[0] == 0
    with h5py.File("out.h5") as file:
        region = file.attrs["cell"]
        assert np.array_equal(file[region][region], MOVIE[1:, 2:5])
        assert np.array_equal(file[b"\xb5m"], np.eye(3))
    assert "a region of /x" in cli("upscale", "in.h5", "-o", "big.h5", *QUICK)[2]


def test_a_path_names_a_dataset_wherever_a_file_is_read(cli):
    holes = np.eye(32, 40, dtype=bool)
    with h5py.File("in.h5", "w") as file:
        file["a"], file["b"], file["holes"] = NOISY, NOISY, holes
    assert cli("denoise", "in.h5:/b", "-o", "done/", *QUICK)[0] == 0
    with h5py.File("done/in.h5") as file:
        assert np.array_equal(file["a"], NOISY)
        assert rms(file["b"][:], CLEAN) < 7.5
    assert (
        cli("inpaint", "in.h5:a", "--mask", "in.h5:/holes", "-o", "a.npy", "--no-texture")[0] == 0
    )
    assert np.array_equal(np.load("a.npy") != NOISY, holes)
    assert cli("fuse", "in.h5:/a", "in.h5:/b", "-o", "both.tif", "--no-align", *QUICK)[0] == 0
    assert "is an input" in cli("denoise", "in.h5:/a", "-o", "in.h5", "--overwrite")[2]
    assert "pictures are: /a, /b, /holes" in cli("info", "in.h5:/c")[2]


@pytest.mark.usefixtures("either_way")
def test_no_data_and_the_axes_of_data_exchange(cli):
    gap = np.add(*np.mgrid[:32, :40]) < 14
    with h5py.File("in.h5", "w") as file:
        file["exchange/data"] = np.where(gap, -1, MOVIE.astype("i2")).transpose(1, 0, 2)
        file["exchange/data"].attrs.update(axes="y:theta:x", _FillValue=np.int16([-1]))
        file["exchange/data_white"] = file["exchange/data_dark"] = MOVIE
    assert "Restored: /exchange/data\n" in cli("denoise", "in.h5", "-o", "out.h5", *QUICK)[2]
    with h5py.File("out.h5") as file:
        result = file["exchange/data"][:].transpose(1, 0, 2)
    assert np.array_equal(result[1] == -1, gap)
    assert rms(result[:, ~gap].astype("f4"), TRUTH[:, ~gap]) < 8


def test_nexus_errors_give_the_noise(cli):
    with h5py.File("in.nxs", "w") as file:
        file["entry/mask_scan"], file["entry/mask_scan_errors"] = NOISY, np.full(NOISY.shape, 10.0)
        file["entry"].attrs["signal"] = "mask_scan"
    notes = cli("denoise", "in.nxs", "-o", "out.nxs", "--quality", "fast")[2]
    assert "The noise of /entry/mask_scan is taken from /entry/mask_scan_errors" in notes


@pytest.mark.parametrize("kind", ["virtual", "external"])
def test_the_files_behind_a_dataset_are_never_written(cli, kind):
    with h5py.File("in.h5", "w") as file:
        if kind == "virtual":
            with h5py.File("part.h5", "w") as part:
                layout = h5py.VirtualLayout(NOISY.shape, "f4")
                layout[:] = h5py.VirtualSource(part.create_dataset("x", data=NOISY))
            file.create_virtual_dataset("x", layout)
        else:
            file.create_dataset("x", data=NOISY, external=[("part.h5", 0, NOISY.nbytes)])
    before = Path("part.h5").read_bytes()
    assert cli("denoise", "in.h5", "-o", "out.h5", *QUICK)[0] == 0
    assert "is an input" in cli("denoise", "in.h5", "-o", "part.h5", "--overwrite", *QUICK)[2]
    assert Path("part.h5").read_bytes() == before
    Path("part.h5").unlink()
    with h5py.File("out.h5") as file:
        assert rms(file["x"][:], CLEAN) < 7.5
    assert cli("denoise", "in.h5", "-o", "again.h5", *QUICK)[0] == 1


def test_other_formats_come_and_go_with_their_spacing(cli):
    steps = {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2.0}
    tifffile.imwrite("in.ome.tif", MOVIE, metadata={"axes": "ZYX", **steps})
    assert cli("denoise", "in.ome.tif", "-o", "out.h5", *SAME)[0] == 0
    with h5py.File("out.h5") as file:
        assert np.array_equal(file["data"], MOVIE)
        assert [dim[0][1] for dim in file["data"].dims] == [2, 0.5, 0.25]
    assert cli("denoise", "out.h5", "-o", "back.ome.tif", *SAME)[0] == 0
    with tifffile.TiffFile("back.ome.tif") as file:
        assert np.array_equal(file.asarray(), MOVIE)
        assert (
            steps.items() <= tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"].items()
        )


def test_bad_files_get_a_clear_error(cli):
    recording()
    Path("cut.h5").write_bytes(Path("in.h5").read_bytes()[:3000])
    with h5py.File("odd.h5", "w") as file:
        file.create_dataset("vast", (10**7, 10**7), "u1", chunks=(100, 100))
        odd = file.create_dataset("x", (8, 8), "u1", compression=32123, allow_unknown_filter=True)
        odd.id.write_direct_chunk((0, 0), b"packed")
    for name, message in {
        "cut.h5": "truncated",
        "in.h5:/who": "expected real numbers",
        "odd.h5:/x": "the filter 32123",
        "odd.h5:/vast": "above the limit of 10,000,000",
    }.items():
        assert message in cli("denoise", name, "-o", "out.h5")[2]
    assert "limit of 100:" in cli("denoise", "in.h5", "-o", "out.h5", "--max-pixels", 100)[2]
    assert sorted(path.name for path in Path().iterdir()) == ["cut.h5", "in.h5", "odd.h5"]
