"""DICOM through the command, checked with ITK."""

import locale
from pathlib import Path

import numpy as np
import pytest

from tests.io.second_readers import EXACT, assert_same_in_itk, corners, itk, values
from torchpatch import io

pydicom = pytest.importorskip("pydicom")

VOXELS = np.random.default_rng(0).normal(1000, 20, (4, 12, 16)).astype(np.int16)
FAST = ("--sigma", 20, "--quality", "fast", "--ndim", 2)
ORIENTATION, NORMAL = [0, 0.6, 0.8, 1, 0, 0], np.array([0, 0.8, -0.6])


def item(**attributes):
    dataset = pydicom.Dataset()
    dataset.update(attributes)
    return dataset


def position(depth):
    return [f"{value:.3f}" for value in NORMAL * 2.5 * depth + 7]


def save(name, pixels=VOXELS[0], depth=0, kind="MONOCHROME2", bits=None, **attributes):
    dataset = item(SOPClassUID=pydicom.uid.CTImageStorage, Modality="CT", PatientName="Müller^José")
    dataset.update({"StudyInstanceUID": "1.2", "SeriesInstanceUID": "1.2.3", "SeriesNumber": 1})
    dataset.SpecificCharacterSet, dataset.ImageType = "ISO_IR 192", ["ORIGINAL", "PRIMARY", "AXIAL"]
    if depth is not None:
        dataset.ImagePositionPatient, dataset.ImageOrientationPatient = position(depth), ORIENTATION
        dataset.PixelSpacing = [0.5, 0.8]
    dataset.set_pixel_data(pixels, kind, bits or 8 * pixels.itemsize)
    dataset.private_block(0x0009, "vendor", create=True).add_new(1, "LO", "a note")
    dataset.update(attributes)
    Path(name).parent.mkdir(exist_ok=True)
    dataset.save_as(name, enforce_file_format=True)


def save_folder(slopes=(1, 1, 1, 1)):
    """Neither the names nor the numbers are in the order of the positions."""
    for depth, name in enumerate("cadb"):
        rescale = {"RescaleSlope": slopes[depth], "RescaleIntercept": -1024}
        save(f"in/{name}", VOXELS[depth], depth, InstanceNumber=ord(name), **rescale)


def test_the_result_is_a_derived_image(cli):
    save("scan", LargestImagePixelValue=5, IconImageSequence=[item(Rows=1)])
    assert "will not keep: the icon" in cli("denoise", "scan", "-o", "out", *FAST)[2]
    before, after = pydicom.dcmread("scan"), pydicom.dcmread("out")
    assert after.ImageType == ["DERIVED", "SECONDARY", "AXIAL"]
    assert after.file_meta.MediaStorageSOPInstanceUID == after.SOPInstanceUID
    assert after.SOPInstanceUID != before.SOPInstanceUID
    assert after.SeriesInstanceUID != before.SeriesInstanceUID
    assert after.SourceImageSequence[0].ReferencedSOPInstanceUID == before.SOPInstanceUID
    assert (after.StudyInstanceUID, after.PatientName) == ("1.2", "Müller^José")
    assert after[0x0009, 0x1001].value == "a note"
    assert after.LargestImagePixelValue == values("out").max()
    assert values("out").std() < 10


@pytest.mark.parametrize("slopes", [(1, 1, 1, 1), (0.5, 0.25, 2, 3.7)])
def test_a_folder_is_one_volume_in_the_order_of_its_positions(cli, slopes):
    save_folder(slopes)
    Path("in/notes.txt").write_text("stray")
    notes = cli("denoise", "in", "-o", "out", *EXACT)[2]
    assert "taken as one volume" in notes
    assert "notes.txt" in notes
    assert sorted(path.name for path in Path("out").iterdir()) == list("abcd")
    assert_same_in_itk("in", "out")
    assert cli("denoise", "in", "-o", "out.nii", *EXACT)[0] == 0
    expected = VOXELS * np.reshape(slopes, (4, 1, 1)) - 1024
    np.testing.assert_allclose(values("out.nii"), expected, rtol=1e-6)
    np.testing.assert_allclose(corners("out.nii"), corners("in"), atol=1e-4)


def test_a_slice_that_grows_past_its_range_is_not_clipped(cli):
    save_folder((0.5, 0.25, 2, 4))
    content = io.read_all(Path("in"))
    bright = content.series[0].with_batch(np.full((4, 1, 12, 16), 30000, np.float32))
    for path, write in io.plan(content.with_active([bright]), Path("out")).files.items():
        write(Path(path.name))
        np.testing.assert_allclose(values(path.name), 30000, atol=1)


def test_series_and_times_stay_apart(cli):
    save_folder()
    for index in range(4):
        more = {"SeriesInstanceUID": "1.2.4", "SeriesNumber": 2, "InstanceNumber": 9 - index}
        save(f"in/t{index}", VOXELS[index], index // 2, **more)
    first, second = io.read_all(Path("in")).series
    assert (first.frame_axes, second.frame_axes) == ("Z", "TZ")
    assert np.array_equal(second.pixels[..., 0], VOXELS[[[1, 3], [0, 2]]])
    assert cli("denoise", "in", "-o", "out", *EXACT)[0] == 0
    assert len({pydicom.dcmread(path).SeriesInstanceUID for path in Path("out").iterdir()}) == 2
    for path in Path("in").iterdir():
        assert_same_in_itk(path, Path("out", path.name))


def test_diffusion_directions_are_restored_together(cli):
    for index in range(16):
        more = {"InstanceNumber": index, "DiffusionBValue": 1000.0 * (index > 1)}
        save(f"in/{index}", VOXELS[0] + index, index % 2, **more)
    assert "samples 8: taken as one volume" in cli("denoise", "in", "-o", "out", *EXACT)[2]
    assert np.array_equal(values("out/11")[0], VOXELS[0] + 11)


def test_slices_that_are_named_singly_share_their_new_series(cli):
    save_folder()
    assert cli("denoise", *Path("in").iterdir(), "-o", "out", *EXACT)[0] == 0
    assert_same_in_itk("in", "out")


def test_a_folder_with_faults_says_which(cli):
    save_folder()
    assert "is an input" in cli("denoise", "in", "-o", "in", "--overwrite")[2]
    assert "comes out as a folder" in cli("denoise", "in", "-o", "out.dcm")[2]
    with pytest.raises(io.FileError, match="above the limit"):
        io.read_all(Path("in"), 500)
    Path("in/a").unlink()
    assert "2.5 to 5 mm apart" in cli("denoise", "in", "-o", "gap", *EXACT)[2]
    whole = Path("in/b").read_bytes()
    for end in (140, 300, 600, -10):
        Path("in/b").write_bytes(whole[:end])
        with pytest.raises(io.FileError, match=r"^b: .*truncated"):
            io.read_all(Path("in"))


def test_an_enlargement_and_its_uncertainty_keep_the_corners(cli):
    save_folder()
    words = ("--sigma", 20, "--quality", "fast", "--uncertainty", "std")
    assert cli("upscale", "in", "-o", "out", *words)[0] == 0
    for name in ("out", "std"):
        assert itk(name).GetSize() == (32, 24, 4)
        np.testing.assert_allclose(corners(name), corners("in"), atol=1e-4)
    assert 0 < values("std").mean() < 40


@pytest.mark.parametrize("order", [[2, 0, 3, 1], [0, 1, 2, 3]])
def test_an_enhanced_file_is_sorted_and_goes_back_in_its_order(cli, order):
    shared = item(
        PlaneOrientationSequence=[item(ImageOrientationPatient=ORIENTATION)],
        PixelMeasuresSequence=[item(PixelSpacing=[0.5, 0.8], SpacingBetweenSlices=2.5)],
        PixelValueTransformationSequence=[item(RescaleSlope=2, RescaleIntercept=-5)],
    )
    each = [item(PlanePositionSequence=[item(ImagePositionPatient=position(n))]) for n in order]
    groups = {"SharedFunctionalGroupsSequence": [shared], "PerFrameFunctionalGroupsSequence": each}
    save("in.dcm", VOXELS[order], None, SOPClassUID=pydicom.uid.EnhancedCTImageStorage, **groups)
    picture = io.read(Path("in.dcm"))
    assert np.array_equal(picture.pixels[..., 0], VOXELS)
    assert picture.spacing == pytest.approx({"Z": 2500, "Y": 500, "X": 800})
    assert cli("denoise", "in.dcm", "-o", "out.dcm", *EXACT)[0] == 0
    assert_same_in_itk("in.dcm", "out.dcm")
    if order != sorted(order):  # ITK finds no spacing in shuffled frames.
        return
    assert cli("upscale", "in.dcm", "-o", "big.dcm", *FAST[:4], "--uncertainty", "std.dcm")[0] == 0
    assert itk("big.dcm").GetSpacing()[:2] == (0.4, 0.25)
    np.testing.assert_allclose(corners("big.dcm"), corners("in.dcm"), atol=1e-4)
    assert 0 < values("std.dcm").mean() < 40


def test_padding_stays_and_does_not_harm_its_neighbours(cli):
    padded = np.where(np.add(*np.mgrid[:12, :16]) < 6, -2000, VOXELS[0]).astype(np.int16)
    save("in.dcm", padded, PixelPaddingValue=-2000)
    assert cli("denoise", "in.dcm", "-o", "out.dcm", *FAST)[0] == 0
    result = values("out.dcm")[0]
    assert np.array_equal(result == -2000, padded == -2000)
    assert np.abs(result[padded > 0] - 1000).max() < 40


def test_white_as_zero_looks_the_same(cli):
    save("in.dcm", VOXELS[0].astype(np.uint16), kind="MONOCHROME1", bits=12)
    assert cli("denoise", "in.dcm", "-o", "out.dcm", *EXACT)[0] == 0
    assert_same_in_itk("in.dcm", "out.dcm")
    assert pydicom.dcmread("out.dcm").PhotometricInterpretation == "MONOCHROME1"
    assert np.array_equal(io.read(Path("in.dcm")).pixels[..., 0], 4095 - VOXELS[0])


@pytest.mark.parametrize("method", ["RLE", "JPEG", "JPEGLS", "JPEG2000"])
@pytest.mark.parametrize("colour", [False, True])
def test_compressed_files_are_read(cli, method, colour):
    pixels = np.tile(VOXELS[0] - 1000, (3, 2))
    if colour:
        pixels = np.stack([pixels + 80, pixels + 170, 100 - pixels], -1).astype(np.uint8)
    save("plain.dcm", pixels, kind="RGB" if colour else "MONOCHROME2")
    if method in ("RLE", "JPEGLS"):  # ITK cannot write these.
        dataset = pydicom.dcmread("plain.dcm")
        if method == "RLE":
            dataset.compress(pydicom.uid.RLELossless)
        else:
            unsigned = pixels.view(f"u{pixels.itemsize}")
            stream = pytest.importorskip("imagecodecs").jpegls_encode(unsigned)
            dataset.PixelData = pydicom.encaps.encapsulate([bytes(stream)])
            dataset.file_meta.TransferSyntaxUID = pydicom.uid.JPEGLSLossless
        dataset.save_as("in.dcm")
    else:
        sitk = pytest.importorskip("SimpleITK")
        before = locale.setlocale(locale.LC_ALL)
        sitk.WriteImage(itk("plain.dcm"), "in.dcm", True, compressor=method)
        locale.setlocale(locale.LC_ALL, before)  # ITK leaves "C", where later tests misread text.
    assert "not keep: the compression" in cli("denoise", "in.dcm", "-o", "out.dcm", *EXACT)[2]
    assert np.array_equal(values("out.dcm")[0], pixels)


@pytest.mark.parametrize("pixels", [VOXELS, VOXELS[0] / 7, VOXELS.astype(np.uint8).T[..., :3]])
def test_another_format_becomes_a_secondary_capture(cli, pixels):
    np.save("in.npy", pixels)
    notes = cli("denoise", "in.npy", "-o", "out.dcm", *EXACT)[2]
    assert ("becomes 16 bits" in notes) == (pixels.dtype.kind == "f")
    np.testing.assert_allclose(values("out.dcm").squeeze(), pixels, atol=1e-3)


def test_a_real_scan_passes(cli, shared):
    source = shared / "files/science/MR2_UNCR.dcm"
    assert cli("denoise", source, "-o", "out.dcm", *EXACT)[0] == 0
    assert_same_in_itk(source, "out.dcm")
