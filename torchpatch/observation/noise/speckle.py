"""Speckle: multiplicative noise, as in radar, ultrasound and laser pictures."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchpatch.backends.devices import widen
from torchpatch.observation.fields import finite
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.layered import Estimate, Layered, Part
from torchpatch.observation.noise.model import Noise
from torchpatch.ops.batches import per_entry
from torchpatch.ops.filters import separable_filter

DARKEST = 1e-4  # The default floor, as a share of the level.
# Logs of few looks have a long dark tail, which a Gaussian denoiser would keep as black dots.
FEW_LOOKS = 0.45  # The contrast from which cutting that tail gains on train_cc0.
DEEPEST = 1.5  # Where it is cut, in deviations of the logs under their local mean.
LEAST_DEPTH = 1.2  # And at least this far under it, so that dark lines of the scene stay dark.
BRIGHTEST = 12.0  # In contrasts over the estimate. Beyond it a sample is a target, not speckle.


class Speckle(Layered):
    """`data = offset + (signal - offset) * speckle`, where the speckle's mean is 1.

    Args:
        contrast: The speckle's standard deviation: `looks ** -0.5` for intensities.
        offset: The value of no signal.
        level: A typical value of the data. `sigma` is the standard deviation there.
        floor: How far above `offset` zeros, and anything else as dark, are taken to be.

    Examples:
        >>> Speckle(0.5, level=100).sigma
        50.0
    """

    def __init__(
        self,
        contrast: float,
        offset: float = 0.0,
        *,
        level: float = 1.0,
        floor: float | None = None,
    ) -> None:
        from scipy.special import polygamma

        self.contrast = float(finite(contrast, "contrast", at_least=0))
        self.offset = float(finite(offset, "offset"))
        self.light = float(finite(level, "level")) - self.offset  # Released pickles name this flux.
        self.floor = DARKEST * self.light if floor is None else float(finite(floor, "floor"))
        if min(self.light, self.floor) <= 0:
            raise ValueError(
                "level must be above offset and floor above 0, "
                f"got level {level:g}, offset {offset:g} and floor {self.floor:g}"
            )
        self.sigma = self.contrast * self.light
        self.log_sigma = math.sqrt(polygamma(1, self.contrast**-2)) if self.contrast else 0.0
        self.inner: tuple[Noise, ...] = (White(self.log_sigma),)

    def split(self, data: Tensor) -> list[Part]:
        """Return the logs, whose noise is the same at every brightness: homomorphic filtering."""
        return self._split_one(data)

    @classmethod
    def _split_batch(cls, models: Sequence[Self], pictures: Tensor) -> list[Part]:
        logs = _relative(models, pictures).log()
        depths = [
            max(DEEPEST * model.log_sigma, LEAST_DEPTH) if model.contrast > FEW_LOOKS else math.inf
            for model in models
        ]
        if min(depths) < math.inf:
            local_mean = separable_filter(logs, [1 / 3] * 3, logs.ndim - 2)
            logs = logs.maximum(local_mean - per_entry(depths, logs))
        return [Part(logs)]

    def join(self, data: Tensor, parts: Sequence[Estimate]) -> Estimate:
        """Undo the logs, and scale each channel so that `data / image` has a mean of 1.

        The mean of logs is under the log of the mean. Measuring that gap needs no law of the
        speckle, and allows for whatever noise the denoiser has left.
        """
        logs, log_variance = parts[0]
        image, space = logs.exp(), tuple(range(1, data.ndim))
        ratios = (_relative([self], data[None])[0] / image).clamp(max=1 + BRIGHTEST * self.contrast)
        # Blank areas have no speckle. The small weight serves a channel that is all blank.
        weights = (image > 2 * self.floor / self.light) + torch.full_like(image, 1e-6)
        # Bright areas hold most of the flux, but a few targets must not set the gain.
        weights = weights * (image / image.mean(space, keepdim=True)).clamp(max=1)
        gain = (weights * ratios).sum(space, keepdim=True) / weights.sum(space, keepdim=True)
        image = image * gain * self.light
        variance = None if log_variance is None else log_variance * image.square()
        return Estimate(image + self.offset, variance)

    def variance(self, signal: Tensor) -> Tensor:
        """See `Noise.variance`."""
        flux = (widen(signal.detach()) - self.offset).clamp(min=self.floor)
        return (self.contrast * flux).square()

    def describe(self) -> str:
        """Return a few plain words for users."""
        return f"speckle of {100 * self.contrast:.0f}% of the brightness"

    def __repr__(self) -> str:
        return (
            f"Speckle(contrast={self.contrast:.4g}, offset={self.offset:.4g}, "
            f"inner={self.inner[0]!r})"
        )


def _relative(models: Sequence[Speckle], pictures: Tensor) -> Tensor:
    """Return each picture's flux above its offset, in units of its typical flux."""
    fields = zip(*((model.offset, model.floor, model.light) for model in models), strict=True)
    offset, floor, typical = (per_entry(values, pictures) for values in fields)
    return (pictures - offset).clamp(min=floor) / typical
