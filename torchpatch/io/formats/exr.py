"""OpenEXR, through the `exr` extra."""

from pathlib import Path

import numpy as np

from torchpatch.io.content import Content, Format, Plan, reading_one, starting_with, writing_one
from torchpatch.io.picture import FileError, Picture, check_size, optional

_KEPT = ("chromaticities", "owner", "comments", "pixelAspectRatio", "whiteLuminance")


def read(path: Path, max_pixels: int) -> Picture:
    """Read the grey or colour channels of a single-part file, and any others as extra samples."""
    openexr = optional("OpenEXR", "exr")
    low, high = openexr.File(str(path), header_only=True).header()["dataWindow"]
    check_size((int(high[1]) - int(low[1]) + 1, int(high[0]) - int(low[0]) + 1), 1, max_pixels)
    file = openexr.File(str(path), separate_channels=True)
    if len(file.parts) != 1:
        raise FileError(f"expected one readable OpenEXR part, found {len(file.parts)}")
    planes = {name: channel.pixels for name, channel in file.channels().items()}
    if {"RY", "BY"} & set(planes):
        raise FileError("luminance-chroma OpenEXR is not supported: convert it to RGB")
    colours = next((list(kind) for kind in ("RGB", "Y") if set(kind) <= set(planes)), list(planes))
    names = colours + [name for name in planes if name not in colours]
    header = {key: value for key, value in file.header().items() if key in _KEPT}
    return Picture(
        np.stack([planes[name] for name in names], -1),
        extra_samples=len(names) - len(colours),
        native={"names": names, "header": header},
    )


def write(picture: Picture, path: Path) -> None:
    """Write half or single floats without loss."""
    openexr = optional("OpenEXR", "exr")
    pixels = picture.pixels
    pixels = pixels if pixels.dtype == np.float16 else pixels.astype(np.float32)
    names = picture.native.get("names", ())
    if len(names) != pixels.shape[-1]:
        names = ("RGBA" if picture.channels == 3 else "YA")[: pixels.shape[-1]]
    planes = {name: np.ascontiguousarray(pixels[..., index]) for index, name in enumerate(names)}
    header = picture.native.get("header", {}) | {"compression": openexr.ZIP_COMPRESSION}
    try:
        openexr.File(header, planes).write(str(path))
    except RuntimeError as error:
        raise FileError(f"OpenEXR could not write the file: {error}") from error


def plan(content: Content, path: Path) -> Plan:
    """See `Format.plan`."""
    optional("OpenEXR", "exr")
    return writing_one(write)(content, path)


FORMAT = Format(
    "OpenEXR",
    (".exr",),
    starting_with(b"\x76\x2f\x31\x01"),
    reading_one(read),
    plan,
    dtypes=("float16", "float32", "uint8", "uint16", "int8", "int16"),
    layouts=("grey", "grey with alpha", "RGB", "RGB with alpha"),
)
