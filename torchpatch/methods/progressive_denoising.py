"""Denoising by passes of the group filter, each of which leaves less noise for the next."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.problem import Problem
from torchpatch.methods.colour import from_opponent, to_opponent
from torchpatch.methods.long_scales import wavelet_wiener
from torchpatch.methods.passes import GroupFilter, PassNoise, Tapered, Trace, patch_correlation
from torchpatch.methods.schedule import Constants, Pass
from torchpatch.patches import box_mean
from torchpatch.reporting import steps

RESIDUAL_BOX = {1: 49, 2: 7, 3: 4}
LEVEL_RANGE = (-2.2, 1.2)  # The noise levels that the constants were fitted on.
BLOTCH_WIDTH, WHITE_SHARE, BLOTCH_SHARE = 3.0, 0.3, 0.05  # Where the fit starts.
COARSE_SHARE = 0.7  # Filters across members see mostly the coarse part of correlated noise.


def noise_level(problem: Problem) -> Tensor:
    """Return the log of sigma over half the picture's contrast: zero for typical benchmarks."""
    noise = problem.typical_noise()
    return (4 * noise / (1 - noise).clamp(min=0.05)).log().div(2).clamp(*LEVEL_RANGE)


def denoise(
    problem: Problem,
    passes: Sequence[Pass],
    constants: Tensor,
    aggregation: Aggregation | None = None,
    variance: bool = False,
) -> Trace:
    """Run a schedule. `aggregation` replaces the last pass's own."""
    observed = data = pilot = estimate = halfway = to_opponent(problem.data)
    noise = problem.noise_variance
    noise = noise.mean(0).expand(data.shape[1:]) if noise.ndim else noise
    correlation = problem.correlation
    if correlation is not None:
        correlation = to_opponent(to_opponent(correlation).transpose(0, 1)).transpose(0, 1)
    is_chroma = torch.arange(len(data), device=data.device) > 0
    box, unexplained = (RESIDUAL_BOX[problem.ndim],) * problem.ndim, data.new_zeros(())
    table = constants[0] + noise_level(problem) * constants[1]

    for index, step in enumerate(steps(passes)):
        c, last = Constants(*table[index]), index == len(passes) - 1
        groups = GroupFilter.matched(step, pilot, problem.backend, 3 * index)
        assumed = noise * (c.ridge + c.ridge_slope * unexplained).exp()
        own = Tapered(c.taper, c.trust.sigmoid())
        hedged = None if correlation is None else _hedged(correlation, c)
        by_channel = (c.chroma * is_chroma).exp() * (1 if hedged is None else _as_white(hedged))
        result = groups(
            data,
            pilot,
            PassNoise(_at_corners(assumed, groups.size), by_channel, hedged),
            aggregation if last and aggregation else own,
            c.pilot_mean,
            variance and last,
        )
        filtered = data.lerp(result.image, c.stretch.exp())
        earlier, estimate = estimate, filtered.lerp(estimate, c.inertia) if index else filtered
        halfway = estimate if index == (len(passes) - 1) // 2 and not last else halfway
        if not last:
            residual = observed - estimate
            share = box_mean(residual.square().mean(0) / noise, box)
            unexplained = (1 - share).clamp(min=-1)
            left = (c.keep + c.keep_slope * unexplained) * (data - estimate) + c.reinject * residual
            data, pilot = estimate + left, estimate + c.pilot_noise * left
            pilot = pilot + c.momentum * (estimate - earlier) if index else pilot
    if problem.ndim == 1 and correlation is None:
        estimate = wavelet_wiener(observed, estimate, noise)
    spread = None if result.variance is None else result.variance * (noise / assumed)
    change = from_opponent(Restoration(estimate - halfway)).image if variance else estimate[:0]
    return Trace(from_opponent(Restoration(estimate, spread)), noise, change)


def _at_corners(variance: Tensor, size: tuple[int, ...]) -> Tensor:
    """Move a smooth map so that each patch's corner holds the value at its centre."""
    if variance.ndim == 0:
        return variance
    return variance.roll([-(extent // 2) for extent in size], list(range(len(size))))


def _hedged(correlation: Tensor, constants: Constants) -> Tensor:
    """Add white and coarse noise to a model, which one picture shows only roughly."""
    lags = correlation.shape[2:]
    axes = [torch.arange(n, device=correlation.device) - n // 2 for n in lags]
    gaps = torch.stack(torch.meshgrid(*axes, indexing="ij")).square().sum(0).to(correlation.dtype)
    # Tapering by a triangle keeps the bell positive definite, however few the lags.
    reach = torch.stack(
        torch.meshgrid(*(1 - 2 * a.abs() / (len(a) + 1) for a in axes), indexing="ij")
    )
    blotch = (-gaps / (2 * BLOTCH_WIDTH**2)).exp() * reach.prod(0)
    added = WHITE_SHARE * constants.white.exp() * (gaps == 0)
    added = added + BLOTCH_SHARE * constants.blotchy.exp() * blotch
    apart = torch.eye(len(correlation), device=gaps.device)[(..., *[None] * len(lags))]
    return constants.shaped.exp() * correlation + apart * added


def _as_white(correlation: Tensor) -> Tensor:
    """Return each channel's equivalent white variance."""
    channels, box = len(correlation), (3,) * (correlation.ndim - 2)
    blocks = patch_correlation(correlation, box).view(channels, -1, channels, 3 ** len(box))
    own = blocks.diagonal(dim1=0, dim2=2)
    fine, coarse = own[0, 0], own.sum(1).mean(0).clamp(min=1e-3)
    return fine ** (1 - COARSE_SHARE) * coarse**COARSE_SHARE
