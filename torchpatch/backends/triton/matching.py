"""Block matching: one program holds all of a reference's distances, and selects among them."""

import math

import triton.language as tl
from torch import Tensor

from torchpatch.backends import tensor
from torchpatch.backends.interface import References, Shape
from torchpatch.backends.triton.launching import (
    box_offset,
    in_three,
    kernel,
    launch,
    padded,
    serves,
    steps_of,
)

MOST_CANDIDATES = 2**13
LAST = tl.constexpr(2**31 - 1)  # As a float's bits, this sorts after every distance.


def match(
    guide: Tensor, references: References, size: Shape, window: Shape, members: int
) -> Tensor:
    """See `Backend.match`."""
    if not serves(guide) or math.prod(window) > MOST_CANDIDATES:
        return tensor.match(guide, references, size, window, members)
    places = references.coordinates.flatten(0, -2)
    return _matched(guide, places, None, references.active, size, window, members)


def match_windows(
    guide: Tensor, references: Tensor, starts: Tensor, size: Shape, window: Shape, members: int
) -> Tensor:
    """See `Backend.match_windows`."""
    if not serves(guide) or starts.shape[1] * math.prod(window) > MOST_CANDIDATES:
        return tensor.match_windows(guide, references, starts, size, window, members)
    return _matched(guide, references, starts, None, size, window, members)


def _matched(
    guide: Tensor,
    places: Tensor,
    starts: Tensor | None,
    active: Tensor | None,
    size: Shape,
    window: Shape,
    members: int,
) -> Tensor:
    space, windows = tuple(guide.shape[2:]), 1 if starts is None else starts.shape[1]
    corners = places.new_empty(len(guide) * len(places), members)
    block = max(padded(windows * math.prod(window)), 256)
    launch(
        _match,
        len(corners),
        *(None if one is None else one.contiguous() for one in (guide, places, starts, active)),
        *(corners, len(places), len(space), guide.shape[1], members, windows),
        *steps_of(space),
        *in_three(size),
        *in_three(window),
        block=block,
        num_warps=min(max(block // 256, 2), 16),
    )
    return corners


@kernel
def _match(
    guide: tl.tensor,
    places: tl.tensor,
    starts: tl.tensor,
    active: tl.tensor,
    corners: tl.tensor,
    references: tl.tensor,
    ndim: tl.tensor,
    channels: tl.tensor,
    members: tl.tensor,
    windows: tl.tensor,
    channel_step: tl.tensor,
    slice_step: tl.tensor,
    row_step: tl.tensor,
    slices: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    window_slices: tl.tensor,
    window_rows: tl.tensor,
    window_columns: tl.tensor,
    block: tl.constexpr,
) -> None:
    """Without `starts`, `places` are coordinates, and each window lies around its reference."""
    group, index = tl.program_id(0).to(tl.int64), tl.arange(0, block)
    entry, reference = group // references, group % references
    each = window_slices * window_rows * window_columns
    exists = index < windows * each
    if starts is None:
        last = places + (reference + 1) * ndim - 1
        x = tl.load(last).to(tl.int32)
        y = tl.load(last - 1, ndim > 1, 0).to(tl.int32)
        z = tl.load(last - 2, ndim > 2, 0).to(tl.int32)
        own = z * slice_step + y * row_step + x
        x = tl.minimum(x - window_columns // 2, row_step - columns + 1 - window_columns)
        y = tl.minimum(y - window_rows // 2, slice_step // row_step - rows + 1 - window_rows)
        depth = channel_step // slice_step
        z = tl.minimum(z - window_slices // 2, depth - slices + 1 - window_slices)
        start = tl.maximum(z, 0) * slice_step + tl.maximum(y, 0) * row_step + tl.maximum(x, 0)
    else:
        own = tl.load(places + reference).to(tl.int32)
        start = tl.load(starts + reference * windows + index // each, exists, 0).to(tl.int32)
    within = box_offset(index % each, window_rows, window_columns, slice_step, row_step)
    candidates = tl.where(exists, start + within, own)
    corners += group * members
    first = entry * channel_step
    if active is not None:  # noqa: SIM102  The first test is made while compiling.
        if tl.load(active + group) == 0:
            tl.store(corners + index, first + own, index < members)
            return

    distances, pixels = tl.zeros([block], tl.float32), slices * rows * columns
    for channel in range(channels):
        plane = guide + (entry * channels + channel) * channel_step
        for pixel in range(pixels):
            shifted = plane + box_offset(pixel, rows, columns, slice_step, row_step)
            gaps = tl.load(shifted + candidates) - tl.load(shifted + own)
            distances += gaps * gaps

    # Positive floats sort as their bits do. Bit by bit, this finds the last distance that counts.
    keys = tl.minimum(distances.to(tl.int32, bitcast=True) & LAST, LAST - 1)
    keys = tl.where(candidates == own, LAST, keys)
    bound = tl.zeros([], tl.int32)
    for bit in range(31):
        trial = bound | (2**30 >> bit)
        bound = tl.where(tl.sum((keys < trial).to(tl.int32)) < members - 1, trial, bound)
    nearer, tied = keys < bound, keys == bound
    room = members - 1 - tl.sum(nearer.to(tl.int32))
    chosen = nearer | (tied & (tl.cumsum(tied.to(tl.int32)) <= room))
    tl.store(corners, first + own)
    tl.store(corners + tl.cumsum(chosen.to(tl.int32)), first + candidates, chosen)
