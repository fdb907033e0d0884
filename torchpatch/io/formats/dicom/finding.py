"""Telling DICOM files, and folders of slices, without the library."""

from itertools import islice
from pathlib import Path

from torchpatch.io import registry

_LOOKED_AT = 200  # Entries of a folder.
_FIRST_GROUPS = (b"\x02\x00", b"\x08\x00", b"\x00\x08")


def _is_marked(start: bytes) -> bool:
    """Old files have no preamble, and begin with their first attribute."""
    return start[128:132] == b"DICM" or (start[:2] in _FIRST_GROUPS and b"1.2.840.10008." in start)


def is_dicom(path: Path) -> bool:
    """Return whether a path is a DICOM file, other than an index of files."""
    if not path.is_file() or path.name.upper() == "DICOMDIR":
        return False
    with path.open("rb") as file:
        return _is_marked(file.read(registry.START))


def recognises(start: bytes, path: Path) -> bool:
    """A folder counts if it has several DICOM files, as over two thirds of its pictures."""
    if start:
        return _is_marked(start)
    try:
        entries = [p for p in islice(path.iterdir(), _LOOKED_AT) if not p.name.startswith(".")]
        others = [entry for entry in entries if not is_dicom(entry)]
    except OSError:
        return False
    pictures = sum(kind.name != "DICOM" for kind in map(registry.named, others) if kind)
    return len(entries) - len(others) > max(1, 2 * pictures)
