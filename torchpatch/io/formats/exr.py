"""OpenEXR, through the `exr` extra. Each layer is a series, and only colours are restored."""

from dataclasses import replace
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from torchpatch.io.content import Content, Format, Plan, starting_with
from torchpatch.io.layers import layers_of
from torchpatch.io.picture import FileError, Picture, Pixels, check_size, optional

_WINDOWS = ("dataWindow", "displayWindow")
_STRUCTURE = (*_WINDOWS, "compression", "lineOrder", "name", "tiles", "type")
_DERIVED = ("channels", "chunkCount", "version")
_DEFAULTS = {"pixelAspectRatio": 1, "screenWindowCenter": 0, "screenWindowWidth": 1}
_LOSSLESS = ("NO", "RLE", "ZIPS", "ZIP", "PIZ")

Header = dict[str, Any]
Part = tuple[Header, dict[str, tuple[Pixels, Any]]]  # Each channel has pixels and a type to get.


def read(path: Path, max_pixels: int) -> Content:
    """Read each layer of each part."""
    openexr = optional("OpenEXR", "exr")
    with path.open("rb") as stream:  # The library itself opens only names that are UTF-8.
        outline = openexr.File(stream, header_only=True)
        _check([part.header for part in outline.parts], max_pixels)
        stream.seek(0)
        file = openexr.File(stream, separate_channels=True)
    if len(file.parts) != len(outline.parts) or not file.parts:
        raise FileError("the OpenEXR file is damaged or truncated")
    series, own, lost = [], [], []
    for index, part in enumerate(file.parts):
        header = {key: value for key, value in part.header.items() if key not in _DERIVED}
        lost += _remove_unwritable(header)
        own += _beyond_pixels(header)
        planes = {name: channel.pixels for name, channel in part.channels.items()}
        views = [*header.get("multiView", ()), header.get("view", "")]
        for layer in layers_of(planes, header.get("name", ""), views):
            dtypes = {name: planes[name].dtype for name in layer.channels}
            picture = Picture(
                np.stack([planes[name] for name in layer.channels], -1),
                extra_samples=int(layer.alpha),
                name=layer.name,
                passive=layer.passive,
                native={"exr part": index, "exr header": header, "exr channels": dtypes},
            )
            series.append(picture)
    if all(picture.passive for picture in series):  # A depth map alone is what the user means.
        series = [replace(p, passive=p.pixels.dtype.kind != "f") for p in series]
    own, lost = list(dict.fromkeys(own)), list(dict.fromkeys(lost))
    return Content(tuple(series), own=tuple(own), lost=tuple(lost))


def _check(headers: list[Header], max_pixels: int) -> None:
    total = 0
    for header in headers:
        channels = header["channels"]
        if "deep" in str(header.get("type")):
            raise FileError("deep OpenEXR is not supported: flatten it")
        if any((channel.xSampling, channel.ySampling) != (1, 1) for channel in channels):
            raise FileError("luminance-chroma OpenEXR is not supported: convert it to RGB")
        width, height = (int(b) - int(a) + 1 for a, b in zip(*header["dataWindow"], strict=True))
        check_size((height, width), len(channels), max_pixels)
        total += height * width * -(-len(channels) // 4)
    check_size((total,), 1, max_pixels)


def _remove_unwritable(header: Header) -> list[str]:
    """Take out of a header, and name, what the library reads but cannot write."""
    openexr, lost = optional("OpenEXR", "exr"), []
    if "tiles" in header and header["tiles"].mode != openexr.ONE_LEVEL:
        header["tiles"].mode = openexr.ONE_LEVEL
        lost.append("smaller levels (mipmaps)")
    for key in [key for key in header if key not in (*_STRUCTURE, *_DEFAULTS)]:
        try:
            openexr.File({key: header[key]}, {"Y": np.zeros((1, 1), np.float32)}).write(BytesIO())
        except (RuntimeError, TypeError, ValueError):
            del header[key]
            lost.append(f"attribute {key}")
    return lost


def _beyond_pixels(header: Header) -> list[str]:
    keys = [key for key in header if key not in _STRUCTURE]
    keys = [key for key in keys if key not in _DEFAULTS or np.any(header[key] != _DEFAULTS[key])]
    data, display = (np.array(header[key]) for key in _WINDOWS)
    placed = bool(data[0].any() or (data != display).any())
    return [f"attributes {', '.join(keys)}"] * bool(keys) + ["data and display windows"] * placed


def plan(content: Content, path: Path) -> Plan:
    """See `Format.plan`."""
    optional("OpenEXR", "exr")
    parts = _own_parts(content) if content.source == FORMAT.name else _new_parts(content)
    zoom = max(picture.zoom for picture in content.series)
    return Plan({path: partial(_write, parts, zoom if content.source == FORMAT.name else 1)})


def _own_parts(content: Content) -> list[Part]:
    parts: dict[int, Part] = {}
    for picture in content.series:
        dtypes = picture.native["exr channels"]
        names, samples = list(dtypes), picture.pixels.shape[-1]
        if picture.channels == 3 and len(names) < 3:  # It has been demosaicked.
            names[:1] = [names[0][: names[0].rfind(".") + 1] + colour for colour in "RGB"]
        _, planes = parts.setdefault(picture.native["exr part"], (picture.native["exr header"], {}))
        for index, name in enumerate(names[:samples]):
            if name in planes:
                raise FileError(f"the result would have two channels named {name}")
            dtype = picture.pixels.dtype if picture.measure else dtypes.get(name)
            planes[name] = (picture.pixels[..., index], dtype)
    return list(parts.values())


def _new_parts(content: Content) -> list[Part]:
    height, width = np.max([picture.pixels.shape[:2] for picture in content.series], 0).tolist()
    names = [picture.name for picture in content.series]
    parts: list[Part] = []
    for index, picture in enumerate(content.series):
        pixels, name = picture.pixels, picture.name
        header: Header = {
            "dataWindow": ((0, 0), (pixels.shape[1] - 1, pixels.shape[0] - 1)),
            "displayWindow": ((0, 0), (width - 1, height - 1)),
        }
        if len(names) > 1:
            header["name"] = name if name and names.count(name) == 1 else f"{name}{index}"
        channels = ("RGBA" if picture.channels == 3 else "YA")[: pixels.shape[-1]]
        dtype = np.float16 if pixels.dtype == np.float16 else np.float32
        parts.append((header, {c: (pixels[..., at], dtype) for at, c in enumerate(channels)}))
    return parts


def _write(parts: list[Part], zoom: int, path: Path) -> None:
    openexr = optional("OpenEXR", "exr")
    lossless = [getattr(openexr, f"{name}_COMPRESSION") for name in _LOSSLESS]
    written = []
    for source, channels in parts:
        header = dict(source)
        if header.get("compression") not in lossless:
            header["compression"] = openexr.ZIP_COMPRESSION
        for key in _WINDOWS:
            low, high = np.array(header[key], np.int32)
            header[key] = (low * zoom, (high + 1) * zoom - 1)
        width = header["dataWindow"][1][0] - header["dataWindow"][0][0] + 1
        planes = {}
        for name, (pixels, dtype) in channels.items():
            if pixels.shape[1] != width:  # Data is repeated: a mean of two ids is no id.
                pixels = pixels.repeat(zoom, 0).repeat(zoom, 1)
            planes[name] = np.ascontiguousarray(pixels, dtype)
        written.append(openexr.Part(header, planes, header.get("name", "")))
    # The library ends a file in a destructor, which swallows the error of a full disk.
    encoded = BytesIO()
    try:
        openexr.File(written).write(encoded)
    except RuntimeError as error:
        raise FileError(f"OpenEXR could not write the file: {error}") from error
    path.write_bytes(encoded.getbuffer())


FORMAT = Format(
    "OpenEXR",
    (".exr",),
    starting_with(b"\x76\x2f\x31\x01"),
    read,
    plan,
    dtypes=("float16", "float32", "uint8", "uint16", "int8", "int16"),
    layouts=("grey", "grey with alpha", "RGB", "RGB with alpha"),
    several=True,
)
