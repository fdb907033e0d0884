"""A TIFF file, or a set of them, as series."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import PHOTOMETRIC

from torchpatch.io import exif
from torchpatch.io.content import Content
from torchpatch.io.formats.tiff import geo, imagej, ome, pages, stacks, tags
from torchpatch.io.formats.tiff.sources import Found, Sources, Stack
from torchpatch.io.picture import FileError, Picture, Pixels

_UNITS_PER_INCH = {2: 1.0, 3: 2.54, 4: 25.4, 5: 25400.0}
_NAMES = {
    **dict.fromkeys(geo.PLACE, "georeferencing"),
    **dict.fromkeys(imagej.BINARY, "ImageJ's metadata"),
    **dict.fromkeys(tags.CFA, tags.CFA_NAME),
    geo.METADATA: "GDAL metadata",
    tags.DESCRIPTION: "the description",
    tags.IPTC: "IPTC data",
}
# Those that a `Picture` carries to other formats, and those that say nothing of the picture.
_UNNAMED = {*exif.TEXT_TAGS, exif.ORIENTATION, tags.EXIF, tags.GPS, tags.XMP, geo.NO_DATA}
_UNNAMED |= {tags.X_RESOLUTION, tags.Y_RESOLUTION, tags.RESOLUTION_UNIT, tags.SOFTWARE, 297}

log = logging.getLogger("torchpatch")


def read(path: Path, max_pixels: int) -> Content:
    """Read every series. All sizes are checked before any pixel is decoded."""
    with Sources(max_pixels) as sources:
        found, parts = stacks_of(path, sources)
        series = tuple(picture_of(stack, *_pixels(stack, sources)) for stack in found)
        planes = [p for stack in found for p in stack.planes if p and not p.passive]
        if any(pages.is_expanded(plane.source, plane.page) for plane in planes):
            log.info("%s: a palette, or a depth under 8 bits, is expanded to 8 bits", path)
        if any(plane.page.photometric == PHOTOMETRIC.CFA for plane in planes):
            log.warning("%s is a colour mosaic (CFA), which only demosaic heeds", path)
    return content_of(series, path, sources, parts)


def content_of(
    series: tuple[Picture, ...], path: Path, sources: Sources, parts: list[Path]
) -> Content:
    """Return the file that holds these series."""
    return Content(
        series,
        parts=tuple(dict.fromkeys(part for part in (*sources.files, *parts) if part != path)),
        own=tuple(dict.fromkeys(name for picture in series for name in _own(picture))),
        lost=tuple(dict.fromkeys(sources.lost)),
    )


def stacks_of(path: Path, sources: Sources) -> tuple[list[Stack], list[Path]]:
    """Return a file's series before they are decoded, and the further files of its set."""
    if path.name.endswith(ome.COMPANION):
        return stacks.of_ome(path.read_text("utf-8"), path, sources), []
    file = sources.file(path)
    if not file.pages:
        raise FileError("the TIFF file is truncated: it has no page")
    if xml := file.ome_metadata:
        if (link := ome.parsed(xml).find("BinaryOnly")) is not None:
            return stacks.of_part(ome.beside(path, link.attrib["MetadataFile"]), path, sources)
        sources.lost += ["Micro-Manager's summary and display settings"] * file.is_mmstack
        return stacks.of_ome(xml, path, sources), []
    if stacks.has_layout(file):
        return stacks.of_layout(file, sources), []
    return stacks.of_pages(sources.pages(path).values(), sources), []


def picture_of(stack: Stack, pixels: Pixels, valid: Pixels | None) -> Picture:
    """Return a series with all that its pages say about these pixels."""
    source, page = stack.first.source, stack.first.page
    look, file = pages.look_of(source, page), source.parent
    per_inch = _UNITS_PER_INCH.get(source.resolutionunit) if 282 in source.tags else None
    across, down = source.resolution
    axes = "".join(axis for axis, _ in stack.frames)
    native = {
        "extrasamples": look.alphas,
        "planar": page.planar,
        "tiff_pages": [found and found.page for found in stack.planes],
        "tiff_frames": (axes, pixels.shape[:-3]),
        "tiff_dtype": pixels.dtype,
        "tiff_dialect": tags.Dialect(file.byteorder, file.is_bigtiff),
    }
    fields: dict[str, Any] = {"spacing": geo.spacing(page.tags)}
    if "C" not in axes:
        fields["channel_names"] = geo.band_names(page.tags, look.shape[-1] - len(look.alphas))
    if not pages.is_expanded(source, page):
        bands = pages.alpha_last(page)[: page.samples - len(look.alphas)]
        fields["curve"] = geo.calibration(page.tags, bands.tolist())
        # A measurement keeps its stored values: white as zero says only how it is shown.
        is_measured = file.is_imagej or file.is_ome or fields["curve"]
        if page.photometric == PHOTOMETRIC.MINISWHITE and is_measured and page.samples == 1:
            fields["mirror"] = pages.inverted(np.zeros((1, 1), pixels.dtype), look.bits).item()
    fields |= {key: value for key, value in stack.fields.items() if value}
    return Picture(
        pixels,
        axes,
        extra_samples=len(look.alphas),
        bits=look.bits,
        cmyk=look.cmyk,
        orientation=look.orientation,
        dpi=(across * per_inch, down * per_inch) if per_inch and across and down else None,
        icc_profile=look.profile,
        exif=tags.as_exif(page.tags),
        xmp=page.tags[tags.XMP].string if tags.XMP in page.tags else None,
        native=native | fields.pop("native", {}),
        valid=valid,
        blank=look.blank,
        **fields,
    )


def _pixels(stack: Stack, sources: Sources) -> tuple[Pixels, Pixels | None]:
    if stack.whole:
        return decoded(stack.whole.asarray(), stack.whole.axes, stack), None
    return _plane_by_plane(stack, pages.look_of(stack.first.source, stack.first.page), sources)


def decoded(stored: Pixels, axes: str, stack: Stack) -> Pixels:
    """Return what tifffile read of a series, with these axes, as `(*frames, H, W, samples)`."""
    if "S" not in axes:
        stored, axes = stored[..., None], axes + "S"
    stored = np.moveaxis(stored, [axes.index(axis) for axis in "YXS"], [-3, -2, -1])
    return pages.decoded(stored, stack.first.source, stack.first.page)


def _plane_by_plane(
    stack: Stack, look: pages.Look, sources: Sources
) -> tuple[Pixels, Pixels | None]:
    shape = (len(stack.planes), stack.first.source.imagedepth, *look.shape)
    pixels, valid = np.zeros(shape, look.dtype), None
    for index, found in enumerate(stack.planes):
        known: Pixels | None = np.zeros((), bool)
        if found:
            sources.opened(found.source.parent)
            stored = pages.stored_pixels(found.source)
            plane = pages.decoded(stored, found.source, found.page)
            if (plane.shape, plane.dtype) != (shape[1:], pixels.dtype):
                raise FileError(
                    f"plane {index} of a series differs from its first in shape or type"
                )
            pixels[index], known = plane, _known(found, stored)
        if known is not None:
            valid = np.ones((*shape[:-1], 1), bool) if valid is None else valid
            valid[index] = known
    frames = (*(length for _, length in stack.frames), *look.shape[:2], -1)
    return pixels.reshape(frames), None if valid is None else valid.reshape(frames)


def _known(found: Found, stored: Pixels) -> Pixels | None:
    """Return which pixels have data, by the page's mask or by a palette's no-data index."""
    known: Any = pages.stored_pixels(found.mask).any(-1, keepdims=True) if found.mask else None
    is_indexed = found.page.photometric == PHOTOMETRIC.PALETTE
    if is_indexed and (index := geo.blank_of(found.page.tags, stored.dtype)) is not None:
        return (stored[..., :1] != index) & (True if known is None else known)
    return known


def _own(picture: Picture) -> Iterator[str]:
    """Name what only TIFF keeps."""
    if "ome" in picture.native:
        yield "OME metadata"
    if "imagej" in picture.native:
        yield "ImageJ's metadata"
    for page in filter(None, picture.native["tiff_pages"]):
        if page.photometric == PHOTOMETRIC.CFA:
            yield tags.CFA_NAME
        if page.tint is not None:
            yield "the colour table"
        if any(not other.is_mask for other in page.derived):
            yield "the pyramid"
        for code, tag in tags.without(page.tags, _UNNAMED).items():
            is_layout = tag.data.startswith((b'{"shape"', b"ImageJ=")) or b"OME>" in tag.data[-9:]
            if code != tags.DESCRIPTION or not is_layout:
                yield _NAMES.get(code, "further TIFF tags")
