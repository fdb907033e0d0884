"""Wiener filters of overlapping square blocks, with a row of a block in one vector.

`solvers/spectral_fill.py` is the readable twin. Here the spectra are Hartley's, which are real:
a matrix product on either side, and a sum of the result's mirror images.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.fused.codegen import Variable, loop, routine, where
from torchpatch.backends.fused.lanes import LANES, Vector, load, shuffled, splat, store
from torchpatch.backends.fused.runtime import Floats, flat_floats, kernel
from torchpatch.backends.fused.team import Team, own, private, run, tasks_of, team_for
from torchpatch.backends.interface import SHRINKAGE_SIDE as SIDE

HALF, ROWS = SIDE // 2, LANES // 2  # So many rows' sums fill the registers.
_ANGLES = np.outer(np.arange(SIDE), np.arange(SIDE)) * (2 * np.pi / SIDE)
_HARTLEY = (np.cos(_ANGLES) + np.sin(_ANGLES)).astype(np.float32)


class _Blocks(NamedTuple):
    picture: Floats
    window: Floats
    hartley: Floats
    total: Floats


def shrink_blocks(picture: Tensor, window: Tensor, noise: Tensor) -> Tensor:
    """Sum the filtered blocks of padded pictures. `noise` is `(batch, channels)`, in a spectrum."""
    values, (height, width) = flat_floats(picture), picture.shape[2:]
    blocks = _Blocks(values, flat_floats(window), _HARTLEY.ravel(), np.zeros_like(values))
    for top in (0, HALF):  # Rows of blocks that overlap take turns.
        team = team_for(noise.numel() * ((height - top) // SIDE))
        memory = private(team, SIDE**2, None), private(team, SIDE**2, None)
        run(team, _shrink, blocks, flat_floats(noise), top, height, width, memory)
    return torch.from_numpy(blocks.total.reshape(picture.shape))


@kernel
def _shrink(
    team: Team,
    blocks: _Blocks,
    noise: Floats,
    top: int,
    height: int,
    width: int,
    memories: tuple[Floats, Floats],
) -> None:
    block, spare = own(team, memories)
    for task in tasks_of(team):
        plane, row = divmod(task, team.tasks // len(noise))
        for left in range(0, width - HALF, HALF):
            corner = (plane * height + top + row * SIDE) * width + left
            _take(blocks, corner, width, block, spare)
            mean = spare[0]
            _product(blocks.hartley, block, spare)
            _product(spare, blocks.hartley, block)
            _wiener(block, noise[plane])
            _product(blocks.hartley, block, spare)
            _product(spare, blocks.hartley, block)
            _put(blocks, corner, width, block, mean)


def _row(block: Floats, row: int) -> Vector:
    return load(block, row * SIDE, SIDE)


@routine
def _take(blocks: _Blocks, corner: int, width: int, block: Floats, mean: Floats) -> None:
    """Write the tapered block less its mean, and that mean."""
    columns, total = Variable(splat(0.0, SIDE)), Variable(0.0)
    for row in loop(0, SIDE):
        columns += load(blocks.picture, corner + row * width, SIDE)
    store(mean, 0, columns)
    for column in loop(0, SIDE):
        total += mean[column]
    mean[0] = level = total * (1 / SIDE**2)
    for row in loop(0, SIDE):
        values = load(blocks.picture, corner + row * width, SIDE)
        store(block, row * SIDE, (values - level) * _row(blocks.window, row))


@routine
def _product(left: Floats, right: Floats, out: Floats) -> None:
    pieces = [(at, min(LANES, SIDE - at)) for at in range(0, SIDE, LANES)]  # The machine's vectors.
    for first in loop(0, SIDE, ROWS):
        sums = {(row, at): Variable(splat(0.0, n)) for row in range(ROWS) for at, n in pieces}
        for term in loop(0, SIDE):
            values = {at: load(right, term * SIDE + at, n) for at, n in pieces}
            for (row, at), total in sums.items():
                total += values[at] * left[(first + row) * SIDE + term]
        for (row, at), total in sums.items():
            store(out, (first + row) * SIDE + at, total)


def _mirrored(row: Vector) -> Vector:
    return shuffled(row, row, [-column % SIDE for column in range(SIDE)])


def _unseparated(upper: Vector, lower: Vector) -> tuple[Vector, Vector]:
    """Turn two opposite rows of the separable transform into the true one's, or back."""
    even, odd = (upper + lower) * 0.5, _mirrored(upper - lower) * 0.5
    return even + odd, even - odd


@routine
def _wiener(block: Floats, noise: np.float32) -> None:
    for row in loop(0, HALF + 1):
        opposite = where(row > 0, SIDE - row, 0)
        upper, lower = _unseparated(_row(block, row), _row(block, opposite))
        energy = (upper * upper + _mirrored(lower * lower)) * 0.5
        gain = energy / (energy + noise)
        upper, lower = _unseparated(upper * gain, lower * _mirrored(gain))
        store(block, row * SIDE, upper)
        store(block, opposite * SIDE, lower)


@routine
def _put(blocks: _Blocks, corner: int, width: int, block: Floats, mean: np.float32) -> None:
    for row in loop(0, SIDE):
        at, window = corner + row * width, _row(blocks.window, row)
        kept = _row(block, row) * (1 / SIDE**2) + window * mean
        store(blocks.total, at, load(blocks.total, at, SIDE) + kept * window)
