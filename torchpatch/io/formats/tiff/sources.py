"""The open files of one reading, and the pages found in them."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import tifffile

from torchpatch.io.formats.tiff.pages import Page, described
from torchpatch.io.picture import FileError, check_size

_SLIDES = ("svs", "ndpi", "scn", "bif", "qpi", "philips", "avs")
_MOST_OPEN = 32  # A set may have more files than a process may hold open.


@dataclass
class Found:
    """A page of an input, with its mask."""

    source: tifffile.TiffPage
    page: Page
    mask: tifffile.TiffPage | None = None
    passive: bool = False


@dataclass
class Stack:
    """A series before it is decoded.

    Attributes:
        planes: One for each frame, or None for a frame that was never taken.
        whole: Where tifffile knows the layout, its series. One page then stands for all.
        fields: What else is known of the `Picture`.
    """

    frames: Sequence[tuple[str, int]]
    planes: Sequence[Found | None]
    whole: tifffile.TiffPageSeries | None = None
    fields: dict[str, Any] = field(default_factory=dict)

    @property
    def first(self) -> Found:
        """The page that speaks for the series."""
        return next(found for found in self.planes if found)


class Sources(ExitStack):
    """Opens files as they are needed, and counts the pixels that they claim."""

    def __init__(self, max_pixels: int) -> None:
        super().__init__()
        self.max_pixels, self.lost = max_pixels, list[str]()
        self.files: dict[Path, tifffile.TiffFile] = {}
        self._pages: dict[Path, dict[int, Found]] = {}
        self._open: list[tifffile.TiffFile] = []
        self._claimed = 0
        self.check_damage = self.enter_context(tifffile_errors_raised())

    def file(self, path: Path) -> tifffile.TiffFile:
        """Return a file, open."""
        if path not in self.files:
            self.files[path] = self.enter_context(tifffile.TiffFile(path))
        return self.opened(self.files[path])

    def opened(self, file: tifffile.TiffFile) -> tifffile.TiffFile:
        """Open a file again, if it had to make room for others."""
        if file not in self._open:
            file.filehandle.open()
            self._open.append(file)
            if len(self._open) > _MOST_OPEN:
                self._open.pop(0).filehandle.close()
        return file

    def claim(self, shape: tuple[int, ...], samples: int) -> None:
        """Refuse a series that is too large, alone or with those before it."""
        check_size(shape, samples, self.max_pixels)
        self._claimed += math.prod(shape) * -(-samples // 4)
        check_size((self._claimed,), 1, self.max_pixels)

    def found(self, source: tifffile.TiffPage, position: tuple[int, ...]) -> Found:
        """Describe a page and its SubIFDs."""
        check_whole(source)
        if source.is_tiled:  # A tile is decoded whole, however small the picture is.
            tile = (source.tiledepth, source.tilelength, source.tilewidth)
            check_size(tile, source.samplesperpixel, max(self.max_pixels, 2**24))
        found = Found(source, described(source, position, self.lost))
        for nested in source.pages or () if source.subifds else ():
            page = replace(described(nested.aspage(), position, self.lost), nested=True)
            if not _adopt(found, Found(nested.aspage(), page)):
                self.lost.append("a picture nested in a page")
        return found

    def pages(self, path: Path) -> dict[int, Found]:
        """Return a file's pages by index, but for the masks and levels that belong to others."""
        if path in self._pages:
            return self._pages[path]
        file, number = self.file(path), len(self._pages)
        levels, aside = _slide_parts(file)
        pages: dict[int, Found] = {}
        owner = None
        for index in range(len(file.pages)):
            found = self.found(file.pages.get(index), (number, index))
            is_level = found.source.is_reduced or found.source.offset in levels
            if owner and (is_level or found.page.is_mask) and _adopt(owner, found):
                continue
            found.passive = is_level or found.page.is_mask or found.source.offset in aside
            if found.page.is_mask:
                self.lost.append("a mask that fits no page")
                continue
            pages[index], owner = found, owner if found.passive else found
        self._pages[path] = pages
        return pages


def check_whole(page: tifffile.TiffPage | tifffile.TiffFrame | None) -> None:
    """Refuse a page whose pixels lie beyond the end of its file."""
    spans = zip(page.dataoffsets, page.databytecounts, strict=False) if page else ()
    if page is None or any(start + length > page.parent.filehandle.size for start, length in spans):
        raise FileError("the TIFF file is truncated")


def _adopt(owner: Found, other: Found) -> bool:
    """Make a page the owner's mask or pyramid level, if it is one."""
    (height, width), (rows, columns) = owner.page.size, other.page.size
    if other.page.is_mask and (rows, columns) == (height, width):
        owner.mask = other.source
    else:
        kinds = {(found.source.dtype, found.page.samples) for found in (owner, other)}
        is_smaller = rows <= height and columns <= width and rows * columns < height * width
        in_proportion = abs(rows * width - columns * height) <= height + width
        if not (is_smaller and in_proportion and (other.page.is_mask or len(kinds) == 1)):
            return False
    owner.page.derived.append(other.page)
    return True


def _slide_parts(file: tifffile.TiffFile) -> tuple[set[int], set[int]]:
    """Return the offsets of a slide's levels and of its labels, which scanners do not flag."""
    if not any(getattr(file, f"is_{kind}", False) for kind in _SLIDES):
        return set(), set()
    levels = [level for series in file.series for level in series.levels[1:]]
    aside = [s for s in file.series if s.name in ("Thumbnail", "Label", "Macro", "Map", "Overview")]
    if any(len(level.pages) > 1 for level in levels):  # Several channels: their levels pass as is.
        levels, aside = [], aside + levels
    return (
        {page.offset for series in levels for page in series.pages},
        {page.offset for series in aside for page in series.pages},
    )


@contextmanager
def tifffile_errors_raised() -> Iterator[Callable[[], None]]:
    """Make errors of the damage that tifffile only logs, such as a lost page.

    They are raised at the end of the block, or by the function that it is given.
    """
    damage: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            damage.append(record.getMessage())
        return False

    def check() -> None:
        if damage:
            raise FileError(f"the TIFF file is damaged or truncated ({damage[0]})")

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield check
    finally:
        logger.removeFilter(collect)
    check()
