"""Leica LIF. Each image is a series, and so is each tile or position of one."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchpatch.io.content import Content, Format
from torchpatch.io.microscopes import Acquisition, Channel, check_sizes
from torchpatch.io.picture import FileError, Pixels, optional

_LETTERS = {"λ": "E", "Λ": "E"} | {letter: letter for letter in "TZCYXSAM"}
_FACTORS = {"T": 1.0, "Z": 1e6, "Y": 1e6, "X": 1e6}  # From seconds and metres.
_COLOURS = {"red": 0xFF0000, "green": 0x00FF00, "blue": 0x0000FF, "cyan": 0x00FFFF}
_COLOURS |= {"magenta": 0xFF00FF, "yellow": 0xFFFF00, "gray": 0xFFFFFF}


def _recognises(start: bytes, _: Path) -> bool:
    return start[:4] == b"\x70\0\0\0" and start[8:9] == b"\x2a" and start[13:17] == b"<\0L\0"


def read(path: Path, max_pixels: int) -> Content:
    """Read each image. Raw photon counts have no pixels, and are named as lost."""
    with optional("liffile", "lif").LifFile(path) as file:
        images = [image for image in file.images if not image.is_flim and image.memory_block.size]
        shapes = [[n for axis, n in image.sizes.items() if axis != "S"] for image in images]
        check_sizes(shapes, max_pixels)
        if sum(image.nbytes for image in images) > path.stat().st_size:
            raise FileError("the LIF file is truncated")
        series = [tile.picture() for image in images for tile in _tiles(_whole(image), image)]
        lost = ["Leica's instrument and display settings"]
        lost += [f"{one.path}, which has no pixels" for one in file.images if one not in images]
        lost += ["the wavelengths of a sweep"] * any("E" in one.frame_axes for one in series)
    return Content(tuple(series), lost=tuple(lost))


def _whole(image: Any) -> Acquisition:
    sizes, coords = image.sizes, image.coords
    axes = "".join(_LETTERS.get(label, "Q") for label in sizes)
    frames = [label for label in sizes if label not in ("Y", "X", "S")]
    spacing: dict[str, float | None] = {
        axis: np.ptp(coords[axis]) / (sizes[axis] - 1) * factor
        for axis, factor in _FACTORS.items()
        if axis in coords and sizes[axis] > 1
    }
    described = image.xml_element.findall("./Data/Image/ImageDescription/Channels/*")
    dyes = [one.get("NameOfMeasuredQuantity") or "" for one in described]
    if not any(dyes):
        dyes = _dyes(image.xml_element, len(described))
    tables = [(one.get("LUTName") or "").lower() for one in described]
    channels = [Channel(dye, _COLOURS.get(table)) for dye, table in zip(dyes, tables, strict=True)]
    if axes.count("E") == 1 and len(channels) == 1:  # OME-TIFF holds a spectrum as channels.
        label = next(label for label in sizes if _LETTERS.get(label) == "E")
        if label in coords:
            kind, lengths = "emission" if label == "λ" else "excitation", coords[label] * 1e9
            each: list[dict[str, Any]] = [{kind: round(float(n), 6)} for n in lengths]
            channels = [Channel(f"{one[kind]:g} nm", channels[0].colour, **one) for one in each]
            axes = axes.replace("E", "C")

    planes: dict[str, Pixels] = {}
    if "Z" in coords and "Z" in sizes:
        planes["PositionZ"] = coords["Z"].reshape([-1 if a == "Z" else 1 for a in frames]) * 1e6
    stamps, date = image.timestamps, None
    if stamps is not None and len(stamps):
        date = str(stamps.min())
        if len(stamps) == math.prod(shape := [sizes[label] for label in frames]):
            planes["DeltaT"] = ((stamps - stamps.min()) / np.timedelta64(1, "s")).reshape(shape)
    return Acquisition(image.asarray(), axes, image.path, spacing, channels, planes, date)


def _dyes(xml: Any, count: int) -> list[str]:
    """Return the channels' dyes, if the file names exactly one for each."""
    stated = [
        (entry.findtext("Value") or "").removeprefix("Leica/")
        for entry in xml.iterfind("./Data/Image/ImageDescription/Channels/*/ChannelProperty")
        if entry.findtext("Key") == "DyeName"
    ]
    return stated if len(stated) == count else [""] * count


def _tiles(whole: Acquisition, image: Any) -> Iterator[Acquisition]:
    """Yield each tile with its stage position: a LIF does not say exactly how they join."""
    if "M" not in whole.axes:
        yield whole
        return
    axis, scan = whole.axes.index("M"), getattr(image, "tilescan", None)
    frames = [i for i, letter in enumerate(whole.axes) if letter not in "YXS"]
    shape, count = [whole.values.shape[i] for i in frames], whole.values.shape[axis]
    for index in range(count):
        planes = {
            key: np.broadcast_to(values, shape).take(index, frames.index(axis))
            for key, values in whole.planes.items()
        }
        if scan is not None and len(scan) == count:
            planes |= {f"Position{a}": scan[f"pos_{a.lower()}"][index] * 1e6 for a in "XY"}
        yield replace(
            whole,
            values=whole.values.take(index, axis),
            axes=whole.axes.replace("M", ""),
            name=f"{whole.name}, position {index}",
            planes=planes,
        )


FORMAT = Format("LIF", (".lif",), _recognises, read, written_as=".ome.tif")
