"""The noise of several captures of one scene, from their differences."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchpatch.estimation.noise.batching import stacks
from torchpatch.estimation.noise.levels import scalar_sigmas
from torchpatch.estimation.noise.white import white_sigmas
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.neighbourhoods import MAD_TO_SIGMA
from torchpatch.observation.noise.periodic import Periodic
from torchpatch.ops.batches import only
from torchpatch.ops.filters import box_mean

ALIKE = 1.6  # Captures whose variances lie within this factor count the same.
MOST_DISAGREEMENT = 0.25  # The log sigmas from the mean and from the differences agree within this.
SMOOTHING = {1: 25, 2: 5, 3: 3}  # The side of the box that keeps only shading, by dimension.
LEAST_SHARE = 0.02  # Differences cannot show a variance under this share of the typical one.
MOSTLY = 0.9  # The share of the pixels taken to show the same scene; the rest may have moved.


def capture_weights(samples: Sequence[Tensor]) -> list[float]:
    """Return each capture's share in the mean that has the least noise."""
    count = len(samples)
    if count == 2:  # One difference cannot say whose noise it is.
        variances = [
            s**2 for stack in stacks(samples) for s in scalar_sigmas(stack, correlated=True)
        ]
    else:
        variances = _from_triples(samples)
    least = min(variances)
    if max(variances) <= ALIKE * least:
        return [1 / count] * count
    precisions = [float(v == 0) if least == 0 else least / v for v in variances]
    return [precision / sum(precisions) for precision in precisions]


def one_cameras_sigmas(samples: Sequence[Tensor]) -> list[float]:
    """Return each picture's sigma, as that of the white noise that does as much harm.

    Blurred texture passes for grain. So none may have much coarser grain than the others.
    """
    pairs: list[tuple[float, float]] = []
    for stack in stacks(samples):
        pairs += zip(scalar_sigmas(stack, correlated=True), white_sigmas(stack), strict=True)
    coarseness = min((harm / finest for harm, finest in pairs if finest), default=1.0)
    return [min(harm, ALIKE * coarseness * finest) if finest else harm for harm, finest in pairs]


def _from_triples(samples: Sequence[Tensor]) -> list[float]:
    """Return each capture's variance: its differences from two others share only its own noise."""
    count = len(samples)

    def power(first: int, second: int) -> Tensor:
        squares = (samples[first % count] - samples[second % count]).flatten().float().square()
        squares = squares[:: max(len(squares) // 100_003, 1)]
        return squares.topk(math.ceil(MOSTLY * len(squares)), largest=False).values.mean()

    powers = [power(index - back, index + 1) for back in (0, 1) for index in range(count)]
    near, across = torch.stack(powers).view(2, count).tolist()
    own = [(near[index - 1] + near[index] - across[index]) / 2 for index in range(count)]
    # Beside a capture of something else, this difference of large numbers says little.
    usual = sorted(near)[(count - 1) // 2] / 2
    sure = [across[index] < 8 * usual or own[index] > across[index] for index in range(count)]
    least = LEAST_SHARE * usual
    return [max(v, least) if ok else usual for v, ok in zip(own, sure, strict=True)]


def noise_of_mean(
    samples: Sequence[Tensor], weights: Sequence[float], estimate: Callable[[Tensor], Noise]
) -> Noise:
    """Return the noise of the captures' weighted mean."""
    mean = torch.stack([w * sample for w, sample in zip(weights, samples, strict=True)]).sum(0)
    signed = [weight * (-1) ** index for index, weight in enumerate(weights)]
    parts = [w * (sample - mean) for w, sample in zip(signed, samples, strict=True)]
    difference = torch.stack(parts).sum(0) / max(1 - sum(signed) ** 2, 1e-12) ** 0.5
    return noise_beside(mean, difference, estimate)


def noise_beside(mean: Tensor, difference: Tensor, estimate: Callable[[Tensor], Noise]) -> Noise:
    """Return a mean's noise, given a difference of its captures that has as much.

    Differences hold the noise without the scene's texture, so they overrule an estimate from the
    mean alone where that is clearly off. Else that one stays: it also sees what all captures share.
    """
    from_mean = estimate(mean)
    if isinstance(from_mean, Periodic):  # What all captures share is not in their difference.
        return from_mean.around(noise_beside(from_mean.split(mean)[0].data, difference, estimate))
    if not difference.std(correction=0) > 1e-4 * mean.std(correction=0):  # Copies of one capture.
        return from_mean
    # The mean's shading, with the differences as its only detail.
    box = (SMOOTHING[mean.ndim - 1],) * (mean.ndim - 1)
    from_differences = estimate(difference + box_mean(box_mean(mean - difference, box), box))
    rms = float((difference.square().sum() / (difference != 0).sum()).sqrt())
    if from_differences.sigma > math.exp(MOST_DISAGREEMENT) * rms:  # It took shading for grain.
        from_differences = White(rms)
    typical = MAD_TO_SIGMA * float(only(difference.abs(), difference != 0).nanmedian())
    if ALIKE * from_differences.sigma < typical:  # Places that all captures share have misled it.
        from_differences = White(typical)
    sigmas = float(from_mean.sigma), float(from_differences.sigma)
    agree = min(sigmas) > math.exp(-MOST_DISAGREEMENT) * max(sigmas)
    return from_mean if agree else from_differences
