"""A picture as the pages to write, with tags that are true of the result."""

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from tifffile import COMPRESSION, FILETYPE, PHOTOMETRIC

from torchpatch.io import exif
from torchpatch.io.formats.tiff import geo, imagej, pages, tags
from torchpatch.io.formats.tiff.pages import Page
from torchpatch.io.formats.tiff.tags import DESCRIPTION, Tags, numeric, text, without
from torchpatch.io.picture import Picture

_RESOLUTION = (tags.X_RESOLUTION, tags.Y_RESOLUTION, tags.RESOLUTION_UNIT)
_GEOMETRY = {*geo.PLACE, *_RESOLUTION, *imagej.BINARY, geo.METADATA, exif.ORIENTATION, DESCRIPTION}
_OF_THE_SAMPLES = (301, 332, 333, 334, 336, *tags.CFA)  # Transfer curves, inks, colour filters.
_EXIF_SIZE = (40962, 40963)


@dataclass
class Block:
    """Pages that are written together: all frames of `picture`, stored as `page` says.

    Attributes:
        plane: Which of its series' planes is the first here. Masks and levels have none.
        size: For a pyramid level, its height and width.
    """

    picture: Picture
    page: Page
    plane: int | None = None
    size: tuple[int, int] | None = None

    @property
    def count(self) -> int:
        """The number of pages."""
        return math.prod(self.picture.pixels.shape[:-3])

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the array that tifffile is given."""
        *frames, height, width, samples = self.picture.pixels.shape
        size = self.size or (height, width)
        if samples == 1 or self.page.is_mask:
            return (*frames, *size)
        return (*frames, samples, *size) if self.page.planar else (*frames, *size, samples)

    def describe_shape(self, always: bool) -> None:
        """Bring tifffile's description of the array up to date, or add one."""
        stated = None
        with suppress(KeyError, ValueError):
            stated = json.loads(self.page.tags[DESCRIPTION].string)
        if not (isinstance(stated, dict) and isinstance(stated.get("shape"), list)):
            if not always:
                return
            stated = {"shape": [], "axes": "", "name": self.picture.name}
        stated = {key: value for key, value in stated.items() if key != "truncated"}
        lengths = [[n for n in shape if n > 1] for shape in (stated["shape"], self.shape)]
        # The reader takes a last axis of length one for a frame, which changes no byte.
        is_same = lengths[0] == lengths[1] and stated["shape"][-1:] == [1]
        stated["shape"] = stated["shape"] if is_same else self.shape
        if "axes" in stated and not is_same:
            axes = self.picture.frame_axes
            has_samples = len(self.shape) > len(axes) + 2
            stated["axes"] = axes + (
                ("SYX" if self.page.planar else "YXS") if has_samples else "YX"
            )
        if not stated.get("name"):
            stated.pop("name", None)
        self.page.tags = self.page.tags | {DESCRIPTION: text(json.dumps(stated))}


def foreign_page(picture: Picture, lost: list[str]) -> Page:
    """Return a page that holds the metadata of a picture from another format."""
    found = tags.from_exif(picture.exif, lost) if picture.exif else {}
    found = _with_true_size(without(found, (*_RESOLUTION, exif.ORIENTATION)), picture)
    if picture.xmp:
        found[tags.XMP] = tags.Tag(tags.BYTE, picture.xmp)
    if picture.dpi:
        found |= dict(zip(_RESOLUTION, map(_rational, picture.dpi), strict=False))
        found[tags.RESOLUTION_UNIT] = numeric(tags.SHORT, 2)
    if "C" not in picture.frame_axes and 1 < len(picture.channel_names) == picture.channels:
        found |= geo.naming_bands(picture.channel_names)
    if picture.blank is not None:
        found[geo.NO_DATA] = _no_data(picture.blank, picture)
    return Page(found)


def refreshed(page: Page, picture: Picture) -> Page:
    """Return one of the input's pages, as it must be to hold this result."""
    is_indexed = page.photometric == PHOTOMETRIC.PALETTE
    same_bands = page.samples == picture.pixels.shape[-1]
    found = geo.refreshed(page.tags, same_bands, picture.measure)
    if picture.zoom > 1:
        found = _with_true_size(geo.finer(found, picture.zoom), picture)
        for code in found.keys() & _RESOLUTION[:2]:
            top, bottom = (*found[code].numbers.tolist(), 1)[:2]
            found[code] = _rational(top * picture.zoom / (bottom or 1))
        found = without(found, tags.CFA)
        page = replace(page, photometric=None) if page.photometric == PHOTOMETRIC.CFA else page
    if picture.native.get(imagej.APPLIED):
        is_nan = picture.blank is None and geo.NO_DATA in found
        found = found | {geo.NO_DATA: text("nan")} if is_nan else found
        page = replace(page, photometric=None)
    if picture.measure:
        has_gaps = geo.NO_DATA in found or any(other.is_mask for other in page.derived)
        found = {code: tag for code, tag in found.items() if code in _GEOMETRY}
        found |= {geo.NO_DATA: text("nan")} if has_gaps else {}
    elif not same_bands:
        found = without(found, (*_OF_THE_SAMPLES, *[geo.NO_DATA] * is_indexed))
    if picture.blank is not None:  # It may differ from the input's, if few bits were expanded.
        blank = np.full((1, 1), picture.blank, picture.pixels.dtype)
        if page.photometric == PHOTOMETRIC.MINISWHITE and same_bands:
            blank = pages.inverted(blank, picture.bits)
        if geo.blank_of(found, blank.dtype) != blank.item():
            found = found | {geo.NO_DATA: _no_data(blank.item(), picture)}
    derived = [other for other in page.derived if not (picture.measure and other.is_mask)]
    tint = page.tint if picture.pixels.dtype.kind == "u" else None
    page = replace(page, tags=found, derived=derived, tint=tint)
    if picture.measure or not same_bands:
        is_grey = page.photometric == PHOTOMETRIC.MINISBLACK and page.samples > 1
        photometric = PHOTOMETRIC.MINISBLACK if is_grey else None
        return replace(page, photometric=photometric, bands=(), tint=None, predictor=False)
    return page


def blocks_of(picture: Picture, stored: list[Page | None], lost: list[str]) -> Iterator[Block]:
    """Yield the picture's pages, each followed by its masks and levels.

    `stored` has a page for each plane, or one for all.
    """
    frames, valid = picture.pixels.shape[:-3], picture.valid
    if valid is not None:
        valid = np.broadcast_to(valid, (*picture.pixels.shape[:-1], valid.shape[-1]))
        if valid.shape[-1] > 1 and (valid != valid[..., :1]).any():
            lost.append("no-data marks that differ between the samples of a pixel")
        stored = stored * math.prod(frames) if len(stored) == 1 else stored
    places = list(np.ndindex(*frames)) if len(stored) > 1 else [()]
    for index, (place, page) in enumerate(zip(places, stored, strict=True)):
        if page is None:
            continue
        part = replace(
            picture,
            pixels=picture.pixels[place],
            frame_axes=picture.frame_axes[len(place) :],
            valid=None if valid is None else valid[place],
        )
        derived = list(page.derived)
        is_masked = any(other.is_mask for other in derived)
        if part.valid is not None and not is_masked and not part.valid.all():
            mask = Page({}, page.position, page.size, FILETYPE.MASK)
            derived.append(replace(mask, compression=COMPRESSION.ADOBE_DEFLATE))
        derived.sort(key=lambda other: not other.nested)
        yield Block(part, replace(page, derived=derived), index)
        for other in derived:
            is_level = other.size != page.size
            size = (other.size[0] * picture.zoom, other.size[1] * picture.zoom)
            if not other.is_mask:
                alike = {name: getattr(page, name) for name in ("photometric", "bands", "tint")}
                other = replace(refreshed(other, part), planar=page.planar, **alike)
            yield Block(part, replace(other), size=size if is_level else None)


def _no_data(value: float, picture: Picture) -> tags.Tag:
    is_whole = picture.pixels.dtype.kind in "iu" and float(value).is_integer()
    return text(repr(int(value) if is_whole else float(value)))


def _rational(value: float) -> tags.Tag:
    largest = 2**32 - 1
    ratio = Fraction(min(value, largest)).limit_denominator(max(int(largest / (value + 1)), 1))
    return numeric(tags.RATIONAL, [ratio.numerator, ratio.denominator])


def _with_true_size(found: Tags, picture: Picture) -> Tags:
    """Correct the width and the height that EXIF data repeats."""
    if tags.EXIF not in found:
        return found
    children = dict(found[tags.EXIF].children or {})
    for code, length in zip(_EXIF_SIZE, picture.pixels.shape[-2:-4:-1], strict=True):
        if code in children:
            children[code] = numeric(tags.LONG, length)
    return found | {tags.EXIF: found[tags.EXIF]._replace(children=children)}
