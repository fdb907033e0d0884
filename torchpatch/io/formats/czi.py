"""Zeiss CZI. Each scene is a series, and the tiles of a mosaic are put in their places."""

import math
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import imagecodecs
import numpy as np

from torchpatch.io.content import Content, Format, starting_with
from torchpatch.io.microscopes import Acquisition, Channel, check_sizes, usual_step
from torchpatch.io.picture import FileError, Pixels, optional

_AXES = "TRIHZCYX"
_LETTERS = "TAQPZCYXS"  # Zeiss's rotation, illumination and phase, as tifffile names them.
_SERIES = {"S": "Scene", "V": "View", "B": "Block"}
_STAGE = {"PositionX": "StageXPosition", "PositionY": "StageYPosition"}
_STAGE |= {"PositionZ": "FocusPosition"}
_RAW, _JPEG, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 1, 4, 5, 6


def read(path: Path, max_pixels: int) -> Content:
    """Read the full resolution of each scene."""
    with optional("czifile", "czi").CziFile(str(path), multifile=False) as file:
        header = file.header
        places = (header.directory_position, header.metadata_position)
        if max(*places, header.attachment_directory_position) >= path.stat().st_size:
            raise FileError("the CZI file is truncated")
        every = file.subblock_directory
        if header.file_part or any(block.file_part for block in every):
            raise FileError("this CZI is split over several files: save it as one in ZEN")
        blocks = [block for block in every if block.stored_shape == block.shape]
        if not blocks or any(math.prod(b.stored_shape) > math.prod(b.shape) for b in every):
            raise FileError("this CZI stores resampled pixels, as PALM does: export it from ZEN")
        scenes = defaultdict(list)
        for block in sorted(blocks, key=lambda block: block.mosaic_index or 0):
            starts = dict(zip(block.axes, block.start, strict=True))
            scenes[(*(starts.get(axis, 0) for axis in _SERIES), block.dtype)].append(block)
        check_sizes(
            [np.ptp(_boxes(tiles), (0, 1)).tolist() for tiles in scenes.values()], max_pixels
        )
        xml = ElementTree.fromstring(file.metadata() or "<none/>")
        found = [_scene(scenes[key], _name(key, list(scenes), xml), xml) for key in sorted(scenes)]
        attached = dict.fromkeys(entry.name for entry in file.attachment_directory)
    lost = ["Zeiss's instrument, experiment and display settings"]
    lost += [f"the attachments {', '.join(attached)}"] * bool(attached)
    lost += ["the pyramid"] * (len(blocks) < len(every))
    lost += ["the covered edges of mosaic tiles"] * any(overlaps for _, overlaps in found)
    return Content(tuple(scene.picture() for scene, _ in found), lost=tuple(lost))


def _boxes(blocks: Sequence[Any]) -> Pixels:
    """Return each block's start and stop along `_AXES`."""
    boxes = np.zeros((len(blocks), 2, len(_AXES)), np.int64)
    for box, block in zip(boxes, blocks, strict=True):
        spans = dict(zip(block.axes, zip(block.start, block.shape, strict=True), strict=True))
        box[:] = np.cumsum([spans.get(axis, (0, 1)) for axis in _AXES], 1).T
    return boxes


def _name(key: tuple[Any, ...], keys: Sequence[tuple[Any, ...]], xml: Element) -> str:
    varying = [i for i in range(len(_SERIES)) if len({other[i] for other in keys}) > 1]
    parts = [f"{[*_SERIES.values()][i]} {key[i]}" for i in varying]
    scene = xml.find(f".//Dimensions/S/Scenes/Scene[@Index='{key[0]}']")
    if scene is not None and (name := scene.get("Name")):
        parts[: 0 in varying] = [name]
    return ", ".join(parts)


def _scene(blocks: Sequence[Any], name: str, xml: Element) -> tuple[Acquisition, bool]:
    """Return a scene, and whether its tiles overlap. Later tiles lie on top, as in ZEN."""
    boxes, dtype = _boxes(blocks), np.dtype(blocks[0].dtype)
    first, shape = boxes.min((0, 1)), np.ptp(boxes, (0, 1)).tolist()
    values = np.zeros((*shape, *(dtype.shape or (1,))), dtype.base)
    covered, overlaps = np.zeros((*shape, 1), bool), False
    planes = {key: np.full(shape[:-2], np.nan) for key in ("DeltaT", *_STAGE)}
    for block, (start, stop) in zip(blocks, boxes - first, strict=True):
        box, segment = tuple(map(slice, start, stop)), block.data_segment()
        order = [block.axes.index(axis) for axis in _AXES if axis in block.axes]
        order += [axis for axis in range(len(block.axes)) if axis not in order]
        values[box] = _decoded(block, segment).transpose(order).reshape(values[box].shape)
        overlaps |= bool(covered[box].any())
        covered[box] = True
        if not np.isfinite([plane[box[:-2]] for plane in planes.values()]).any():
            for key, value in _tags(segment).items():
                planes[key][box[:-2]] = value
    planes["DeltaT"] = np.round(planes["DeltaT"] - planes["DeltaT"].min(), 6)
    metres = {a: _number(xml, f".//Scaling/Items/Distance[@Id='{a}']/Value") for a in "ZYX"}
    spacing = {axis: step and step * 1e6 for axis, step in metres.items()}
    interval = _number(xml, ".//Dimensions/T/Positions/Interval/Increment")
    spacing["T"] = interval or usual_step(planes["DeltaT"], 0)
    channels = _channels(xml)[first[_AXES.index("C")] :][: shape[_AXES.index("C")]]
    date = xml.findtext(".//Information/Image/AcquisitionDateAndTime")
    return Acquisition(values, _LETTERS, name, spacing, channels, planes, date, covered), overlaps


def _decoded(block: Any, segment: Any) -> Pixels:
    """Return a block's pixels, in RGB order. czifile knows no Zstandard, which ZEN now prefers."""
    dtype = np.dtype(block.dtype).base
    if block.compression in (_JPEG, _JPEG_XR):
        decode = (
            imagecodecs.jpeg8_decode if block.compression == _JPEG else imagecodecs.jpegxr_decode
        )
        return np.reshape(decode(segment.data(raw=True)), block.shape)
    if block.compression not in (_RAW, _ZSTD, _ZSTD_WITH_HEADER):
        raise FileError(f"the CZI compression {block.compression} is not supported")
    data = segment.data(raw=True)
    if block.compression != _RAW:
        header = data[: data[0] * (block.compression == _ZSTD_WITH_HEADER)]
        size = math.prod(block.shape) * dtype.itemsize
        data = imagecodecs.zstd_decode(data[len(header) :], out=size)
        if len(header) > 2 and header[2] & 1 and dtype.itemsize == 2:  # All low bytes come first.
            data = np.frombuffer(data, np.uint8).reshape(2, -1).T.tobytes()
    values = np.frombuffer(data, dtype).reshape(block.shape)
    return values[..., [2, 1, 0, 3][: block.shape[-1]]] if block.shape[-1] > 1 else values


def _tags(segment: Any) -> dict[str, float]:
    """Return a block's time and stage position, where it has them."""
    try:
        tags = segment.metadata()["Tags"]
        found = {key: float(tags[tag]) for key, tag in _STAGE.items() if tag in tags}
        if time := tags.get("AcquisitionTime"):
            found["DeltaT"] = datetime.fromisoformat(time).timestamp()
    except (LookupError, TypeError, ValueError, SyntaxError):  # They are free-form.
        return {}
    return found


def _number(xml: Element, path: str) -> float | None:
    try:
        return float(xml.findtext(path) or "")
    except ValueError:
        return None


def _channels(xml: Element) -> list[Channel]:
    shown = xml.findall(".//DisplaySetting/Channels/Channel")
    channels = []
    for index, one in enumerate(xml.findall(".//Information/Image/Dimensions/Channels/Channel")):
        colour = one.findtext("Color") or (index < len(shown) and shown[index].findtext("Color"))
        rgb = int(colour[-6:], 16) if colour and colour.startswith("#") else None
        lengths = (_number(one, f"{kind}Wavelength") for kind in ("Excitation", "Emission"))
        channels.append(Channel(one.get("Name", ""), rgb, *lengths))
    return channels


FORMAT = Format("CZI", (".czi",), starting_with(b"ZISRAWFILE"), read, written_as=".ome.tif")
