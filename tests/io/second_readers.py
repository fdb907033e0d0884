"""ITK as an independent reader of NIfTI, MRC and DICOM."""

from pathlib import Path

import numpy as np
import pytest

EXACT = ("--sigma", 0)


def itk(path, series=""):
    sitk = pytest.importorskip("SimpleITK")
    if Path(path).is_dir():
        files = sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(path), series)
        return sitk.ReadImage(files, sitk.sitkFloat64)
    is_mrc = Path(path).suffix in (".map", ".mrcs", ".st")
    return sitk.ReadImage(str(path), imageIO="MRCImageIO" * is_mrc)


def values(path, series=""):
    return pytest.importorskip("SimpleITK").GetArrayFromImage(itk(path, series))


def corners(path):
    """Return where the outer corners of the first and the last voxel lie."""
    image = itk(path)
    ends = ([-0.5] * image.GetDimension(), [length - 0.5 for length in image.GetSize()])
    return [image.TransformContinuousIndexToPhysicalPoint(end) for end in ends]


def assert_same_in_itk(one, other):
    np.testing.assert_array_equal(values(other), values(one))
    for fact in ("GetOrigin", "GetSpacing", "GetDirection"):
        assert getattr(itk(other), fact)() == getattr(itk(one), fact)()
