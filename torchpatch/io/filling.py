"""Filling new arrays with results, and each coarser level with means of the one before."""

import itertools
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchpatch.io.picture import FileError, optional


class Pyramid(NamedTuple):
    """Empty arrays, and what goes into them.

    Attributes:
        values: Those of the first level, as a NumPy or a Dask array.
        levels: The arrays, finest first.
        factors: By how much each axis shrinks from one level to the next.
        blank: The value that marks no data.
        session: For an array that takes one writer at a time, keeps its file open in a block.
    """

    values: Any
    levels: Sequence[Any]
    factors: Sequence[Sequence[float]] = ()
    blank: float | None = None
    session: Callable[[], Any] | None = None


Maker = Callable[[Path], list[Pyramid]]


def _unit(array: Any) -> tuple[int, ...]:
    """Return the shape of what is written as one, which two tasks must never share."""
    return tuple(getattr(array, "shards", None) or array.chunks)


def fill(pyramids: Sequence[Pyramid], on_cluster: bool = False) -> None:
    """Compute all values in one go, since a result and its uncertainty share their tasks."""
    lazy = [pyramid for pyramid in pyramids if not isinstance(pyramid.values, np.ndarray)]
    with ExitStack() as stack:
        for pyramid in pyramids:
            if pyramid.session and not on_cluster:  # An open file would lock the workers out.
                stack.enter_context(pyramid.session())
            if isinstance(pyramid.values, np.ndarray):
                pyramid.levels[0][...] = pyramid.values
        try:
            if lazy:
                targets = [pyramid.levels[0] for pyramid in lazy]
                sources = [p.values.rechunk(_unit(p.levels[0])) for p in lazy]
                lock = any(pyramid.session for pyramid in lazy)
                optional("dask.array", "dask").store(sources, targets, lock=lock)
        except RuntimeError as error:  # From a codec.
            raise FileError(f"a chunk could not be read or written: {error}") from error
    for pyramid in pyramids:
        for (fine, coarse), by in zip(
            itertools.pairwise(pyramid.levels), pyramid.factors, strict=True
        ):
            dask = optional("dask", "dask")
            axes = zip(coarse.shape, _unit(coarse), strict=True)
            spans = [[slice(i, min(i + n, end)) for i in range(0, end, n)] for end, n in axes]
            task, boxes = dask.delayed(_shrink, pure=False), itertools.product(*spans)
            dask.compute([task(fine, coarse, box, tuple(by), pyramid.blank) for box in boxes])


def _shrink(
    fine: Any, coarse: Any, box: tuple[slice, ...], factors: Sequence[float], blank: float | None
) -> None:
    """Write one part of a level. Its means leave out what has no data."""
    starts, region = [], []
    for span, factor, length in zip(box, factors, fine.shape, strict=True):
        edges = np.round(np.arange(span.start, span.stop + 1) * factor).astype(int)
        first = np.minimum(edges[:-1], length - 1)
        starts.append(first - first[0])
        region.append(slice(int(first[0]), int(max(edges[-1], first[-1] + 1))))
    values = fine[tuple(region)]
    count = np.isfinite(values) & (values != blank)
    total = np.where(count, values, 0)
    for axis in reversed(range(len(starts))):
        if factors[axis] != 1 or count.dtype == bool:
            total, count = (np.add.reduceat(x, starts[axis], axis, float) for x in (total, count))
    means = total / np.where(count > 0, count, np.nan)
    means = means if blank is None else np.where(count > 0, means, blank)
    coarse[box] = (means if coarse.dtype.kind == "f" else np.round(means)).astype(coarse.dtype)
