"""Writing files so that each is whole or absent, and no input is lost."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Self

from torchpatch.io import stores
from torchpatch.io.picture import FileError


def check_output(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before any work, a path that cannot or must not be written."""
    inputs = list(inputs)
    for store in filter(stores.is_node, path.resolve().parents):
        # A new array may join the group of an input, but no member of that group is replaced.
        if any(_holds(store, s) if path.exists() else store == s.resolve() for s in inputs):
            raise FileError(f"{path} lies inside the input {store}: choose a place outside it")
    if path.exists():
        if any(_holds(path, source) for source in inputs):
            raise FileError(f"{path} is an input, and is never replaced: choose another name")
        if path.is_dir() and not stores.is_array(path):
            if stores.is_node(path):
                raise FileError(
                    f"{path} is a Zarr group, whose members are never deleted: choose another "
                    "name, or remove it yourself"
                )
            raise FileError(f"{path} is a folder")
        if not overwrite:
            raise FileError(f"{path} exists: pass --overwrite to replace it")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    probe = _temporary(folder / path.name)
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise FileError(f"cannot write in {folder}: {error.strerror}") from error


def _holds(path: Path, source: Path) -> bool:
    return source.exists() and (path.samefile(source) or path.resolve() in source.resolve().parents)


def _temporary(path: Path) -> Path:
    return path.with_name(f".torchpatch-{secrets.token_hex(6)}.part")


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


class Outputs:
    """Files that get their names together, once all of them are complete."""

    def __init__(self) -> None:
        self._staged: list[tuple[Path, Path]] = []

    def add(self, path: Path, write: Callable[[Path], object]) -> None:
        """Have `write` fill a hidden file, or folder, beside `path`."""
        path = path.resolve()  # Through a link, the file that it points to is replaced.
        temporary = _temporary(path)
        self._staged.append((temporary, path))
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            write(temporary)
            if temporary.is_file():
                with temporary.open("rb+") as file:
                    os.fsync(file.fileno())
        except OSError as error:
            raise FileError(f"cannot write {path}: {error.strerror or error}") from error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        try:
            # The main output comes first, and is renamed last: its presence means "done".
            for temporary, path in reversed(self._staged if kind is None else []):
                old = path.rename(_temporary(path)) if path.is_dir() else None
                temporary.replace(path)
                if old:
                    _remove(old)
        finally:
            for temporary, _path in self._staged:
                _remove(temporary)
