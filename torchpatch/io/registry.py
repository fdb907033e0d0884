"""Choosing a format: by its content for a file to read, and by its name for one to write."""

import importlib
import pkgutil
from functools import cache
from pathlib import Path

from torchpatch.io import formats, members
from torchpatch.io.content import Format
from torchpatch.io.picture import FileError

START = 1024  # Bytes. MRC, NIfTI and DICOM have their marks some hundred bytes in.


@cache
def all_formats() -> tuple[Format, ...]:
    """Return the format of each module in `formats/`, in the order in which they are asked."""
    names = [f"{formats.__name__}.{found.name}" for found in pkgutil.iter_modules(formats.__path__)]
    each = [importlib.import_module(name).FORMAT for name in names]
    return tuple(sorted(each, key=lambda kind: -kind.precedence))


def recognised(path: Path) -> Format | None:
    """Return the format of a file, or of a folder that is one picture, whatever its name says."""
    start, (path, member) = b"", members.split(path)
    if not path.is_dir():
        with path.open("rb") as file:
            start = file.read(START)
        if not start:
            raise FileError("the file is empty")
    found = next((kind for kind in all_formats() if kind.recognises(start, path)), None)
    if member and found and not found.outline:
        raise FileError(f"only HDF5 has datasets, and {path} is {found.name}: use --series")
    return found


def named(path: Path) -> Format | None:
    """Return the format that a name stands for."""
    name = path.name.lower()
    return next((kind for kind in all_formats() if name.endswith(kind.suffixes)), None)


def is_writable(path: Path) -> bool:
    """Return whether a name is that of a format that can be written."""
    return any(kind.plan and path.name.lower().endswith(kind.suffixes) for kind in all_formats())


def format_for(path: Path, source: str = "") -> Format:
    """Return the format that a file of this name is written in.

    A name without a suffix keeps the format `source`, if its files need none, as DICOM's do not.
    """
    writable = [kind for kind in all_formats() if kind.plan]
    if found := next((k for k in writable if path.name.lower().endswith(k.suffixes)), None):
        return found
    if named(path) is None and (same := [k for k in writable if k.name == source and k.bare]):
        return same[0]
    suffixes = sorted(suffix for kind in writable for suffix in kind.suffixes)
    raise FileError(f"cannot write {path}: its name must end in {', '.join(suffixes)}")
