"""Block matching: distances to 64 candidates at a time, then a search for the cut-off.

A tile of candidates is eight runs of eight, one `spacing` after another. A strip is up to four
pixels of a patch at that same spacing, so that one run of the picture serves several of them.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchpatch.backends.fused.codegen import Variable, loop, routine
from torchpatch.backends.fused.lanes import (
    LANES,
    RUN,
    as_bits,
    as_counts,
    count_bits,
    load,
    lowest_bit,
    minimum,
    runs_of,
    splat,
    store,
    total_count,
)
from torchpatch.backends.fused.runtime import (
    Floats,
    Indices,
    kernel,
    odd_lines,
    step,
)
from torchpatch.backends.fused.team import Team, own, private, run, tasks_of, team_for
from torchpatch.backends.indexing import corner_counts, strides
from torchpatch.backends.interface import References, Shape

TILE, LONGEST_STRIP = RUN * RUN, 4
TASK_REFERENCES = 64
FAR = np.float32(np.inf)


class _Plan(NamedTuple):
    """A search, as offsets in the padded picture.

    Attributes:
        tiles: Where each starts in the window.
        pairs: The first of each two tiles that lie side by side, where one vector spans both.
        singles: The other tiles.
        spacing: Between a tile's runs, and between a strip's pixels.
        strips: Where each starts in the patch, the shortest first.
        lengths: Strips of length `n` are `strips[lengths[n - 1] : lengths[n]]`.
        barred: Infinite for the candidates that only fill a tile, and otherwise zero.
        places: Each candidate's offset in the picture without padding.
        slots: Each place in the window as a candidate's number.
        axes: For each: the window's extent, its last start, and the step with and without padding.
    """

    tiles: Indices
    pairs: Indices
    singles: Indices
    spacing: int
    strips: Indices
    lengths: Indices
    barred: Floats
    places: Indices
    slots: Indices
    axes: Indices


class _Searches(NamedTuple):
    """The references' coordinates, which are `active`, and the steps from entry to entry."""

    coordinates: Indices
    active: NDArray[np.bool_]
    padded_step: int
    step: int


def match(
    guide: Tensor, references: References, size: Shape, window: Shape, members: int
) -> Tensor:
    """See `Backend.match`."""
    batch, shape = len(guide), tuple(guide.shape[1:])
    padded, plan = _padded(shape), _plan(shape, size, window)
    picture = _laid_out(guide, plan)
    coordinates = references.coordinates.flatten(0, -2).long().contiguous().numpy()
    corners = np.empty((batch * len(coordinates), members), np.int64)
    active = np.ones(len(corners), bool) if references.active is None else references.active.numpy()
    searches = _Searches(
        coordinates, np.ascontiguousarray(active), math.prod(padded), math.prod(shape[1:])
    )
    team = team_for(-(-len(corners) // TASK_REFERENCES))
    run(team, _match, picture, plan, searches, private(team, len(plan.barred), None), corners)
    return torch.from_numpy(corners)


def match_windows(
    guide: Tensor, references: Tensor, starts: Tensor, size: Shape, window: Shape, members: int
) -> Tensor:
    """See `Backend.match_windows`."""
    plan = _plan(tuple(guide.shape[1:]), size, window)
    picture, corners = _laid_out(guide, plan), np.empty((len(references), members), np.int64)
    places, windows = (one.contiguous().numpy() for one in (references, starts))
    team = team_for(-(-len(corners) // TASK_REFERENCES))
    distances = private(team, len(plan.barred) * starts.shape[1], None)
    run(team, _match_windows, picture, plan, guide.shape[-1], places, windows, distances, corners)
    return torch.from_numpy(corners)


def _laid_out(guide: Tensor, plan: _Plan) -> Floats:
    """Return the pictures flat, with padded rows, and with room for the last tile to read."""
    padded = _padded(tuple(guide.shape))
    length = math.prod(padded)
    picture = np.zeros(length + RUN * (plan.spacing + 1), np.float32)
    picture[:length].reshape(padded)[..., : guide.shape[-1]] = guide.detach().numpy()
    return picture


def _padded(shape: Shape) -> Shape:
    return (*shape[:-1], odd_lines(shape[-1]))


def _flat(coordinates: Any, shape: Shape) -> Indices:
    """Turn `(ndim, ...)` coordinates into flat indices."""
    steps = zip(np.asarray(coordinates, np.int64), strides(shape), strict=True)
    return np.asarray(sum(along * step for along, step in steps))


@lru_cache(64)
def _plan(shape: Shape, size: Shape, window: Shape) -> _Plan:
    """Return the plan that wastes least."""
    unit, padded = np.eye(len(window), dtype=np.int64), _padded(shape)
    run = 1 + (RUN - 1) * unit[-1]

    def tile_along(axis: int) -> tuple[Indices, Indices]:
        extents = run * (1 + (RUN - 1) * unit[axis])
        return extents, -(-np.array(window) // extents)

    axis = min(range(len(window)), key=lambda a: (tile_along(a)[1].prod(), -size[a] / run[a]))
    (extents, counts), move = tile_along(axis), run[axis] * unit[axis]
    tiles = np.indices(tuple(counts)).reshape(len(window), -1) * extents[:, None]
    within = np.stack([move, unit[-1]], 1) @ np.indices((RUN, RUN)).reshape(2, -1)
    candidates = (tiles[:, :, None] + within[:, None]).reshape(len(window), -1)
    inside = (candidates < np.array(window)[:, None]).all(0)
    slots = np.empty(window, np.int64)
    slots[tuple(candidates[:, inside])] = np.flatnonzero(inside)

    pixels = np.indices((shape[0], *size)).reshape(len(shape), -1)
    heads = pixels[:, pixels[axis + 1] // run[axis] % LONGEST_STRIP == 0]
    length = np.minimum(-((heads[axis + 1] - size[axis]) // run[axis]), LONGEST_STRIP)
    last = np.subtract(corner_counts(shape[1:], size), window)
    # Tiles whose runs follow each other, as in a signal, would have to change their order.
    paired = (counts[-1] // 2 * 2) if LANES == 2 * RUN and axis < len(window) - 1 else 0
    numbers = np.arange(counts.prod()).reshape(-1, counts[-1])
    return _Plan(
        _flat(tiles, padded[1:]),
        numbers[:, :paired:2].flatten(),
        numbers[:, paired:].flatten(),
        int(_flat(move, padded[1:])),
        _flat(heads, padded)[np.argsort(length, kind="stable")],
        np.bincount(length, minlength=LONGEST_STRIP + 1).cumsum(),
        np.where(inside, np.float32(0), FAR),
        _flat(candidates, shape[1:]),
        slots.reshape(-1),
        np.stack([window, last, strides(padded[1:]), strides(shape[1:])], 1, dtype=np.int64),
    )


@kernel
def _match(
    team: Team, picture: Floats, plan: _Plan, searches: _Searches, memory: Floats, corners: Indices
) -> None:
    distances, wanted = own(team, memory), corners.shape[1] - 1
    for task in tasks_of(team):
        guess = np.float32(1)
        for group in range(task * TASK_REFERENCES, min((task + 1) * TASK_REFERENCES, len(corners))):
            entry, index = divmod(group, len(searches.coordinates))
            reference = padded_origin = entry * searches.padded_step
            origin, within = entry * searches.step, 0
            for axis in range(len(plan.axes)):
                place, extent = searches.coordinates[index, axis], plan.axes[axis, 0]
                start = place - extent // 2 if place > extent // 2 else 0
                start = start if start < plan.axes[axis, 1] else plan.axes[axis, 1]
                reference += place * plan.axes[axis, 2]
                padded_origin += start * plan.axes[axis, 2]
                origin += start * plan.axes[axis, 3]
                within = within * extent + place - start
            itself, chosen = plan.slots[within], corners[group]
            chosen[0] = origin + plan.places[itself]
            if not searches.active[group]:
                for member in range(1, wanted + 1):
                    chosen[member] = chosen[0]
                continue
            _measure(picture, plan, reference, padded_origin, distances)
            distances[itself] = FAR

            low, high = _cutoffs(distances, wanted, guess)
            if np.float32(1e-30) < high < FAR:
                guess = high

            found = _collect(distances, np.float32(0), low, plan.places, origin, chosen, 1)
            if found <= wanted:  # Ties at the cut-off.
                found = _collect(distances, low, high, plan.places, origin, chosen, found)
            for member in range(found, wanted + 1):  # Only distances that overflow leave a gap.
                chosen[member] = chosen[0]


@kernel
def _match_windows(
    team: Team,
    picture: Floats,
    plan: _Plan,
    width: int,
    references: Indices,
    starts: Indices,
    memory: Floats,
    corners: Indices,
) -> None:
    """Do as `_match` does, among the candidates of several windows."""
    distances = own(team, memory)
    wanted, each = corners.shape[1] - 1, len(plan.barred)
    padding = plan.axes[-2, 2] - width if len(plan.axes) > 1 else 0
    for task in tasks_of(team):
        guess = np.float32(1)
        for group in range(task * TASK_REFERENCES, min((task + 1) * TASK_REFERENCES, len(corners))):
            chosen, itself = corners[group], references[group]
            chosen[0], reference = itself, itself + itself // width * padding
            for number in range(starts.shape[1]):
                start, part = starts[group, number], distances[number * each : (number + 1) * each]
                _measure(picture, plan, reference, start + start // width * padding, part)
                place = _place_in_window(plan, itself - start)
                if place >= 0:
                    part[plan.slots[place]] = FAR
            low, high = _cutoffs(distances, wanted, guess)
            if np.float32(1e-30) < high < FAR:
                guess = high
            found = 1
            for least, most in ((np.float32(0), low), (low, high)):
                for number in range(starts.shape[1] if found <= wanted else 0):
                    start, part = starts[group, number], distances[number * each :][:each]
                    found = _collect(part, least, most, plan.places, start, chosen, found)
            for member in range(found, wanted + 1):
                chosen[member] = chosen[0]


@step
def _place_in_window(plan: _Plan, gap: int) -> int:
    """Return the place of the corner that lies `gap` after a window's start, or -1 if outside."""
    place = 0
    for axis in range(len(plan.axes)):
        along = gap // plan.axes[axis, 3]
        gap -= along * plan.axes[axis, 3]
        if not 0 <= along < plan.axes[axis, 0]:
            return -1
        place = place * plan.axes[axis, 0] + along
    return place


@step
def _cutoffs(distances: Floats, wanted: int, guess: np.float32) -> tuple[np.float32, np.float32]:
    """Return cut-offs with at most and at least `wanted` distances below, and only ties between.

    Counting is branch-free, which a heap is not. The neighbour's cut-off is a good first guess.
    """
    low, high, cutoff, reach = np.float32(0), FAR, guess, np.float32(1.25)
    below = above = 0
    while low < cutoff < high:
        count = _count_below(distances, cutoff)
        if count <= wanted:
            low, below = cutoff, count
        if count >= wanted:
            high, above = cutoff, count
        if high == FAR or low == 0:
            cutoff = low * reach if high == FAR else high / reach
            reach = reach * reach if reach < 100 else reach
        else:  # Interpolate, but lean to the middle, since counts grow unevenly.
            share = np.float32(wanted - below + 1) / np.float32(above - below + 2)
            cutoff = low + (high - low) * (np.float32(0.1) + np.float32(0.8) * share)
    return low, high


@routine
def _measure(picture: Floats, plan: _Plan, reference: int, origin: int, distances: Floats) -> None:
    """Fill `distances` for every candidate of the window that starts at `origin`."""
    for tiles, width in [(plan.singles, RUN), (plan.pairs, LANES)][: LANES // RUN]:
        for index in loop(0, tiles.size):
            tile = tiles[index]
            start = origin + plan.tiles[tile]
            sums = [Variable(splat(0.0, width)) for _ in range(RUN)]
            for length in range(1, LONGEST_STRIP + 1):
                for strip in loop(plan.lengths[length - 1], plan.lengths[length]):
                    here, there = reference + plan.strips[strip], start + plan.strips[strip]
                    pixels = [splat(picture[here + i * plan.spacing], width) for i in range(length)]
                    for row in range(RUN + length - 1):
                        values = load(picture, there + row * plan.spacing, width)
                        for i in range(max(row - RUN + 1, 0), min(row + 1, length)):
                            gap = values - pixels[i]
                            sums[row - i] += gap * gap
            for side in range(width // RUN):
                slot = (tile + side) * TILE
                for row in range(0, RUN, width // RUN):  # Whole vectors, as they will be read.
                    runs = runs_of(sums[row : row + width // RUN], side)
                    at = slot + row * RUN
                    store(distances, at, runs + load(plan.barred, at, width))


@routine
def _count_below(distances: Floats, cutoff: np.float32) -> Any:
    def below(tile: int) -> Any:
        return as_counts(load(distances, tile, TILE) < cutoff)

    counts = Variable(below(0))
    for tile in loop(TILE, distances.size, TILE):
        counts += below(tile)
    return total_count(counts)


@routine
def _collect(
    distances: Floats,
    low: np.float32,
    high: np.float32,
    places: Indices,
    origin: int,
    chosen: Indices,
    found: int,
) -> Any:
    """Append the corners at distances in `[low, high)` while there is room, and count them all."""
    count = Variable(found)
    for tile in loop(0, distances.size, TILE):
        values = load(distances, tile, TILE)
        bits = Variable(as_bits(values < high) & ~as_bits(values < low))
        end = minimum(count + count_bits(bits), chosen.size)
        for member in loop(count, end):
            chosen[member] = origin + places[tile + lowest_bit(bits)]
            bits.set(bits & (bits - 1))
        count.set(end)
    return count
