"""NIfTI through the command, checked with ITK."""

import gzip
from pathlib import Path

import numpy as np
import pytest
import tifffile

from tests.io.second_readers import EXACT, assert_same_in_itk, corners, itk, values
from torchpatch import io

nibabel = pytest.importorskip("nibabel")

AFFINE = np.array([[0, -1.2, 1.6, 10], [-1, 0, 0, -20], [0, 1.6, 1.2, 5], [0, 0, 0, 1]])
VOXELS = np.random.default_rng(0).integers(0, 1000, (12, 10, 8)).astype(np.int16)


def save(name, voxels=VOXELS, kind="Nifti1Image", order="<", time=None, **fields):
    image_class = getattr(nibabel, kind)
    image = image_class(voxels, AFFINE, image_class.header_class(endianness=order))
    image.set_data_dtype(voxels.dtype)
    image.set_qform(AFFINE, "scanner")
    image.header.set_xyzt_units("mm", time)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"a note"))
    for field, value in fields.items():
        image.header[field] = value
    image.to_filename(name)


@pytest.mark.parametrize(
    ("kind", "order", "shape"),
    [
        ("Nifti1Image", "<", (12, 80)),
        ("Nifti1Image", ">", (12, 10, 8, 1)),
        ("Nifti2Image", "<", (6, 5, 4, 8)),
        ("Nifti2Image", ">", (4, 5, 4, 2, 6)),
    ],
)
def test_an_untouched_file_keeps_every_byte(cli, kind, order, shape):
    save("in.nii", VOXELS.reshape(shape), kind, order, scl_slope=0.5, scl_inter=-3, descrip="x")
    status, _, notes = cli("denoise", "in.nii", "-o", "out.nii.gz", *EXACT)
    assert (status, "not keep" in notes) == (0, False)
    assert gzip.decompress(Path("out.nii.gz").read_bytes()) == Path("in.nii").read_bytes()


def test_the_fourth_axis_is_time_unless_there_are_gradients(cli):
    save("a.nii", VOXELS.reshape(6, 5, 4, 8), time="sec")
    assert "time 8, depth 4, height 5" in cli("denoise", "a.nii", "-o", "b.nii", *EXACT)[2]
    Path("a.bval").write_text("0 1000")
    notes = cli("denoise", "a.nii", "-o", "c.nii", *EXACT)[2]
    assert "samples 8: taken as one volume" in notes
    assert_same_in_itk("a.nii", "c.nii")


def test_an_enlargement_keeps_the_corners_in_both_affines(cli):
    save("in.nii", VOXELS[..., :2])
    assert cli("upscale", "in.nii", "-o", "out.nii", "--sigma", 5, "--quality", "fast")[0] == 0
    assert itk("out.nii").GetSize() == (24, 20, 2)
    np.testing.assert_allclose(corners("out.nii"), corners("in.nii"), atol=1e-4)
    header = nibabel.load("out.nii").header
    np.testing.assert_allclose(header.get_qform(), header.get_sform(), atol=1e-4)


def test_the_uncertainty_has_the_geometry_and_true_units(cli):
    save("in.nii", scl_slope=0.01, scl_inter=500)
    words = ("--sigma", 3, "--quality", "fast", "--ndim", 2, "--uncertainty", "std.nii")
    assert cli("denoise", "in.nii", "-o", "out.nii", *words)[0] == 0
    assert 0.1 < values("std.nii").mean() < 3
    np.testing.assert_allclose(corners("std.nii"), corners("in.nii"))


def test_other_formats_come_and_go(cli):
    stack = VOXELS.astype(np.uint16).reshape(2, 4, 10, 12)
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "TZYX"})
    assert cli("denoise", "in.tif", "-o", "a.nii", *EXACT)[0] == 0
    assert np.array_equal(values("a.nii"), stack)
    save("in.nii", scl_slope=2, scl_inter=1)
    notes = cli("denoise", "in.nii", "-o", "out.npy", *EXACT)[2]
    assert "the affines; NIfTI extensions" in notes
    assert np.array_equal(np.load("out.npy"), VOXELS.T * 2 + 1)


def test_colour_is_written_as_colour(cli):
    colours = VOXELS.astype(np.uint8).reshape(16, 20, 3)
    np.save("in.npy", colours)
    assert cli("denoise", "in.npy", "-o", "a.nii", *EXACT)[0] == 0
    assert cli("denoise", "a.nii", "-o", "b.nii", *EXACT)[0] == 0
    assert np.array_equal(values("b.nii"), colours)


def test_a_pair_becomes_one_file(cli):
    save("in.hdr", kind="Nifti1Pair")
    assert cli("denoise", "in.hdr", "-o", "out.nii", *EXACT)[0] == 0
    assert_same_in_itk("in.hdr", "out.nii")


def test_bad_files_are_refused(cli):
    save("in.nii.gz")
    with pytest.raises(io.FileError, match="8 x 10 x 12 pixels, above the limit"):
        io.read_all(Path("in.nii.gz"), 900)
    Path("cut.nii").write_bytes(gzip.decompress(Path("in.nii.gz").read_bytes())[:-9])
    assert "truncated" in cli("info", "cut.nii")[2]
    save("complex.nii", VOXELS.astype(np.complex64))
    assert "complex64" in cli("info", "complex.nii")[2]


@pytest.mark.parametrize("name", ["S0_10slices.nii.gz", "small_64D.nii"])
def test_real_scans_pass(cli, shared, name):
    assert cli("denoise", shared / "mri" / name, "-o", name, *EXACT)[0] == 0
    before, after = nibabel.load(shared / "mri" / name), nibabel.load(name)  # ITK refuses shear.
    assert after.header.binaryblock == before.header.binaryblock
    assert np.array_equal(after.get_fdata(), before.get_fdata())


@pytest.mark.parametrize("version", [1, 2])
def test_a_quaternion_that_rounding_made_too_long(cli, version):
    header = getattr(nibabel, f"Nifti{version}Header")()
    header.set_data_shape((16, 12, 4))
    header.set_data_dtype(np.uint8)
    header["quatern_b"] = header["quatern_c"] = 0.70711
    header["qform_code"], header["qoffset_x"], header["vox_offset"] = 1, 5, header.sizeof_hdr + 4
    Path("in.nii").write_bytes(header.binaryblock + bytes(4) + bytes(range(256)) * 3)
    words = ("--sigma", 5, "--quality", "fast")
    assert cli("upscale", "in.nii", "-o", "out.nii", *words)[0] == 0
    found = type(header)(Path("out.nii").read_bytes()[: header.sizeof_hdr])
    assert [found[f"qoffset_{axis}"] for axis in "xyz"] == pytest.approx([4.75, -0.25, 0], abs=1e-5)
