"""Tracks: where each place of a frame lies in the frames around it.

They only tell block matching where to search, so a coarse optical flow serves, and a wrong one
costs no more than the help of that frame. Frames are `(frames, 1, *space)`, in 2 or 3 dimensions.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.devices import upload
from torchpatch.backends.indexing import flat_index
from torchpatch.backends.interface import Shape
from torchpatch.estimation.registration.optical_flow import acceptance, grid, optical_flow, sampled
from torchpatch.ops.resampling import downsample

CELL = 4  # The flow is found on means of this many pixels a side, which also lowers the noise.
SPACING = 2 * CELL  # A track starts in each block of this side.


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
        starts = downsample(grid(flows[0]), ndim=ndim)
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
                places = places + sampled(flow[first : first + len(times)], places)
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
    """Return the shifts in cells from each frame to the next, then those back."""
    ndim = frames.ndim - 2
    cells = downsample(downsample(frames, ndim=ndim), ndim=ndim)
    power = noise / CELL**ndim + 1e-12
    first, second = torch.cat([cells[:-1], cells[1:]]), torch.cat([cells[1:], cells[:-1]])
    found = optical_flow(first, second, power)
    return found.flow * acceptance(found, power)
