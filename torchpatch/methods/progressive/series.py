"""Denoising many channels, such as diffusion directions or spectral bands, which have a low rank.

The picture's own principal components take the place of opponent colours. Those above the noise go
through the usual passes, and the others are dropped, except at pixels where they stand out.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.problem import Problem
from torchpatch.estimation.noise.pca import MANY_CHANNELS
from torchpatch.methods.progressive.denoising import Descent, descend, one_map
from torchpatch.methods.progressive.passes import Trace
from torchpatch.methods.progressive.schedule import Pass
from torchpatch.models.principal_components import Components

SURPRISE = 10.0  # Noise alone stands out at under `exp(-SURPRISE)` of the pixels.


def is_series(problem: Problem) -> bool:
    """Return whether there are many channels, with independent noise and more pixels than that."""
    channels, pixels = len(problem.data), problem.data[0].numel()
    return MANY_CHANNELS <= channels < pixels and problem.correlation is None


def denoise_series(
    problem: Problem,
    passes: Sequence[Pass],
    constants: Tensor,
    aggregation: Aggregation | None = None,
    variance: bool = False,
) -> Trace:
    """Do as `denoise` does, in the strong components."""
    noise = one_map(problem)
    components = Components.of(problem.data, float(noise.detach().mean()))
    strong = components.project(problem.data)
    descent = Descent(strong, noise, problem.backend)
    trace = descend(descent, problem, passes, constants, aggregation, variance)

    weak = problem.data - components.rebuild(strong)
    kept = _standing_out(weak, noise, len(weak) - len(strong))
    image = components.rebuild(trace.last.image).addcmul(weak, kept)
    if trace.last.variance is None:
        return Trace(Restoration(image), noise, image)
    spread = torch.tensordot(components.axes.T.square(), trace.last.variance, 1)
    # Each component's direction is itself a mean of noisy pixels.
    spread = spread + noise * (kept + len(strong) / strong[0].numel())
    halfway = components.rebuild(trace.halfway).addcmul(weak, kept)
    return Trace(Restoration(image, spread), noise, halfway)


def _standing_out(weak: Tensor, noise: Tensor, count: int) -> Tensor:
    """Return the share of the `count` weak components to keep at each pixel.

    A small lesion or a point source may have a spectrum too rare to make a component of its own.
    """
    # Laurent and Massart's bound on the tail of a chi-squared variable.
    limit = noise * (count + 2 * math.sqrt(count * SURPRISE) + 2 * SURPRISE)
    return 1 - (limit / weak.square().sum(0).maximum(limit)).square()
