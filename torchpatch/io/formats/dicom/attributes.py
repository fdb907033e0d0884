"""The attributes of one frame, wherever a file keeps them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from torchpatch.io.picture import FileError, Pixels, optional

PIXEL_DATA = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
SPACINGS = ("PixelSpacing", "ImagerPixelSpacing", "NominalScannedPixelSpacing")

# Where an enhanced file, of many frames, keeps each attribute.
_GROUPS = {
    "ImagePositionPatient": "PlanePositionSequence",
    "ImageOrientationPatient": "PlaneOrientationSequence",
    **dict.fromkeys(("TemporalPositionIndex", "FrameAcquisitionDateTime"), "FrameContentSequence"),
    "TemporalPositionTimeOffset": "TemporalPositionSequence",
    "NominalCardiacTriggerDelayTime": "CardiacSynchronizationSequence",
    "RepetitionTime": "MRTimingAndRelatedParametersSequence",
    "ModalityLUTSequence": "PixelValueTransformationSequence",
    "SpacingBetweenSlices": "PixelMeasuresSequence",
    "DiffusionBValue": "MRDiffusionSequence",
    "EffectiveEchoTime": "MREchoSequence",
    **dict.fromkeys(("RescaleSlope", "RescaleIntercept"), "PixelValueTransformationSequence"),
    **dict.fromkeys(("PixelSpacing", "SliceThickness"), "PixelMeasuresSequence"),
}


@contextmanager
def library() -> Iterator[Any]:
    """Yield pydicom, without its complaints about values that are only passed on."""
    pydicom = optional("pydicom", "dicom")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")
        yield pydicom


class Frame(NamedTuple):
    """One plane: the file's name, its attributes without the pixels, and its place in the file."""

    file: str
    dataset: Any
    place: int

    def value(self, keyword: str) -> Any:
        """Return an attribute, or None. A frame's own comes before the file's."""
        holders = [self.dataset]
        for group in groups_of(self.dataset, self.place) if keyword in _GROUPS else ():
            holders += list(group.get(_GROUPS[keyword]) or [])
        return next((v for h in holders[::-1] if (v := h.get(keyword)) not in (None, "")), None)

    def numbers(self, keyword: str, count: int) -> Pixels | None:
        """Return an attribute, if it is so many numbers."""
        try:
            found = np.array(self.value(keyword), float).ravel()
        except (ValueError, TypeError):
            return None
        return found if found.size == count and np.isfinite(found).all() else None

    def number(self, keyword: str, default: float = 0) -> float:
        """Return an attribute that is one number."""
        return default if (found := self.numbers(keyword, 1)) is None else float(found[0])

    @property
    def rescale(self) -> tuple[float, float]:
        """The slope and the intercept. A table takes their place."""
        if self.value("ModalityLUTSequence"):
            return 1.0, 0.0
        slope = self.number("RescaleSlope") or self.number("DoseGridScaling") or 1.0
        return slope, self.number("RescaleIntercept")

    @property
    def table(self) -> tuple[int, Pixels] | None:
        """The modality LUT: the first stored value that it maps, and the true values from there."""
        if not (items := self.value("ModalityLUTSequence")):
            return None
        (count, first, bits), data = items[0].LUTDescriptor, items[0].LUTData
        count = count % 2**16 or 2**16
        if self.dataset.get("PixelRepresentation"):  # Many files state it as unsigned.
            first = first - 2**16 if first >= 2**15 else first
        if isinstance(data, bytes):
            order = "<" if self.dataset.file_meta.TransferSyntaxUID.is_little_endian else ">"
            data = np.frombuffer(
                data, "u1" if bits == 8 and len(data) < 2 * count else order + "u2"
            )
        if len(values := np.array(data, float).ravel()) < count:
            raise FileError(f"its modality LUT has {len(values)} of {count} entries")
        return first, values[:count]

    @property
    def spacing(self) -> Pixels | None:
        """The millimetres between rows, and between columns."""
        stated = (self.numbers(keyword, 2) for keyword in SPACINGS)
        return next((steps for steps in stated if steps is not None and steps.min() > 0), None)

    @property
    def directions(self) -> Pixels | None:
        """The directions of a row and of a column in the patient, and their normal."""
        if (found := self.numbers("ImageOrientationPatient", 6)) is None:
            return None
        normal = np.cross(found[:3], found[3:])
        return np.stack([found[:3], found[3:], normal]) if normal.any() else None

    @property
    def position(self) -> Pixels | None:
        """The centre of the first pixel in the patient."""
        found, count = self.numbers("ImagePositionPatient", 3), frame_count(self.dataset)
        if found is None or count == 1 or "PerFrameFunctionalGroupsSequence" in self.dataset:
            return found
        offsets, directions = self.numbers("GridFrameOffsetVector", count), self.directions
        if offsets is None or directions is None:
            return None
        return found + (offsets[self.place] - offsets[0]) * directions[2]


def frame_count(dataset: Any) -> int:
    """Return how many frames a file has."""
    return int(dataset.get("NumberOfFrames") or 1)


def groups_of(dataset: Any, place: int) -> list[Any]:
    """Return the functional groups that all frames share, and then those of one frame."""
    each = dataset.get("PerFrameFunctionalGroupsSequence") or []
    shared = list(dataset.get("SharedFunctionalGroupsSequence") or [])
    return shared + ([each[place]] if place < len(each) else [])


def stored_range(dataset: Any) -> tuple[int, int]:
    """Return the least and the greatest integer that a file can store."""
    low = -(2 ** (dataset.BitsStored - 1)) if dataset.PixelRepresentation else 0
    return low, low + 2**dataset.BitsStored - 1


def is_inverted(dataset: Any) -> bool:
    """Return whether a file's integers have white as the low value."""
    return dataset.PhotometricInterpretation == "MONOCHROME1" and "BitsStored" in dataset


def padding(dataset: Any) -> tuple[float, float] | None:
    """Return the range of stored values that mark no data."""
    kinds = ("", "Float", "DoubleFloat")
    names = [f"{kind}PixelPadding{end}" for kind in kinds for end in ("Value", "RangeLimit")]
    ends = [value for name in names if isinstance(value := dataset.get(name), int | float)]
    if not ends or not dataset.PhotometricInterpretation.startswith("MONOCHROME"):
        return None
    if dataset.get("PixelRepresentation"):  # Many files state a negative value as unsigned.
        ends = [end - 2**16 if end >= 2**15 else end for end in ends]
    return min(ends), max(ends)
