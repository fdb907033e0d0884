"""Writing files so that each is whole or absent, and no input or other run's result is lost."""

import atexit
import os
import secrets
import shutil
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

from torchpatch.interruptions import deferred_interruptions
from torchpatch.io import stores
from torchpatch.io.picture import FileError


class Inputs:
    """The paths that a command reads, indexed once, so that checking an output takes constant time.

    `Inputs(more, others)` adds to an index without copying it.
    """

    def __init__(self, paths: Iterable[Path] = (), others: "Inputs | None" = None) -> None:
        self._others = others
        self._paths = {path.resolve() for path in paths}
        holders = {p for path in self._paths if path.exists() for p in (path, *path.parents)}
        # Inodes also tell hard links, and other spellings on a disk that ignores case.
        self._holders = set(map(_inode, holders))

    def include(self, path: Path) -> bool:
        """Return whether a path names an input."""
        return path.resolve() in self._paths or bool(self._others and self._others.include(path))

    def held_by(self, path: Path) -> bool:
        """Return whether an existing path is an input, or a folder above one."""
        if _inode(path) in self._holders or path.resolve() in self._paths:
            return True
        return bool(self._others and self._others.held_by(path))


def _inode(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def check_output(path: Path, overwrite: bool, inputs: Inputs | Iterable[Path] = ()) -> None:
    """Refuse, before any work, a path that cannot or must not be written."""
    inputs = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
    for store in filter(stores.is_node, path.resolve().parents):
        # A new array may join the group of an input, but no member of that group is replaced.
        if inputs.held_by(store) if path.exists() else inputs.include(store):
            raise FileError(f"{path} lies inside the input {store}: choose a place outside it")
    if path.exists():
        if inputs.held_by(path):
            raise FileError(f"{path} is an input, and is never replaced: choose another name")
        _check_replaceable(path)
        if not overwrite:
            raise FileError(f"{path} exists: pass --overwrite to replace it")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    probe = _temporary(folder / path.name)
    try:
        with deferred_interruptions():
            probe.touch()
            probe.unlink()
    except OSError as error:
        raise FileError(f"cannot write in {folder}: {error.strerror}") from error


def _check_replaceable(path: Path) -> None:
    if path.is_dir() and not stores.is_array(path):
        if stores.is_node(path):
            raise FileError(
                f"{path} is a Zarr group, whose members are never deleted: choose another "
                "name, or remove it yourself"
            )
        raise FileError(f"{path} is a folder")


class Outputs:
    """Files that get their names together, once all of them are complete.

    Without `overwrite`, one whose name is taken by then makes all of them fail.
    """

    def __init__(self, *, overwrite: bool) -> None:
        self._overwrite = overwrite
        self._staged: list[tuple[Path, Path]] = []
        self._new_folders: list[Path] = []
        self._replaced: list[Path] = []

    def add(self, path: Path, write: Callable[[Path], object]) -> None:
        """Have `write` fill a hidden file, or folder, beside `path`."""
        path = path.resolve()  # Through a link, the file that it points to is replaced.
        temporary = _temporary(path)
        self._staged.append((temporary, path))
        try:
            self._new_folders += [p for p in reversed(path.parents) if not p.exists()]
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                write(temporary)
            except Exception:
                _confirm_stored(temporary)  # If the disk is the cause, the system names it best.
                raise
            _confirm_stored(temporary)
        except OSError as error:
            raise _cannot_write(path, error) from error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        with deferred_interruptions():
            try:
                if kind is None:
                    self._publish_all()
            finally:
                self._clean_up()

    def _publish_all(self) -> None:
        with ExitStack() as undo:
            # The main output comes first, and is renamed last: its presence means "done".
            for temporary, path in reversed(self._staged):
                try:
                    self._publish(temporary, path, undo)
                except FileExistsError as error:
                    advice = "" if self._overwrite else ", or pass --overwrite"
                    raise FileError(
                        f"{path} appeared during this run, and is kept: choose another name{advice}"
                    ) from error
                except OSError as error:
                    raise _cannot_write(path, error) from error
            undo.pop_all()
        self._new_folders = []
        for old in self._replaced:
            _remove(old)

    def _publish(self, temporary: Path, path: Path, undo: ExitStack) -> None:
        """Give one output its name, and put on `undo` what takes that back."""
        if self._overwrite and path.exists():
            _check_replaceable(path)
            self._replaced.append(old := _temporary(path))
            if temporary.is_file() and path.is_file() and _linked(path, old):
                undo.callback(_put_back, old, path)
                temporary.replace(path)  # Readers find the old file or the new one at all times.
                return
            path.rename(old)
            undo.callback(_put_back, old, path)
        _rename_exclusively(temporary, path)
        undo.callback(path.replace, temporary)

    def _clean_up(self) -> None:
        for temporary, _path in self._staged:
            if temporary.is_dir():
                # Threads that are still writing chunks make the folder again. They have ended by
                # the time that Python exits.
                atexit.register(_discard, temporary, self._new_folders)
            _remove(temporary)
        _remove_empty(self._new_folders)


def _cannot_write(path: Path, error: OSError) -> FileError:
    return FileError(f"cannot write {path}: {error.strerror or error}")


def _temporary(path: Path) -> Path:
    return path.with_name(f".torchpatch-{secrets.token_hex(6)}.part")


def _confirm_stored(path: Path) -> None:
    """Raise if the disk has not taken all of a file.

    Libraries that write through C or C++ buffers, as NumPy's `tofile` does, may ignore an error
    when they close them. A file that was cut short for lack of room cannot grow by one more byte.
    """
    if not path.is_file():
        return
    with path.open("rb+", buffering=0) as file:
        size = file.seek(0, os.SEEK_END)
        file.write(b"\0")
        file.truncate(size)
        os.fsync(file.fileno())


def _linked(source: Path, target: Path) -> bool:
    """Make a hard link, or return False if that fails, as it does on FAT and on some shares."""
    try:
        os.link(source, target)
    except OSError:
        return False
    return True


def _rename_exclusively(source: Path, target: Path) -> None:
    """Rename, or raise `FileExistsError`. The system decides, so only one of two runs can win."""
    if source.is_dir():
        try:
            source.rename(target)  # It can replace an empty folder, and nothing else.
        except OSError as error:
            if os.path.lexists(target):
                raise FileExistsError(target) from error
            raise
    elif _linked(source, target):
        source.unlink()
    else:
        target.touch(exist_ok=False)
        try:
            source.replace(target)
        except OSError:
            target.unlink()
            raise


def _put_back(old: Path, path: Path) -> None:
    """Return a replaced output to its name, unless another run's folder stands there now."""
    if not path.is_dir():
        old.replace(path)
    _remove(old)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(FileNotFoundError, NotADirectoryError):
            path.unlink()


def _remove_empty(folders: list[Path]) -> None:
    for folder in reversed(folders):
        with suppress(OSError):
            folder.rmdir()


def _discard(temporary: Path, new_folders: list[Path]) -> None:
    if temporary.exists():
        _remove(temporary)
        _remove_empty(new_folders)
