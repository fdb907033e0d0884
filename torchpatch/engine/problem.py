"""A restoration problem as methods see it: one picture or tile, centred and scaled."""

from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from torchpatch.backends.interface import Backend, Shape
from torchpatch.engine.system import LinearSystem
from torchpatch.ops.filters import box_mean

PULL_ROUNDS = 10  # From a warm start, more gain under 0.01 dB in deblurring.
NOISE_FLOOR = 1e-12  # The variance that stands for none, so that precisions stay finite.


class Task(IntEnum):
    """Kinds of problem, each harder than the last."""

    DENOISING = 0
    MISSING_PIXELS = 1
    ANY_OPERATOR = 2


@dataclass(frozen=True)
class Problem:
    """What is known of a `(channels, *space)` picture whose variance is about one.

    Attributes:
        data: Each pixel's measured value, and zero where there is none. Under an operator that
            mixes pixels, a rough first estimate.
        noise_variance: 0-d, or a map that broadcasts to `data`. Under an operator that mixes
            pixels, that of the best-measured pattern.
        backend: The hot loops to use.
        known: Where `data` was measured, or None for everywhere.
        system: The measurements, if they mix pixels.
        correlation: The noise's `(channels, channels, *lags)` correlations, if it has any.
        rough_correlation: Whether those are only an estimate.
        octaves: The noise's `(opponent channels, octaves)` strengths by scale, finest first, as
            factors on `noise_variance`. None means that it is white.
        floor: For light under an operator that mixes pixels, the level that no pixel is under.
        magnitudes: Whether the noise is Rician, with its variance evened out.
        coarse_colour: Whether `octaves` show little fine noise in the colour differences.

    The data's own units are gone: `noise_variance` is in those of `data`, and so is the solution.
    `docs/extending.md` has a method that uses `pull`, which serves every kind of problem.
    """

    data: Tensor
    noise_variance: Tensor
    backend: Backend
    known: Tensor | None = None
    system: LinearSystem | None = None
    correlation: Tensor | None = None
    rough_correlation: bool = False
    octaves: Tensor | None = None
    floor: Tensor | None = None
    magnitudes: bool = False
    coarse_colour: bool = False

    @property
    def task(self) -> Task:
        """The kind of problem."""
        if self.system is not None:
            return Task.ANY_OPERATOR
        return Task.DENOISING if self.known is None else Task.MISSING_PIXELS

    @property
    def ndim(self) -> int:
        """The number of space axes."""
        return self.data.ndim - 1

    def pixel_noise(self, floor: float = NOISE_FLOOR) -> Tensor:
        """Return the noise variance of each value of `data`: infinite where there is none."""
        variance = self.noise_variance.clamp(min=floor).expand_as(self.data)
        return variance if self.known is None else variance.where(self.known, torch.inf)

    def pull(self, prior: Tensor, variance: Tensor | float, start: Tensor) -> Tensor:
        """Move a picture towards the data: the data step of a splitting method.

        Args:
            prior: Shaped like `data`: the mean of a prior of independent pixels.
            variance: That prior's.
            start: A guess at the answer, such as the last one, for the iterative solver.

        Returns:
            The posterior mean.
        """
        if self.system is not None:
            return self.system.at(start).pull(prior, variance, start, PULL_ROUNDS)
        share = variance / (variance + self.noise_variance)
        return prior + (self.data - prior) * (share if self.known is None else share * self.known)

    def typical_noise(self) -> Tensor:
        """Return the mean noise variance of the measured pixels."""
        if self.known is None or self.noise_variance.ndim == 0:
            return self.noise_variance.mean()
        return (self.noise_variance * self.known).sum() / self.known.sum().clamp(min=1)


def patch_mean(variance: Tensor, size: Shape, space: Shape) -> Tensor:
    """Average a 0-d or `(channels, *space)` variance over the patch that starts at each pixel."""
    if variance.ndim == 0:
        return variance
    return box_mean(variance.mean(0).expand(space), size, centred=False)
