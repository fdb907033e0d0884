"""Putting blocks of pages into a file."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, product
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from torchpatch.io import exif
from torchpatch.io.formats.tiff import geo, pages, tags
from torchpatch.io.formats.tiff.blocks import Block
from torchpatch.io.formats.tiff.pyramids import reduced
from torchpatch.io.paged import Paged
from torchpatch.io.picture import Picture, Pixels

_ON_EVERY_PAGE = (exif.ORIENTATION, geo.NO_DATA)
_UNASSOCIATED = 2


def write(blocks: Sequence[Block], dialect: tags.Dialect, path: Path) -> None:
    """Write the blocks in their order."""
    with tifffile.TiffWriter(path, bigtiff=dialect.big, byteorder=dialect.order, ome=False) as file:
        for block in blocks:
            picture = reduced(block.picture, block.size) if block.size else block.picture
            data, options = _data(picture, block)
            options |= _tag_options(block.page.tags, dialect.order)
            if (
                block.page.tint is not None and "colormap" not in options
            ):  # As ImageJ tints 16 bits.
                table = tags.numeric(tags.SHORT, block.page.tint).packed(dialect.order)
                options["extratags"].append((320, tags.SHORT, None, table, False))
            file.write(
                data,
                metadata=None,
                subfiletype=block.page.role,
                subifds=sum(other.nested for other in block.page.derived) or None,
                **options,
            )
    _append_directories(blocks, dialect, path)


def _data(picture: Picture, block: Block) -> tuple[Any, dict[str, Any]]:
    """Return what tifffile is given: an array, or for paged pixels their planes or tiles."""
    pixels: Any = picture.pixels
    if block.page.is_mask or not isinstance(pixels, Paged) or block.count == 1:
        values, options = (_mask if block.page.is_mask else _samples)(picture, block.page)
        return values.reshape(block.shape), options
    each = (_samples(replace(picture, pixels=plane), block.page) for plane in pixels.planes())
    first, options = next(each)
    planes: Iterator[Pixels] = chain([first], (plane for plane, _ in each))
    if options.get("tile"):
        planes = _tiles(planes, options["tile"], block.page.planar)
    return planes, options | {"shape": block.shape, "dtype": first.dtype}


def _tiles(planes: Iterator[Pixels], size: tuple[int, int], planar: bool) -> Iterator[Pixels]:
    for plane in chain.from_iterable(planes) if planar else planes:
        for top, left in product(*map(range, (0, 0), plane.shape, size)):
            yield plane[top : top + size[0], left : left + size[1]]


def _mask(picture: Picture, page: pages.Page) -> tuple[Pixels, dict[str, Any]]:
    valid = (
        np.ones((*picture.pixels.shape[:-1], 1), bool) if picture.valid is None else picture.valid
    )
    options = {"photometric": PHOTOMETRIC.MASK, "compression": "adobe_deflate", "tile": page.tile}
    return np.asarray(valid.any(-1)), options


def _samples(picture: Picture, page: pages.Page) -> tuple[Pixels, dict[str, Any]]:
    pixels, photometric = np.asarray(picture.pixels), page.photometric
    if photometric is None:
        is_rgb = picture.channels == 3
        photometric = PHOTOMETRIC.RGB if is_rgb else PHOTOMETRIC.MINISBLACK
        photometric = PHOTOMETRIC.SEPARATED if picture.cmyk else photometric
    if photometric == PHOTOMETRIC.MINISWHITE:
        pixels = pages.inverted(pixels, picture.bits)
    alphas = tuple(picture.native.get("extrasamples", ()))
    if len(alphas) != picture.extra_samples:
        alphas = (_UNASSOCIATED,) * picture.extra_samples
    bands = (0,) * (picture.channels - pages.COLOUR_SAMPLES[photometric]) + alphas
    if page.bands != bands and sorted(page.bands) == sorted(bands):
        pixels, bands = pixels[..., np.argsort(pages.alpha_last(page))], page.bands
    if page.tint is not None and page.indexed and pixels.dtype == np.uint8 and not bands:
        photometric = PHOTOMETRIC.PALETTE
    bits = picture.bits if page.samples else None  # Few programs read packed bits: add none.
    options = {
        "photometric": photometric,
        "extrasamples": bands or None,
        "bitspersample": bits,
        "iccprofile": picture.icc_profile,
    }
    if photometric == PHOTOMETRIC.PALETTE:
        options["colormap"] = page.tint
    if not bits:  # tifffile packs bits only into plain strips.
        can_predict = pixels.dtype.kind == "f" or (
            pixels.dtype.kind in "iu" and pixels.itemsize < 8
        )
        is_packed = page.compression not in (COMPRESSION.NONE, COMPRESSION.PACKBITS)
        options |= {"compression": page.compression, "tile": page.tile}
        options["predictor"] = page.predictor and can_predict and is_packed
    if pixels.shape[-1] > 1:
        options["planarconfig"] = "separate" if page.planar else "contig"
    return np.moveaxis(pixels, -1, -3) if page.planar else pixels, options


def _tag_options(found: tags.Tags, order: str) -> dict[str, Any]:
    """Return the tags as arguments for tifffile, which has its own for a few of them."""
    found = dict(found)
    options: dict[str, Any] = {"software": False}
    for name, code in (("description", tags.DESCRIPTION), ("software", tags.SOFTWARE)):
        if code in found:
            options[name] = found.pop(code).string
    across, down, unit = (
        found.pop(code).numbers.tolist() if code in found else None
        for code in (tags.X_RESOLUTION, tags.Y_RESOLUTION, tags.RESOLUTION_UNIT)
    )
    if across and down and all(across + down):
        options["resolution"] = [tuple(r) if len(r) == 2 else r[0] for r in (across, down)]
        options["resolutionunit"] = unit[0] if unit and unit[0] in range(1, 6) else 2
    options["extratags"] = [
        (code, tag.kind, None, tag.packed(order), code not in _ON_EVERY_PAGE)
        for code, tag in found.items()
        if tag.children is None and code not in tifffile.TIFF.TAG_FILTERED
    ]
    # tifffile refuses these tags, so each holds its place under the unused code before it.
    places = [code - 1 for code, tag in found.items() if tag.children]
    options["extratags"] += [(code, tags.LONG, 1, 0, True) for code in places]
    return options


def _append_directories(blocks: Sequence[Block], dialect: tags.Dialect, path: Path) -> None:
    """Add the EXIF and GPS directories, and point the tags that held their places to them."""
    wanted, index = [], 0
    for block in (block for block in blocks if not block.page.nested):
        wanted += [(index, c, tag.children) for c, tag in block.page.tags.items() if tag.children]
        index += block.count
    if not wanted:
        return
    with tifffile.TiffFile(path) as written:
        entries = [written.pages.get(page).tags[code - 1].offset for page, code, _ in wanted]
    with path.open("rb+") as file:
        for entry, (_, code, children) in zip(entries, wanted, strict=True):
            file.write(bytes(file.seek(0, io.SEEK_END) % 2))
            offset = file.tell()
            file.write(tags.packed_directory(children, offset, dialect))
            file.seek(entry)
            kind = 18 if dialect.big else tags.LONG
            file.write(dialect.entry.pack(code, kind, 1, dialect.pointer.pack(offset)))
