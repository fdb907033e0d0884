"""What a back end computes. `tensor` is the reference, and `fused` is its compiled twin.

A picture is `(channels, *space)`. A corner is the flat index, in `space`, of a patch's first pixel.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from torch import Tensor

Shape = tuple[int, ...]

# The smallest ridge, as a share of a Gram matrix's trace, that float32 always factors.
RIDGE_FLOOR = 1e-6


@dataclass(frozen=True)
class Groups:
    """Similar patches of a picture, with the Gaussian that a pilot gives each group.

    Attributes:
        data: The noisy picture.
        pilot: The picture whose patches give each group its covariance.
        corners: `(groups, members)`, the reference first.
        size: A patch's extent along each axis.
        noise_variance: 0-d, or `space`: the variance in the patch that starts at each pixel.
        across: The axis that the Gaussian spans. `"pixels"` is NL-Bayes, and `"members"` writes
            each patch as a ridge regression on its group.
        pilot_mean: How much of the prior mean comes from the pilot. The rest is the data's.
        noise_correlation: `(pixels, pixels)` for correlated noise, across pixels only.
    """

    data: Tensor
    pilot: Tensor
    corners: Tensor
    size: Shape
    noise_variance: Tensor
    across: Literal["pixels", "members"] = "pixels"
    pilot_mean: Tensor | float = 0.0
    noise_correlation: Tensor | None = None


@dataclass(frozen=True)
class Weighting:
    """An estimate counts `window / (1 - trust + trust * posterior variance / noise variance)`.

    `window` has one entry for each pixel of a patch, over all channels.
    """

    window: Tensor
    trust: Tensor | float = 0.0


class Sums(NamedTuple):
    """Pictures of weighted sums over the patches that cover each pixel."""

    value: Tensor
    weight: Tensor
    variance: Tensor | None


class Backend(Protocol):
    """The hot loops."""

    def match(
        self, guide: Tensor, references: Tensor, size: Shape, window: Shape, members: int
    ) -> Tensor:
        """Return `(groups, members)` corners: each reference, then its nearest patches unsorted.

        `references` is `(*grid, ndim)` coordinates. The window must fit among the picture's
        corners and hold `members` of them. At a border it slides inwards.
        """

    def filter_groups(self, groups: Groups, weighting: Weighting, variance: bool) -> Sums:
        """Sum the noise that each group's Gaussian finds in each of its members."""
