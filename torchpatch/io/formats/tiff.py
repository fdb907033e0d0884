"""TIFF through tifffile, with ImageJ's and OME's axes and spacing."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image
from tifffile import PHOTOMETRIC

from torchpatch.io import exif
from torchpatch.io.content import Format, reading_one, starting_with, writing_one
from torchpatch.io.picture import FileError, Picture, Pixels, check_size

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_COLOUR_SAMPLES = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.CFA: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
_UNITS_PER_INCH = {2: 1.0, 3: 2.54, 4: 25.4, 5: 25400.0}
_IMAGEJ_DERIVED = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack"}
_EXIF_IFD = 0x8769


def read(path: Path, max_pixels: int) -> Picture:
    """Read all pages of a TIFF file."""
    with _tifffile_errors_raised(), tifffile.TiffFile(path) as file:
        page = file.pages.first
        stored, axes = _read_pages(file, max_pixels)
        if "S" not in axes:
            stored, axes = stored[..., None], axes + "S"
        pixels = np.moveaxis(stored, [axes.index(axis) for axis in "YXS"], [-3, -2, -1])
        photometric = page.photometric
        if photometric == PHOTOMETRIC.YCBCR and page.compression == tifffile.COMPRESSION.JPEG:
            photometric = PHOTOMETRIC.RGB  # The decoder has converted it.
        if photometric not in _COLOUR_SAMPLES:
            raise FileError(f"the TIFF colour space {photometric!r} is not supported")
        if photometric == PHOTOMETRIC.PALETTE and file.is_imagej:
            photometric = PHOTOMETRIC.MINISBLACK  # ImageJ's palette only tints measured values.
        alpha = [kind for kind in page.extrasamples if kind]
        several = _COLOUR_SAMPLES[PHOTOMETRIC(photometric)] == 1 and not alpha
        extra = 0 if several else len(page.extrasamples)
        native = _native(file) | {"extrasamples": page.extrasamples, "planar": axes[-1] != "S"}

        bits = page.bitspersample if pixels.dtype.kind in "ub" else None
        pixels = pixels.view(np.uint8) if pixels.dtype == bool else pixels
        if photometric == PHOTOMETRIC.PALETTE:
            pixels, bits = _through_palette(pixels, np.asarray(page.colormap)), None
        elif photometric == PHOTOMETRIC.MINISWHITE:
            pixels, native["white_is_zero"] = _invert(pixels, bits), True
        if bits and bits < 8:
            logging.getLogger("torchpatch").info("%s: %d bits are expanded to 8", path, bits)
            pixels, bits = np.round(pixels * (255 / (2**bits - 1))).astype(np.uint8), None
        per_inch = _UNITS_PER_INCH.get(page.resolutionunit) if 282 in page.tags else None
        across, down = page.resolution
        return Picture(
            pixels,
            frame_axes="".join(axis for axis in axes if axis not in "YXS"),
            extra_samples=extra,
            bits=bits if bits != 8 * pixels.itemsize else None,
            cmyk=photometric == PHOTOMETRIC.SEPARATED,
            orientation=int(page.tags.valueof(exif.ORIENTATION, 1)),
            dpi=(across * per_inch, down * per_inch) if per_inch and across and down else None,
            icc_profile=page.iccprofile,
            exif=_exif_block(path, page),
            native=native,
        )


def _read_pages(file: tifffile.TiffFile, max_pixels: int) -> tuple[Pixels, str]:
    every = [series for series in file.series if not series.keyframe.is_reduced] or file.series
    first = every[0]
    if len(kinds := {(series.shape, str(series.dtype)) for series in every}) > 1:
        raise FileError(f"its pages differ in shape or type: {sorted(kinds)}")
    if not {"Y", "X"} <= set(first.axes):
        raise FileError(f"its axes, {first.axes}, do not hold a picture")
    sizes = dict(enumerate(first.shape))
    samples = sizes.pop(first.axes.find("S"), 1)
    check_size((len(every),) * (len(every) > 1) + tuple(sizes.values()), samples, max_pixels)
    for page in (page for series in every for page in series.pages):
        spans = zip(page.dataoffsets, page.databytecounts, strict=False) if page else None
        if spans is None or any(start + length > file.filehandle.size for start, length in spans):
            raise FileError("the TIFF file is truncated")
    if len(every) == 1:
        return first.asarray(), first.axes
    return np.stack([series.asarray() for series in every]), "Q" + first.axes


def _through_palette(indices: Pixels, palette: Pixels) -> Pixels:
    if palette.max() < 256:  # Some writers store 8-bit entries.
        palette = palette.astype(np.uint8)
    elif not (palette % 257).any() or not (palette % 256).any():
        palette = (palette >> 8).astype(np.uint8)
    return np.asarray(palette.T[indices[..., 0]])


def _invert(pixels: Pixels, bits: int | None) -> Pixels:
    """Swap black and white in the first sample. Done twice, it changes nothing."""
    result = pixels.copy()
    if pixels.dtype.kind == "u":
        result[..., 0] = 2 ** (bits or 8 * pixels.itemsize) - 1 - pixels[..., 0]
    else:
        result[..., 0] = -pixels[..., 0] if pixels.dtype.kind == "f" else ~pixels[..., 0]
    return result


def _exif_block(path: Path, page: tifffile.TiffPage) -> bytes | None:
    tags = Image.Exif()
    tags.update({tag: page.tags[tag].value for tag in exif.TEXT_TAGS if tag in page.tags})
    if _EXIF_IFD in page.tags and not page.parent.is_bigtiff:
        with path.open("rb") as file:
            stored = Image.Exif()
            stored.load_from_fp(file)
            tags[_EXIF_IFD] = stored.get_ifd(_EXIF_IFD)
    return tags.tobytes().removeprefix(exif.PREFIX) if tags else None


def _native(file: tifffile.TiffFile) -> dict[str, Any]:
    page = file.pages.first
    native: dict[str, Any] = {"bigtiff": file.is_bigtiff}
    if 282 in page.tags:
        native["resolution"] = (page.resolution, page.resolutionunit)
    ome = tifffile.xml2dict(file.ome_metadata or "")["OME"] if file.is_ome else {}
    if "BinaryOnly" in ome:
        logging.getLogger("torchpatch").warning(
            "%s is one part of an OME set, and is read alone: axes and spacing stay in %s",
            file.filename,
            ome["BinaryOnly"].get("MetadataFile"),
        )
    elif ome:
        image = ome["Image"]
        described = (image[0] if isinstance(image, list) else image)["Pixels"]
        kept = ("PhysicalSize", "TimeIncrement")
        native["ome"] = {key: value for key, value in described.items() if key.startswith(kept)}
        channels = described.get("Channel", [])
        channels = channels if isinstance(channels, list) else [channels]
        if channels and all("Name" in channel for channel in channels):
            native["ome"]["Channel"] = {"Name": [str(channel["Name"]) for channel in channels]}
    elif file.is_imagej:
        entries = (file.imagej_metadata or {}).items()
        native["imagej"] = {key: value for key, value in entries if key not in _IMAGEJ_DERIVED}
        native["colormap"] = page.colormap
    elif page.description and not file.is_shaped:
        native["description"] = page.description.encode()
    return native


def write(picture: Picture, path: Path) -> None:
    """Write a TIFF file, laid out as the source was."""
    native, pixels = picture.native, picture.pixels
    photometric = "rgb" if picture.channels == 3 else "minisblack"
    if picture.cmyk:
        photometric = "separated"
    if native.get("white_is_zero") and picture.channels == 1 and not picture.measure:
        pixels, photometric = _invert(pixels, picture.bits), "miniswhite"
    beyond = pixels.shape[-1] - _COLOUR_SAMPLES[PHOTOMETRIC[photometric.upper()]]
    kinds = tuple(native.get("extrasamples", ()))
    if len(kinds) != beyond:
        kinds = (0,) * (beyond - picture.extra_samples) + (2,) * picture.extra_samples

    axes, planar = picture.frame_axes + "YXS", None
    if pixels.shape[-1] == 1:
        pixels, axes = pixels[..., 0], axes[:-1]
    elif native.get("planar") and picture.source == "TIFF":
        pixels, axes, planar = np.moveaxis(pixels, -1, -3), picture.frame_axes + "SYX", "separate"
    else:
        planar = "contig"
    tifffile.imwrite(
        path,
        pixels,
        photometric=photometric,
        planarconfig=planar,
        extrasamples=kinds or None,
        bitspersample=picture.bits,
        iccprofile=picture.icc_profile,
        extratags=_extra_tags(picture),
        bigtiff=bool(native.get("bigtiff")) or pixels.nbytes > 2**32 - 2**25,
        **_description(picture, axes),
    )


def _extra_tags(picture: Picture) -> list[Any]:
    tags = exif.parse(picture.exif)
    if tags.get_ifd(_EXIF_IFD):
        logging.getLogger("torchpatch").warning(
            "TIFF output keeps only the camera, date, artist and copyright of the EXIF data"
        )
    texts = [(tag, "s", 0, str(tags[tag]).encode(), True) for tag in exif.TEXT_TAGS if tag in tags]
    turned = picture.orientation != 1
    return texts + [(exif.ORIENTATION, "H", 1, picture.orientation, True)] * turned


def _description(picture: Picture, axes: str) -> dict[str, Any]:
    native, zoom = picture.native, picture.zoom
    options: dict[str, Any] = {"ome": "ome" in native, "metadata": {"axes": axes}}
    if "resolution" in native:
        (across, down), unit = native["resolution"]
        options |= {"resolution": (across * zoom, down * zoom), "resolutionunit": unit}
    elif picture.dpi:
        options |= {"resolution": picture.dpi, "resolutionunit": "inch"}
    if "ome" in native:
        finer = {k: v / zoom for k, v in native["ome"].items() if k[-5:] in ("SizeX", "SizeY")}
        options["metadata"] |= native["ome"] | finer
    elif "imagej" in native:
        ordered = {"axes": axes.replace("I", "Z").replace("Q", "Z")}
        options |= {"imagej": True, "metadata": native["imagej"] | ordered}
        options["colormap"] = native["colormap"]
    elif "description" in native:
        options |= {"description": native["description"], "metadata": None}
    return options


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


FORMAT = Format(
    "TIFF",
    (".tif", ".tiff", ".btf", ".tf8"),
    starting_with(*SIGNATURES),
    reading_one(read),
    writing_one(write),
    holds=("colour profile", "EXIF data", "resolution", "axis names"),
)
