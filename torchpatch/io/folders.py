"""The pictures in a folder."""

from contextlib import suppress
from pathlib import Path

from torchpatch.io import registry


def is_one_picture(path: Path) -> bool:
    """Return whether a file, or a folder such as a Zarr array, is in a format that can be read."""
    with suppress(OSError, ValueError):
        return registry.recognised(path) is not None
    return False


def picture_files(folder: Path) -> list[Path]:
    """Return what is a picture by name or by content, in name order, unless it is hidden."""
    shown = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted(p for p in shown if (p.is_file() and registry.named(p)) or is_one_picture(p))
