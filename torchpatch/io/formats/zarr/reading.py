"""Finding the images in a store, and reading them whole or lazily."""

import json
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchpatch.io import stores
from torchpatch.io.content import Content
from torchpatch.io.formats.npy import from_array
from torchpatch.io.formats.zarr.multiscales import Multiscale, ome_part
from torchpatch.io.picture import FileError, Picture, Pixels, check_size, optional

NAME = "Zarr"
_AXIS_NAMES = {"t": "T", "time": "T", "c": "C", "channel": "C", "z": "Z", "depth": "Z"}
_UNDERSTOOD = {"multiscales", "omero", "version", "_creator", "_ARRAY_DIMENSIONS"}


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

    @property
    def order(self) -> list[int]:
        """An image's axes in the order of `Picture.pixels`."""
        assert self.image
        letters = self.image.letters
        return sorted(range(len(letters)), key=lambda axis: "YX".find(letters[axis]))


def read(path: Path, max_pixels: int) -> Content:
    """Read the finest level of each image into memory."""
    found = list(_found(path.resolve()))
    arrays = [stored.levels[0] for stored in found]
    for array in arrays:
        plain = found[0].image is None and array.ndim > 2 and array.shape[-1] <= 4
        for shape in (array.shape, array.chunks):  # A chunk is decoded whole, whatever is used.
            check_size(shape[:-1] if plain else shape, shape[-1] if plain else 1, max_pixels)
    if len(arrays) > 1:
        check_size((sum(math.prod(array.shape) for array in arrays),), 1, max_pixels)
    return _content(found, lambda array: array[...])


def read_lazily(path: Path) -> Content:
    """Describe a store of any size, with Dask arrays as its pixels."""
    arrays = optional("dask.array", "dask")
    try:
        return _content(list(_found(path.resolve())), arrays.from_zarr)
    except FileError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise FileError(f"the store is damaged ({error})") from error


def _found(root: Path) -> Iterator[Stored]:
    if stores.is_array(root):
        yield Stored(root, Path(), (_opened(root),))
        return
    if not (groups := list(_images(root))):
        raise FileError(
            "this Zarr group holds no OME-Zarr image, or only labels: name one of its arrays, as "
            "in x.zarr/0"
        )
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
    members = [p for p in group.iterdir() if stores.is_node(p) and not stores.is_array(p)]
    for member in sorted(members, key=lambda p: re.sub(r"\d+", lambda n: n[0].zfill(12), p.name)):
        yield from _images(member)


def _opened(folder: Path) -> Any:
    zarr = optional("zarr", "dask")
    if not stores.is_array(folder):
        raise FileError(f"the store is incomplete: {folder} is no array")
    document = stores.load(folder / stores.MODERN) or stores.load(folder / stores.ARRAY)
    codecs = [document.get(key) for key in ("codecs", "filters", "compressor")]
    if "pickle" in json.dumps(codecs).lower():
        raise FileError("its chunks are pickles, which could run any code, and are never read")
    array = zarr.open_array(folder, mode="r")
    if array.dtype.kind not in "buif" or not array.shape or 0 in array.shape:
        raise FileError(f"expected real numbers, got {array.dtype} of shape {array.shape}")
    return array


def _content(found: list[Stored], load: Callable[[Any], Pixels]) -> Content:
    series = []
    for stored in found:
        values = load(stored.levels[0])
        dtype = np.dtype(np.uint8) if values.dtype.kind == "b" else values.dtype.newbyteorder("=")
        values = values if values.dtype == dtype else values.astype(dtype)
        picture = _image(values, stored) if stored.image else _plain(values, stored.levels[0])
        series.append(replace(picture, source=NAME, native=picture.native | {"zarr": stored}))
    own = dict.fromkeys(name for stored in found for name in _only_in_zarr(stored))
    several = any(len(ome_part(s.image.attributes)["multiscales"]) > 1 for s in found if s.image)
    lost = ("the description of further pyramids of an image",) * several
    return Content(tuple(series), NAME, own=tuple(own), lost=lost)


def _plain(values: Pixels, array: Any) -> Picture:
    picture = from_array(values)
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    if not names or len(names) != array.ndim:
        return picture
    frames = names[: len(picture.frame_axes)]
    return replace(
        picture, frame_axes="".join(_AXIS_NAMES.get(str(n).lower(), "Q") for n in frames)
    )


def _image(values: Pixels, stored: Stored) -> Picture:
    image = stored.image
    assert image
    picture = Picture(
        values.transpose(stored.order)[..., None],
        "".join(letter for letter in image.letters if letter not in "YX"),
        name=stored.place.as_posix() if stored.place.parts else str(image.entry.get("name") or ""),
        spacing=image.spacing,
        volume=True,
    )
    names = tuple(str(channel.get("label") or "") for channel in image.channels)
    fits = any(names) and len(names) == picture.length("C")
    return replace(picture, channel_names=names) if fits else picture


def _only_in_zarr(stored: Stored) -> Iterator[str]:
    if set(ome_part(stores.attributes(stored.root / stored.place))) - _UNDERSTOOD:
        yield "Zarr attributes"
    if not (image := stored.image):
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
