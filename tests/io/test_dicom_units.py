"""DICOM's times, slice positions and value transformations, checked with pydicom and nibabel."""

import errno
import io
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.io.second_readers import EXACT
from tests.io.test_dicom import FAST, VOXELS, item, pydicom, save

nibabel = pytest.importorskip("nibabel")

STORED = VOXELS.astype(np.uint16)


def true_values(name):
    dataset = pydicom.dcmread(name)
    return pydicom.pixels.apply_modality_lut(dataset.pixel_array, dataset)


@pytest.mark.parametrize(
    ("common", "keyword", "each", "seconds", "note"),
    [
        ({"RepetitionTime": 2500, "ScanningSequence": "EP"}, "InstanceNumber", "1234", 2.5, ""),
        ({"RepetitionTime": 2500}, "InstanceNumber", "1234", 2.5, "assumed to be RepetitionTime"),
        ({"RepetitionTime": 3}, "InstanceNumber", "1234", 0, ""),
        ({"RepetitionTime": 3}, "TriggerTime", (0, 40, 80, 120), 0.04, ""),
        (
            {"RepetitionTime": 2500},
            "AcquisitionTime",
            ("120000", "120002", "120005", "120007"),
            2.5,
            "",
        ),
        (
            {"RepetitionTime": 500},
            "AcquisitionTime",
            ("235930", "235950", "000010", "000030"),
            20,
            "",
        ),
        ({}, "FrameReferenceTime", (5e3, 15e3, 50e3, 200e3), 0, "the uneven times"),
    ],
)
def test_the_time_step(cli, common, keyword, each, seconds, note):
    for time, value in enumerate(each):
        for depth in range(2):
            more = common | {"InstanceNumber": time, keyword: value}
            save(f"in/{time}{depth}", VOXELS[time], depth, **more)
    notes = cli("denoise", "in", "-o", "out.nii", *EXACT)[2]
    assert nibabel.load("out.nii").header.get_zooms()[3] == pytest.approx(seconds)
    assert note in notes
    assert ("assumed" in notes) == ("assumed" in note)


def test_a_missing_slice_leaves_the_step_of_the_others(cli):
    for index, depth in enumerate((0, 2, 6, 8)):
        save(f"in/{index}", VOXELS[index], depth)
    assert "assumed to be 5 mm apart" in cli("denoise", "in", "-o", "out.nii", *EXACT)[2]
    assert nibabel.load("out.nii").header.get_zooms() == pytest.approx((0.8, 0.5, 5))
    assert "assumed" not in cli("denoise", "in", "-o", "out", *EXACT)[2]


@pytest.mark.parametrize("slopes", [(1, 1), (2, 2), (0.5, 3.7)])
def test_white_as_zero_keeps_its_true_values(cli, slopes):
    for depth, slope in enumerate(slopes):
        rescale = {"RescaleSlope": slope, "RescaleIntercept": -100 * (slope != 1)}
        save(f"in/{depth}", STORED[depth], depth, "MONOCHROME1", 12, **rescale)
    assert "the polarity" in cli("denoise", "in", "-o", "out.npy", *EXACT)[2]
    assert cli("denoise", "in", "-o", "out", *EXACT)[0] == 0
    for depth, found in enumerate(np.load("out.npy")):
        np.testing.assert_allclose(found, true_values(f"in/{depth}"), atol=1e-3)
        assert np.array_equal(true_values(f"out/{depth}"), true_values(f"in/{depth}"))
    assert "inverted to look the same" in cli("denoise", "in/0", "-o", "out.png", *EXACT)[2]
    np.testing.assert_allclose(
        np.array(Image.open("out.png")) / 65535, 1 - STORED[0] / 4095, atol=1e-5
    )


@pytest.mark.parametrize(("kind", "as_words"), [("MONOCHROME2", True), ("MONOCHROME1", False)])
def test_a_modality_lut_gives_the_true_values(cli, kind, as_words):
    table, entry = (np.arange(100) + 50) ** 2, item()
    entry.add_new("LUTDescriptor", "US", [100, 960, 16])
    data = ("OW", table.astype("<u2").tobytes()) if as_words else ("US", table.tolist())
    entry.add_new("LUTData", *data)
    save("in.dcm", STORED[0], 0, kind, 12, ModalityLUTSequence=[entry])
    for name in ("out.npy", "out.dcm"):
        assert cli("denoise", "in.dcm", "-o", name, *EXACT)[0] == 0
    assert np.array_equal(np.load("out.npy"), true_values("in.dcm"))
    assert np.array_equal(true_values("out.dcm"), true_values("in.dcm"))

    save("plain.dcm", STORED[0], 0, kind, 12)
    for name in ("in", "plain"):
        cli("denoise", f"{name}.dcm", "-o", f"{name}2.dcm", *FAST, "--uncertainty", f"{name}3.dcm")
    slopes, inside = 2.0 * (STORED[0] - 910), (STORED[0] > 960) & (STORED[0] < 1059)
    expected = true_values("plain3.dcm") * slopes
    np.testing.assert_allclose(true_values("in3.dcm")[inside], expected[inside], rtol=1e-3)


def test_the_uncertainty_of_a_dose_is_in_gray(cli):
    dose = {"SOPClassUID": pydicom.uid.RTDoseStorage, "DoseGridScaling": 0.002}
    save("in.dcm", STORED, Modality="RTDOSE", GridFrameOffsetVector=[0, 2, 4, 6], **dose)
    for name in ("std.dcm", "std.npy"):
        words = ("--sigma", 0.04, *FAST[2:], "--uncertainty", name)
        assert cli("denoise", "in.dcm", "-o", f"out-{name}", *words)[0] == 0
    found = pydicom.dcmread("std.dcm")
    assert "RescaleSlope" not in found
    np.testing.assert_allclose(found.pixel_array * found.DoseGridScaling, np.load("std.npy"), 1e-3)
    assert 0.001 < np.load("std.npy").mean() < 0.04


def test_a_full_disk_is_one_plain_line(cli, monkeypatch):
    class Full(io.FileIO):
        def write(self, data):
            if self.tell() + len(data) > 700:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data)

    save("in.dcm")
    monkeypatch.setattr(pydicom.filebase, "open", Full, raising=False)
    status, _, notes = cli("denoise", "in.dcm", "-o", "out.dcm", *EXACT)
    assert status == 1
    assert notes.endswith("out.dcm: No space left on device\n")
    assert "Traceback" not in notes
    assert [path.name for path in Path().iterdir()] == ["in.dcm"]
