"""What an OME-Zarr group's attributes say about its image."""

import copy
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchpatch.io.picture import FileError

_PREFIXES = {"pico": 1e-12, "nano": 1e-9, "micro": 1e-6, "milli": 1e-3, "centi": 1e-2, "": 1.0}
_MICROMETRES = {f"{prefix}meter": size * 1e6 for prefix, size in _PREFIXES.items()}
_MICROMETRES |= {"angstrom": 1e-4, "kilometer": 1e9, "inch": 25400.0, "um": 1.0, "µm": 1.0}
_MICROMETRES |= {"micron": 1.0, "nm": 1e-3, "mm": 1e3}
_SECONDS = {f"{prefix}second": size for prefix, size in _PREFIXES.items()}
_SECONDS |= {"minute": 60.0, "hour": 3600.0, "day": 86400.0}
_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}
TRANSFORMS = "coordinateTransformations"


def ome_part(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return OME's attributes, which have a key of their own from version 0.5 on."""
    part: dict[str, Any] = attributes.get("ome", attributes)
    return part if isinstance(part, dict) else {}


def _vector(holder: dict[str, Any], kind: str, count: int) -> NDArray[np.float64]:
    """Return a scale or a translation, or the one that changes nothing."""
    stated = [step[kind] for step in holder.get(TRANSFORMS) or () if kind in step]
    return np.array(stated[0] if stated else [kind == "scale"] * count, float)


@dataclass(frozen=True)
class Multiscale:
    """The first image that a group's `attributes` describe."""

    attributes: dict[str, Any]

    @property
    def entry(self) -> dict[str, Any]:
        """The image's item of `multiscales`."""
        entry: dict[str, Any] = ome_part(self.attributes)["multiscales"][0]
        return entry

    @property
    def axes(self) -> list[dict[str, Any]]:
        """The axes. Versions before 0.4 give only their names, or always have five."""
        if "coordinateSystems" in self.entry:
            version = ome_part(self.attributes).get("version")
            raise FileError(f"OME-Zarr is read up to version 0.5, and this is {version}")
        stated = [{"name": a} if isinstance(a, str) else a for a in self.entry.get("axes", _TYPES)]
        return [{"type": _TYPES.get(axis["name"].lower())} | axis for axis in stated]

    @property
    def letters(self) -> str:
        """A letter for each axis, as in `Picture.frame_axes`, with Y and X."""
        space = [axis["name"].upper() for axis in self.axes if axis["type"] == "space"]
        if len(space) not in (2, 3):
            raise FileError(f"an OME-Zarr image has 2 or 3 axes of space, and this {len(space)}")
        usual = list("ZYX"[-len(space) :])
        spatial = iter(space if sorted(space) == sorted(usual) else usual)
        others = {"time": "T", "channel": "C"}
        kinds = [axis["type"] for axis in self.axes]
        return "".join(next(spatial) if k == "space" else others.get(k, "Q") for k in kinds)

    @property
    def paths(self) -> list[str]:
        """The levels, finest first."""
        paths = [PurePosixPath(level["path"]) for level in self.entry["datasets"]]
        for path in paths:
            if path.is_absolute() or ".." in path.parts or not path.parts:
                raise FileError(f"the level {str(path)!r} lies outside its OME-Zarr image")
        return [str(path) for path in paths]

    def scale(self, level: int) -> NDArray[np.float64]:
        """Return a level's steps, in the units of the axes."""
        own, count = self.entry["datasets"][level], len(self.axes)
        return _vector(own, "scale", count) * _vector(self.entry, "scale", count)

    @property
    def translated(self) -> bool:
        """Whether the first pixel lies off the origin."""
        holders = (self.entry, self.entry["datasets"][0])
        return any(_vector(holder, "translation", 1).any() for holder in holders)

    @property
    def spacing(self) -> dict[str, float]:
        """The steps of the axes that have a unit, as `Picture.spacing` wants them."""
        spacing = {}
        for letter, axis, step in zip(self.letters, self.axes, self.scale(0), strict=True):
            units = _SECONDS if letter == "T" else _MICROMETRES if letter in "ZYX" else {}
            if step and axis.get("unit") in units:
                spacing[letter] = float(f"{abs(step) * units[axis['unit']]:.15g}")
        return spacing

    @property
    def channels(self) -> list[dict[str, Any]]:
        """The names, colours and display windows."""
        return list((ome_part(self.attributes).get("omero") or {}).get("channels") or ())

    def for_result(self, zoom: int, measure: bool) -> dict[str, Any]:
        """Return the attributes of a result, whose levels are local means."""
        result = Multiscale(copy.deepcopy(self.attributes))
        part, entry = ome_part(result.attributes), result.entry
        del part["multiscales"][1:]
        if measure:
            part.pop("omero", None)
        if len(self.paths) > 1:
            entry.pop("metadata", None)  # It describes how the old levels were made.
            entry |= {"type": "mean"} if "type" in entry else {}
        zooms = np.array([zoom if letter in "YX" else 1 for letter in self.letters])
        for level in entry["datasets"] if zoom > 1 else ():
            if TRANSFORMS in level:
                scale, shift = (_vector(level, k, len(zooms)) for k in ("scale", "translation"))
                level[TRANSFORMS] = transforms(scale / zooms, shift + (scale / zooms - scale) / 2)
        return result.attributes


def transforms(scale: NDArray[Any], translation: NDArray[Any]) -> list[dict[str, Any]]:
    """Return a level's transformations. The translation is that of its first pixel's centre."""
    steps = {"scale": scale} | ({"translation": translation} if translation.any() else {})
    return [{"type": kind, kind: values.tolist()} for kind, values in steps.items()]
