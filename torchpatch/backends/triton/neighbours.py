"""Non-local means. Each pixel gathers from its own neighbours, so no sum needs an atomic."""

import torch
import triton
import triton.language as tl

from torchpatch.backends import tensor
from torchpatch.backends.devices import upload
from torchpatch.backends.indexing import strides
from torchpatch.backends.interface import FARTHEST, Neighbourhoods, NeighbourSums
from torchpatch.backends.triton.launching import (
    box_offset,
    in_three,
    kernel,
    launch,
    serves,
    steps_of,
)

MOST_CHANNELS, BLOCK = 16, 256
FAR = tl.constexpr(FARTHEST)


def weigh_neighbours(pixels: Neighbourhoods) -> NeighbourSums:
    """See `Backend.weigh_neighbours`."""
    data, space = pixels.data, tuple(pixels.inside.shape)
    if not serves(data) or data.shape[1] > MOST_CHANNELS or not pixels.shifts:
        return tensor.weigh_neighbours(pixels)

    def flat(shift: tuple[int, ...]) -> int:
        return sum(n * step for n, step in zip(shift, strides(space), strict=True))

    shifts = [sign * flat(shift) for shift in pixels.shifts for sign in (1, -1)]
    shapes = data.shape, *[pixels.precision.shape] * 3
    sums = NeighbourSums(*map(data.new_empty, shapes))
    launch(
        _weigh,
        len(data) * triton.cdiv(pixels.inside.numel(), BLOCK),
        *(one.to(data.dtype).contiguous() for one in pixels[:5]),
        *(upload(shifts, data, torch.int32), *sums, 0.5 / pixels.threshold, len(shifts)),
        *(flat(tuple(n // 2 for n in pixels.size)), data.shape[1], pixels.guide.shape[1]),
        *steps_of(space),
        *in_three(pixels.size),
        planes=triton.next_power_of_2(data.shape[1]),
        block=BLOCK,
        num_warps=4,
    )
    return sums


@kernel
def _weigh(
    data: tl.tensor,
    guide: tl.tensor,
    precision: tl.tensor,
    noise_variance: tl.tensor,
    inside: tl.tensor,
    shifts: tl.tensor,
    values: tl.tensor,
    weights: tl.tensor,
    variances: tl.tensor,
    sames: tl.tensor,
    factor: tl.tensor,
    count: tl.tensor,
    to_corner: tl.tensor,
    channels: tl.tensor,
    guides: tl.tensor,
    channel_step: tl.tensor,
    slice_step: tl.tensor,
    row_step: tl.tensor,
    slices: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    planes: tl.constexpr,
    block: tl.constexpr,
) -> None:
    blocks = tl.cdiv(channel_step, block)
    start = (tl.program_id(0) // blocks).to(tl.int64) * channel_step
    here = tl.program_id(0) % blocks * block + tl.arange(0, block)
    exists, is_channel = here < channel_step, (tl.arange(0, planes) < channels)[:, None]
    counts = tl.load(inside + here, exists, 0.0) > 0
    of_channels = start * channels + tl.arange(0, planes)[:, None] * channel_step
    guide, precision = guide + start * guides, precision + start
    value, weight = tl.zeros([planes, block], tl.float32), tl.zeros([block], tl.float32)
    variance, same = tl.zeros([block], tl.float32), tl.zeros([block], tl.float32)
    for number in range(count):
        shift = tl.load(shifts + number)
        both = tl.load(inside + here + shift, counts, 0.0) > 0
        distance = tl.zeros([block], tl.float32)
        for pixel in range(slices * rows * columns):
            own = here - to_corner + box_offset(pixel, rows, columns, slice_step, row_step)
            squares = tl.zeros([block], tl.float32)
            for channel in range(guides):
                at = guide + channel * channel_step + own
                gap = tl.load(at, both, 0.0) - tl.load(at + shift, both, 0.0)
                squares += gap * gap
            at = precision + own
            squares *= tl.load(at, both, 0.0) + tl.load(at + shift, both, 0.0)
            distance += tl.minimum(squares * factor, FAR)
        near, there = tl.where(both, tl.exp(tl.minimum(distance, FAR) / -2), 0.0), here + shift
        seen = tl.load(data + of_channels + there[None, :], is_channel & both[None, :], 0.0)
        value += near[None, :] * seen
        weight += near
        variance += near * near * tl.load(noise_variance + start + there, both, 0.0)
        same += (both & (distance <= 1)).to(tl.float32)
    tl.store(values + of_channels + here[None, :], value, is_channel & exists[None, :])
    tl.store(weights + start + here, weight, exists)
    tl.store(variances + start + here, variance, exists)
    tl.store(sames + start + here, same, exists)
