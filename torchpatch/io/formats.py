"""Choosing a reader by a file's content, and a writer by its name."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import tifffile

from torchpatch.io import conventions, exif, exr, jpeg, npy, png, raw, tiff
from torchpatch.io.picture import FileError, Picture, optional

DEFAULT_MAX_PIXELS = 1_000_000_000  # Over all pages: ten 100-megapixel frames.
_DNG_VERSION = 50706

log = logging.getLogger("torchpatch")


@dataclass(frozen=True)
class Format:
    """A file format, and what it can hold. An empty field sets no limit."""

    name: str
    signatures: tuple[bytes, ...]
    suffixes: tuple[str, ...]
    read: Callable[[Path, int], Picture]
    write: Callable[[Picture, Path], None]
    dtypes: tuple[str, ...] = ()
    layouts: tuple[str, ...] = ()


FORMATS = (
    Format(
        "PNG",
        (png.SIGNATURE,),
        (".png",),
        png.read,
        png.write,
        ("uint8", "uint16"),
        ("grey", "grey with alpha", "RGB", "RGB with alpha"),
    ),
    Format(
        "JPEG",
        (b"\xff\xd8\xff", b"BM", b"GIF8", b"RIFF"),
        (".jpg", ".jpeg"),
        jpeg.read,
        jpeg.write,
        ("uint8",),
        ("grey", "RGB", "CMYK"),
    ),
    Format(
        "TIFF", (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), (".tif", ".tiff"), tiff.read, tiff.write
    ),
    Format("NumPy", (b"\x93NUMPY",), (".npy",), npy.read, npy.write),
    Format(
        "OpenEXR",
        (b"\x76\x2f\x31\x01",),
        (".exr",),
        exr.read,
        exr.write,
        ("float16", "float32", "uint8", "uint16", "int8", "int16"),
        ("grey", "grey with alpha", "RGB", "RGB with alpha"),
    ),
)
WRITABLE = {suffix: kind for kind in FORMATS for suffix in kind.suffixes}
READABLE = {*WRITABLE, *raw.SUFFIXES, ".bmp", ".gif", ".webp"}


def read(path: Path, max_pixels: int = DEFAULT_MAX_PIXELS) -> Picture:
    """Read a picture of any supported format, whatever its name says."""
    try:
        with path.open("rb") as file:
            start = file.read(16)
        kind = next((kind for kind in FORMATS if start.startswith(kind.signatures)), None)
        if _is_camera_raw(path, kind):
            return raw.read(path, max_pixels)
        if kind is None:
            raise FileError("not a picture in a supported format" if start else "the file is empty")
        with _tifffile_errors_raised():
            return replace(kind.read(path, max_pixels), source=kind.name).upright()
    except FileError:
        raise
    except Exception as error:  # Each decoder has its own exceptions for a damaged file.
        if isinstance(error, OSError) and error.strerror:
            raise FileError(error.strerror) from error
        raise FileError(f"the file is damaged or truncated ({error})") from error


def _is_camera_raw(path: Path, kind: Format | None) -> bool:
    named_so = path.suffix.lower() in raw.SUFFIXES
    if kind is None or kind.name != "TIFF":
        return kind is None and named_so
    with tifffile.TiffFile(path) as file:
        tags = file.pages.first.tags
        return _DNG_VERSION in tags or (named_so and "Make" in tags)


@contextmanager
def _tifffile_errors_raised() -> Iterator[None]:
    """Make errors of the damage that tifffile only logs, such as a lost page."""
    damage: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            damage.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield
    finally:
        logger.removeFilter(collect)
    if damage:
        raise FileError(f"the TIFF file is damaged or truncated ({damage[0]})")


def format_for(path: Path) -> Format:
    """Return the format that a file of this name is written in."""
    if path.suffix.lower() not in WRITABLE:
        raise FileError(f"cannot write {path}: its name must end in {', '.join(WRITABLE)}")
    return WRITABLE[path.suffix.lower()]


def check_fits(picture: Picture, path: Path) -> None:
    """Refuse an output format that would clip, quantise or drop part of the picture."""
    kind = format_for(path)
    picture = conventions.without_idle_alpha(picture, kind.name)
    if kind.name == "OpenEXR":
        optional("OpenEXR", "exr")
    names = {1: "grey", 3: "RGB"}
    layout = "CMYK" if picture.cmyk else names.get(picture.channels, f"{picture.channels} channels")
    layout += " with alpha" * bool(picture.extra_samples)
    if picture.frame_axes:
        layout = "several pages"
    for found, allowed in ((picture.pixels.dtype.name, kind.dtypes), (layout, kind.layouts)):
        if allowed and found not in allowed and not picture.source == kind.name == "OpenEXR":
            raise FileError(f"{kind.name} cannot hold {found}: give {path.name} the suffix .tif")


def encode(picture: Picture, path: Path) -> Callable[[Path], None]:
    """Return a function that writes the picture to any path, in the format of this one."""
    check_fits(picture, path)
    kind = format_for(path)
    picture = conventions.with_alpha_for(picture, kind.name)
    if kind.name == picture.source:
        picture = picture.stored()
    else:
        picture = replace(picture, orientation=1, exif=exif.made_upright(picture.exif))
        if (picture.icc_profile or picture.exif) and kind.name in ("NumPy", "OpenEXR"):
            log.warning("%s: %s holds no colour profile or EXIF data", path, kind.name)
        if picture.bits and kind.name == "PNG":
            log.info("%s: %d-bit values are stretched to 16 bits", path, picture.bits)
            stretched = np.round(picture.pixels * (65535 / (2**picture.bits - 1)))
            picture = replace(picture, pixels=stretched.astype(np.uint16), bits=None)
    return lambda target: kind.write(picture, target)
