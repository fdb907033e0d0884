"""Choosing an output's layout: the input's own, OME's, or a plain stack."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element

from tifffile import PHOTOMETRIC

from torchpatch.io.content import Content, Plan
from torchpatch.io.conventions import in_true_units
from torchpatch.io.formats.tiff import imagej, ome_writing
from torchpatch.io.formats.tiff.blocks import Block, blocks_of, foreign_page, refreshed
from torchpatch.io.formats.tiff.pages import Page
from torchpatch.io.formats.tiff.tags import CFA_NAME, DESCRIPTION, Dialect, text, without
from torchpatch.io.formats.tiff.writing import write
from torchpatch.io.paged import plane_by_plane
from torchpatch.io.picture import FileError, Picture

_CLASSIC_LIMIT = 2**32 - 2**25
_REDUCED = 1  # The NewSubfileType of a pyramid level.


def plan(content: Content, path: Path) -> Plan:
    """Return how to write these series into one file."""
    named_ome, lost = path.stem.lower().endswith(".ome"), list[str]()
    pictures = tuple(_with_true_meaning(picture, named_ome, lost) for picture in content.series)
    content = replace(content, series=pictures)
    dialect: Dialect = pictures[0].native.get("tiff_dialect", Dialect())
    odd = [
        p.pixels.dtype.name for p in content.active if p.pixels.dtype.name not in ome_writing.TYPES
    ]
    if named_ome and odd:
        raise FileError(f"OME-TIFF cannot hold {odd[0]}: leave .ome out of the name {path.name}")
    is_own = all(map(_fits_its_pages, pictures))
    if is_own and not odd and any("ome" in picture.native for picture in pictures):
        blocks = _as_own_ome(pictures, dialect, lost)
    elif is_own and not named_ome:
        blocks = _as_own(pictures, dialect, lost)
    elif not odd and (named_ome or len(pictures) > 1 or _needs_ome(pictures[0])):
        lost += [picture.name or "a further series" for picture in pictures if picture.passive]
        blocks = _as_new_ome(content.active, dialect, lost)
    else:
        blocks = _as_plain(pictures, lost)
    # LZW makes noise larger, by up to a half.
    sizes = [
        (math.prod(b.shape) * b.picture.pixels.dtype.itemsize + 2**12 * b.count)
        * (1 if b.page.compression == 1 else 1.5)
        for b in blocks
    ]
    is_big = (
        dialect.big
        or sum(sizes) > _CLASSIC_LIMIT
        or path.suffix.lower() in (".btf", ".tf8", ".tf2")
    )
    return Plan({path: partial(write, blocks, dialect._replace(big=is_big))}, tuple(lost))


def _with_true_meaning(picture: Picture, named_ome: bool, lost: list[str]) -> Picture:
    """Apply a calibration that the output's tags cannot state, and name a lost mosaic."""
    if "tiff_pages" not in picture.native:
        return picture
    page = next(filter(None, picture.native["tiff_pages"]))
    same_bands = page.samples == picture.pixels.shape[-1]
    lost += [CFA_NAME] * (page.photometric == PHOTOMETRIC.CFA and same_bands and picture.zoom > 1)
    is_stated = same_bands
    if "imagej" in picture.native or picture.mirror is not None:
        # ImageJ calibrates no floats, and inverted integers have another mirror than floats.
        is_stated &= picture.pixels.dtype == picture.native["tiff_dtype"]
    if "imagej" in picture.native and picture.calibrated:
        is_stated &= not named_ome and _fits_its_pages(picture)
    if is_stated or not (picture.calibrated or picture.mirror is not None):
        return picture
    lost += ["the stored values, which become true ones"] * (not picture.measure)
    lost += ["the polarity"] * (picture.mirror is not None)
    true = plane_by_plane(picture, lambda part: in_true_units(part.upright()).stored())
    return replace(true, native=picture.native | {imagej.APPLIED: True})


def _fits_its_pages(picture: Picture) -> bool:
    """Return whether the picture was read from TIFF, and the input's layout still holds it."""
    native, frames = picture.native, picture.pixels.shape[:-3]
    if native.get("tiff_frames") != (picture.frame_axes, frames) or "tiff_vendor" in native:
        return False
    if "imagej" in native and not imagej.can_hold(picture):
        as_read = native["tiff_dtype"], native["tiff_pages"][0].samples
        return as_read == (picture.pixels.dtype, picture.pixels.shape[-1])
    return len(native["tiff_pages"]) in (1, math.prod(frames))


def _needs_ome(picture: Picture) -> bool:
    named = picture.name or picture.channel_names or picture.frame_axes.strip("QI")
    has_gaps = picture.valid is not None or picture.blank is not None
    return bool(named or has_gaps or picture.spacing or picture.native.get("ome_fields"))


def _own_blocks(picture: Picture, dialect: Dialect, lost: list[str]) -> list[Block]:
    stored = [page and refreshed(page, picture) for page in picture.native["tiff_pages"]]
    if "imagej" in picture.native:
        recoloured = picture.measure or stored[0].samples != picture.pixels.shape[-1]
        stored[0].tags = imagej.refreshed(stored[0].tags, picture, recoloured, dialect.order, lost)
    blocks = list(blocks_of(picture, stored, lost))
    for block in blocks:
        block.describe_shape(always=block.count > 1 and DESCRIPTION not in block.page.tags)
        _forget_ome(block.page)
    return blocks


def _forget_ome(page: Page) -> None:
    if DESCRIPTION in page.tags and page.tags[DESCRIPTION].string.rstrip().endswith(b"OME>"):
        page.tags = without(page.tags, [DESCRIPTION])


def _in_order(series: Sequence[list[Block]]) -> list[Block]:
    return sorted((block for blocks in series for block in blocks), key=lambda b: b.page.position)


def _as_own(pictures: Sequence[Picture], dialect: Dialect, lost: list[str]) -> list[Block]:
    lost += ["OME metadata" for picture in pictures if "ome" in picture.native]
    return _in_order([_own_blocks(picture, dialect, lost) for picture in pictures])


def _as_own_ome(pictures: Sequence[Picture], dialect: Dialect, lost: list[str]) -> list[Block]:
    series = [_own_blocks(picture, dialect, lost) for picture in pictures]
    described = [index for index, picture in enumerate(pictures) if "ome" in picture.native]
    root, images = ome_writing.patched([pictures[index] for index in described], lost)
    counts = [math.prod(pictures[index].pixels.shape[:-3]) for index in described]
    located = zip(images, counts, (series[index] for index in described), strict=True)
    return _with_ome(_in_order(series), root, list(located), dialect, lost)


def _new_blocks(picture: Picture, lost: list[str]) -> list[Block]:
    """Return a picture's pages for a layout that is not the input's."""
    if "tiff_pages" not in picture.native:
        return list(blocks_of(picture, [foreign_page(picture, lost)], lost))
    found = [page for page in picture.native["tiff_pages"] if page]
    if len(found) != math.prod(picture.pixels.shape[:-3]):
        found = found[:1]
    stored = [refreshed(page, picture) for page in found]
    names = {"imagej": "ImageJ's metadata", "ome": "OME metadata"}
    lost += [name for key, name in names.items() if key in picture.native]
    for page in stored:
        _forget_ome(page)
        levels = [replace(o, nested=True, role=_REDUCED) for o in page.derived if not o.is_mask]
        masks = [
            replace(o, nested=False) for o in page.derived if o.is_mask and o.size == page.size
        ]
        page.derived = levels + masks
        page.tags = without(page.tags, imagej.BINARY)
        if DESCRIPTION in page.tags and page.tags[DESCRIPTION].data.startswith(
            (b"ImageJ=", b'{"shape"')
        ):
            page.tags = without(page.tags, [DESCRIPTION])
    return list(blocks_of(picture, list(stored), lost))


def _as_new_ome(pictures: Sequence[Picture], dialect: Dialect, lost: list[str]) -> list[Block]:
    images = [image for picture in pictures for image in ome_writing.as_images(picture)]
    series = [_new_blocks(image, lost) for image in images]
    for index, (first, *_) in enumerate(series):
        if description := first.page.tags.get(DESCRIPTION):  # OME-XML needs its place.
            first.page.tags = without(first.page.tags, [DESCRIPTION])
            words = description.string.decode(errors="replace")
            fields = {"Description": "".join(c for c in words if c >= " " or c in "\t\n")}
            native = images[index].native
            fields |= native.get("ome_fields", {})
            images[index] = replace(images[index], native=native | {"ome_fields": fields})
    root = ome_writing.new(images)
    counts = [math.prod(image.pixels.shape[:-3]) for image in images]
    located = list(zip(root.findall("Image"), counts, series, strict=True))
    return _with_ome([block for blocks in series for block in blocks], root, located, dialect, lost)


def _with_ome(
    blocks: list[Block],
    root: Element,
    images: Sequence[tuple[Element, int, list[Block]]],
    dialect: Dialect,
    lost: list[str],
) -> list[Block]:
    """Describe the blocks on the first page. Each image comes with its planes' count and blocks."""
    starts, count = {}, 0
    for block in blocks:
        starts[id(block)] = count
        count += 0 if block.page.nested else block.count
    for image, planes, own in images:
        pages: list[int | None] = [None] * planes
        for block in own:
            if block.plane is not None:
                start = starts[id(block)]
                pages[block.plane : block.plane + block.count] = range(start, start + block.count)
        ome_writing.locate(image, pages, own[0].page.planar, dialect.order)
    first = blocks[0].page
    lost += ["the first page's description"] * (DESCRIPTION in first.tags)
    first.tags = first.tags | {DESCRIPTION: text(ome_writing.serialised(root))}
    return blocks


def _as_plain(pictures: Sequence[Picture], lost: list[str]) -> list[Block]:
    blocks = []
    for picture in pictures:
        own = _new_blocks(picture, lost)
        is_stack = len(pictures) > 1 or bool(picture.frame_axes)
        for block in own:
            if is_stack or DESCRIPTION not in block.page.tags:
                lost += ["the description"] * (DESCRIPTION in block.page.tags)
                block.describe_shape(always=True)
        unheld = {
            "spacing": picture.spacing,
            "channel names": picture.channel_names
            and len(picture.channel_names) != picture.channels,
            "axis names": picture.frame_axes and not own[0].picture.frame_axes,
            "acquisition metadata": picture.native.get("ome_fields"),
        }
        reason = f"as OME-TIFF has no {picture.pixels.dtype.name}"
        lost += [f"{name}, {reason}" for name, found in unheld.items() if found]
        blocks += own
    return blocks
