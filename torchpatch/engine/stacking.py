"""Plain captures of one scene as their mean, so that all that denoising knows applies to them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.engine import tiling
from torchpatch.engine.capture import Capture
from torchpatch.engine.evidence import check_same_picture
from torchpatch.estimation.noise.captures import capture_weights, noise_of_mean
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.means import mean_of
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.operators.operator import Identity


class Stack(NamedTuple):
    """The captures' weighted mean, its noise, and the noise of each capture."""

    mean: Tensor
    noise: Noise
    each: tuple[Noise, ...]


def stack(captures: Sequence[Capture], estimate: Callable[[Tensor], Noise]) -> Stack | None:
    """Return the mean, or None if the captures need more than one weight each."""
    plain = all(isinstance(c.operator, Identity) and not c.data.is_complex() for c in captures)
    given = [capture.noise for capture in captures if capture.noise]
    if len(captures) == 1 or not plain or 0 < len(given) < len(captures):
        return None
    check_same_picture([tuple(capture.data.shape) for capture in captures])
    samples = [tiling.sample(capture).values().detach() for capture in captures]
    if given:
        found = mean_of(given, float(samples[0].mean()))
        if found is None:
            return None
        weights, noise = found
    else:
        weights = capture_weights(samples)
        noise = noise_of_mean(samples, weights, estimate)
        given = [White(float(noise.sigma) / max(weight, 1e-12) ** 0.5) for weight in weights]
    mean = torch.zeros_like(captures[0].values())
    for weight, capture in zip(weights, captures, strict=True):
        mean = mean + weight * capture.values().to(mean.dtype)
    return Stack(mean, noise, tuple(given))
