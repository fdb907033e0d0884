"""Cutting a sequence into overlapping runs of frames, and fading each result into the next.

An array, a stream and a Dask array are cut alike, so that all three give the same frames.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, map_pictures
from torchpatch.observation.layout import cast, float_type

LONGEST, SHORTEST = 32, 8
MOST_VALUES = 82 * 10**6  # In a run of more than the fewest frames: 13 frames of 1080p in RGB.


class Run(NamedTuple):
    """Frames that are restored together, from `start` to `stop`.

    Attributes:
        start: The first that is read.
        first: The first that is delivered. It and those before `fresh` fade in from the last run.
        fresh: The first that the last run did not hold.
        last: The first that is kept for the next run to fade from.
        stop: The end.
    """

    start: int
    first: int
    fresh: int
    last: int
    stop: int


class Cutting(NamedTuple):
    """Runs of so many frames."""

    length: int

    @classmethod
    def of(cls, shape: Sequence[int]) -> "Cutting":
        """Return the longest runs that memory allows for frames of this shape."""
        return cls(min(max(MOST_VALUES // math.prod(shape), SHORTEST), LONGEST))

    def after(self, before: Run | None, count: int) -> Run:
        """Return the next run, if at least `count` frames exist. One beyond it must be counted."""
        first, fresh = (before.last, before.stop) if before else (0, 0)
        if count > (stop := first + self.length):
            return Run(first, first, fresh, stop - self.length // 5, stop)
        # A short last run reaches back for company.
        return Run(max(min(first, count - self.length // 2), 0), first, fresh, count, count)

    def runs(self, count: int) -> Iterator[Run]:
        """Yield all runs of a sequence of known length."""
        run = None
        while run is None or run.stop < count:
            yield (run := self.after(run, count))


def frames_of(result: Restoration, start: int, stop: int) -> Restoration:
    """Return some frames of a result."""
    part = map_pictures(result, lambda frames: frames[start:stop])
    return replace(part, noise=result.noise[start:stop], diagnostics=result.diagnostics[start:stop])


def kept_for_next(result: Restoration, run: Run) -> Restoration:
    """Return a copy of the frames that the next run fades from, so that the rest can be freed."""
    return map_pictures(frames_of(result, run.last - run.start, run.stop - run.start), Tensor.clone)


def delivered(result: Restoration, run: Run, kept: Restoration | None) -> list[Restoration]:
    """Return a run's own frames, in one or two parts: those that fade in, and the others."""
    first, fresh, last = (frame - run.start for frame in (run.first, run.fresh, run.last))
    rest = frames_of(result, fresh, last)
    if kept is None:
        return [rest]
    new = frames_of(result, first, fresh)
    variance = None
    if kept.variance is not None and new.variance is not None:
        variance = _faded(kept.variance, new.variance)
    maps = {name: _faded(kept.maps.get(name, one), one) for name, one in new.maps.items()}
    return [replace(new, image=_faded(kept.image, new.image), variance=variance, maps=maps), rest]


def _faded(old: Tensor, new: Tensor) -> Tensor:
    dtype, frames = float_type(new.dtype, new.device), []
    for index, (one, other) in enumerate(zip(old, new, strict=True)):
        mixed = one.to(dtype).lerp(other.to(dtype), (index + 1) / (len(new) + 1))
        frames.append(torch.where(one == other, other, cast(mixed, new.dtype)))  # Infinities stay.
    return torch.stack(frames)
