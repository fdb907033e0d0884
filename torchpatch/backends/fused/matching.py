"""Nearest patches: distances to 64 candidates at a time, then selection by bisection."""

import math
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchpatch.backends.fused.lanes import LANES, bits_below, load, lowest_bit, splat, store
from torchpatch.backends.fused.runtime import (
    Floats,
    Indices,
    flat_floats,
    in_order,
    inlined,
    kernel,
    scratch,
    step,
)
from torchpatch.backends.indexing import box_offsets, corner_counts, flat_index, window_starts
from torchpatch.backends.interface import Shape

BLOCK = LANES * LANES  # Candidates whose distances stay in registers together.
TASK_REFERENCES = 512  # About a millisecond of work.
FAR = np.float32(np.inf)


def match(guide: Tensor, references: Tensor, size: Shape, window: Shape, members: int) -> Tensor:
    """See `Backend.match`."""
    space = tuple(guide.shape[1:])
    references = references.flatten(0, -2)
    starts = window_starts(references, corner_counts(space, size), window)
    runs, barred, padded_window = _window_runs(window, space)
    own = flat_index(references - starts, padded_window).numpy()
    origins = flat_index(starts, space).numpy()
    offsets = box_offsets((len(guide), *size), tuple(guide.shape), "cpu").numpy()
    picture = flat_floats(guide)
    corners = np.empty((len(own), members), np.int64)

    def task(part: slice) -> None:
        distances = scratch(len(runs))
        _match(picture, offsets, runs, barred, origins[part], own[part], distances, corners[part])

    list(in_order(task, len(own), TASK_REFERENCES))
    return torch.from_numpy(corners)


@lru_cache(64)
def _window_runs(window: Shape, space: Shape) -> tuple[Indices, Floats, Shape]:
    """Cut a window into runs of eight candidates, and bar those that only fill a run or block."""
    padded = (*window[:-1], -(-window[-1] // LANES) * LANES)
    runs = box_offsets(padded, space, "cpu").numpy()[::LANES]
    runs = np.pad(runs, (0, -len(runs) % LANES))
    barred = np.full(len(runs) * LANES, FAR, np.float32)
    barred[: math.prod(padded)].reshape(padded)[..., : window[-1]] = 0
    return runs, barred, padded


@kernel
def _match(
    picture: Floats,
    offsets: Indices,
    runs: Indices,
    barred: Floats,
    origins: Indices,
    own: Indices,
    distances: Floats,
    corners: Indices,
) -> None:
    cutoff = np.float32(1)
    for group in range(len(origins)):
        origin, chosen = origins[group], corners[group]
        reference = origin + runs[own[group] // LANES] + own[group] % LANES
        _measure(picture, offsets, runs, barred, origin, reference, distances)
        distances[own[group]] = FAR
        chosen[0] = own[group]
        cutoff = _select(distances, cutoff, chosen)
        for member in range(len(chosen)):
            chosen[member] = origin + runs[chosen[member] >> 3] + (chosen[member] & 7)


@inlined
def _squared_gap(picture: Floats, at: int, value: Floats) -> Floats:
    gap: Floats = load(picture, at) - value
    return gap * gap


@step
def _measure(
    picture: Floats,
    offsets: Indices,
    runs: Indices,
    barred: Floats,
    origin: int,
    reference: int,
    distances: Floats,
) -> None:
    """Fill `distances` for every candidate of the window that starts at `origin`."""
    for run in range(0, len(runs), LANES):
        r0, r1, r2, r3 = runs[run], runs[run + 1], runs[run + 2], runs[run + 3]
        r4, r5, r6, r7 = runs[run + 4], runs[run + 5], runs[run + 6], runs[run + 7]
        d0 = d1 = d2 = d3 = d4 = d5 = d6 = d7 = splat(0)
        for offset in offsets:
            value, at = splat(picture[np.uint64(reference + offset)]), origin + offset
            d0 += _squared_gap(picture, at + r0, value)
            d1 += _squared_gap(picture, at + r1, value)
            d2 += _squared_gap(picture, at + r2, value)
            d3 += _squared_gap(picture, at + r3, value)
            d4 += _squared_gap(picture, at + r4, value)
            d5 += _squared_gap(picture, at + r5, value)
            d6 += _squared_gap(picture, at + r6, value)
            d7 += _squared_gap(picture, at + r7, value)
        at = run * LANES
        for total in (d0, d1, d2, d3, d4, d5, d6, d7):
            store(distances, at, total + load(barred, at))
            at += LANES


@inlined
def _count_below(distances: Floats, cutoff: np.float32) -> int:
    count = np.int32(0)
    for index in range(len(distances)):
        count = np.int32(count + np.int32(distances[index] < cutoff))
    return int(count)


@step
def _select(distances: Floats, guess: np.float32, chosen: NDArray[np.int64]) -> np.float32:
    """Fill `chosen[1:]` with the smallest distances' positions, and return the cut-off.

    Counting is branch-free, which a heap is not. The neighbour's cut-off is a good first guess.
    """
    wanted = len(chosen) - 1
    low, high, cutoff, reach = np.float32(0), FAR, guess, np.float32(1.25)
    while low < cutoff < high:
        count = _count_below(distances, cutoff)
        if count <= wanted:
            low = cutoff
        if count >= wanted:
            high = cutoff
        if high == FAR or low == 0:
            cutoff = low * reach if high == FAR else high / reach
            reach = min(reach * reach, np.float32(1e4))
        else:
            cutoff = np.sqrt(low) * np.sqrt(high)
    found = _collect(distances, np.float32(0), low, chosen, 1)
    if found <= wanted:  # Ties at the cut-off.
        found = _collect(distances, low, high, chosen, found)
    chosen[found:] = chosen[0]  # Only distances that overflow leave a gap.
    return high if np.float32(1e-30) < high < FAR else guess


@step
def _collect(
    distances: Floats, low: np.float32, high: np.float32, chosen: Indices, found: int
) -> int:
    """Append the positions of distances in `[low, high)` while there is room."""
    for block in range(0, len(distances), BLOCK):
        bits = np.uint64(0)
        for shift in range(0, BLOCK, LANES):
            values = load(distances, block + shift)
            inside = bits_below(values, splat(high)) & ~bits_below(values, splat(low))
            bits |= inside << np.uint64(shift)
        while bits and found < len(chosen):
            chosen[found] = block + lowest_bit(bits)
            bits &= bits - np.uint64(1)
            found += 1
    return found
