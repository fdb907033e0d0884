"""One page: how it is stored, and its pixels as a viewer shows them."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import tifffile
from tifffile import COMPRESSION, FILETYPE, PHOTOMETRIC

from torchpatch.io import exif
from torchpatch.io.formats.tiff import geo
from torchpatch.io.formats.tiff.tags import Dialect, Tags, read_directory
from torchpatch.io.picture import FileError, Pixels

COLOUR_SAMPLES = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.CFA: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
# Any other compression loses something, or takes only some types. Deflate stands in for it.
_KEPT_COMPRESSIONS = ("NONE", "LZW", "ADOBE_DEFLATE", "DEFLATE", "PACKBITS", "LZMA", "ZSTD")


@dataclass
class Page:
    """What the writer needs to make a page again, or a stack of pages that are alike.

    Attributes:
        position: Sorts the pages of a file.
        size: Its height and width.
        role: TIFF's NewSubfileType.
        bands: The ExtraSamples as they were stored, with alpha wherever it was.
        tint: A palette that only colours measured values.
        indexed: Whether the page called itself one of indices, tinted or not.
        derived: The masks and pyramid levels that belong to it.
        nested: Whether it is a SubIFD of the page that it belongs to.
    """

    tags: Tags = field(default_factory=dict)
    position: tuple[int, ...] = ()
    size: tuple[int, int] = (0, 0)
    role: int = 0
    photometric: int | None = None
    samples: int = 0
    bands: tuple[int, ...] = ()
    planar: bool = False
    compression: int = COMPRESSION.NONE
    predictor: bool = False
    tile: tuple[int, int] | None = None
    tint: Pixels | None = None
    indexed: bool = False
    derived: "list[Page]" = field(default_factory=list)
    nested: bool = False

    @property
    def is_mask(self) -> bool:
        """Whether it tells which pixels of another page have data."""
        return bool(self.role & FILETYPE.MASK)


class Look(NamedTuple):
    """What pages must share, once they are decoded, to be frames of one picture."""

    shape: tuple[int, ...]
    dtype: str
    bits: int | None
    alphas: tuple[int, ...]
    cmyk: bool
    orientation: int
    profile: bytes | None
    blank: float | None


def described(page: tifffile.TiffPage, position: tuple[int, ...], lost: list[str]) -> Page:
    """Return all about a page but its pixels."""
    file = page.parent
    dialect = Dialect(file.byteorder, file.is_bigtiff)
    is_kept = getattr(page.compression, "name", "") in _KEPT_COMPRESSIONS
    photometric = page.photometric
    if photometric == PHOTOMETRIC.YCBCR and page.compression in (6, 7, 33007, 34892):
        photometric = PHOTOMETRIC.RGB  # The JPEG decoder converts it.
    tinted = photometric != PHOTOMETRIC.PALETTE or file.is_imagej or file.is_ome or file.is_lsm
    tile = (page.tilelength, page.tilewidth)
    return Page(
        read_directory(file.filehandle, page.offset, dialect, lost),
        position,
        (page.imagelength, page.imagewidth),
        int(page.subfiletype),
        PHOTOMETRIC.MINISBLACK if tinted and photometric == PHOTOMETRIC.PALETTE else photometric,
        page.samplesperpixel,
        tuple(map(int, page.extrasamples)),
        planar=page.planarconfig == 2 and page.samplesperpixel > 1,
        compression=page.compression if is_kept else COMPRESSION.ADOBE_DEFLATE,
        predictor=page.predictor != 1,
        tile=tile if page.is_tiled and not any(side % 16 for side in tile) else None,
        tint=page.colormap if tinted and (_bits(page) or 8) >= 8 else None,
        indexed=photometric == PHOTOMETRIC.PALETTE,
    )


def look_of(source: tifffile.TiffPage, page: Page) -> Look:
    """Return what `decoded` will give."""
    if page.photometric not in COLOUR_SAMPLES:
        raise FileError(f"the TIFF colour space {page.photometric!r} is not supported")
    if source.dtype is None:
        raise FileError(f"TIFF samples of {source.bitspersample} bits are not supported")
    dtype, samples, bits = np.dtype(source.dtype), page.samples, _bits(source)
    blank = geo.blank_of(page.tags, dtype)
    if page.photometric == PHOTOMETRIC.PALETTE:
        dtype, samples, bits, blank = np.dtype(np.uint8), samples + 2, None, None
    elif blank is not None:
        blank = _shown(np.full((1, 1), blank, dtype), source, page).item()
    if bits and bits < 8:
        dtype, bits = np.dtype(np.uint8), None
    orientation = source.tags.valueof(exif.ORIENTATION, 1)
    return Look(
        (*page.size, samples),
        dtype.name,
        bits,
        tuple(kind for kind in page.bands if kind),
        page.photometric == PHOTOMETRIC.SEPARATED,
        int(orientation) if orientation in range(1, 9) else 1,
        source.iccprofile,
        blank,
    )


def is_expanded(source: tifffile.TiffPage, page: Page) -> bool:
    """Return whether a page has a palette or under 8 bits, and so gets more levels."""
    return page.photometric == PHOTOMETRIC.PALETTE or (_bits(source) or 8) < 8


def stored_pixels(source: tifffile.TiffPage) -> Pixels:
    """Return a page's `(depth, H, W, samples)` as they are stored."""
    planes = np.moveaxis(source.asarray(squeeze=False), 0, -1)
    return planes.reshape(*planes.shape[:3], -1)


def decoded(stored: Pixels, source: tifffile.TiffPage, page: Page) -> Pixels:
    """Return `(..., samples)` with colours for indices, white as the high value, and alpha last."""
    if any(page.bands):
        stored = stored[..., alpha_last(page)]
    if page.photometric != PHOTOMETRIC.PALETTE:
        return _shown(stored, source, page)
    palette = np.asarray(source.colormap)
    palette = palette >> 8 if palette.max() > 255 else palette  # Some writers store 8-bit entries.
    colours = palette.astype(np.uint8).T[stored[..., 0].astype(np.uint16)]
    return np.concatenate([colours, stored[..., 1:].astype(np.uint8)], -1)


def alpha_last(page: Page) -> Pixels:
    """Return the order of the stored samples in which those to restore come first."""
    is_alpha = [False] * (page.samples - len(page.bands)) + [kind > 0 for kind in page.bands]
    return np.argsort(is_alpha, kind="stable")


def inverted(pixels: Pixels, bits: int | None) -> Pixels:
    """Swap black and white in the first sample. Done twice, it changes nothing."""
    result = pixels.copy()
    if pixels.dtype.kind == "u":
        result[..., 0] = 2 ** (bits or 8 * pixels.itemsize) - 1 - pixels[..., 0]
    else:
        result[..., 0] = -pixels[..., 0] if pixels.dtype.kind == "f" else ~pixels[..., 0]
    return result


def _bits(source: tifffile.TiffPage) -> int | None:
    bits, dtype = source.bitspersample, np.dtype(source.dtype)
    is_partial = isinstance(bits, int) and dtype.kind in "ub" and bits != 8 * dtype.itemsize
    return bits if is_partial else None


def _shown(stored: Pixels, source: tifffile.TiffPage, page: Page) -> Pixels:
    pixels, bits = stored.astype(np.uint8) if stored.dtype == bool else stored, _bits(source)
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        pixels = inverted(pixels, bits)
    if bits and bits < 8:
        pixels = np.round(pixels * (255 / (2**bits - 1))).astype(np.uint8)
    return pixels
