"""A decoded frame's planes as arrays, in the codec's own values and at its own resolution."""

import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from torchpatch.io.picture import FileError, Pixels
from torchpatch.io.video.containers import library

_PLANAR = re.compile(r"(gray|gbra?p|yuva?4\d\dp)(\d+le)?")
_UNSUPPORTED = re.compile(r"bayer|xyz|f16|f32|^ya\d")  # Mosaics, floats, and grey with alpha.
_RGB = [2, 0, 1]  # FFmpeg stores planar RGB as green, blue, red.
_CHROMA_NAMES = {(1, 1): "4:4:4", (2, 1): "4:2:2", (2, 2): "4:2:0", (4, 1): "4:1:1"}


class Sampling(NamedTuple):
    """What a pixel format holds, however it packs that.

    Attributes:
        model: `"YUV"`, `"RGB"` or `"grey"`.
        bits: Of each sample.
        chroma: How many columns and rows share one sample of chroma.
        alpha: Whether there is a plane of alpha.
    """

    model: str
    bits: int
    chroma: tuple[int, int]
    alpha: bool

    def __str__(self) -> str:
        ratio = _CHROMA_NAMES.get(self.chroma, "with chroma of {} x {} pixels".format(*self.chroma))
        model = f"YUV {ratio}" if self.model == "YUV" else self.model
        return f"{self.bits}-bit {model}" + " with alpha" * self.alpha


@cache
def sampling_of(name: str) -> Sampling | None:
    """Return what a pixel format of FFmpeg holds, or None for one that cannot be restored."""
    kind = library().VideoFormat(name)
    if kind.has_palette:
        return Sampling("RGB", 8, (1, 1), True)
    if _UNSUPPORTED.search(name) or not kind.components:
        return None
    count, bits = len(kind.components), max(8, *(part.bits for part in kind.components))
    model = "RGB" if kind.is_rgb else "YUV" if count > 2 else "grey"
    chroma = (4 // kind.chroma_width(4), 4 // kind.chroma_height(4))
    return Sampling(model, bits, chroma, count == 4)


@cache
def _planar_format(name: str) -> str:
    wanted, names = sampling_of(name), library().video.format.names
    for other in filter(_PLANAR.fullmatch, names):
        if wanted and sampling_of(other) == wanted:
            return other
    raise FileError(f"its pixel format, {name}, is not supported")


def repacked(frame: Any, name: str) -> Any:
    """Return a frame with the same values and tags, in another format of the same sampling."""
    if frame.format.name == name:
        return frame
    ranges = library().video.reformatter.ColorRange
    is_full = frame.format.name.startswith("yuvj")  # These old formats imply the full range.
    own = ranges.JPEG if is_full else frame.color_range
    return frame.reformat(format=name, src_color_range=own, dst_color_range=own, threads=1)


def planar(frame: Any) -> Any:
    """Return a frame in the format that has a plane for each component."""
    return repacked(frame, _planar_format(frame.format.name))


def _views(frame: Any, by_fields: bool) -> dict[str, list[Pixels]]:
    sampling = sampling_of(frame.format.name)
    assert sampling is not None
    dtype = np.dtype("u1" if sampling.bits == 8 else "<u2")
    planes = [
        np.ndarray((one.height, one.width), dtype, one, strides=(one.line_size, dtype.itemsize))
        for one in frame.planes
    ]
    if sampling.model == "YUV":
        parts = {"luma": planes[:1], "chroma": planes[1:3]}
    else:
        parts = {sampling.model: [planes[i] for i in _RGB] if sampling.model == "RGB" else planes}
    if not by_fields:
        return parts
    return {
        f"{name}, {field} field": [plane[first_row::2] for plane in part]
        for name, part in parts.items()
        for first_row, field in enumerate(("top", "bottom"))
    }


def parts_of(frame: Any, by_fields: bool) -> dict[str, Pixels]:
    """Return the `(channels, H, W)` of a planar frame that are restored apart, by name.

    These are luma and chroma, or RGB, or grey. The two fields of an interlaced frame were taken at
    different times, so each is a part of its own. Alpha is left alone.
    """
    return {name: np.stack(planes) for name, planes in _views(frame, by_fields).items()}


def put_parts(frame: Any, parts: list[Pixels], by_fields: bool) -> None:
    """Replace what `parts_of` gave. The frame keeps its alpha, its time and its tags."""
    frame.make_writable()  # The decoder may still predict other frames from this one.
    highest = 2 ** frame.format.components[0].bits - 1
    for planes, part in zip(_views(frame, by_fields).values(), parts, strict=True):
        for plane, values in zip(planes, part, strict=True):
            np.minimum(values, highest, out=plane)
