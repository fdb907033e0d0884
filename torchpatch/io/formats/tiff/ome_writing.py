"""Writing OME-XML: the input's own with the least change, or a new document."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from torchpatch.io.formats.tiff import ome
from torchpatch.io.picture import Picture

TYPES = {name: name for name in ("int8", "int16", "int32", "uint8", "uint16", "uint32")} | {
    "float32": "float",
    "float64": "double",
    "complex64": "complex",
    "complex128": "double-complex",
}
_FOLDED = "APHE"  # Axes that a Modulo annotation has a name for.


def as_images(picture: Picture) -> Iterator[Picture]:
    """Split a picture into what OME calls images: one for each position or tile.

    Any other axis that OME cannot fold into Z, T or C is split too.
    """
    axes = picture.frame_axes
    further = [at for at, axis in enumerate(axes) if axis not in "ZTC" or axis in axes[:at]]
    places = [at for at in further if axes[at] in "RM"]
    if not places and (not further or _can_fold(picture)):
        yield picture
        return
    at, frames = (places or further)[0], picture.pixels.shape[:-3]
    fields = picture.native.get("ome_fields", {})
    planes = _listed(fields.get("Plane"), math.prod(frames))
    valid = picture.valid
    if valid is not None:
        valid = np.broadcast_to(valid, (*picture.pixels.shape[:-1], valid.shape[-1]))
    for index in range(frames[at]):
        part: Any = (*[slice(None)] * at, index)
        own = [planes[n] for n in np.arange(len(planes)).reshape(frames)[part].ravel()]
        word = {"R": "position", "M": "tile"}.get(axes[at], "part")
        yield from as_images(
            replace(
                picture,
                pixels=picture.pixels[part],
                valid=None if valid is None else valid[part],
                frame_axes=axes[:at] + axes[at + 1 :],
                name=f"{picture.name} {word} {index}".strip(),
                native=picture.native | {"ome_fields": fields | {"Plane": own}},
            )
        )


def _can_fold(picture: Picture) -> bool:
    document = tifffile.OmeXml()
    try:
        _add(document, picture, {})
    except (tifffile.OmeXmlError, ValueError):
        return False
    root = ome.parsed(document.tostring())
    lengths = [length for _, length in ome.frames_of(root.findall("Image")[0], root)]
    return lengths == [length for length in picture.pixels.shape[:-3] if length > 1]


def _add(document: tifffile.OmeXml, picture: Picture, fields: dict[str, Any]) -> None:
    *frames, height, width, samples = picture.pixels.shape
    axes = "".join(a if a in "ZTC" + _FOLDED else "Q" for a in picture.frame_axes)
    document.addimage(
        picture.pixels.dtype,
        (*frames, height, width, *[samples] * (samples > 1)),
        (math.prod(frames), 1, 1, height, width, samples),
        axes=axes + "YX" + "S" * (samples > 1),
        **fields,
    )


def _listed(given: Any, count: int) -> list[dict[str, Any]]:
    """Return the attributes of each channel or plane, from either form that tifffile takes."""
    if isinstance(given, dict):
        columns = {k: v if isinstance(v, list | tuple) else [v] * count for k, v in given.items()}
        given = [{k: v[n] for k, v in columns.items() if n < len(v)} for n in range(count)]
    return [dict(entry) for entry in given] if given and len(given) == count else [{}] * count


def new(pictures: Sequence[Picture]) -> Element:
    """Return a document with an image for each picture."""
    document = tifffile.OmeXml(Creator="torchpatch")
    for picture in pictures:
        fields = dict(picture.native.get("ome_fields", {}))
        fields.pop("axes", None)
        fields |= {"SignificantBits": picture.bits} if picture.bits else {}
        for axis in "YX":
            if (key := f"PhysicalSize{axis}") in fields:
                fields[key] = float(fields[key]) / picture.zoom
        for axis, step in picture.spacing.items():
            key, unit = ("TimeIncrement", "s") if axis == "T" else (f"PhysicalSize{axis}", "µm")
            fields |= {key: float(step), f"{key}Unit": unit}
        channels = _listed(fields.get("Channel"), picture.length("C"))
        if len(picture.channel_names) == len(channels):
            channels = [
                c | {"Name": n} for c, n in zip(channels, picture.channel_names, strict=True)
            ]
        planes = _listed(fields.get("Plane"), math.prod(picture.pixels.shape[:-3]))
        fields |= {"Channel": channels, "Plane": planes if any(planes) else ""}
        _add(document, picture, fields | ({"Name": picture.name} if picture.name else {}))
    return ome.parsed(document.tostring())


def patched(pictures: Sequence[Picture], lost: list[str]) -> tuple[Element, list[Element]]:
    """Return the input's document as it is true of these pictures, and the image of each."""
    root = ome.parsed(pictures[0].native["ome"][0])
    root.attrib.pop("UUID", None)  # It names the input.
    images = root.findall("Image")
    own = [images[picture.native["ome"][1]] for picture in pictures]
    for image in images:
        if image not in own and ome.pixels_of(image).find("TiffData") is not None:
            _replace_data(ome.pixels_of(image), [Element("MetadataOnly")])
    for picture, image in zip(pictures, own, strict=True):
        pixels, (height, width, samples) = ome.pixels_of(image), picture.pixels.shape[-3:]
        if samples != ome.samples_of(image):
            pixels.set("SizeC", str(ome.sizes_of(image)["C"] * samples))
            for channel in pixels.findall("Channel"):
                channel.set("SamplesPerPixel", str(samples))
        if pixels.get("Type") != TYPES[picture.pixels.dtype.name]:
            pixels.attrib.pop("SignificantBits", None)
        pixels.attrib |= {"SizeY": str(height), "SizeX": str(width)}
        pixels.set("Type", TYPES[picture.pixels.dtype.name])
        for key in ("PhysicalSizeY", "PhysicalSizeX"):
            if picture.zoom > 1 and key in pixels.attrib:
                pixels.set(key, repr(float(pixels.attrib[key]) / picture.zoom))
        for plane in pixels.findall("Plane"):
            _remove(plane, "HashSHA1")
    if any(picture.zoom > 1 for picture in pictures) and _remove(root, "ROI"):
        lost.append("OME's regions of interest")
        for parent in list(root.iter()):
            _remove(parent, "ROIRef")
    return root, own


def locate(image: Element, pages: Sequence[int | None], planar: bool, order: str) -> None:
    """Say which page of the output holds each plane, and how."""
    sizes, pixels, entries = ome.sizes_of(image), ome.pixels_of(image), []
    for place, page in zip(np.ndindex(*sizes.values()), pages, strict=True):
        if page is not None:
            first = {f"First{axis}": str(at) for axis, at in zip(sizes, place, strict=True)}
            entries.append(Element("TiffData", first, IFD=str(page), PlaneCount="1"))
    _replace_data(pixels, entries)
    if "BigEndian" in pixels.attrib:
        pixels.set("BigEndian", str(order == ">").lower())
    if "Interleaved" in pixels.attrib and ome.samples_of(image) > 1:
        pixels.set("Interleaved", str(not planar).lower())


def serialised(root: Element) -> str:
    """Return the document as the first page's description."""
    return '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "unicode")


def _replace_data(pixels: Element, entries: list[Element]) -> None:
    at = [child.tag for child in pixels].index("TiffData")
    _remove(pixels, "TiffData")
    pixels[at:at] = entries


def _remove(parent: Element, name: str) -> bool:
    before = len(parent)
    parent[:] = [child for child in parent if child.tag.rpartition("}")[2] != name]
    return len(parent) < before
