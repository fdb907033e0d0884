"""Zarr's folders and their JSON documents, which need no library."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

MODERN = "zarr.json"  # Zarr 3 has one document for each array or group.
ARRAY, GROUP, ATTRIBUTES, CONSOLIDATED = ".zarray", ".zgroup", ".zattrs", ".zmetadata"
DOCUMENTS = (MODERN, ARRAY, GROUP, ATTRIBUTES, CONSOLIDATED)


def is_node(path: Path) -> bool:
    """Return whether a path is a Zarr array or group."""
    return any((path / name).is_file() for name in (MODERN, ARRAY, GROUP))


def is_array(path: Path) -> bool:
    """Return whether a path is surely a Zarr array."""
    if (path / MODERN).is_file():
        with suppress(OSError, ValueError, AttributeError):
            return load(path / MODERN).get("node_type") == "array"
        return False
    return (path / ARRAY).is_file() and not (path / GROUP).exists()


def load(file: Path) -> dict[str, Any]:
    """Return a document, which is empty if its file is absent."""
    document: dict[str, Any] = json.loads(file.read_bytes()) if file.is_file() else {}
    return document


def save(file: Path, document: dict[str, Any]) -> None:
    """Write a document."""
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(json.dumps(document, indent=2))


def attributes(node: Path) -> dict[str, Any]:
    """Return the attributes of an array or a group."""
    if (node / MODERN).is_file():
        return load(node / MODERN).get("attributes") or {}
    return load(node / ATTRIBUTES)


def set_attributes(node: Path, values: dict[str, Any]) -> None:
    """Replace the attributes of an array or a group."""
    if (node / MODERN).is_file():
        save(node / MODERN, load(node / MODERN) | {"attributes": values})
    else:
        save(node / ATTRIBUTES, values)
