"""Digests that tell whether a stored score still belongs to its inputs."""

import ast
import hashlib
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.metadata import packages_distributions, version
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch
from hydra.utils import get_object
from torch import Tensor

from torchpatch.io.folders import is_one_picture


def digest(content: bytes) -> str:
    """Return a short name for some bytes."""
    return hashlib.sha256(content).hexdigest()[:12]


def of_maker(settings: Any, method: Any) -> bytes:
    """Return the digests of all that makes a score besides the data: files, code and weights."""
    release: str = getattr(method, "release", "")  # A peer imports its library only when built.
    return of_named_files(settings) + of_code(settings) + of_weights(method) + release.encode()


def of_named_files(settings: Any) -> bytes:
    """Return the digests of all files that settings name, such as a kernel or a fitted model."""
    digests = []
    for path in _files(settings):
        with path.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").digest())
    return b"".join(digests)


def of_code(settings: Any) -> bytes:
    """Return the digests of torchpatch itself, and of the code behind each other `_target_`."""
    files: dict[str, bytes] = {}
    for target in _targets(settings):
        names = [target, getattr(get_object(target), "__module__", None) or target]
        for name in names:
            _add_source(name, files)
    return _of_torchpatch() + b"".join(files[name] for name in sorted(files))


@cache
def _of_torchpatch() -> bytes:
    """The version number stays while a checkout's code and weights change."""
    files = sorted(Path(__file__).parents[1].rglob("*"))
    kinds = (".py", ".json", ".safetensors")
    return digest(b"".join(file.read_bytes() for file in files if file.suffix in kinds)).encode()


def _targets(node: Any) -> Iterator[str]:
    if isinstance(node, dict) and "_target_" in node:
        yield node["_target_"]
    for value in (
        node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    ):
        yield from _targets(value)


def _add_source(name: str, files: dict[str, bytes]) -> None:
    """Add a module, its parents, and what it imports. An installed library counts by version."""
    top = name.partition(".")[0]
    if not top or name in files or top == "torchpatch" or top in sys.stdlib_module_names:
        return
    files[name] = b""
    _add_source(name.rpartition(".")[0], files)
    spec = None
    with suppress(ImportError, ValueError, AttributeError):  # Many such names are no modules.
        spec = importlib.util.find_spec(name) if name == top or files[top] != b"" else None
    if spec is None or not spec.has_location or not (path := Path(spec.origin or "")).is_file():
        files[name] = b"package" if spec else b""
        return
    if {"site-packages", "dist-packages"} & set(path.parts):
        files[f"{top} release"] = repr([version(one) for one in _releases().get(top, [])]).encode()
        return
    files[name] = digest(source := path.read_bytes()).encode()
    with suppress(SyntaxError, ValueError, ImportError):  # An extension module has no imports.
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import | ast.ImportFrom):
                module = "." * getattr(node, "level", 0) + (getattr(node, "module", "") or "")
                base = module and importlib.util.resolve_name(module, spec.parent) + "."
                for alias in node.names:
                    _add_source(base + alias.name, files)


_releases = cache(packages_distributions)


def of_weights(method: Any, depth: int = 3) -> bytes:
    """Return the digests of the tensors and arrays that a method holds, wherever they came from."""
    if isinstance(method, Tensor):
        values = method.detach().cpu().contiguous().flatten()
        return digest(values.view(torch.uint8).numpy().tobytes()).encode()
    if isinstance(method, np.ndarray) and method.dtype.kind in "biufc":
        return digest(method.tobytes()).encode()
    parts: Any = ()
    if isinstance(method, torch.nn.Module):
        parts, depth = [*method.parameters(), *method.buffers()], 1
        parts += [one for one in vars(method).values() if isinstance(one, Tensor | np.ndarray)]
    elif isinstance(method, dict | list | tuple):
        parts = method.values() if isinstance(method, dict) else method
    elif not isinstance(method, type | ModuleType):
        closure = [cell.cell_contents for cell in getattr(method, "__closure__", None) or ()]
        parts = [*getattr(method, "__dict__", {}).values(), *closure]
    return b"".join(of_weights(part, depth - 1) for part in parts) if depth else b""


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
