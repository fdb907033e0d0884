"""What the refinement network sees. All is in units of sigma, and so follows scale and shift."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.engine.batch import PowerSpectrum, ProblemBatch
from torchpatch.ops.filters import box_mean
from torchpatch.ops.resampling import downsample

CELL = 4  # The side of the blocks of pixels that the context describes.
FINE_BOX, COARSE_BOX = (5, 5), (5, 5)  # In pixels, and in cells.
# In sigmas. Bounded inputs keep a star or a hot pixel from causing a large correction.
MOST_RESIDUAL, MOST_DETAIL = 6.0, 12.0
DETAIL_GAIN = 3.0  # Gives a typical picture's detail about the size of its residual.
PER_CHANNEL, PER_PICTURE = 8, 9  # The numbers of context features.
LEAST_SIGMA = 1e-4  # In standard units. Float32 resolves little below it.


class Scene(NamedTuple):
    """A batch of grey or RGB pictures after the passes.

    Attributes:
        data: The noisy pictures, `(batch, channels, H, W)`.
        pilot: The passes' result.
        sigma: `(batch, 1, H, W)`, or `(batch, 1, 1, 1)`.
        spectrum: `(batch, 8)`: the log of the noise's power over that of white noise, in four
            octaves of luma and four of chroma.
        limits: As in `ProblemBatch`.
    """

    data: Tensor
    pilot: Tensor
    sigma: Tensor
    spectrum: Tensor
    limits: Tensor | None

    @classmethod
    def of(cls, problem: ProblemBatch, pilot: Tensor) -> "Scene":
        """Describe a solved problem."""
        spectrum = pilot.new_zeros(len(pilot), 8)
        if isinstance(problem.structure, PowerSpectrum):
            logs = problem.structure.octaves.clamp(1e-3, 1e3).log()
            chroma = logs[:, 1:].mean(1) if problem.channels > 1 else logs[:, 0]
            spectrum = torch.cat([logs[:, 0], chroma], 1)
        sigma = problem.channel_noise().clamp(min=LEAST_SIGMA**2).sqrt()
        return cls(problem.data, pilot, sigma, spectrum, problem.limits)

    def map_pictures(self, change: Callable[[Tensor], Tensor]) -> "Scene":
        """Apply a change of geometry to the fields that have a value at each pixel."""
        sigma = change(self.sigma) if self.sigma.shape[2:] == self.data.shape[2:] else self.sigma
        return self._replace(data=change(self.data), pilot=change(self.pilot), sigma=sigma)


def features(scene: Scene) -> tuple[Tensor, Tensor]:
    """Return each pixel's residual and detail, and each cell's context."""
    data, pilot, sigma, spectrum, limits = scene
    unit = sigma.reciprocal()
    residual = (data - pilot).mul_(unit).clamp_(-MOST_RESIDUAL, MOST_RESIDUAL)
    detail = _squashed((pilot - box_mean(pilot, FINE_BOX)) * unit, MOST_DETAIL)
    level, unit = _cells(pilot), _cells(unit) if unit.shape[2] > 1 else unit
    squares = residual.square()
    power = _cells(squares)
    # A tone curve skews the noise, and shifts its mean by its power over the distance to black.
    context = [
        2 * _cells(residual),
        _squashed(2 * (level - box_mean(level, COARSE_BOX)) * unit, MOST_DETAIL / 2),
        (power + 0.25).log(),
        _squashed(_cells(squares * residual), 3.0),
    ]
    if limits is None:
        context += [torch.zeros_like(level)] * 4
    else:
        black, white = limits.unbind(1)
        dark, bright = (4 / (gap * unit + 2).clamp(min=1) for gap in _gaps(level, black, white))
        clipped = _cells((data <= black + 0.01 * sigma).to(data.dtype))
        context += [dark, dark * (power + 0.01).sqrt(), 4 * clipped, bright]
    whole = torch.cat([spectrum / 2, torch.full_like(spectrum[:, :1], data.shape[1] == 1)], 1)
    context = [plane.expand(-1, 3, -1, -1) for plane in context]
    context.append(whole[..., None, None].expand(-1, -1, *level.shape[2:]))
    return torch.cat([residual, DETAIL_GAIN * detail], 1), torch.cat(context, 1)


def _gaps(level: Tensor, black: Tensor, white: Tensor) -> tuple[Tensor, Tensor]:
    """Return the distances to the limits. An infinite one would make the gradients NaN."""
    return (level - black).clamp(max=1e6), (white - level).clamp(max=1e6)


def _cells(pictures: Tensor) -> Tensor:
    return downsample(downsample(pictures))


def _squashed(values: Tensor, bound: float) -> Tensor:
    """Keep small values as they are, and let no large one pass the bound."""
    return values / values.abs().div(bound).add_(1)
