"""Files beside a picture that describe it: carried where they stay true, and otherwise named."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from torchpatch.io.content import Content, Plan

_KEY = "sidecars"  # In `Content.native`.
_MAPS = ("TIFF", "PNG", "JPEG")  # The formats beside which GIS programs look for a world file.
_WORLD = "world"  # It stands for a world file's suffix, which depends on the picture's.


class Change(NamedTuple):
    """How an output differs from its input.

    Attributes:
        source: The input's format.
        target: The output's format.
        zoom: How many times finer the pixels are.
        turned: Whether the pixels are stored in another orientation.
        regrouped: Whether the number of frames or samples has changed.
    """

    source: str
    target: str
    zoom: int
    turned: bool
    regrouped: bool

    @property
    def is_map(self) -> bool:
        """Whether a place on the ground can be given as it was for the input."""
        return self.target in _MAPS and not self.turned

    @property
    def same_layout(self) -> bool:
        """Whether the format, the frames and the samples are the input's."""
        return self.source == self.target and not self.regrouped


# A rule gives the sidecar's bytes for the output, or None if it would not be true of it.
Rule = Callable[[Path, Change], bytes | None]


def _copied_if(is_true: Callable[[Change], bool]) -> Rule:
    return lambda file, change: file.read_bytes() if is_true(change) else None


def _world(file: Path, change: Change) -> bytes | None:
    """Return a world file: the steps of a column and of a row, and the first pixel's centre."""
    if not change.is_map:
        return None
    if change.zoom == 1:
        return file.read_bytes()
    words = file.read_text().replace(",", ".").split()
    across, down, centre = np.array(words, float).reshape(3, 2)
    centre = centre + (across + down) * (1 / change.zoom - 1) / 2
    numbers = np.concatenate([across / change.zoom, down / change.zoom, centre])
    return "".join(f"{number!r}\n" for number in numbers.tolist()).encode()


def _gdal_metadata(file: Path, change: Change) -> bytes | None:
    """Return GDAL's `.aux.xml` without the statistics of the old values."""
    if not change.same_layout or change.zoom > 1:
        return None
    root = ElementTree.fromstring(file.read_bytes())
    if root.find(".//NoDataValue") is not None:  # The work did not spare those pixels.
        return None
    for parent in list(root.iter()):
        parent[:] = [
            child
            for child in parent
            if child.tag != "Histograms" and not child.get("key", "").startswith("STATISTICS_")
        ]
    return bytes(ElementTree.tostring(root, "utf-8"))


_OF_THE_FRAMES = _copied_if(lambda change: change.same_layout)
_OF_THE_GRID = _copied_if(lambda change: change.same_layout and change.zoom == 1)
# An editor's settings for a raw file hold its black and white levels, which the output changes.
_XMP = _copied_if(lambda c: c.same_layout and c.zoom == 1 and c.source != "camera raw")
_NEVER = _copied_if(lambda _: False)  # These repeat the old pixels, or the input's name.

# By what follows the picture's name without its suffix.
_AFTER_STEM: dict[str, Rule] = {
    **dict.fromkeys((_WORLD, ".wld"), _world),
    ".prj": _copied_if(lambda change: change.is_map),
    **dict.fromkeys(
        (".rpb", ".rpc", "_rpc.txt"), _copied_if(lambda change: change.is_map and change.zoom == 1)
    ),
    ".imd": _OF_THE_GRID,
    ".xmp": _XMP,
    **dict.fromkeys((".bval", ".bvals", ".bvec", ".bvecs", ".tlt", ".rawtlt"), _OF_THE_FRAMES),
    # Beside NIfTI it describes the acquisition, as BIDS has it. Elsewhere it may hold anything.
    ".json": _copied_if(lambda c: c.source == "NIfTI" and c.same_layout and c.zoom == 1),
    **dict.fromkeys((".tab", ".til", ".aux", ".rrd", ".xml", "_mtl.txt"), _NEVER),
    **dict.fromkeys(("_metadata.txt", ".mdoc", ".aae"), _NEVER),
}
# By what follows its whole name.
_AFTER_NAME: dict[str, Rule] = {
    ".aux.xml": _gdal_metadata,
    ".xmp": _XMP,
    **dict.fromkeys((".msk", ".ovr", ".aux", ".xml", ".points", ".vat.dbf"), _NEVER),
    **dict.fromkeys((".json", ".mdoc", ".pp3", ".dop"), _NEVER),
}


class Sidecar(NamedTuple):
    """A file beside a picture, and the key of its rule in one of the two tables."""

    file: Path
    ending: str
    after_name: bool

    @property
    def label(self) -> str:
        """Its name among the things that an output drops."""
        return f"what {self.file.name} holds"

    def place_beside(self, picture: Path) -> Path:
        """Return the name that it has beside another picture, in the same case."""
        ending = self.file.name[-len(self.ending) :]
        if self.ending == _WORLD:
            ending = _world_suffixes(picture)[0]
            ending = ending.upper() if self.file.suffix.isupper() else ending
        return picture.with_name((picture.name if self.after_name else _stem(picture)) + ending)


def _stem(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


def _world_suffixes(picture: Path) -> list[str]:
    suffix = picture.suffix.lower()
    return [f"{suffix[:2]}{suffix[-1]}w", f"{suffix}w"] if len(suffix) > 2 else []


def _spellings(ending: str) -> Iterator[str]:
    head, dot, tail = ending.rpartition(".")
    cases = product((head, head.upper()), (tail, tail.upper()))
    return iter(dict.fromkeys(first + dot + second for first, second in cases))


def beside(picture: Path) -> list[Sidecar]:
    """Return a picture's sidecars. Names are tried, as listing a large folder each time is slow."""
    found, folder, stem = [], os.fspath(picture.parent) + os.sep, _stem(picture)
    for after_name, rules in ((False, _AFTER_STEM), (True, _AFTER_NAME)):
        start = picture.name if after_name else stem
        for key in rules if not after_name or start != stem else ():
            for ending in _world_suffixes(picture) if key == _WORLD else [key]:
                names = (start + spelt for spelt in _spellings(ending))
                # This is quicker than a path's own test, and takes a name that is too long.
                files = (picture.with_name(n) for n in names if os.access(folder + n, os.F_OK))
                if file := next((f for f in files if f != picture and f.is_file()), None):
                    found.append(Sidecar(file, key, after_name))
    return found


def noted(content: Content, path: Path) -> Content:
    """Return what was read from `path` with its sidecars, which no output may replace."""
    if not path.is_file() or not (found := beside(path)):
        return content
    return replace(
        content,
        native=content.native | {_KEY: (found, _counts(content))},
        parts=(*content.parts, *(sidecar.file for sidecar in found)),
        own=(*content.own, *(sidecar.label for sidecar in found)),
    )


def _counts(content: Content) -> list[tuple[int, ...]]:
    return [(*p.pixels.shape[:-3], p.pixels.shape[-1]) for p in content.series]


def added(planned: Plan, content: Content, path: Path, target: str) -> Plan:
    """Return a plan that also writes the sidecars that stay true, and names the others."""
    if _KEY not in content.native:
        return planned
    (found, counts), first = content.native[_KEY], content.active[0]
    turned = first.orientation != 1 and target != content.source
    change = Change(content.source, target, first.zoom, turned, _counts(content) != counts)
    files, lost = dict(planned.files), []
    for sidecar in found:
        data = None
        # An uncertainty takes only a world file: it could share the others' names with the result.
        if not first.measure or sidecar.ending == _WORLD:
            with suppress(OSError, ValueError, ElementTree.ParseError):
                rules = _AFTER_NAME if sidecar.after_name else _AFTER_STEM
                data = rules[sidecar.ending](sidecar.file, change)
        if data is None:
            lost.append(sidecar.label)
        elif not _holds(place := sidecar.place_beside(path), data):  # Pictures may share one.
            files[place] = partial(Path.write_bytes, data=data)
    labels = {sidecar.label for sidecar in found}
    return Plan(files, (*(name for name in planned.dropped if name not in labels), *lost))


def left_behind(content: Content, path: Path, planned: Plan) -> list[Path]:
    """Return the files that would pass for an output's sidecars, and do not come with it."""
    carried = [
        sidecar.place_beside(path)
        for sidecar in content.native.get(_KEY, ((), ()))[0]
        if sidecar.label not in planned.dropped
    ]
    return [sidecar.file for sidecar in beside(path) if sidecar.file not in carried]


def _holds(file: Path, data: bytes) -> bool:
    return file.is_file() and file.stat().st_size == len(data) and file.read_bytes() == data
