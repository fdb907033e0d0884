"""Tracks: where each place of a frame lies in the frames around it.

They only tell block matching where to search, so a coarse optical flow serves, and a wrong one
costs no more than the help of that frame. Frames are `(frames, 1, *space)`, in 2 or 3 dimensions.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.backends.devices import upload
from torchpatch.backends.indexing import flat_index
from torchpatch.backends.interface import Shape
from torchpatch.ops.filters import box_mean
from torchpatch.ops.resampling import downsample, upsample

CELL = 4  # The flow is found on means of this many pixels a side, which also lowers the noise.
SPACING = 2 * CELL  # A track starts in each block of this side.
LEAST_SIDE, ROUNDS = 12, 3
WINDOW, SHADING, EVIDENCE = ({2: 5, 3: 3}, {2: 9, 3: 5}, {2: 9, 3: 5})  # Boxes' sides, in cells.
DAMPING = 0.3  # A window hardly moves if its squared gradient is under this share of the noise.
# A flow fades in as the misfit that it removes goes between these shares of the noise's power.
REJECTED, ACCEPTED = 0.3, 0.6


class Tracks(NamedTuple):
    """The motion of a run of frames of extent `space`.

    Attributes:
        shifts: `(frames, span, ndim, *blocks)`, in pixels, from each frame's blocks to the `span`
            frames around it. At the run's ends the span slides inwards.
        space: The frames' extent.
    """

    shifts: Tensor
    space: Shape

    @classmethod
    @torch.no_grad()
    def of(cls, frames: Tensor, noise: Tensor, span: int) -> "Tracks":
        """Follow two frames or more. `noise` is the variance of white noise as strong in a cell."""
        count, ndim, span = len(frames), frames.ndim - 2, min(span, len(frames))
        flows = _flows(frames, noise).chunk(2)
        starts = downsample(_grid(flows[0]), ndim=ndim)
        shifts = frames.new_zeros(count, span, *starts.shape)
        firsts = _firsts(count, span)
        for sign, flow in zip((1, -1), flows, strict=True):
            times, places = list(range(count)), starts.expand(count, *starts.shape)
            for gap in range(1, span):
                slots = [time + sign * gap - firsts[time] for time in times]
                kept = [n for n, slot in enumerate(slots) if 0 <= slot < span]
                if not kept:
                    break
                rows = slice(kept[0], kept[-1] + 1)
                times, places, slots = times[rows], places[rows], slots[rows]
                first = times[0] + (gap - 1 if sign > 0 else -gap)
                places = places + _sampled(flow[first : first + len(times)], places)
                index = upload([times, slots], frames, torch.long)
                shifts[index[0], index[1]] = CELL * (places - starts)
        return cls(shifts, tuple(frames.shape[2:]))

    def at(self, places: Tensor, space: Shape, span: int) -> tuple[Tensor, Tensor]:
        """Follow `(places, ndim)` pixels of each frame, which may have been reduced to `space`.

        Returns:
            The `(frames, span)` numbers of the frames around each, itself first, and the whole
            `(frames, span, places, ndim)` shifts to them.
        """
        count, stored, _, *blocks = self.shifts.shape
        span, zoom = min(span, stored), round(self.space[-1] / space[-1])
        firsts = zip(_firsts(count, span), _firsts(count, stored), strict=True)
        times, slots = [], []
        for time, (first, first_stored) in enumerate(firsts):
            times.append([time, *(t for t in range(first, first + span) if t != time)])
            slots += [time * stored + t - first_stored for t in times[-1]]
        block = (places * zoom // SPACING).minimum(upload(blocks, places) - 1)
        shifts = self.shifts.flatten(3).flatten(0, 1)[upload(slots, places)]
        shifts = (shifts / zoom).round_().long().mT[:, flat_index(block, tuple(blocks))]
        return upload(times, places), shifts.unflatten(0, (count, span))


def _firsts(count: int, span: int) -> list[int]:
    """Return the first frame of each frame's span."""
    return [min(max(time - span // 2, 0), count - span) for time in range(count)]


def _flows(frames: Tensor, noise: Tensor) -> Tensor:
    """Return the shifts in cells from each frame to the next, then those back, by Lucas-Kanade."""
    ndim = frames.ndim - 2
    levels = [downsample(downsample(frames, ndim=ndim), ndim=ndim)]
    while min(levels[-1].shape[-2:]) >= 2 * LEAST_SIDE:
        levels.append(downsample(levels[-1], ndim=ndim))
    flow = None
    for depth, level in reversed(list(enumerate(levels))):
        level = level - box_mean(level, (SHADING[ndim],) * ndim)  # A flash is no motion.
        first, second = torch.cat([level[:-1], level[1:]]), torch.cat([level[1:], level[:-1]])
        if flow is None:
            flow = first.new_zeros(len(first), ndim, *first.shape[2:])
        else:
            flow = 2 * upsample(flow, first.shape[2:])
        power = noise / (CELL << depth) ** ndim + 1e-12
        flow = _improved(first, second, flow, DAMPING * power)
    assert flow is not None
    return flow * _acceptance(first, second, flow, power)


def _improved(first: Tensor, second: Tensor, flow: Tensor, damping: Tensor) -> Tensor:
    """Solve for each window's whole shift, which also smooths the flow."""
    ndim, grid = flow.shape[1], _grid(flow)
    window = (WINDOW[ndim],) * ndim
    gradient = torch.cat([_slope(first, axis) for axis in range(2, first.ndim)], 1)
    rows = [box_mean(gradient * gradient[:, n, None], window) for n in range(ndim)]
    damping = damping + 0.02 * sum(row[:, n, None] for n, row in enumerate(rows))
    inverse = _inverted(rows, damping)
    for _ in range(ROUNDS):
        gap = first - _sampled(second, grid + flow) + (gradient * flow).sum(1, keepdim=True)
        usual = box_mean(flow, window)
        pull = box_mean(gradient * gap, window) + damping * usual
        solved = sum(row * pull[:, n, None] for n, row in enumerate(inverse))
        flow = usual + (solved - usual).clamp(-1.5, 1.5)
    return flow


def _inverted(rows: list[Tensor], ridge: Tensor) -> list[Tensor]:
    """Invert a symmetric matrix at each pixel, by Gauss-Jordan steps. A solver is far slower."""
    size = len(rows)
    units = torch.eye(size, dtype=ridge.dtype, device=ridge.device)[(..., *[None] * size)]
    both = [
        torch.cat([row + ridge * unit, unit.expand_as(row)], 1)
        for row, unit in zip(rows, units, strict=True)
    ]
    for n in range(size):
        pivot = both[n] / both[n][:, n, None]
        both = [pivot if m == n else row - row[:, n, None] * pivot for m, row in enumerate(both)]
    return [row[:, size:] for row in both]


def _acceptance(first: Tensor, second: Tensor, flow: Tensor, noise: Tensor) -> Tensor:
    """Return one where a flow explains more than noise would, so that a still scene has none."""
    ndim, part = flow.shape[1], flow - flow.floor()
    # Interpolation lowers the noise, which must not count as a better fit.
    smoothed = noise * (1 - (1 - 2 * part * (1 - part)).prod(1, keepdim=True))
    moved = (first - _sampled(second, _grid(flow) + flow)).square() + smoothed
    gain = box_mean((first - second).square() - moved, (EVIDENCE[ndim],) * ndim) / noise
    return ((gain - REJECTED) / (ACCEPTED - REJECTED)).clamp(0, 1)


def _slope(pictures: Tensor, axis: int) -> Tensor:
    length = pictures.shape[axis]
    ends = pictures.narrow(axis, 0, 1), pictures, pictures.narrow(axis, -1, 1)
    padded = torch.cat(ends, axis)
    return (padded.narrow(axis, 2, length) - padded.narrow(axis, 0, length)) / 2


def _grid(like: Tensor) -> Tensor:
    """Return each cell's own coordinates, as `(ndim, *cells)`."""
    axes = (torch.arange(n, dtype=like.dtype, device=like.device) for n in like.shape[2:])
    return torch.stack(torch.meshgrid(*axes, indexing="ij"))


def _sampled(pictures: Tensor, places: Tensor) -> Tensor:
    """Interpolate a batch linearly at `(batch, ndim, ...)` coordinates."""
    sides = enumerate(pictures.shape[2:])
    grid = [(places[:, axis] + 0.5).mul_(2 / length).sub_(1) for axis, length in sides]
    return functional.grid_sample(
        pictures, torch.stack(grid[::-1], -1), "bilinear", "border", False
    )
