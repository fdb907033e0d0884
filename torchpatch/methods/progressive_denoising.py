"""Denoising by passes of the group filter, each of which leaves less noise for the next."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.problem import Problem
from torchpatch.methods.colour import from_opponent, to_opponent
from torchpatch.methods.passes import GroupFilter, PassNoise, Tapered, Trace, patch_correlation
from torchpatch.methods.schedule import Constants, Pass
from torchpatch.patches import box_mean
from torchpatch.reporting import steps

RESIDUAL_BOX = {1: 49, 2: 7, 3: 4}
LEVEL_RANGE = (-2.2, 1.2)  # The noise levels that the constants were fitted on.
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
    correlation, by_channel = _opponent_noise(problem)
    is_chroma = torch.arange(len(data), device=data.device) > 0
    box, unexplained = (RESIDUAL_BOX[problem.ndim],) * problem.ndim, data.new_zeros(())
    table = constants[0] + noise_level(problem) * constants[1]

    for index, step in enumerate(steps(passes)):
        c, last = Constants(*table[index]), index == len(passes) - 1
        groups = GroupFilter.matched(step, pilot, problem.backend, 3 * index)
        assumed = noise * (c.ridge + c.ridge_slope * unexplained).exp()
        own = Tapered(c.taper, c.trust.sigmoid())
        result = groups(
            data,
            pilot,
            PassNoise(
                _at_corners(assumed, groups.size),
                by_channel * (c.chroma * is_chroma).exp(),
                correlation,
            ),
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
    spread = None if result.variance is None else result.variance * (noise / assumed)
    change = from_opponent(Restoration(estimate - halfway)).image if variance else estimate[:0]
    return Trace(from_opponent(Restoration(estimate, spread)), noise, change)


def _at_corners(variance: Tensor, size: tuple[int, ...]) -> Tensor:
    """Move a smooth map so that each patch's corner holds the value at its centre."""
    if variance.ndim == 0:
        return variance
    return variance.roll([-(extent // 2) for extent in size], list(range(len(size))))


def _opponent_noise(problem: Problem) -> tuple[Tensor | None, Tensor]:
    """Return the opponent channels' correlation, and each one's equivalent white variance."""
    if problem.correlation is None:
        return None, problem.data.new_ones(len(problem.data))
    correlation = to_opponent(to_opponent(problem.correlation).transpose(0, 1)).transpose(0, 1)
    channels, box = len(correlation), (3,) * problem.ndim
    blocks = patch_correlation(correlation, box).view(channels, -1, channels, 3**problem.ndim)
    own = blocks.diagonal(dim1=0, dim2=2)
    fine, coarse = own[0, 0], own.sum(1).mean(0).clamp(min=1e-3)
    return correlation, fine ** (1 - COARSE_SHARE) * coarse**COARSE_SHARE
