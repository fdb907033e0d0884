"""Non-local means by running sums over shifted differences, on flat arrays.

A sum that wraps around a row's end lands in the padding, where weights are zero.
"""

import numpy as np
import torch

from torchpatch.backends.fused.runtime import Floats, Indices, flat_floats, kernel, step
from torchpatch.backends.fused.team import (
    Team,
    await_turn,
    end_turn,
    own,
    private,
    run,
    tasks_of,
    team_for,
)
from torchpatch.backends.indexing import strides
from torchpatch.backends.interface import FARTHEST, Neighbourhoods, NeighbourSums

FEWEST_TASKS, MOST_SHIFTS = 4, 18  # Each task has its own sums, so it takes several shifts.


def weigh_neighbours(pixels: Neighbourhoods) -> NeighbourSums:
    """See `Backend.weigh_neighbours`."""
    (batch, channels), space = pixels.data.shape[:2], tuple(pixels.inside.shape)
    data, guide = (flat_floats(field).reshape(batch, channels, -1) for field in pixels[:2])
    precision, noise = (flat_floats(field).reshape(batch, -1) for field in pixels[2:4])
    inside, scale = flat_floats(pixels.inside), np.float32(0.5 / pixels.threshold)
    steps, size = np.array(strides(space)), np.array(pixels.size)
    shifts = np.array(pixels.shifts, np.int64).reshape(-1, len(space)) @ steps
    total = np.zeros((batch, channels + 3, len(inside)), np.float32)
    each = min(len(shifts) // FEWEST_TASKS + 1, MOST_SHIFTS)
    team = team_for(batch * -(-len(shifts) // each))
    memory = tuple(
        private(team, rows * len(inside), None).reshape(rows, -1) for rows in (2, channels + 3)
    )
    pictures = data, guide, precision, noise, inside
    run(team, _weigh_all, pictures, steps, size, shifts, each, scale, memory, total)
    sums = np.split(total.reshape(batch, -1, *space), channels + np.arange(3), 1)
    return NeighbourSums(*(torch.from_numpy(p).to(pixels.data.dtype).contiguous() for p in sums))


@kernel
def _weigh_all(
    team: Team,
    pictures: tuple[Floats, ...],
    steps: Indices,
    size: Indices,
    shifts: Indices,
    each: int,
    scale: np.float32,
    memories: tuple[Floats, Floats],
    total: Floats,
) -> None:
    (data, guide, precision, noise, inside), (work, sums) = pictures, own(team, memories)
    for task in tasks_of(team):
        entry, part = divmod(task, team.tasks // len(data))
        sums[:] = 0
        picture = data[entry], guide[entry], precision[entry], noise[entry], inside
        _weigh(*picture, steps, size, shifts[part * each : (part + 1) * each], scale, work, sums)
        await_turn(team, task)
        for row in range(len(sums)):
            for pixel in range(len(inside)):
                total[entry, row, pixel] += sums[row, pixel]
        end_turn(team)


@step
def _weigh(
    data: Floats,
    guide: Floats,
    precision: Floats,
    noise_variance: Floats,
    inside: Floats,
    steps: Indices,
    size: Indices,
    shifts: Indices,
    scale: np.float32,
    work: Floats,
    sums: Floats,
) -> None:
    channels = len(data)
    for shift in shifts:
        length, centre = len(inside) - shift, 0
        source, target = work[0][:length], work[1][:length]
        _gaps(guide, precision, shift, scale, source)
        for axis in range(len(size)):
            length -= (size[axis] - 1) * steps[axis]
            centre += size[axis] // 2 * steps[axis]
            _box_sums(source, steps[axis], size[axis], target[:length])
            source, target = target[:length], source[:length]
        weight, same = source, target
        _to_weights(weight, inside[centre:], inside[centre + shift :], same)
        for here, there in ((centre, centre + shift), (centre + shift, centre)):
            for channel in range(channels):
                _add_product(sums[channel][here:], weight, data[channel][there:])
            _add_product(sums[channels][here:], weight, inside[there:])
            _add_product(sums[channels + 2][here:], same, inside[there:])
            variance, noise = sums[channels + 1][here:], noise_variance[there:]
            for i in range(length):
                variance[i] += weight[i] * weight[i] * noise[i]


@step
def _gaps(guide: Floats, precision: Floats, shift: int, scale: np.float32, out: Floats) -> None:
    out[:] = 0
    for channel in range(len(guide)):
        here, there = guide[channel], guide[channel][shift:]
        for i in range(len(out)):
            out[i] += (here[i] - there[i]) * (here[i] - there[i])
    other = precision[shift:]
    for i in range(len(out)):
        out[i] = min(out[i] * (precision[i] + other[i]) * scale, np.float32(FARTHEST))


@step
def _box_sums(values: Floats, stride: int, extent: int, out: Floats) -> None:
    """Write the sums of `extent` values `stride` apart, each from the one before it."""
    entering = values[(extent - 1) * stride :]
    if stride == 1:
        running = 0.0  # Float64, because this sum runs through the whole picture.
        for i in range(extent - 1):
            running += values[i]
        for i in range(len(out)):
            out[i] = running + entering[i]
            running += np.float64(entering[i]) - values[i]
        return
    for i in range(min(stride, len(out))):
        out[i] = 0
        for j in range(extent):
            out[i] += values[i + j * stride]
    for start in range(stride, len(out), stride):
        row, last = out[start : start + stride], out[start - stride :]
        gained, lost = entering[start:], values[start - stride :]
        for i in range(len(row)):
            row[i] = last[i] + (gained[i] - lost[i])


@step
def _to_weights(distance: Floats, here: Floats, there: Floats, same: Floats) -> None:
    """Replace distances by `exp(-distance / 2)`, with a series and squarings that vectorise."""
    one = np.float32(1)
    for i in range(len(distance)):
        x = min(distance[i], np.float32(FARTHEST)) * np.float32(-1 / 128)
        weight = one + x * (one + x * (np.float32(1 / 2) + x * np.float32(1 / 6)))
        for _ in range(6):
            weight *= weight
        same[i] = here[i] * there[i] * np.float32(distance[i] <= one)
        distance[i] = here[i] * there[i] * weight


@step
def _add_product(total: Floats, left: Floats, right: Floats) -> None:
    for i in range(len(left)):
        total[i] += left[i] * right[i]
