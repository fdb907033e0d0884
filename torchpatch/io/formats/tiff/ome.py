"""Reading OME-XML: which pages, of which files, make each image."""

import math
from collections.abc import Callable
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from torchpatch.io.voxels import spacing_of

COMPANION = ".companion.ome"
Plane = tuple[Path, int]  # A file, and the index of a page in it.


def parsed(xml: str) -> Element:
    """Return the document with OME's namespace as the default, so that tags have plain names."""
    root = ElementTree.fromstring(xml)
    namespace = root.tag[1:].rpartition("}")[0]
    for element in root.iter() if namespace else ():
        if not element.tag.startswith("{"):
            element.set("xmlns", "")
        element.tag = element.tag.removeprefix(f"{{{namespace}}}")
    if namespace:
        root.set("xmlns", namespace)
    return root


def pixels_of(image: Element) -> Element:
    """Return the element that describes an image's pixels."""
    return next(image.iter("Pixels"))


def samples_of(image: Element) -> int:
    """Return how many samples each channel has."""
    channel = pixels_of(image).find("Channel")
    return 1 if channel is None else int(channel.get("SamplesPerPixel", 1))


def sizes_of(image: Element) -> dict[str, int]:
    """Return the number of planes along Z, T and C, with the slowest axis first."""
    pixels = pixels_of(image)
    sizes = {
        axis: int(pixels.attrib[f"Size{axis}"]) for axis in pixels.attrib["DimensionOrder"][:1:-1]
    }
    return sizes | {"C": max(sizes["C"] // samples_of(image), 1)}


def frames_of(image: Element, root: Element) -> list[tuple[str, int]]:
    """Return the axes longer than one, with those that a Modulo annotation folds into others."""
    references = {found.get("ID") for found in image.findall("{*}AnnotationRef")}
    notes = [note for note in root.findall("*/{*}XMLAnnotation") if note.get("ID") in references]
    frames = []
    for axis, size in sizes_of(image).items():
        folded = [found for note in notes for found in note.findall(f".//{{*}}ModuloAlong{axis}")]
        inner = len(folded[0]) if folded else 1
        if folded and "End" in folded[0].attrib:
            start, end, step = (float(folded[0].get(key, 1)) for key in ("Start", "End", "Step"))
            inner = round((end - start) / step) + 1
        if inner > 1 and size % inner == 0:
            letter = tifffile.TIFF.AXES_CODES.get(folded[0].get("Type", "other"), "Q")
            frames += [(axis, size // inner), (letter, inner)]
        else:
            frames.append((axis, size))
    return [(axis, size) for axis, size in frames if size > 1]


def beside(path: Path, name: str) -> Path:
    """Return the file of a set that has this name. A set lies in one folder."""
    return path.with_name(PureWindowsPath(name).name)


def files_of(root: Element, path: Path) -> dict[str | None, Path]:
    """Return the file for each name in the document of `path`, which may have been renamed."""
    named = {found.get("FileName"): found.text for found in root.findall(".//TiffData/UUID")}
    alone = len(named) == 1 and "UUID" not in root.attrib and not path.name.endswith(COMPANION)
    files = {
        name: path if alone or not name or uuid == root.get("UUID", "") else beside(path, name)
        for name, uuid in named.items()
    }
    return files | {None: path}


def planes_of(
    image: Element, files: dict[str | None, Path], count_pages: Callable[[Path], int]
) -> list[Plane | None]:
    """Return where each plane is, or None for one that was never taken."""
    sizes = sizes_of(image)
    planes: list[Plane | None] = [None] * math.prod(sizes.values())
    for data in pixels_of(image).findall("TiffData"):
        uuid = data.find("UUID")
        file = files[None if uuid is None else uuid.get("FileName")]
        place = [int(data.get(f"First{axis}", 0)) for axis in sizes]
        if any(at >= size for at, size in zip(place, sizes.values(), strict=True)):
            continue  # ImageJ leaves these behind when it crops a stack.
        first = int(np.ravel_multi_index(place, tuple(sizes.values())))
        stated = data.get(
            "PlaneCount", data.get("NumPlanes", "1" if "IFD" in data.attrib else None)
        )
        count = count_pages(file) if stated is None else int(stated)
        for step in range(min(count, len(planes) - first)):
            planes[first + step] = (file, int(data.get("IFD", 0)) + step)
    return planes


def spacing(image: Element) -> dict[str, float]:
    """Return the steps that an image states."""
    pixels = pixels_of(image)
    keys = {"T": ("TimeIncrement", "s")} | {a: (f"PhysicalSize{a}", "um") for a in "ZYX"}
    return spacing_of(
        {a: (pixels.get(key), pixels.get(f"{key}Unit", unit)) for a, (key, unit) in keys.items()}
    )


def channel_names(image: Element) -> tuple[str, ...]:
    """Return the names along C, if any channel has one."""
    names = [channel.get("Name") for channel in pixels_of(image).findall("Channel")]
    if not any(names) or len(names) != sizes_of(image)["C"] or len(names) < 2 <= samples_of(image):
        return ()
    return tuple(name or f"channel {index}" for index, name in enumerate(names))
