"""A new plain array, or new OME-Zarr 0.5, for pictures from anywhere."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchpatch.io import stores
from torchpatch.io.filling import Pyramid
from torchpatch.io.formats.npy import to_array
from torchpatch.io.formats.zarr.multiscales import TRANSFORMS, transforms
from torchpatch.io.picture import FileError, Picture, Pixels, optional

VERSION = "0.5"
SIDE = 512  # Of a chunk, and at most of the coarsest level.
_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_ORDER = "TCQZYX"
_RGB = {"red": "FF0000", "green": "00FF00", "blue": "0000FF"}


def _new_array(folder: Path, shape: Sequence[int], dtype: Any, names: Sequence[str]) -> Any:
    sides = [SIDE if name in "yx" else 4 if name == "s" else 1 for name in names]
    return optional("zarr", "dask").create_array(
        folder,
        shape=tuple(shape),
        dtype=dtype,
        chunks=tuple(map(min, shape, sides)),
        fill_value=np.nan if dtype.kind == "f" else 0,
        dimension_names=names,
    )


def plain(picture: Picture, target: Path) -> list[Pyramid]:
    """Make an empty array with the axes that `.npy` would have, and their names."""
    values = to_array(picture.pixels, picture.native.get("shape", ()))
    frames = [a.lower() if a in "TCZ" else f"frame{i}" for i, a in enumerate(picture.frame_axes)]
    names = [*frames, *"yxs"][: values.ndim] if values.ndim > 1 else ["x"]
    return [Pyramid(values, [_new_array(target, values.shape, values.dtype, names)])]


def ome_letters(picture: Picture) -> list[str]:
    """Return what each frame axis becomes. OME-Zarr has time, depth, and channels or one other."""
    coloured = "C" in picture.frame_axes or picture.pixels.shape[-1] > 1
    free = [a for a in ("TZ" if coloured else "QTZ") if a == "Q" or a not in picture.frame_axes]
    letters = []
    for letter, length in zip(picture.frame_axes, picture.pixels.shape, strict=False):
        if letter in _TYPES and letter not in letters:
            letters.append(letter)
        elif length == 1:
            letters.append("")
        elif free:
            letters.append(free.pop(0))
        else:
            raise FileError(
                f"OME-Zarr cannot hold the axes {picture.frame_axes}: write a .tif or a plain .zarr"
            )
    return letters


def _arranged(picture: Picture) -> tuple[Pixels, str]:
    """Return the pixels in OME-Zarr's order, with the samples among the channels."""
    letters = ome_letters(picture)
    values = picture.pixels[tuple(slice(None) if letter else 0 for letter in letters)]
    axes = "".join(letters) + "YXS"
    order = sorted(range(len(axes)), key=lambda axis: "TCSQZYX".index(axes[axis]))
    lengths = dict(zip(axes, values.shape, strict=True))
    if (samples := lengths.pop("S")) > 1:
        lengths["C"] = lengths.get("C", 1) * samples
    kept = "".join(letter for letter in _ORDER if letter in lengths)
    return values.transpose(order).reshape([lengths[letter] for letter in kept]), kept


def ome(pictures: Sequence[Picture], target: Path) -> list[Pyramid]:
    """Make an empty image, or a collection of them as bioformats2raw lays it out."""
    if len(pictures) == 1:
        return [_image(pictures[0], target)]
    names = [str(index) for index in range(len(pictures))]
    _group(target, {"bioformats2raw.layout": 3})
    _group(target / "OME", {"series": names})
    return [_image(picture, target / name) for picture, name in zip(pictures, names, strict=True)]


def _group(folder: Path, described: dict[str, Any]) -> None:
    attributes = {"ome": {"version": VERSION} | described}
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    stores.save(folder / stores.MODERN, document)


def _image(picture: Picture, folder: Path) -> Pyramid:
    values, letters = _arranged(picture)
    axes = [_axis(letter, picture) for letter in letters]
    steps = np.array([picture.spacing.get(letter, 1.0) for letter in letters], float)
    halving = [2 if letter in "YX" else 1 for letter in letters]
    count = 1 + max(math.ceil(math.log2(max(values.shape[-2:]) / SIDE)), 0)
    datasets, levels = [], []
    for level in range(count):
        by = np.power(halving, level)
        datasets.append(
            {"path": str(level), TRANSFORMS: transforms(steps * by, steps * (by - 1) / 2)}
        )
        shape = (-(-np.array(values.shape) // by)).tolist()
        levels.append(
            _new_array(folder / str(level), shape, values.dtype, [a["name"] for a in axes])
        )
    entry = {"axes": axes, "datasets": datasets} | ({"name": picture.name} if picture.name else {})
    channels = _channels(picture)
    _group(
        folder, {"multiscales": [entry]} | ({"omero": {"channels": channels}} if channels else {})
    )
    return Pyramid(values, levels, [halving] * (count - 1))


def _axis(letter: str, picture: Picture) -> dict[str, str]:
    if letter not in _TYPES:
        return {"name": "frame", "type": "frame"}
    unit = {"unit": "second" if letter == "T" else "micrometer"}
    return {"name": letter.lower(), "type": _TYPES[letter]} | (
        unit if letter in picture.spacing else {}
    )


def _channels(picture: Picture) -> list[dict[str, Any]]:
    """Return `omero`'s channels, if they have names or colours."""
    count, samples, given = picture.length("C"), picture.pixels.shape[-1], picture.channel_names
    parts = [*_RGB] if picture.channels == 3 else [*"CMYK"] if picture.cmyk else []
    parts += ["alpha" if s == picture.alpha else f"sample {s}" for s in range(len(parts), samples)]
    if len(given) == count * samples:
        names = list(given)
    elif samples > 1:
        stems = (
            given if len(given) == count else [f"{c}" if count > 1 else "" for c in range(count)]
        )
        parts[: len(given)] = given if count == 1 and stems is not given else parts[: len(given)]
        names = [f"{stem} {part}".strip() for stem in stems for part in parts[:samples]]
    else:
        return []
    low, high = 0.0, float(picture.opaque)
    if isinstance(picture.pixels, np.ndarray):
        finite = picture.pixels[np.isfinite(picture.pixels)]
        low, high = (float(finite.min()), float(finite.max())) if finite.size else (low, high)
    window = {"min": min(low, 0), "max": max(high, picture.opaque), "start": low, "end": high}
    colours = [_RGB.get(part, "FFFFFF") for part in parts[:samples]] * count
    pairs = zip(names, colours, strict=True)
    return [{"label": n, "color": c, "window": window, "active": True} for n, c in pairs]
