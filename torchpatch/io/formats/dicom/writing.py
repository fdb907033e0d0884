"""A derived image for each file that was read, or a secondary capture of another picture."""

import math
from functools import cache, partial
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from torchpatch.io.content import Content, Plan, Writer
from torchpatch.io.conventions import in_true_units, with_stored_polarity
from torchpatch.io.formats.dicom import attributes, deriving, encoding
from torchpatch.io.picture import FileError, Picture, Pixels
from torchpatch.io.scans import MILLIMETRE

_LONGEST_SIDE, _MOST_BYTES = 65535, 2**32 - 2
_STORED = ("uint8", "uint16", "int16")
_UNKNOWN = (  # Attributes that must be there, and may be empty.
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "PatientOrientation"),
    *("StudyDate", "StudyTime", "StudyID", "AccessionNumber", "ReferringPhysicianName"),
    *("SeriesNumber", "InstanceNumber"),
)


def plan(content: Content, path: Path) -> Plan:
    """Plan one file, or a folder with the names of the slices that were read."""
    with attributes.library() as pydicom:
        if content.source != "DICOM":
            return _capture(content, path)
        folder = content.native.get("dicom_folder")
        if folder and path.suffix.lower() in (".dcm", ".dicom", ".ima") and path.name != folder:
            raise FileError(
                f"a folder of slices comes out as a folder: leave the suffix off {path.name}, "
                "or give it that of another format, such as .nii.gz"
            )
        if folder and path.is_file():
            raise FileError(f"a folder of slices comes out as a folder, and {path} is a file")
        files: dict[Path, Writer] = {}
        dropped = []
        for picture in content.series:
            series = _Series(picture, (path if folder else path.parent).resolve())
            for name, indices in series.files.items():
                files[path / name if folder else path] = partial(series.write, indices)
                source = series.frames[indices[0]].dataset
                dropped += deriving.dropped(pydicom, source, picture.zoom)
            series.rehearse(pydicom)
    return Plan(files, tuple(dropped))


@cache
def _new_series(source: str, measure: bool, folder: Path) -> str:
    """Return one UID for all of a series' files in a folder, also if they are restored singly."""
    with attributes.library() as pydicom:
        return str(pydicom.uid.generate_uid(None))


def _check_size(picture: Picture, frames: int) -> None:
    plane = picture.pixels.shape[-3:]
    size = frames * math.prod(plane) * min(picture.pixels.dtype.itemsize, 2)
    if max(plane) > _LONGEST_SIDE or size > _MOST_BYTES:
        raise FileError(
            f"DICOM cannot hold {frames} x {plane[0]} x {plane[1]} pixels: write a .tif"
        )


class _Series:
    """A picture that was read from DICOM, and the files that its frames go back into."""

    def __init__(self, picture: Picture, folder: Path) -> None:
        self.picture, self.frames = picture, picture.native["dicom"]
        self.files: dict[str, list[int]] = {}
        for index in sorted(range(len(self.frames)), key=lambda index: self.frames[index].place):
            self.files.setdefault(self.frames[index].file, []).append(index)
        first = self.frames[0].dataset
        self.uid = _new_series(str(first.get("SeriesInstanceUID")), picture.measure, folder)
        self.values = cache(self._values)
        self.rescale = cache(lambda: encoding.rescale_for(self.values(), from_zero=True))
        self.planes = cache(lambda: self._as_planes(self.values()))
        self.valid = cache(
            lambda: None if picture.valid is None else self._as_planes(picture.valid)
        )

        is_colour = picture.channels > 1 and not picture.native["dicom_joint"]
        if is_colour and picture.measure:
            raise FileError("DICOM cannot hold the uncertainty of colours: write it as a .tif")
        self.gains_colour = is_colour and first.PhotometricInterpretation.startswith("MONOCHROME")
        if self.gains_colour and (picture.calibrated or picture.pixels.dtype.kind != "u"):
            raise FileError("DICOM cannot hold signed or rescaled colours: write a .tif")
        _check_size(picture, max(map(len, self.files.values())))

    def _values(self) -> Pixels:
        if self.gains_colour:  # Colours have white as the high value.
            return self.picture.pixels
        return (in_true_units if self.picture.measure else with_stored_polarity)(
            self.picture
        ).pixels

    def _as_planes(self, array: Pixels) -> Pixels:
        if self.picture.native["dicom_joint"]:
            array = np.moveaxis(array, -1, 0)[..., None]
        return array.reshape(-1, *array.shape[-3:])

    def _attributes(self, pydicom: Any, indices: list[int]) -> Any:
        frames = [self.frames[index] for index in indices]
        dataset = deriving.derived(pydicom, frames, self.picture, self.uid)
        if self.gains_colour:
            dataset.SOPClassUID = _capture_class(pydicom, self.picture, len(frames))
        return dataset

    def rehearse(self, pydicom: Any) -> None:
        """Find out now if the attributes cannot be written."""
        name, indices = next(iter(self.files.items()))
        try:
            pydicom.dcmwrite(
                BytesIO(), self._attributes(pydicom, indices), enforce_file_format=True
            )
        except Exception as error:  # pydicom passes on whatever a bad value raises.
            why = str(error).splitlines()[0]
            raise FileError(f"the attributes of {name} cannot be written: {why}") from error

    def write(self, indices: list[int], target: Path) -> None:
        """Write the file of these frames."""
        picture, planes = self.picture, self.planes()[indices]
        with attributes.library() as pydicom:
            dataset = self._attributes(pydicom, indices)
            if picture.measure:
                encoding.put_rescaled(pydicom, dataset, planes, self.rescale())
            elif self.gains_colour:
                encoding.put(pydicom, dataset, planes, picture.bits)
            else:
                frames, valid = [self.frames[index] for index in indices], self.valid()
                valid = None if valid is None else valid[indices]
                are_true = picture.native["dicom_in_true_units"]
                encoding.put_as_before(pydicom, dataset, frames, planes, valid, are_true)
            _save(pydicom, dataset, target)


def _save(pydicom: Any, dataset: Any, target: Path) -> None:
    try:
        pydicom.dcmwrite(target, dataset, enforce_file_format=True)
    except OSError as error:  # pydicom raises it anew, with a traceback as its message.
        cause = error
        while not cause.strerror and isinstance(cause.__cause__, OSError):
            cause = cause.__cause__
        raise cause from None


def _capture_class(pydicom: Any, picture: Picture, frames: int) -> str:
    if frames == 1:
        return str(pydicom.uid.SecondaryCaptureImageStorage)
    grey = "GrayscaleByte" if picture.pixels.dtype == np.uint8 else "GrayscaleWord"
    kind = "TrueColor" if picture.channels > 1 else grey
    return str(getattr(pydicom.uid, f"MultiFrame{kind}SecondaryCaptureImageStorage"))


def _capture(content: Content, path: Path) -> Plan:
    picture, dtype = content.series[0], content.series[0].pixels.dtype
    is_colour = picture.channels == 3 and dtype.name in _STORED[:2]
    unheld = {
        f"{len(content.series)} series in one file": len(content.series) > 1,
        "alpha": picture.extra_samples,
        f"{picture.channels} channels of {dtype}": picture.channels > 1 and not is_colour,
        f"the axes {picture.frame_axes}YX": sum(n > 1 for n in picture.pixels.shape[:-3]) > 1,
    }
    if what := next((what for what, found in unheld.items() if found), None):
        raise FileError(f"DICOM cannot hold {what}: give {path.name} the suffix .tif")
    frames = math.prod(picture.pixels.shape[:-3])
    _check_size(picture, frames)

    def write(target: Path) -> None:
        planes = picture.pixels.reshape(-1, *picture.pixels.shape[-3:])
        with attributes.library() as pydicom:
            dataset = _new_attributes(pydicom, picture, frames)
            if dtype.name in _STORED:
                encoding.put(pydicom, dataset, planes, picture.bits)
            else:
                encoding.put_rescaled(pydicom, dataset, planes, encoding.rescale_for(planes))
            _save(pydicom, dataset, target)

    dropped = [f"the precision of {dtype}, which becomes 16 bits"] * (dtype.name not in _STORED)
    stated = {axis for axis in picture.frame_axes if picture.length(axis) > 1} - set("QI")
    dropped += ["axis names"] * bool(stated - (set(picture.spacing) & set("ZT")))
    dropped += ["spacing"] * (len(set(picture.spacing) & set("YX")) == 1)
    return Plan({path: write}, tuple(dropped))


def _new_attributes(pydicom: Any, picture: Picture, frames: int) -> Any:
    dataset, spacing = pydicom.Dataset(), picture.spacing
    dataset.update(dict.fromkeys(_UNKNOWN))
    dataset.SOPClassUID = _capture_class(pydicom, picture, frames)
    dataset.StudyInstanceUID = pydicom.uid.generate_uid(None)
    dataset.Modality, dataset.ConversionType = "OT", "WSD"
    dataset.ImageType = ["DERIVED", "SECONDARY"]
    if picture.icc_profile:
        dataset.ICCProfile = picture.icc_profile
    if "X" in spacing and "Y" in spacing:
        steps = deriving.decimals(spacing[axis] / MILLIMETRE for axis in "YX")
        dataset.PixelSpacing = dataset.NominalScannedPixelSpacing = steps
    if "Z" in spacing and picture.length("Z") == frames:  # Readers take other frames for slices.
        dataset.SpacingBetweenSlices = deriving.decimals([spacing["Z"] / MILLIMETRE])[0]
    if frames > 1:
        dataset.NumberOfFrames, pointer = frames, "PageNumberVector"
        if picture.length("T") > 1 and "T" in spacing:
            dataset.FrameTime, pointer = deriving.decimals([spacing["T"] * 1000])[0], "FrameTime"
        else:
            dataset.PageNumberVector = list(range(1, frames + 1))
        dataset.FrameIncrementPointer = pydicom.tag.Tag(pointer)
    deriving.identify(pydicom, dataset, picture, pydicom.uid.generate_uid(None), implicit=False)
    return dataset
