"""Digests that tell whether a stored score still belongs to its inputs."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchpatch.io.folders import is_one_picture


def digest(content: bytes) -> str:
    """Return a short name for some bytes."""
    return hashlib.sha256(content).hexdigest()[:12]


def of_named_files(settings: Any) -> bytes:
    """Return the digests of all files that settings name, such as a kernel or a fitted model."""
    digests = []
    for path in _files(settings):
        with path.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").digest())
    return b"".join(digests)


def _files(node: Any) -> Iterator[Path]:
    if isinstance(node, dict | list):
        for value in node.values() if isinstance(node, dict) else node:
            yield from _files(value)
    elif isinstance(node, str) and node:
        with suppress(OSError, RuntimeError):  # Most settings are no paths at all.
            if (path := Path(node).expanduser()).is_file():
                yield path
            elif path.is_dir() and is_one_picture(path):
                yield from sorted(part for part in path.rglob("*") if part.is_file())
