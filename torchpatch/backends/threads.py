"""Sharing the cores between torch's threads and those of the compiled loops."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import torch
from threadpoolctl import ThreadpoolController

_for_loops: ContextVar[int | None] = ContextVar("torchpatch_threads", default=None)


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")


@contextmanager
def _openmp_threads(count: int) -> Iterator[None]:
    """Do as the controller's `limit` does, without its description of each library."""
    before = [(library, library.get_num_threads()) for library in _openmp().lib_controllers]
    for library, _ in before:
        library.set_num_threads(count)
    try:
        yield
    finally:
        for library, threads in before:
            library.set_num_threads(threads)


def loop_threads() -> int:
    """Return how many threads the compiled loops may use."""
    return _for_loops.get() or torch.get_num_threads()


@contextmanager
def torch_on_one_thread(loops: int | None = None) -> Iterator[None]:
    """Run this thread's tensor operations serially. Other threads keep their setting.

    After each parallel operation torch's workers spin for milliseconds, on the cores that the
    loops need. On two cores that costs a third of the speed.
    """
    token = _for_loops.set(loop_threads() if loops is None else min(loops, loop_threads()))
    try:
        with _openmp_threads(1):
            yield
    finally:
        _for_loops.reset(token)


@contextmanager
def torch_on_all_threads() -> Iterator[None]:
    """Inside `torch_on_one_thread`, give the loops' threads to a few long tensor operations."""
    with _openmp_threads(loop_threads()):
        yield
