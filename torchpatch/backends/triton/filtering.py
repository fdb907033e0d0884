"""The group filter, from gather to scatter, with one program for each group.

A group is a matrix whose rows are the axis that the Gaussian spans. Its Gram matrix stays in
registers, and its columns pass by twice, a few at a time: for the Gram matrix, and to be filtered.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchpatch.backends import tensor
from torchpatch.backends.devices import upload
from torchpatch.backends.interface import RIDGE_FLOOR, Groups, Sums, Weighting
from torchpatch.backends.triton.launching import (
    SMALLEST,
    box_offset,
    in_three,
    kernel,
    launch,
    padded,
    serves,
    steps_of,
    swept,
    to_fixed,
)

# The registers hold a matrix of the second size only across pixels, and under white noise.
USUAL_ROWS, MOST_ROWS = 64, 128
WARPS = {16: 2, 32: 4, 64: 8, 128: 16}
# Sums are in fixed point, with so many bits under the largest term, and 24 above it. A window may
# fall by more than that leaves, so each fall by `TIER_BITS` gets a sum of its own.
BITS, TIER_BITS, TIERS = tl.constexpr(39), tl.constexpr(17), tl.constexpr(4)
FLOOR = tl.constexpr(RIDGE_FLOOR)


def filter_groups(groups: Groups, weighting: Weighting, variance: bool) -> Sums:
    """See `Backend.filter_groups`."""
    data, members, by_pixels = groups.data, groups.corners.shape[1], groups.across == "pixels"
    batch, pixels = len(data), data.shape[1] * math.prod(groups.size)
    rows = pixels if by_pixels else members
    correlation = groups.noise_correlation if by_pixels else None
    most = MOST_ROWS if by_pixels and correlation is None else USUAL_ROWS
    if not serves(data) or rows > most:
        return tensor.filter_groups(groups, weighting, variance)

    def each(setting: Tensor | float, length: int) -> Tensor:
        given = setting if isinstance(setting, Tensor) else upload(setting, data)
        return given.to(data.dtype).reshape(-1, length).expand(batch, -1).contiguous()

    window, noise = each(weighting.window, pixels), groups.noise_variance
    is_map = noise.shape[2:].numel() > 1
    noise = each(noise.expand_as(data[:, :1]), data[0, 0].numel()) if is_map else each(noise, 1)
    reach = torch.linalg.vector_norm(data.flatten(1), math.inf, 1)
    units = torch.stack([reach, window.amax(1), noise.amax(1)], 1).clamp_(min=1e-30)
    sums = data.new_zeros(2 + variance, TIERS.value, data.numel(), dtype=torch.int64)
    failed = data.new_zeros(batch)
    launch(
        _filter,
        len(groups.corners),
        *(one.contiguous() for one in (data, groups.pilot, groups.corners)),
        None if groups.active is None else groups.active.contiguous(),
        None if correlation is None else each(correlation, pixels**2),
        *(noise, window, each(groups.pilot_mean, 1), each(weighting.trust, 1), units, sums, failed),
        *(int(is_map), int(variance), data.numel(), data.shape[1], members),
        *steps_of(tuple(data.shape[2:])),
        *in_three(groups.size),
        by_pixels=by_pixels,
        side=padded(rows),
        # At the largest side, the operands of `tl.dot` would not fit in the registers.
        width=SMALLEST if padded(rows) < MOST_ROWS else 1,
        num_warps=WARPS[padded(rows)],
    )
    results = [data.new_empty(data.shape) for _ in sums]
    launch(
        _in_floats,
        triton.cdiv(data.numel(), 1024),
        *(sums, units, failed, *results[:2], results[2] if variance else None),
        *(data.numel(), data[0].numel()),
        block=1024,
    )
    return Sums(results[0], results[1], results[2] if variance else None)


@triton.jit
def _places(
    index: tl.tensor,
    corners: tl.tensor,
    count: tl.tensor,
    geometry: tl.tuple,
    of_pixels: tl.constexpr,
) -> tl.tensor:
    """Return how far some pixels lie from their corner, or some corners from the entry's start."""
    first, channel_step, slice_step, row_step, slices, rows, columns = geometry
    index = tl.minimum(index, count - 1)
    if of_pixels:
        each = slices * rows * columns
        within = box_offset(index % each, rows, columns, slice_step, row_step)
        places = index // each * channel_step + within
    else:
        places = (tl.load(corners + index) - first).to(tl.int32)
    return places


@kernel
def _filter(
    data: tl.tensor,
    pilot: tl.tensor,
    corners: tl.tensor,
    active: tl.tensor,
    correlation: tl.tensor,
    noise: tl.tensor,
    window: tl.tensor,
    pilot_mean: tl.tensor,
    trust: tl.tensor,
    units: tl.tensor,
    sums: tl.tensor,
    failed: tl.tensor,
    is_map: tl.tensor,
    variance: tl.tensor,
    values: tl.tensor,
    channels: tl.tensor,
    members: tl.tensor,
    channel_step: tl.tensor,
    slice_step: tl.tensor,
    row_step: tl.tensor,
    slices: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    by_pixels: tl.constexpr,
    side: tl.constexpr,
    width: tl.constexpr,
) -> None:
    group = tl.program_id(0).to(tl.int64)
    if active is not None:  # noqa: SIM102  The first test is made while compiling.
        if tl.load(active + group) == 0:
            return
    corners += group * members
    entry, pixels = tl.load(corners) // channel_step, channels * slices * rows * columns
    geometry = entry * channel_step, channel_step, slice_step, row_step, slices, rows, columns
    start = entry * channels * channel_step
    data, pilot, sums, window = data + start, pilot + start, sums + start, window + entry * pixels
    height, length = (pixels, members) if by_pixels else (members, pixels)
    index, few = tl.arange(0, side), tl.arange(0, width)
    is_row, is_diagonal = index < height, index[:, None] == index[None, :]
    down = _places(index, corners, height, geometry, by_pixels)[:, None]
    of_pilot = tl.load(pilot_mean + entry)

    levels = tl.zeros([width], tl.float32)
    for first in range(0, members, width):
        own = tl.load(corners + first + few, first + few < members, 0)
        levels += tl.load(noise + tl.where(is_map != 0, own, entry), first + few < members, 0.0)
    level = tl.sum(levels) / members

    model_mean, prior_mean = tl.zeros([side], tl.float32), tl.zeros([side], tl.float32)
    if by_pixels:
        for first in range(0, length, width):
            at = down + _places(first + few, corners, length, geometry, False)[None, :]
            inside = is_row[:, None] & (first + few < length)[None, :]
            model_mean += tl.sum(tl.load(pilot + at, inside, 0.0), 1) / members
            prior_mean += tl.sum(tl.load(data + at, inside, 0.0), 1) / members
        prior_mean += of_pilot * (model_mean - prior_mean)

    gram = tl.zeros([side, side], tl.float32)
    for first in range(0, length, width):
        at = down + _places(first + few, corners, length, geometry, not by_pixels)[None, :]
        inside = is_row[:, None] & (first + few < length)[None, :]
        model = tl.load(pilot + at, inside, 0.0)
        mean = model_mean[:, None] if by_pixels else tl.sum(model, 0)[None, :] / members
        model = tl.where(inside, model - mean, 0.0)
        if width == 1:
            gram += model * tl.sum(model, 1)[None, :]
        else:
            gram = tl.dot(model, tl.trans(model), gram, "ieee")

    ridge, least = level * length, tl.sum(tl.where(is_diagonal, gram, 0.0)) * FLOOR
    if correlation is None:
        gram += tl.where(is_diagonal & is_row[:, None], tl.maximum(ridge, least), 0.0)
        rejection = ridge * swept(gram, height, side)
    else:
        correlation += entry * pixels * pixels
        lags, within = index[:, None] * pixels + index[None, :], is_row[:, None] & is_row[None, :]
        gram += ridge * tl.load(correlation + lags, within, 0.0)
        precision = swept(gram + tl.where(is_diagonal & within, least, 0.0), height, side)
        rejection = tl.zeros([side, side], tl.float32)
        for step in range(height):
            lag = ridge * tl.load(correlation + step * pixels + index, is_row, 0.0)
            row = tl.sum(tl.where(index[:, None] == step, precision, 0.0), 0)
            rejection += lag[:, None] * row[None, :]
    rejected = tl.sum(tl.where(is_diagonal, rejection, 0.0), 1)
    is_sound = tl.abs(tl.sum(rejected)) < 1e30
    tl.store(failed + entry, float("nan"), is_sound == 0)

    share = tl.minimum(tl.maximum(1 - rejected, 0.0), 1.0) + 1.0 / members
    trusted, units = tl.load(trust + entry), units + 3 * entry
    of_rows = 1 / (1 - trusted + trusted * share[:, None]) * 2.0**BITS
    spread = (share * (level / tl.load(units + 2)))[:, None]
    plane = values.to(tl.int64)
    for first in range(0, length, width):
        at = down + _places(first + few, corners, length, geometry, not by_pixels)[None, :]
        inside = is_row[:, None] & (first + few < length)[None, :]
        given = tl.load(data + at, inside, 0.0)
        if by_pixels:
            mean, taper = prior_mean[:, None], tl.load(window + index, is_row, 1.0)[:, None]
        else:
            mixed = given + of_pilot * (tl.load(pilot + at, inside, 0.0) - given)
            mean = tl.sum(mixed, 0)[None, :] / members
            taper = tl.load(window + first + few, first + few < length, 1.0)[None, :]
        given = tl.where(inside, given - mean, 0.0)
        if width == 1:
            found = tl.sum(rejection * tl.sum(given, 1)[None, :], 1)[:, None]
        else:
            found = tl.dot(rejection, given, None, "ieee")
        taper /= tl.load(units + 1)
        tier = tl.minimum(-tl.log2(tl.maximum(taper, 1e-30)) / TIER_BITS, TIERS - 1).to(tl.int32)
        weight = of_rows * taper * (tl.full([], 1, tl.int64) << tier * TIER_BITS).to(tl.float32)
        target = sums + tier * plane + at
        tl.atomic_add(target, to_fixed(weight * (found / tl.load(units))), inside, "relaxed")
        tl.atomic_add(target + plane * TIERS, to_fixed(weight), inside, "relaxed")
        if variance != 0:
            tl.atomic_add(target + 2 * plane * TIERS, to_fixed(weight * spread), inside, "relaxed")


@triton.jit
def _total(sums: tl.tensor, plane: tl.tensor, inside: tl.tensor) -> tl.tensor:
    total = tl.load(sums, inside, 0).to(tl.float32)
    for tier in tl.static_range(1, TIERS):
        total += tl.load(sums + plane * tier, inside, 0).to(tl.float32) * 0.5 ** (tier * TIER_BITS)
    return total * 0.5**BITS


@kernel
def _in_floats(
    sums: tl.tensor,
    units: tl.tensor,
    failed: tl.tensor,
    value: tl.tensor,
    weight: tl.tensor,
    variance: tl.tensor,
    values: tl.tensor,
    each: tl.tensor,
    block: tl.constexpr,
) -> None:
    index, plane = tl.program_id(0).to(tl.int64) * block + tl.arange(0, block), values.to(tl.int64)
    inside = index < values
    entry = tl.where(inside, index // each, 0)
    units, sums = units + 3 * entry, sums + index
    unit = tl.load(units + 1) + tl.load(failed + entry)
    tl.store(value + index, _total(sums, plane, inside) * unit * tl.load(units), inside)
    tl.store(weight + index, _total(sums + plane * TIERS, plane, inside) * unit, inside)
    if variance is not None:
        total = _total(sums + 2 * plane * TIERS, plane, inside)
        tl.store(variance + index, total * unit * tl.load(units + 2), inside)
