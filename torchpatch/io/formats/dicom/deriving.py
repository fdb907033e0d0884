"""The attributes of a derived image: new identity, and nothing that the work made untrue."""

import copy
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

import numpy as np

from torchpatch.io.formats.dicom.attributes import SPACINGS, Frame, groups_of
from torchpatch.io.picture import Picture

_OUTDATED = {
    "IconImageSequence": "the icon",
    "DigitalSignaturesSequence": "digital signatures",
    "MACParametersSequence": "digital signatures",
}
_STALE = (
    *("ExtendedOffsetTable", "EncapsulatedPixelDataValueTotalLength", "DataSetTrailingPadding"),
    *("SmallestPixelValueInSeries", "LargestPixelValueInSeries", "InstanceCreatorUID"),
    *("SmallestImagePixelValue", "LargestImagePixelValue", "HistogramSequence"),
)
_IN_PIXELS = {"Overlay": "overlays", "Shutter": "shutters", "Collimator": "collimator edges"}
_IN_PIXELS |= {"UltrasoundRegions": "ultrasound regions"}
_OF_THE_VALUES = (
    *("Window", "VOILUT", "ModalityLUT", "Rescale", "PixelPadding", "RealWorldValueMapping"),
    *("PixelValueTransformation", "DVH", "PresentationLUTShape"),
)
_OVERLAY_GROUPS = range(0x6000, 0x6020, 2)
_LOSSY = ("1.2.840.10008.1.2.4.50", "1.2.840.10008.1.2.4.51", "1.2.840.10008.1.2.4.81")
_LONGEST_DESCRIPTION = 64


def decimals(values: Any) -> list[str]:
    """Return numbers as DICOM's decimal strings, which have sixteen characters at most."""
    return [f"{value:.9g}" for value in values]


def _holders(dataset: Any) -> Iterator[Any]:
    """Yield a dataset, its functional groups and their items."""
    yield dataset
    for name in ("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"):
        for group in dataset.get(name) or []:
            yield group
            for element in group:
                yield from element.value if element.VR == "SQ" else ()


def _tags(pydicom: Any, holder: Any, words: Sequence[str]) -> list[Any]:
    """Return the tags with any of these words in their keyword, without parsing the values."""
    tags = list(holder.keys())
    return [t for t in tags if any(word in pydicom.datadict.keyword_for_tag(t) for word in words)]


def remove(pydicom: Any, dataset: Any, words: Sequence[str]) -> None:
    """Delete the attributes with any of these words in their keyword."""
    for holder in list(_holders(dataset)):
        for tag in _tags(pydicom, holder, words):
            del holder[tag]


def dropped(pydicom: Any, dataset: Any, zoom: int) -> list[str]:
    """Name what `derived` leaves out."""
    words = _OUTDATED | (_IN_PIXELS if zoom > 1 else {})
    names = [name for word, name in words.items() if _tags(pydicom, dataset, [word])]
    for group in _OVERLAY_GROUPS:
        if (group, 0x0010) in dataset and (group, 0x3000) not in dataset:
            names.append("an overlay in the pixels' spare bits")
    syntax = dataset.file_meta.TransferSyntaxUID
    return names + ["the compression"] * (syntax.is_compressed or syntax.is_deflated)


def derived(pydicom: Any, frames: Sequence[Frame], picture: Picture, series: str) -> Any:
    """Return the attributes of the result for one file's frames, except for the pixels'."""
    source = frames[0].dataset
    dataset = copy.deepcopy(source)
    syntax = source.file_meta.TransferSyntaxUID
    remove(pydicom, dataset, (*_OUTDATED, *_STALE))
    if syntax in _LOSSY:
        dataset.LossyImageCompression = "01"
    if not syntax.is_implicit_VR:  # Some files claim to state their types, and do not.
        for tag in [raw.tag for raw in dataset.elements() if raw.VR is None]:
            dataset[tag] = dataset[tag]  # Reading it looks its type up.
    if not syntax.is_little_endian:
        for element in dataset.iterall():
            if (size := {"OW": 2, "OF": 4, "OL": 4, "OD": 8}.get(element.VR)) and element.value:
                element.value = np.frombuffer(element.value, f"u{size}").byteswap().tobytes()
    if picture.zoom > 1:
        remove(pydicom, dataset, tuple(_IN_PIXELS))
        _refine(dataset, frames, picture.zoom)
    is_colour = picture.channels > 1 and not picture.native["dicom_joint"]
    if picture.measure or (is_colour and source.SamplesPerPixel == 1):
        remove(pydicom, dataset, _OF_THE_VALUES)

    for holder in _holders(dataset):
        if "FrameType" in holder:
            holder.FrameType = ["DERIVED", *_values(holder.FrameType)[1:]]
    kind = _values(dataset.get("ImageType"))
    is_enhanced = "SharedFunctionalGroupsSequence" in dataset  # Those are always primary.
    dataset.ImageType = ["DERIVED", "PRIMARY" if is_enhanced else "SECONDARY", *kind[2:]]
    if source.get("SOPInstanceUID") and source.get("SOPClassUID"):
        reference = pydicom.Dataset()
        reference.ReferencedSOPClassUID = source.SOPClassUID
        reference.ReferencedSOPInstanceUID = source.SOPInstanceUID
        dataset.SourceImageSequence = [reference]
    identify(pydicom, dataset, picture, series, implicit=syntax.is_implicit_VR)
    return dataset


def _values(value: Any) -> list[str]:
    return [value] if isinstance(value, str) else list(value or [])


def identify(pydicom: Any, dataset: Any, picture: Picture, series: str, implicit: bool) -> None:
    """Make a dataset a new instance in `series`, and say how it came about."""
    uid, now = pydicom.uid, datetime.now()
    dataset.SOPClassUID = dataset.get("SOPClassUID") or uid.SecondaryCaptureImageStorage
    dataset.SOPInstanceUID, dataset.SeriesInstanceUID = uid.generate_uid(None), series
    dataset.InstanceCreationDate, dataset.InstanceCreationTime = f"{now:%Y%m%d %H%M%S}".split()
    done = "Uncertainty of a restoration" if picture.measure else "Restored"
    earlier = [dataset.DerivationDescription] if dataset.get("DerivationDescription") else []
    dataset.DerivationDescription = "; ".join([*earlier, f"{done} by torchpatch"])[-1024:]
    mark = " (uncertainty)" if picture.measure else " (restored)"
    described = str(dataset.get("SeriesDescription") or "")[: _LONGEST_DESCRIPTION - len(mark)]
    dataset.SeriesDescription = (described + mark).strip()
    dataset.preamble, dataset.file_meta = bytes(128), pydicom.dataset.FileMetaDataset()
    syntax = uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian
    dataset.file_meta.TransferSyntaxUID = syntax


def _refine(dataset: Any, frames: Sequence[Frame], zoom: int) -> None:
    """Describe finer pixels. A position is a pixel's centre, so it moves towards the corner."""
    for frame in frames:
        position = frame.numbers("ImagePositionPatient", 3)
        if position is None or frame.directions is None or frame.spacing is None:
            continue
        shift = frame.spacing[::-1] @ frame.directions[:2] * (1 / zoom - 1) / 2
        groups = groups_of(dataset, frame.place)
        planes = [item for group in groups for item in group.get("PlanePositionSequence") or []]
        (planes or [dataset])[-1].ImagePositionPatient = decimals(position + shift)
    for holder in _holders(dataset):
        for keyword in (*SPACINGS, "ImagePlanePixelSpacing"):
            if holder.get(keyword):
                setattr(holder, keyword, decimals(np.array(holder.get(keyword), float) / zoom))
