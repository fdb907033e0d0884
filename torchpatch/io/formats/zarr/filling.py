"""Filling new arrays with results, and each coarser level with means of the one before."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchpatch.io.picture import FileError, Pixels, optional


class Pyramid(NamedTuple):
    """Empty arrays, the `values` of the first, and the factors by which the others shrink."""

    values: Pixels
    levels: Sequence[Any]
    factors: Sequence[Sequence[float]] = ()


def _unit(array: Any) -> tuple[int, ...]:
    """Return the shape of what is one file, which two tasks must never share."""
    return tuple(array.shards or array.chunks)


def fill(pyramids: Sequence[Pyramid]) -> None:
    """Compute all values in one go, since a result and its uncertainty share their tasks."""
    dask, arrays = optional("dask", "dask"), optional("dask.array", "dask")
    sources: list[Any] = []
    targets: list[Any] = []
    for values, (finest, *_), _factors in pyramids:
        if isinstance(values, np.ndarray):
            finest[...] = values
        else:
            sources.append(values.rechunk(_unit(finest)))
            targets.append(finest)
    try:
        if sources:
            arrays.store(sources, targets, lock=False)
    except RuntimeError as error:  # From a codec.
        raise FileError(f"a chunk could not be read or written: {error}") from error
    for _, levels, factors in pyramids:
        for (fine, coarse), by in zip(itertools.pairwise(levels), factors, strict=True):
            axes = zip(coarse.shape, _unit(coarse), strict=True)
            spans = [[slice(i, min(i + n, end)) for i in range(0, end, n)] for end, n in axes]
            task = dask.delayed(_shrink, pure=False)
            dask.compute([task(fine, coarse, box, tuple(by)) for box in itertools.product(*spans)])


def _shrink(fine: Any, coarse: Any, box: tuple[slice, ...], factors: Sequence[float]) -> None:
    """Write one part of a level. Its means leave out what is not finite."""
    starts, region = [], []
    for span, factor, length in zip(box, factors, fine.shape, strict=True):
        edges = np.round(np.arange(span.start, span.stop + 1) * factor).astype(int)
        first = np.minimum(edges[:-1], length - 1)
        starts.append(first - first[0])
        region.append(slice(int(first[0]), int(max(edges[-1], first[-1] + 1))))
    values = fine[tuple(region)]
    count = np.isfinite(values)
    total = np.where(count, values, 0)
    for axis in reversed(range(len(starts))):
        if factors[axis] != 1 or count.dtype == bool:
            total, count = (np.add.reduceat(x, starts[axis], axis, float) for x in (total, count))
    means = total / np.where(count > 0, count, np.nan)
    coarse[box] = (means if coarse.dtype.kind == "f" else np.round(means)).astype(coarse.dtype)
