"""What a back end computes. `tensor` is the reference, and `fused` and `triton` are its twins.

Pictures are `(batch, channels, *space)`. A corner is the flat index, in `(batch, *space)`, of a
patch's first pixel. No patch, group or window reaches from one entry of the batch into another.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from torch import Tensor

Shape = tuple[int, ...]

# The smallest ridge, as a share of a Gram matrix's trace, that float32 always factors.
RIDGE_FLOOR = 1e-6
# In thresholds. A larger distance would weigh under 1e-8, and would swamp running sums.
FARTHEST = 40.0
SHRINKAGE_SIDE = 24  # Of the blocks whose spectra `fused` shrinks, for the first guess among gaps.


class References(NamedTuple):
    """The patches that each start a group. All entries of a batch have the same.

    Attributes:
        coordinates: `(*grid, ndim)`.
        spacing: The largest step between neighbours along each axis, if the grid is regular.
        active: `(batch * references,)`: which ones to search for. None is all.
    """

    coordinates: Tensor
    spacing: Shape | None = None
    active: Tensor | None = None


@dataclass(frozen=True)
class Groups:
    """Similar patches of a batch, with the Gaussian that a pilot gives each group.

    Attributes:
        data: The noisy pictures.
        pilot: The pictures whose patches give each group its covariance.
        corners: `(groups, members)`, the reference first.
        size: A patch's extent along each axis.
        noise_variance: `(batch, 1, *space)`: the variance in the patch that starts at each pixel.
            Where it is constant, all axes of `space` may have length one.
        across: The axis that the Gaussian spans. `"pixels"` is NL-Bayes, and `"members"` writes
            each patch as a ridge regression on its group.
        pilot_mean: How much of the prior mean comes from the pilot. The rest is the data's.
        noise_correlation: Symmetric `(pixels, pixels)`, for correlated noise, across pixels only.
        active: `(groups,)`: which groups count. None is all.

    `pilot_mean`, `noise_correlation` and the fields of a `Weighting` may have a leading batch axis.
    """

    data: Tensor
    pilot: Tensor
    corners: Tensor
    size: Shape
    noise_variance: Tensor
    across: Literal["pixels", "members"] = "pixels"
    pilot_mean: Tensor | float = 0.0
    noise_correlation: Tensor | None = None
    active: Tensor | None = None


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


class FilterGradients(NamedTuple):
    """A loss's gradients with respect to the fields of `Groups` and `Weighting`.

    Each entry of the batch has its own, also where the entries share a setting.

    Attributes:
        data: Pictures. If `data` is the pilot too, its whole gradient is this plus `pilot`.
        pilot: Pictures.
        noise_variance: `(batch, 1, *space)`.
        pilot_mean: `(batch, 1)`.
        noise_correlation: `(batch, pixels**2)`, or None if the filter used no correlation.
        window: `(batch, pixels)`.
        trust: `(batch, 1)`.
    """

    data: Tensor
    pilot: Tensor
    noise_variance: Tensor
    pilot_mean: Tensor
    noise_correlation: Tensor | None
    window: Tensor
    trust: Tensor


class Pairs(NamedTuple):
    """Patches whose pixels each have their own noise, paired with Gaussians.

    Attributes:
        means: `(models, pixels)`.
        covariances: `(models, pixels, pixels)`.
        values: `(patches, pixels)`.
        noise_variance: `(patches, pixels)`, infinite where a pixel is missing.
        model: `(pairs,)` indices.
        patch: `(pairs,)` indices.
    """

    means: Tensor
    covariances: Tensor
    values: Tensor
    noise_variance: Tensor
    model: Tensor
    patch: Tensor


class Conditioned(NamedTuple):
    """With `r` a patch less its model's mean, and `P` the precision of its known pixels.

    Attributes:
        log_determinant: `(pairs,)`, of the known pixels' covariance.
        distance: `(pairs,)`, `r P r`.
        shift: `(pairs, pixels)`, the posterior mean less the model's.
        variance: `(pairs, pixels)`, the posterior's marginal variances.
        precision_sums: `(models, pixels, pixels)`, the weighted sums of `P`.

    A result that was not asked for is empty.
    """

    log_determinant: Tensor
    distance: Tensor
    shift: Tensor
    variance: Tensor
    precision_sums: Tensor


class Neighbourhoods(NamedTuple):
    """Pictures padded by half a patch and the longest shift, for non-local means.

    A patch distance is half the sum of `squared gap * (precision + neighbour's precision)`.

    Attributes:
        data: What is averaged.
        guide: What is compared.
        precision: `(batch, 1, *space)`, the inverse of the guide's variance.
        noise_variance: Of that shape too, the data's.
        inside: `space`, one in the picture and zero in the padding.
        size: A patch's extent, odd along each axis.
        shifts: One of each opposite pair of steps to a neighbour, the one that moves forward.
        threshold: The distance up to which two patches count as the same.
    """

    data: Tensor
    guide: Tensor
    precision: Tensor
    noise_variance: Tensor
    inside: Tensor
    size: Shape
    shifts: list[Shape]
    threshold: float


class NeighbourSums(NamedTuple):
    """Over each pixel's neighbours: `w * data`, `w`, `w^2 * noise`, and those that are the same."""

    value: Tensor
    weight: Tensor
    variance: Tensor
    same: Tensor


class Backend(Protocol):
    """The hot loops. A back end's package also has `filter_gradients`, which autograd calls."""

    @property
    def name(self) -> str:
        """One of `backends.NAMES`."""

    def match(
        self, guide: Tensor, references: References, size: Shape, window: Shape, members: int
    ) -> Tensor:
        """Block matching: return `(batch * references, members)` corners.

        Each group is its reference, then its nearest patches unsorted. One that is not active
        repeats its reference. The window must fit among the picture's corners and hold `members`
        of them. At a border it slides inwards.
        """

    def match_windows(
        self,
        guide: Tensor,
        references: Tensor,
        starts: Tensor,
        size: Shape,
        window: Shape,
        members: int,
    ) -> Tensor:
        """Do as `match` does in a batch of one, where each reference has windows of its own.

        `references` are `(groups,)` corners, and `starts` the `(groups, windows)` corners at which
        their windows begin. A group's windows lie apart, and hold at least `members` corners.
        """

    def filter_groups(self, groups: Groups, weighting: Weighting, variance: bool) -> Sums:
        """Sum the noise that each group's Gaussian finds in each of its members."""

    def condition(
        self,
        pairs: Pairs,
        shift: bool = False,
        variance: bool = False,
        weights: Tensor | None = None,
    ) -> Conditioned:
        """Condition each pair's Gaussian on its patch. The arguments ask for the optional results.

        With `weights`, one for each pair, the pairs should be sorted by model.
        """

    def weigh_neighbours(self, pixels: Neighbourhoods) -> NeighbourSums:
        """Sum each pixel's neighbours, weighted by `exp(-distance / (2 * threshold))`."""
