"""A store like the input's, with results in place of its images."""

import itertools
import math
import os
import re
import shutil
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchpatch.io import stores
from torchpatch.io.attributes import OF_THE_VALUES, encoded
from torchpatch.io.filling import Pyramid
from torchpatch.io.formats.zarr.reading import Stored
from torchpatch.io.picture import Picture, optional

OME_XML = Path("OME/METADATA.ome.xml")  # Where bioformats2raw describes its series.


def like_source(pictures: Sequence[Picture], target: Path) -> list[Pyramid]:
    """Make the store, with all that passes through, and return its empty arrays."""
    places: list[Stored] = [picture.native["zarr"] for picture in pictures]
    root, first = places[0].root, pictures[0]
    if not stores.is_array(root):
        _copy_members(places, target, only_groups=first.measure)
    pyramids = [_pyramid(p, stored, target) for p, stored in zip(pictures, places, strict=True)]
    if (target / OME_XML).is_file() and (first.pixels.dtype == "f4" or first.zoom > 1):
        (target / OME_XML).write_bytes(_described((root / OME_XML).read_bytes(), pictures))
    _consolidate(target)
    return pyramids


def _copy_members(places: Sequence[Stored], target: Path, only_groups: bool) -> None:
    """Copy all but the levels, or only the groups that lead to them."""
    root = places[0].root
    levels = {folder for stored in places for folder in stored.folders}
    leading = {parent for folder in levels for parent in folder.parents} | {OME_XML.parent}

    def fail(error: OSError) -> None:
        raise error

    for folder, members, files in os.walk(root, onerror=fail, followlinks=True):
        place = Path(folder).relative_to(root)
        members[:] = [m for m in members if place / m not in levels]
        if only_groups:
            members[:] = [m for m in members if place / m in leading]
            files[:] = [f for f in files if f in stores.DOCUMENTS or place / f == OME_XML]
        (target / place).mkdir(exist_ok=True)
        for name in files:
            shutil.copyfile(root / place / name, target / place / name)


def _pyramid(picture: Picture, stored: Stored, target: Path) -> Pyramid:
    values = picture.native["array"].axes.stored(picture.pixels)
    if not (image := stored.image):
        return Pyramid(values, [_array(stored, 0, values.shape, picture, target)])
    stores.set_attributes(target / stored.place, image.for_result(picture.zoom, picture.measure))
    zooms = [picture.zoom if letter in "YX" else 1 for letter in image.letters]
    shapes, factors = [values.shape], []
    for level in range(1, len(stored.levels)):
        fine, coarse = (array.shape for array in stored.levels[level - 1 : level + 1])
        with np.errstate(all="ignore"):
            stated = image.scale(level) / image.scale(level - 1)
        factors.append([_factor(*each) for each in zip(fine, coarse, stated, strict=True)])
        axes = zip(coarse, zooms, shapes[-1], factors[-1], strict=True)
        shapes.append(tuple(min(n * zoom, math.ceil(above / by)) for n, zoom, above, by in axes))
    levels = [_array(stored, level, shape, picture, target) for level, shape in enumerate(shapes)]
    return Pyramid(values, levels, factors, picture.blank)


def _factor(fine: int, coarse: int, stated: float) -> float:
    """Return how much an axis shrinks: by a whole number, if its lengths allow that."""
    whole = [round(stated)] if math.isfinite(stated) and abs(stated - round(stated)) < 1e-6 else []
    for factor in (*whole, round(fine / coarse)):
        if factor > 0 and coarse in (fine // factor, -(-fine // factor)):
            return factor
    return fine / coarse


def _array(
    stored: Stored, level: int, shape: tuple[int, ...], picture: Picture, target: Path
) -> Any:
    zarr, source = optional("zarr", "dask"), stored.levels[level]
    before, folder = (root / stored.folders[level] for root in (stored.root, target))
    same_type = picture.pixels.dtype.name == source.dtype.name and not picture.measure
    if len(shape) == source.ndim and same_type:  # Its own documents keep every setting.
        for name in (stores.MODERN, stores.ARRAY, stores.ATTRIBUTES):
            if document := stores.load(before / name):
                size = {} if name == stores.ATTRIBUTES else {"shape": list(map(int, shape))}
                stores.save(folder / name, document | size)
        return zarr.open_array(folder, mode="r+")

    colours = shape[source.ndim :]
    attributes, version = dict(source.attrs), source.metadata.zarr_format
    if "_ARRAY_DIMENSIONS" in attributes:
        attributes["_ARRAY_DIMENSIONS"] = [*attributes["_ARRAY_DIMENSIONS"], *"c" * len(colours)]
    if picture.measure:
        attributes = {key: value for key, value in attributes.items() if key not in OF_THE_VALUES}
    elif version == 3 and picture.pixels.dtype.kind == "f" and "_FillValue" in attributes:
        attributes["_FillValue"] = encoded(np.nan if picture.blank is None else picture.blank)
    names = getattr(source.metadata, "dimension_names", None)
    separator = getattr(source.metadata, "dimension_separator", "/")
    return zarr.create_array(
        folder,
        shape=shape,
        dtype=picture.pixels.dtype,
        chunks=(*source.chunks, *colours),
        shards=source.shards and (*source.shards, *colours),
        compressors=source.compressors or None,
        fill_value=np.nan if picture.measure else source.metadata.fill_value,
        chunk_key_encoding={"name": "v2" if version == 2 else "default", "separator": separator},
        dimension_names=names and (*names, *"c" * len(colours)),
        attributes=attributes,
        zarr_format=version,
    )


def _described(xml: bytes, pictures: Sequence[Picture]) -> bytes:
    """Return OME-XML with the sizes and the type of the results. Other series stay as they are."""
    picture, restored = pictures[0], {p.native["zarr_index"] for p in pictures}
    indices = itertools.count()

    def changed(found: re.Match[bytes]) -> bytes:
        name, value = found[1], found[2]
        if name.startswith(b"Size"):
            value = b"%d" % (int(value) * picture.zoom)
        elif name.startswith(b"Physical"):
            value = b"%r" % (float(value) / picture.zoom)
        elif picture.pixels.dtype == "f4":
            value = b"float" if name == b"Type" else b"32"
        return b'%s="%s"' % (name, value)

    fields = rb'\b(Size[XY]|PhysicalSize[XY]|Type|SignificantBits)="([^"]*)"'

    def tag(found: re.Match[bytes]) -> bytes:
        return re.sub(fields, changed, found[0]) if next(indices) in restored else found[0]

    return re.sub(rb"<(?:\w+:)?Pixels\b[^>]*>", tag, xml)


def _consolidate(target: Path) -> None:
    """Renew each group's copy of its members' documents, where the input had one."""
    groups = []
    for folder, members, _ in os.walk(target):
        group = Path(folder)
        if stores.is_array(group):
            members.clear()
        elif (group / stores.CONSOLIDATED).is_file():
            groups.append(group)
            (group / stores.CONSOLIDATED).unlink()
        elif (document := stores.load(group / stores.MODERN)).pop("consolidated_metadata", None):
            groups.append(group)
            stores.save(group / stores.MODERN, document)
    with warnings.catch_warnings(action="ignore"):  # That Zarr 3 does not yet specify the copy.
        for group in reversed(groups):
            optional("zarr", "dask").consolidate_metadata(str(group))
