"""Paths such as `scan.h5:/exchange/data`, which name an array inside a file."""

import os
import re
from pathlib import Path


def split(path: Path) -> tuple[Path, str]:
    """Return the file and the member's name, which is empty for any ordinary path."""
    text = path.as_posix()
    if ":" in text and not os.path.lexists(path):
        for colon in re.finditer(":", text):
            if (file := Path(text[: colon.start()])).is_file():
                return file, "/" + text[colon.end() :].strip("/")
    return path, ""
