"""What most frames of a burst show, by which trails, cosmic rays and passers-by are rejected."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchpatch.backends.devices import nanmedian
from torchpatch.estimation.registration.deghosting import deghosting_weight, sigma_clipped
from torchpatch.estimation.registration.warping import subsample
from torchpatch.ops.filters import binomial_filter

FEWEST_VOTERS, MOST_VOTERS = 3, 7  # The voters are in memory together.
# The voters' spread at a pixel is itself noisy, so it counts from this multiple of the usual one.
UNUSUAL = 1.5

One = TypeVar("One")


def voters(frames: Sequence[One]) -> list[One]:
    """Return a few frames, spread evenly, so that what lingers for a while is still a minority."""
    count = min(len(frames), MOST_VOTERS - 1)
    return [frames[(2 * n + 1) * len(frames) // (2 * count)] for n in range(count)]


class Consensus(NamedTuple):
    """The median of some registered frames.

    Attributes:
        picture: `(channels, H, W)`.
        variance: How much more the frames differ at each pixel than they usually do. Photon noise
            and changes of seeing make it high on stars, which so keep all their frames.
    """

    picture: Tensor
    variance: Tensor

    @classmethod
    def of(cls, frames: Tensor, step: float) -> "Consensus":
        """Vote on `(frames, channels, H, W)`, in which NaN means that a frame has no data."""
        middle = _median(frames)
        deviation = _median((frames - middle).abs()).mean(0, keepdim=True)
        # The median of few photons lies under their mean. That of local means does not.
        smooth = binomial_filter(torch.where(frames.isnan(), middle, frames))
        picture = (
            middle + _median(smooth.where(~frames.isnan(), torch.nan)) - binomial_filter(middle)
        )
        spread = binomial_filter(deviation)
        usual = (UNUSUAL * subsample(spread).median()).clamp(min=max(step, 1e-6))
        return cls(picture, (spread / usual).clamp(min=1).square())

    def weight(self, seen: Tensor, valid: Tensor, step: float) -> Tensor:
        """Return how well each pixel of a registered frame agrees, from zero to one."""
        weight = deghosting_weight(self.picture, seen, valid, self.variance, step)
        return sigma_clipped(weight, seen - self.picture, self.variance, step)


def _median(frames: Tensor) -> Tensor:
    """Of an even number, return the mean of the middle two: the lower one alone is biased."""
    return (nanmedian(frames, 0) - nanmedian(-frames, 0)) / 2
