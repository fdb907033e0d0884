"""Progress of long work, through one callback."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

Item = TypeVar("Item")


class _Span(NamedTuple):
    callback: Callable[[float], object]
    start: float
    width: float


_current: ContextVar[_Span | None] = ContextVar("torchpatch_progress", default=None)


@contextmanager
def progress(callback: Callable[[float], object]) -> Iterator[None]:
    """Call `callback(fraction)` as each restoration inside the block advances from 0 to 1.

    Examples:
        >>> import torch, torchpatch as tp
        >>> fractions = []
        >>> with tp.progress(fractions.append):
        ...     _ = tp.denoise(torch.rand(32, 32), 0.1)
        >>> fractions[-1]
        1.0
    """
    token = _current.set(_Span(callback, 0.0, 1.0))
    try:
        yield
    finally:
        _current.reset(token)


def reached(fraction: float) -> None:
    """Report that this much of the caller's own share is done."""
    if (span := _current.get()) and span.width:
        span.callback(round(span.start + span.width * fraction, 9))


@contextmanager
def share(start: float, stop: float) -> Iterator[None]:
    """Give the block this part of the caller's own share of the progress."""
    span = _current.get()
    if span is None:
        yield
        return
    _current.set(_Span(span.callback, span.start + span.width * start, span.width * (stop - start)))
    try:
        yield
    finally:
        if _current.get() is not None:  # After an error this may run outside `progress`.
            _current.set(span)


def steps(items: Sequence[Item]) -> Iterator[Item]:
    """Yield the items, giving each an equal part of the caller's own share of the progress."""
    for index, item in enumerate(items):
        with share(index / len(items), (index + 1) / len(items)):
            yield item
            reached(1)
