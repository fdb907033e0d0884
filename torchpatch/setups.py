"""The observation behind each front door."""

from typing import Any

from torchpatch.observation.layout import Layout
from torchpatch.observation.noise.gaussian import as_noise
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.operator import Operator


def observe(
    y: Any, operator: Operator, sigma: Any, ndim: int = 2, channel_axis: int | None = None
) -> Observation:
    """Describe data whose noise is given as a front door's `sigma`."""
    noise = as_noise(sigma, Layout.of(y, ndim, channel_axis))
    return Observation(y, operator, noise, ndim=ndim, channel_axis=channel_axis)
