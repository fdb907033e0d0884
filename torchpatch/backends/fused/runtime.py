"""Compiling the loops, and laying out their memory and their tasks."""

import logging
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray
from torch import Tensor

Floats = NDArray[np.float32]
Indices = NDArray[np.int64]
Function = TypeVar("Function", bound=Callable[..., Any])

# The loops allocate nothing, so they can do without reference counts, which are atomic and slow.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
CACHE_LINE = 64


def step(function: Function) -> Function:
    """Compile a function that only other compiled functions call."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
    return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep it on disk if any cache folder is writable."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))


class _CompilationNotice(event.Listener):
    """Explains the pause on first use. A program without a terminal stays silent."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith(__package__):
            self.said = True
            level = logging.WARNING if sys.stderr and sys.stderr.isatty() else logging.INFO
            logging.getLogger("torchpatch").log(level, "Compiling the CPU loops, on first use only")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompilationNotice())


def odd_lines(floats: int) -> int:
    """Round a row's length up to an odd number of cache lines, so rows fall in different sets."""
    line = CACHE_LINE // 4
    return (-(-floats // line) | 1) * line


def flat_floats(tensor: Tensor) -> Floats:
    """Return a tensor as flat float32. It is copied only if need be."""
    values = tensor.numpy(force=True)
    if values.dtype != np.float32 or not values.flags.carray:
        values = np.array(values, np.float32, order="C")
    return values.reshape(-1)


def evenly(count: int, about: int, multiple: int = 1) -> int:
    """Return a length near `about` that cuts `count` into an even number of equal tasks, or one.

    It does not depend on the number of threads, so sums over the tasks repeat exactly.
    """
    tasks = 2 * round(count / (2 * about) + 0.1) or 1
    return max(-(-count // (tasks * multiple)), 1) * multiple
