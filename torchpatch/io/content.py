"""What a file holds, and what a format must provide to read and write it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from torchpatch.io.filling import Maker
from torchpatch.io.picture import Picture
from torchpatch.io.roles import Verdict

Writer = Callable[[Path], object]


@dataclass(frozen=True)
class Content:
    """A file: one or more series, each with its own axes, valid pixels and metadata.

    Attributes:
        series: In the file's order.
        source: The name of the file's format.
        native: What only that format's writer understands, about the file as a whole.
        parts: The other files that it was read from. No output may replace one.
        own: Names, for the user, of what only an output in the same format keeps.
        lost: Names of what no output keeps.
        verdicts: What each series was found to be, in formats that do not say.
    """

    series: tuple[Picture, ...]
    source: str = ""
    native: dict[str, Any] = field(default_factory=dict)
    parts: tuple[Path, ...] = ()
    own: tuple[str, ...] = ()
    lost: tuple[str, ...] = ()
    verdicts: tuple[Verdict, ...] = ()

    def label(self, index: int) -> str:
        """Return what to call a series."""
        return self.series[index].name or f"series {index}"

    @property
    def active(self) -> list[Picture]:
        """The series that are restored."""
        return [picture for picture in self.series if not picture.passive]

    def with_active(self, pictures: Sequence[Picture]) -> "Content":
        """Return this file with other pictures in place of the active ones."""
        given = iter(pictures)
        return replace(self, series=tuple(p if p.passive else next(given) for p in self.series))


class Plan(NamedTuple):
    """How a content would be written. Making a plan is cheap, and touches no file.

    Attributes:
        files: For each file to make, a function that writes it under another, temporary name.
        dropped: Names of what this output loses, beyond `Content.own` and `Content.lost`.
    """

    files: dict[Path, Writer]
    dropped: tuple[str, ...] = ()


@dataclass(frozen=True)
class Format:
    """A file format, and what it can hold.

    Attributes:
        name: As users know it.
        suffixes: Lower case, with the dot. They may be double, as `.nii.gz` is.
        recognises: Whether a file's first bytes, and its path, are of this format. A folder has
            no bytes. It must not need the format's library.
        read: Takes the path and the most pixels to allow. Pixels come as they are stored.
        plan: Takes the content and the output's name, and raises `FileError` if it cannot be
            written. It is called before the work with stand-in pixels, and again after it.
        written_as: Without a `plan`, the suffix that outputs get in a folder.
        dtypes: The sample types that it holds. Empty sets no limit.
        layouts: Likewise, as `files.layout_of` names them.
        several: Whether it holds several series.
        holds: Which of `files.FEATURES` it keeps of a picture from another format.
        bare: Whether its files, or folders, may have any name.
        precedence: Formats that are a special case of another are asked first, with a higher one.
        outline: For a format whose arrays can be read in parts, returns the content without
            pixels, which `arrays.loaded` or `arrays.lazy` then adds.
        maker: With `outline`, returns what makes an output whose arrays are still empty.
    """

    name: str
    suffixes: tuple[str, ...]
    recognises: Callable[[bytes, Path], bool]
    read: Callable[[Path, int], Content]
    plan: Callable[[Content, Path], Plan] | None = None
    written_as: str = ".tif"
    dtypes: tuple[str, ...] = ()
    layouts: tuple[str, ...] = ()
    several: bool = False
    holds: tuple[str, ...] = ()
    bare: bool = False
    precedence: int = 0
    outline: Callable[[Path], Content] | None = None
    maker: Callable[[Content, Path], Maker] | None = None


def starting_with(*signatures: bytes) -> Callable[[bytes, Path], bool]:
    """Return a `Format.recognises` for files that begin with one of these."""
    return lambda start, _: start.startswith(signatures)


def reading_one(read: Callable[[Path, int], Picture]) -> Callable[[Path, int], Content]:
    """Return a `Format.read` for a format that holds one picture."""
    return lambda path, max_pixels: Content((read(path, max_pixels),))


def writing_one(write: Callable[[Picture, Path], None]) -> Callable[[Content, Path], Plan]:
    """Return a `Format.plan` for a format that holds one picture, and drops nothing more."""
    return lambda content, path: Plan({path: lambda target: write(content.series[0], target)})
