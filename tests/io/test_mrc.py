"""MRC through the command, checked with mrcfile's own reader and with ITK."""

import gzip
import struct
from pathlib import Path

import numpy as np
import pytest

from tests.io.second_readers import EXACT, assert_same_in_itk, corners, itk, values
from torchpatch import io

mrcfile = pytest.importorskip("mrcfile")

VOXELS = np.random.default_rng(0).integers(0, 100, (8, 10, 12))


def save(name, dtype="f4", voxels=VOXELS, **fields):
    with mrcfile.new(name, voxels.astype(dtype)) as file:
        file.voxel_size = (1.5, 2, 3)
        file.set_extended_header(np.frombuffer(b"tilt angles " * 4, "V1"))
        file.header.exttyp, file.header.origin = b"SERI", (10, 20, 30)
        for field, value in fields.items():
            file.header[field] = value


@pytest.mark.parametrize("dtype", ["i1", ">i2", "u2", "f2", "f4"])
def test_only_the_statistics_change(cli, dtype):
    save("in.mrc", dtype, dmax=5, mapc=2, mapr=1, nxstart=-4)
    assert cli("denoise", "in.mrc", "-o", "out.mrc.gz", *EXACT)[0] == 0
    before, after = Path("in.mrc").read_bytes(), gzip.decompress(Path("out.mrc.gz").read_bytes())
    for kept in (slice(76), slice(88, 216), slice(220, None)):
        assert after[kept] == before[kept]
    with mrcfile.open("out.mrc.gz") as file:
        stated = [file.header[name] for name in ("dmax", "dmean", "rms")]
    assert stated == pytest.approx([VOXELS.max(), VOXELS.mean(), VOXELS.std()])
    assert io.read(Path("in.mrc")).spacing == pytest.approx({"Z": 3e-4, "Y": 1.5e-4, "X": 2e-4})


@pytest.mark.parametrize(
    ("name", "group", "taken"),
    [
        ("a.mrc", 1, "one volume"),
        ("a.rec", 0, "one volume"),
        ("a.mrc", 0, "8 pictures"),
        ("a.mrcs", 1, "8 pictures"),
        ("a.st", 1, "8 pictures"),
        ("a.mrc", 401, "2 volumes"),
    ],
)
def test_stacks_are_told_from_volumes(cli, name, group, taken):
    save(name, ispg=group, mz=4 if group == 401 else 8)
    assert f"taken as {taken}" in cli("denoise", name, "-o", f"out/{name}", *EXACT)[2]
    assert_same_in_itk(name, f"out/{name}")


def test_imods_bytes_are_unsigned(cli):
    save("in.mrc", "i1", VOXELS + 120)
    stored = bytearray(Path("in.mrc").read_bytes())
    struct.pack_into("<2i", stored, 152, 1146047817, 0)
    Path("in.mrc").write_bytes(stored)
    assert cli("denoise", "in.mrc", "-o", "out.npy", *EXACT)[0] == 0
    assert np.array_equal(np.load("out.npy"), VOXELS + 120)


def test_an_enlargement_keeps_the_corners(cli):
    save("in.mrc", voxels=VOXELS[:2])
    assert cli("upscale", "in.mrc", "-o", "out.mrc", "--sigma", 5, "--quality", "fast")[0] == 0
    assert values("out.mrc").shape == (2, 20, 24)
    np.testing.assert_allclose(corners("out.mrc"), corners("in.mrc"), atol=1e-4)


@pytest.mark.parametrize("dtype", ["uint8", "float64"])
def test_another_format_gives_a_valid_file(cli, dtype):
    np.save("in.npy", VOXELS.astype(dtype))
    notes = cli("denoise", "in.npy", "-o", "out.mrc", *EXACT)[2]
    assert ("precision of float64" in notes) == (dtype == "float64")
    assert mrcfile.validate("out.mrc")
    assert np.array_equal(values("out.mrc"), VOXELS)


def test_bad_files_are_refused(cli):
    save("in.mrc", nz=2**30)
    assert "above the limit" in cli("info", "in.mrc")[2]
    save("cut.mrc", nz=9)
    assert "truncated" in cli("info", "cut.mrc")[2]


def test_a_real_map_passes(cli, shared):
    source = shared / "files/science/EMD-3197.map"
    assert cli("denoise", source, "-o", "out.map", *EXACT)[0] == 0
    assert_same_in_itk(source, "out.map")


def test_rows_that_are_stored_in_reverse(cli):
    stored = np.arange(5 * 6 * 7, dtype=np.int16).reshape(5, 6, 7)
    with mrcfile.new("in.mrc", stored) as file:
        file.header.mapr, file.voxel_size = -2, (2, 3, 4)
    for name in ("out.mrc", "out.nii"):
        assert cli("denoise", "in.mrc", "-o", name, *EXACT)[0] == 0
    with mrcfile.open("out.mrc") as file:
        assert (file.header.mapr, file.data.tolist()) == (-2, stored.tolist())
    assert np.array_equal(values("out.nii"), stored[:, ::-1])
    assert itk("out.nii").GetSpacing() == pytest.approx((2e-7, 3e-7, 4e-7))
