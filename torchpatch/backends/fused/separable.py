"""Separable filters, a row at a time: down the columns into a buffer, and then along it."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.fused.codegen import Variable, loop, routine, when, where
from torchpatch.backends.fused.lanes import LANES, Vector, largest, load, minimum, store
from torchpatch.backends.fused.runtime import Floats, Indices, flat_floats, kernel
from torchpatch.backends.fused.team import Team, own, private, run, tasks_of, team_for

Border = Literal["mirror", "slide"]
TASK_VALUES, CHAINS = 2**13, 4  # So many vectors are summed at once, since each sum has to wait.


class _Axis(NamedTuple):
    """For each output, where in the axis each of its `taps` applies."""

    taps: Floats
    sources: Indices


def filtered(
    picture: Tensor, taps: Sequence[Sequence[float]], border: Border, maximum: bool = False
) -> Tensor:
    """Filter each of the last axes with its taps, or take the `maximum` under them.

    At a border the picture is mirrored, or the taps slide inwards. Rows must hold a vector.
    """
    values, first = flat_floats(picture), picture.ndim - len(taps)
    for axis in range(first, picture.ndim - 2):
        shape = picture.shape[axis], math.prod(picture.shape[axis + 1 :])
        values = _planes(values, shape, (taps[axis - first], [1.0]), border, maximum)
    shape = picture.shape[-2] if len(taps) > 1 else 1, picture.shape[-1]
    values = _planes(values, shape, ([1.0], *taps)[-2:], border, maximum)
    return torch.from_numpy(values.reshape(picture.shape))


def _planes(
    values: Floats,
    shape: Sequence[int],
    taps: Sequence[Sequence[float]],
    border: Border,
    maximum: bool,
) -> Floats:
    down, across = (_axis(n, tuple(one), border) for n, one in zip(shape, taps, strict=True))
    out, each = np.empty_like(values), max(TASK_VALUES // shape[1], 1)
    team = team_for(-(-len(values) // (each * shape[1])))
    run(team, _filter, values, down, across, maximum, each, private(team, shape[1], None), out)
    return out


@lru_cache(128)
def _axis(length: int, taps: tuple[float, ...], border: Border) -> _Axis:
    starts = np.arange(length) - (len(taps) - 1) // 2
    starts = starts.clip(0, length - len(taps)) if border == "slide" else starts
    sources = (starts[:, None] + np.arange(len(taps))) % (2 * length)
    return _Axis(np.array(taps, np.float32), np.minimum(sources, 2 * length - 1 - sources))


@kernel
def _filter(
    team: Team,
    values: Floats,
    down: _Axis,
    across: _Axis,
    maximum: bool,
    each: int,
    memory: Floats,
    out: Floats,
) -> None:
    buffer, height, width = own(team, memory), len(down.sources), len(across.sources)
    for task in tasks_of(team):
        for row in range(task * each, min((task + 1) * each, len(values) // width)):
            _filter_row(values, row, row // height * height, down, across, maximum, buffer, out)


@routine
def _filter_row(
    values: Floats,
    row: int,
    top: int,
    down: _Axis,
    across: _Axis,
    maximum: bool,
    buffer: Floats,
    out: Floats,
) -> None:
    for flag, is_maximum in ((maximum, True), (~maximum, False)):
        with when(flag):
            _row(values, row, top, down, across, is_maximum, buffer, out)


def _row(
    values: Floats,
    row: int,
    top: int,
    down: _Axis,
    across: _Axis,
    maximum: bool,
    buffer: Floats,
    out: Floats,
) -> None:
    width, count = buffer.size, across.taps.size
    before, inner = (count - 1) // 2, width - count + 1

    def combined(taps: Floats, read: Callable[[int], list[Vector]]) -> list[Vector]:
        totals = [Variable(term if maximum else term * taps[0]) for term in read(0)]
        for tap in loop(1, taps.size):
            for total, term in zip(totals, read(tap), strict=True):
                total.set(largest(total, term) if maximum else total + term * taps[tap])
        return totals

    def spans(length: int) -> Iterator[list[int]]:
        """The last vector overlaps those before it."""
        for start in loop(0, length, CHAINS * LANES):
            yield [minimum(start + n * LANES, length - LANES) for n in range(CHAINS)]

    def from_rows(places: list[int], tap: int) -> list[Vector]:
        source = (top + down.sources[(row - top) * down.taps.size + tap]) * width
        return [load(values, source + at) for at in places]

    def from_buffer(places: list[int], tap: int) -> list[Vector]:
        return [load(buffer, at + tap) for at in places]

    def from_edge(at: int, tap: int) -> list[Vector]:
        return [buffer[across.sources[at * count + tap]]]

    for places in spans(width):
        for at, total in zip(places, combined(down.taps, partial(from_rows, places)), strict=True):
            store(buffer, at, total)
    vectors = where(inner < LANES, 0, inner)
    for places in spans(vectors):
        totals = combined(across.taps, partial(from_buffer, places))
        for at, total in zip(places, totals, strict=True):
            store(out, row * width + before + at, total)
    for edge in loop(0, width - vectors):
        at = where(edge < before, edge, edge + vectors)
        (total,) = combined(across.taps, partial(from_edge, at))
        out[row * width + at] = total
