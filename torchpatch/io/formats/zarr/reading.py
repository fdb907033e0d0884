"""Finding the images in a store, and what its metadata says of them."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torchpatch.io import arrays, attributes, stores
from torchpatch.io.content import Content
from torchpatch.io.dimensions import Arrangement, arrangement
from torchpatch.io.formats.zarr.multiscales import Multiscale, ome_part
from torchpatch.io.picture import FileError, Picture, optional
from torchpatch.io.roles import Role

NAME = "Zarr"
_DIMENSIONS = "_ARRAY_DIMENSIONS"  # xarray's names of the axes in Zarr 2.
_REAL = re.compile(r"[<>|][buif]\d+|bool|(u?int|float)\d+")
_UNDERSTOOD = {"multiscales", "omero", "version", "_creator", _DIMENSIONS}


@dataclass(frozen=True)
class Stored:
    """Where a series lies in its store.

    Attributes:
        root: The store.
        place: The image's group or the plain array, from the root.
        levels: The open arrays, finest first.
        image: The description of an OME-Zarr image.
    """

    root: Path
    place: Path
    levels: tuple[Any, ...]
    image: Multiscale | None = None

    @property
    def folders(self) -> list[Path]:
        """The levels, from the root."""
        return [self.place / path for path in self.image.paths] if self.image else [self.place]


def outline(path: Path) -> Content:
    """Describe the finest level of each image, or else each plain array."""
    found = list(_found(path.resolve()))
    series = [_image(stored) if stored.image else _plain(stored) for stored in found]
    pairs = zip(series, found, strict=True)
    series = [
        replace(p, native=p.native | {"zarr": s, "zarr_index": i}) for i, (p, s) in enumerate(pairs)
    ]
    content = (
        Content(tuple(series), NAME) if found[0].image else arrays.judged(series, _roles(found))
    )
    own = dict.fromkeys(name for stored in found for name in _only_in_zarr(stored))
    several = any(len(ome_part(s.image.attributes)["multiscales"]) > 1 for s in found if s.image)
    lost = ("the description of further pyramids of an image",) * several
    return replace(content, own=tuple(own), lost=lost)


def _found(root: Path) -> Iterator[Stored]:
    if stores.is_array(root):
        yield Stored(root, Path(), (_opened(root),))
        return
    if not (groups := list(_images(root))):
        if not (folders := list(_arrays(root))):
            raise FileError(
                "this Zarr group holds no picture, or only labels: name one of its arrays, as in "
                "x.zarr/0"
            )
        yield from (Stored(root, f.relative_to(root), (_opened(f),)) for f in folders)
    for group in groups:
        image = Multiscale(stores.attributes(group))
        levels = tuple(_opened(group / path) for path in image.paths)
        if any(level.ndim != len(image.letters) for level in levels):
            shapes = ", ".join(str(level.shape) for level in levels)
            raise FileError(f"the axes {image.letters} do not fit arrays of shape {shapes}")
        yield Stored(root, group.relative_to(root), levels, image)


def _images(group: Path) -> Iterator[Path]:
    """Yield the groups that are images, with 2 before 10. Labels are not among them."""
    part = ome_part(stores.attributes(group))
    if "image-label" in part or "labels" in part:
        return
    if part.get("multiscales"):
        yield group
        return
    for member in _members(group):
        yield from () if stores.is_array(member) else _images(member)


def _members(group: Path) -> list[Path]:
    found = filter(stores.is_node, group.iterdir())
    return sorted(found, key=lambda p: re.sub(r"\d+", lambda n: n[0].zfill(12), p.name))


def _arrays(group: Path) -> Iterator[Path]:
    """Yield the arrays of real numbers with two axes or more, as in a dataset of xarray's."""
    if {"image-label", "labels"} & set(ome_part(stores.attributes(group))):
        return
    for member in _members(group):
        if not stores.is_array(member):
            yield from _arrays(member)
            continue
        document = _document(member)
        kind, shape = document.get("data_type") or document["dtype"], document["shape"]
        if len(shape) > 1 and all(shape) and _REAL.fullmatch(str(kind)):
            yield member


def _document(folder: Path) -> dict[str, Any]:
    return stores.load(folder / stores.MODERN) or stores.load(folder / stores.ARRAY)


def _opened(folder: Path) -> Any:
    zarr = optional("zarr", "dask")
    if not stores.is_array(folder):
        raise FileError(f"the store is incomplete: {folder} is no array")
    document = _document(folder)
    codecs = [document.get(key) for key in ("codecs", "filters", "compressor")]
    if "pickle" in json.dumps(codecs).lower():
        raise FileError("its chunks are pickles, which could run any code, and are never read")
    array = zarr.open_array(folder, mode="r")
    if array.dtype.kind not in "buif" or not array.shape or 0 in array.shape:
        raise FileError(f"expected real numbers, got {array.dtype} of shape {array.shape}")
    return array


def _plain(stored: Stored) -> Picture:
    array, folder = stored.levels[0], stored.root / stored.place
    stated = dict(array.attrs)
    names = getattr(array.metadata, "dimension_names", None) or stated.get(_DIMENSIONS) or ()
    # In Zarr 2, xarray keeps its no-data value as the fill value. OME-Zarr's levels may name
    # their axes in the same way, but there, as everywhere else, the fill value is plain data.
    is_level = ome_part(stores.attributes(folder.parent)).get("multiscales")
    if array.metadata.zarr_format == 2 and _DIMENSIONS in stated and not is_level:
        stated.setdefault("_FillValue", _document(folder).get("fill_value"))
    axes = arrangement(array.shape, names)
    name = stored.place.as_posix() if stored.place.parts else ""
    picture = arrays.StoredArray(array, axes, stated).outline(name, NAME)
    coordinates = {}
    for letter, axis, length in zip(axes.letters, names, array.shape, strict=False):
        beside = folder.parent / Path(str(axis)).name
        if stores.is_node(folder.parent) and stores.is_array(beside):
            with suppress(FileError):  # Coordinates may be texts or dates.
                if (values := _opened(beside)).shape == (length,):
                    coordinates[letter] = values[...], values.attrs.get("units")
    copied = bool(name and {"Y", "X"} & set(coordinates))
    return replace(
        picture,
        spacing=attributes.spacing(coordinates),
        native=picture.native | {"coordinates": copied},
    )


def _roles(found: list[Stored]) -> dict[str, tuple[Role, str]]:
    roles: dict[str, tuple[Role, str]] = {}
    for group in {stored.place.parent for stored in found}:
        stated = {s.place.name: s.levels[0].attrs for s in found if s.place.parent == group}
        declared = attributes.declared_roles(stated)
        roles |= {(group / name).as_posix(): role for name, role in declared.items()}
    return roles


def _image(stored: Stored) -> Picture:
    image, array = stored.image, stored.levels[0]
    assert image
    name = stored.place.as_posix() if stored.place.parts else str(image.entry.get("name") or "")
    picture = arrays.StoredArray(array, Arrangement(image.letters), dict(array.attrs)).outline(
        name, NAME
    )
    picture = replace(picture, spacing=image.spacing, volume=True)
    names = tuple(str(channel.get("label") or "") for channel in image.channels)
    fits = any(names) and len(names) == picture.length("C")
    return replace(picture, channel_names=names) if fits else picture


def _only_in_zarr(stored: Stored) -> Iterator[str]:
    if set(ome_part(stores.attributes(stored.root / stored.place))) - _UNDERSTOOD:
        yield "Zarr attributes"
    if not (image := stored.image):
        yield from ["the group's attributes and other arrays"] * bool(stored.place.parts)
        return
    steps = zip(image.letters, image.scale(0), strict=True)
    facts = {
        "multiscale levels": len(stored.levels) > 1,
        "the translation": image.translated,
        "steps without a known unit": any(s != 1 and a not in image.spacing for a, s in steps),
        "channel colours and display windows": image.channels,
        "the layout and metadata of the plate or collection": stored.place.parts,
    }
    yield from (name for name, present in facts.items() if present)
    levels = {Path(path).parts[0] for path in image.paths}
    for member in sorted((stored.root / stored.place).iterdir()):
        if member.name not in levels and not member.name.startswith((".", stores.MODERN)):
            yield f"the member {member.name}"
