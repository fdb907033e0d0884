"""The front doors: one function for each task."""

from typing import Any

from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.restorer import Restorer
from torchpatch.methods.nl_bayes import NLBayes
from torchpatch.observation.layout import Data
from torchpatch.observation.observation import Observation


def restore(
    seen: Observation, *more: Observation, method: Restorer | None = None, variance: bool = True
) -> Restoration:
    """Restore the picture behind one or more observations of it."""
    return (method or NLBayes()).restore(seen, *more, variance=variance)


def denoise(y: Data, sigma: Any = None, *, ndim: int = 2, channel_axis: int | None = None) -> Data:
    """Remove noise."""
    return NLBayes()(y, sigma, ndim=ndim, channel_axis=channel_axis)
