"""The pictures and videos in a folder."""

import re
from contextlib import suppress
from pathlib import Path

from torchpatch.io import registry
from torchpatch.io.video.containers import MUXERS, is_video


def is_one_picture(path: Path) -> bool:
    """Return whether a file, or a folder such as a Zarr array, is in a format that can be read."""
    with suppress(OSError, ValueError):
        return registry.recognised(path) is not None
    return False


def natural_order(path: Path) -> tuple[list[str | int], str]:
    """Return a key that sorts names by the value of their numbers, so that 2 comes before 10."""
    pieces = enumerate(re.split(r"(\d+)", path.name))
    return [int(piece) if index % 2 else piece.lower() for index, piece in pieces], path.name


def picture_files(folder: Path) -> list[Path]:
    """Return what is a picture by name or by content, in name order, unless it is hidden."""
    shown = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted(p for p in shown if (p.is_file() and registry.named(p)) or is_one_picture(p))


def video_files(folder: Path) -> list[Path]:
    """Likewise, return what is a video."""
    shown = (path for path in folder.iterdir() if not path.name.startswith(".") and path.is_file())
    return sorted(path for path in shown if path.suffix.lower() in MUXERS or is_video(path))
