"""Passes over a sensor's mosaic, which see it in turn as three kinds of picture.

- `planes`: a Bayer square's four pixels as channels. Each keeps its own contrast in strong colours.
- `grey`: the whole mosaic, less the pilot's colour. Its patches match at any shift.
- `cells`: the mean red, green and blue of small cells, for patterns whose squares are large.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.devices import upload
from torchpatch.backends.interface import Backend, Shape
from torchpatch.engine.batch import Colours
from torchpatch.engine.settings import SearchSettings
from torchpatch.methods.progressive.passes import GroupFilter, PassNoise
from torchpatch.methods.progressive.schedule import Pass
from torchpatch.ops.colour import mix_channels, to_channels, to_opponent
from torchpatch.ops.filters import binomial_filter
from torchpatch.ops.resampling import downsample, upsample

_HALF, _ROOT = 0.5, 0.5**0.5
# The sum of a Bayer square, one diagonal less the other, and the difference along each. These
# are brightness and colour differences wherever the square starts.
_SQUARE = (
    (_HALF,) * 4,
    (_HALF, -_HALF, -_HALF, _HALF),
    (_ROOT, 0, 0, -_ROOT),
    (0, _ROOT, -_ROOT, 0),
)


class Sensor:
    """What the views need to know of a batch's colours."""

    def __init__(self, colours: Colours, like: Tensor) -> None:
        each = torch.arange(3, device=like.device).view(1, 3, 1, 1)
        self.masks = (colours.indices == each).to(like.dtype)
        # Every window of this side holds all three colours.
        self.cell = {2: 2, 4: 4, 6: 3}[colours.array.period]

    @cached_property
    def _shares(self) -> Tensor:
        return binomial_filter(self.masks, self.cell + 1).clamp(min=1e-3)

    def smooth(self, mosaics: Tensor) -> Tensor:
        """Return each colour at every pixel, as the mean of its samples near by."""
        return binomial_filter(mosaics * self.masks, self.cell + 1) / self._shares

    def sampled(self, pictures: Tensor) -> Tensor:
        """Return the mosaics of RGB pictures."""
        return (pictures * self.masks).sum(1, keepdim=True)

    def colour(self, mosaics: Tensor) -> Tensor:
        """Return the part of each pixel that differs from a grey picture's."""
        smooth = self.smooth(mosaics)
        return self.sampled(smooth) - smooth.mean(1, keepdim=True)


class _Grey:
    side = 1

    def __init__(self, sensor: Sensor, pilot: Tensor, phase: int) -> None:
        self.colour = sensor.colour(pilot)
        self.pilot = pilot - self.colour

    def enter(self, mosaics: Tensor) -> Tensor:
        return mosaics - self.colour

    def leave(self, pictures: Tensor) -> Tensor:
        return pictures + self.colour

    def spread(self, variance: Tensor) -> Tensor:
        return variance


class _Planes:
    """Each pass starts the squares elsewhere, which gives it other patches."""

    side = 2

    def __init__(self, sensor: Sensor, pilot: Tensor, phase: int) -> None:
        (height, width), down, across = pilot.shape[2:], phase % 2, (phase + phase // 2) % 2
        self.padding = (across, (width + across) % 2, down, (height + down) % 2)
        self.inside = (..., slice(down, down + height), slice(across, across + width))
        self.basis = upload(_SQUARE, pilot)
        self.pilot = self.enter(pilot)

    def enter(self, mosaics: Tensor) -> Tensor:
        squares = functional.pad(mosaics, self.padding, "reflect")  # That keeps the pattern.
        return mix_channels(self.basis, functional.pixel_unshuffle(squares, 2))

    def leave(self, pictures: Tensor) -> Tensor:
        return functional.pixel_shuffle(mix_channels(self.basis.T, pictures), 2)[self.inside]

    def spread(self, variance: Tensor) -> Tensor:
        planes = mix_channels(self.basis.T.square(), variance)
        return functional.pixel_shuffle(planes, 2)[self.inside]


class _Cells:
    """It changes only what a cell has in common. Finer detail stays the pilot's."""

    def __init__(self, sensor: Sensor, pilot: Tensor, phase: int) -> None:
        self.sensor, self.side, self.mosaics = sensor, sensor.cell, pilot
        self.shares = downsample(sensor.masks, self.side).clamp(min=1e-3)
        # Scaled so, a colour's mean has the noise of one pixel.
        self.scale = self.side * sensor.masks.mean((2, 3), keepdim=True).sqrt()
        self.pilot = to_opponent(downsample(sensor.smooth(pilot), self.side) * self.scale)

    def enter(self, mosaics: Tensor) -> Tensor:
        rest = downsample((mosaics - self.mosaics) * self.sensor.masks, self.side) / self.shares
        return self.pilot + to_opponent(rest * self.scale)

    def leave(self, pictures: Tensor) -> Tensor:
        change = to_channels(pictures - self.pilot) / self.scale
        return self.mosaics + self._enlarged(change)

    def spread(self, variance: Tensor) -> Tensor:
        return self._enlarged(variance.mean(1, keepdim=True) / self.scale.square())

    def _enlarged(self, cells: Tensor) -> Tensor:
        return self.sensor.sampled(upsample(cells, self.mosaics.shape[2:], self.side))


_VIEWS: dict[str, type[_Grey | _Planes | _Cells]] = {
    "grey": _Grey,
    "planes": _Planes,
    "cells": _Cells,
}


@dataclass(frozen=True)
class FilterInMosaic:
    """A pass over mosaics. `inner` filters the `view` of them."""

    view: _Grey | _Planes | _Cells
    inner: GroupFilter

    @classmethod
    def matched(
        cls,
        step: Pass,
        changes: SearchSettings,
        pilot: Tensor,
        backend: Backend,
        phase: int,
        sensor: Sensor,
        flat: Tensor | None,
    ) -> "FilterInMosaic":
        """See `GroupFilter.matched`."""
        view = _VIEWS[step.view](sensor, pilot, phase)
        if flat is not None and view.side > 1:
            half = [(length + 1) // 2 for length in view.pilot.shape[2:]]
            flat = functional.interpolate(flat.float(), half) > 0
        inner = GroupFilter.matched(step, changes, view.pilot, backend, phase, flat=flat)
        return cls(view, replace(inner, bundle=4))

    @property
    def size(self) -> Shape:
        """A patch's extent in the mosaic."""
        return tuple(self.view.side * side for side in self.inner.size)

    def __call__(
        self,
        data: Tensor,
        pilot: Tensor,
        noise: PassNoise,
        aggregation: Aggregation,
        pilot_mean: Tensor | float = 0.0,
        variance: bool = False,
    ) -> Restoration:
        """See `GroupFilter`. `noise.by_channel` is the one factor for all colour differences."""
        view, level, chroma = self.view, noise.variance, noise.by_channel
        if level.numel() > len(level) and view.side > 1:
            level = functional.interpolate(level, view.pilot.shape[2:])
        if chroma is not None:
            is_chroma = torch.arange(view.pilot.shape[1], device=data.device).view(-1, 1, 1) > 0
            chroma = chroma.where(is_chroma, 1)
        own = view.pilot if pilot is data else view.enter(data)
        found = self.inner(
            own, view.pilot, PassNoise(level, chroma), aggregation, pilot_mean, variance
        )
        spread = None if found.variance is None else view.spread(found.variance)
        return Restoration(view.leave(found.image), spread)
