"""Plug-and-play half-quadratic splitting (Geman and Yang, 1995; Zoran and Weiss, 2011).

To minimise `data fidelity(x) + prior(z)` with `x = z`, the two are minimised in turn under a
quadratic tie that tightens. The step in `x` is the proximal step of the data fidelity. The step in
`z` is denoising, at a noise variance, the level, that falls as the tie tightens.
"""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.reporting import steps

Level = TypeVar("Level")


class Iterate(NamedTuple, Generic[Level]):
    """What an iteration gives its denoiser.

    Attributes:
        number: From zero.
        last: Whether no iteration follows.
        level: This iteration's.
        estimate: The last denoised picture.
        ahead: That picture, extrapolated by the momentum.
        consistent: The proximal step's result, which is to be denoised.
    """

    number: int
    last: bool
    level: Level
    estimate: Tensor
    ahead: Tensor
    consistent: Tensor


class Split(NamedTuple):
    """The last denoiser's result, a guess at its proximal step, and the estimate halfway there."""

    result: Restoration
    consistent: Tensor
    halfway: Tensor


def half_quadratic_splitting(
    start: Tensor,
    levels: Sequence[Level],
    proximal: Callable[[Tensor, Level, Tensor], Tensor],
    denoise: Callable[[Iterate[Level]], Restoration],
    momentum: Tensor | float = 0.0,
    least_share: float | None = None,
) -> Split:
    """Take one proximal step and one denoising step for each level.

    Args:
        start: The first estimate.
        levels: The noise variances to denoise at, or whatever else describes each iteration.
        proximal: Takes the extrapolated estimate, the level, and a guess at its own result.
        denoise: The prior.
        momentum: The share of the estimate's last change by which it is extrapolated.
        least_share: For positive pictures, the share of each pixel that extrapolation leaves.
    """
    estimate = previous = ahead = consistent = halfway = start

    def guess(prior: Tensor) -> Tensor:
        """Warm-start the correction to the prior, and not the last result itself.

        Where the data says nothing, the answer is the prior. An iterative solver reaches those
        patterns last, so under low noise it would leave them as its start has them. Multiplicative
        steps need a positive start, which only the last result is sure to be.
        """
        return consistent if least_share is not None else (consistent - ahead).add_(prior)

    for number, level in enumerate(steps(levels)):
        prior = estimate.lerp(previous, -momentum)
        if least_share is not None:
            prior = prior.maximum(least_share * estimate)
        ahead, consistent = prior, proximal(prior, level, guess(prior))
        last = number == len(levels) - 1
        result = denoise(Iterate(number, last, level, estimate, ahead, consistent))
        previous, estimate = estimate, result.image
        if number == len(levels) // 2:
            halfway = estimate
    return Split(result, guess(estimate), halfway)


def geometric_levels(first: Tensor, last: Tensor, count: int) -> list[Tensor]:
    """Return levels that fall from `first` to `last` by a constant factor."""
    ratio = first / last
    return [last * ratio ** (1 - index / (count - 1)) for index in range(count)]
