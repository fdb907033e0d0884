"""Reading the series of a file that the user asks for, by name or by index."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

from torchpatch.io import arrays, registry
from torchpatch.io.content import Content
from torchpatch.io.picture import FileError

MOST_LISTED = 20

log = logging.getLogger("torchpatch")


def chosen(content: Content, wanted: Sequence[str]) -> Content:
    """Return a content in which only these series are active. Without any, as it is."""
    if not wanted:
        return content
    indices = {index for word in wanted for index in _matching(content, word)}
    series = (replace(p, passive=i not in indices) for i, p in enumerate(content.series))
    return replace(content, series=tuple(series))


def _matching(content: Content, word: str) -> list[int]:
    """Return the series that an index, a name, a pattern, or a list with commas stands for."""
    names = [picture.name.strip("/") for picture in content.series]
    # Indices come first, since they reach every series, even where names are numbers too.
    if word.isdecimal() and int(word) < len(names):
        if word in names and names[int(word)] != word:
            log.warning("--series %s is taken as an index: /%s means that name", word, word)
        return [int(word)]
    bare = word.strip("/")
    for matches in (
        lambda name: name == bare,
        lambda name: fnmatchcase(name.lower(), bare.lower()),
        lambda name: name.rpartition("/")[2].lower() == bare.lower(),
    ):
        if bare and (found := [index for index, name in enumerate(names) if matches(name)]):
            return found
    if "," in word:
        return [index for piece in word.split(",") for index in _matching(content, piece.strip())]
    listed = [f"{i} ({name})" if name else str(i) for i, name in enumerate(names[:MOST_LISTED])]
    more = f", and {len(names) - MOST_LISTED} more" * (len(names) > MOST_LISTED)
    raise FileError(f"it has no series {word!r}, only {', '.join(listed)}{more}")


def outline(path: Path, wanted: Sequence[str] = ()) -> Content | None:
    """Return a Zarr store or an HDF5 file without its pixels, or None for anything else."""
    kind = None
    with suppress(OSError, ValueError):  # Reading it will say what is wrong.
        kind = registry.recognised(path)
    if kind is None or kind.outline is None:
        return None
    with arrays.as_file_errors():
        return chosen(kind.outline(path), wanted)
