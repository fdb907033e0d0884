"""From a picture's values to those that a DICOM file stores."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchpatch.io.formats.dicom import attributes
from torchpatch.io.formats.dicom.attributes import Frame
from torchpatch.io.formats.dicom.deriving import decimals, remove
from torchpatch.io.picture import Pixels

_NO_DATA = 65535


def rescale_for(values: Pixels, from_zero: bool = False) -> tuple[float, float]:
    """Return a slope and an intercept with which 16 bits cover these values, exactly if whole."""
    finite = values[np.isfinite(values)].astype(np.float64)
    low, high = (finite.min(), finite.max()) if finite.size else (0, 0)
    low = 0 if from_zero else low
    whole = high - low < _NO_DATA and (finite == np.round(finite)).all()
    slope, intercept = decimals([1 if whole else (high - low) / (_NO_DATA - 1) or 1, low])
    return float(slope), float(intercept)


def put_rescaled(pydicom: Any, dataset: Any, values: Pixels, rescale: tuple[float, float]) -> None:
    """Store any grey values in 16 bits, with NaN as padding. A dose has no intercept."""
    stored = np.round((values.astype(np.float64) - rescale[1]) / rescale[0]).clip(0, _NO_DATA - 1)
    known = np.isfinite(values)
    holder = dataset
    if dataset.get("SharedFunctionalGroupsSequence"):
        holder = pydicom.Dataset()
        dataset.SharedFunctionalGroupsSequence[0].PixelValueTransformationSequence = [holder]
    if "DoseGridScaling" in dataset:
        dataset.DoseGridScaling = decimals(rescale)[0]
    else:
        holder.RescaleSlope, holder.RescaleIntercept = decimals(rescale)
        holder.RescaleType = "US"
    if not known.all():
        dataset.add_new("PixelPaddingValue", "US", _NO_DATA)
    put(pydicom, dataset, np.where(known, stored, _NO_DATA).astype(np.uint16))


def put_as_before(
    pydicom: Any,
    dataset: Any,
    frames: Sequence[Frame],
    planes: Pixels,
    valid: Pixels | None,
    in_true_units: bool,
) -> None:
    """Store values, in the file's polarity, with the type, rescale and padding that they had."""
    source = frames[0].dataset
    if "BitsStored" not in source or source.PhotometricInterpretation == "PALETTE COLOR":
        if in_true_units:
            slopes, intercepts = np.array([f.rescale for f in frames]).T[..., None, None, None]
            planes = ((planes - intercepts) / slopes).astype(f"f{source.BitsAllocated // 8}")
        put(pydicom, dataset, planes)
        return
    low, high = attributes.stored_range(source)
    pad, values = attributes.padding(source), planes.astype(np.float64)
    known = np.broadcast_to(True if valid is None else valid, planes.shape)
    for index, frame in enumerate(frames) if in_true_units else ():
        slope, intercept = frame.rescale
        values[index] = (values[index] - intercept) / slope
        # A slice that used its whole range may now be brighter, as is usual in PET.
        excess = values[index].max(where=known[index], initial=0) / (high + 0.5)
        if excess > 1 and (holder := _own_rescale(dataset, frame, len(frames))):
            steeper = decimals([slope * excess * (high + 0.5) / high])[0]
            is_dose = "DoseGridScaling" in holder and not holder.get("RescaleSlope")
            setattr(holder, "DoseGridScaling" if is_dose else "RescaleSlope", steeper)
            values[index][known[index]] *= slope / float(steeper)
    values = np.round(values).clip(low, high)
    if pad:  # No restored pixel may become padding.
        beside = pad[1] + 1 if pad[1] < high else pad[0] - 1
        values[known & (values >= pad[0]) & (values <= pad[1])] = beside
    dtype = f"{'ui'[source.PixelRepresentation]}{source.BitsAllocated // 8}"
    put(pydicom, dataset, values.astype(dtype), source.BitsStored, attributes.is_inverted(source))
    for name, value in (("Smallest", values.min()), ("Largest", values.max())):
        if f"{name}ImagePixelValue" in source and source.BitsAllocated <= 16:
            dataset.add_new(f"{name}ImagePixelValue", "SS" if low else "US", int(value))


def _own_rescale(dataset: Any, frame: Frame, count: int) -> Any:
    """Return what holds the rescale of this frame alone, if anything does."""
    each = dataset.get("PerFrameFunctionalGroupsSequence")
    if each and each[frame.place].get("PixelValueTransformationSequence"):
        return each[frame.place].PixelValueTransformationSequence[0]
    return dataset if count == 1 else None


def put(
    pydicom: Any, dataset: Any, stored: Pixels, bits: int | None = None, inverted: bool = False
) -> None:
    """Give a dataset these `(frames, H, W, samples)` values, uncompressed."""
    _, dataset.Rows, dataset.Columns, dataset.SamplesPerPixel = stored.shape
    dataset.BitsAllocated = 8 * stored.dtype.itemsize
    data = stored.astype(stored.dtype.newbyteorder("<")).tobytes()
    if stored.dtype.kind == "f":
        name, kind = ("Float", "OF") if stored.dtype.itemsize == 4 else ("DoubleFloat", "OD")
        dataset.add_new(f"{name}PixelData", kind, data)
        return
    if dataset.get("PhotometricInterpretation") == "PALETTE COLOR":
        remove(pydicom, dataset, ["PaletteColor"])
    if stored.shape[-1] > 1:
        dataset.PhotometricInterpretation, dataset.PlanarConfiguration = "RGB", 0
    else:
        dataset.PhotometricInterpretation = "MONOCHROME1" if inverted else "MONOCHROME2"
    dataset.BitsStored = bits or dataset.BitsAllocated
    dataset.HighBit = dataset.BitsStored - 1
    dataset.PixelRepresentation = int(stored.dtype.kind == "i")
    dataset.add_new("PixelData", "OB" if stored.dtype.itemsize == 1 else "OW", data)
