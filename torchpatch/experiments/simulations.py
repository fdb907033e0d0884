"""The tasks of `conf/task/`: each measures a clean picture on 0 to 255."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.restorer import Restorer
from torchpatch.experiments.datasets import standard_noise
from torchpatch.io.matrix import read_matrix
from torchpatch.noise import White
from torchpatch.observation.camera import Camera
from torchpatch.observation.observation import Observation
from torchpatch.operators import Blur, Downsample, Identity, Mask, Mosaic, Operator
from torchpatch.tasks.exposures import varying_exposures
from torchpatch.tasks.kernels import lossless_blur

PAPER_CAMERA = Camera(gain=0.87, read_variance=30.0, black_level=2048.0, saturation=15000.0)
PAPER_EXPOSURES = (1 / 200, 8 / 200, 64 / 200, 512 / 200)


class Trial(NamedTuple):
    """Observations, the truth, a picture of the data, and the way from a result to 0 to 255.

    The truth and the data's picture are `(channels, H, W)`, or such frames. `run` replaces the
    method's own `restore`.
    """

    seen: Sequence[Observation]
    truth: Tensor
    before: Tensor
    finish: Callable[[Restoration], Restoration] = lambda result: result
    run: Callable[[Restorer], Restoration] | None = None

    def restored(self, method: Restorer) -> Restoration:
        """Return a method's result, on 0 to 255."""
        return self.finish(self.run(method) if self.run else method.restore(*self.seen))


def _measure(clean: Tensor, operator: Operator, sigma: float, seed: int) -> Observation:
    noise, data = White(sigma), operator(clean)
    data = data + sigma * standard_noise(data.shape, seed).to(data)
    return Observation(data, operator, noise, channel_axis=0)


def _blur(kernel: str | float, boundary: str = "unknown") -> Blur:
    if isinstance(kernel, str):
        return lossless_blur(read_matrix(Path(kernel)), boundary)
    return Blur.gaussian(kernel, boundary)


def _multiple_of(factor: int, picture: Tensor) -> Tensor:
    return picture[
        (slice(None), *(slice(length // factor * factor) for length in picture.shape[1:]))
    ]


@dataclass(frozen=True)
class Denoising:
    """White noise. A `blind` method is not told its level."""

    sigma: float
    blind: bool = False

    def __call__(self, clean: Tensor, seed: int) -> Trial:
        """Measure a picture."""
        seen = _measure(clean, Identity(), self.sigma, seed)
        blind = Observation(seen.data, channel_axis=0)
        return Trial([blind if self.blind else seen], clean, seen.data)


@dataclass(frozen=True)
class Inpainting:
    """A share of the pixels is `missing`, at random."""

    missing: float
    sigma: float

    def __call__(self, clean: Tensor, seed: int) -> Trial:
        """Measure a picture."""
        if not 0 <= self.missing < 1:
            raise ValueError(f"task.missing is a share from 0 to below 1, got {self.missing}")
        mask = Mask(np.random.default_rng([seed, 1]).random(clean.shape[1:]) >= self.missing)
        seen = _measure(clean, mask, self.sigma, seed)
        return Trial([seen], clean, mask(seen.data))


@dataclass(frozen=True)
class Deblurring:
    """A blur: `kernel` is a file, or the standard deviation of a Gaussian."""

    kernel: str | float
    sigma: float
    boundary: str

    def __call__(self, clean: Tensor, seed: int) -> Trial:
        """Measure a picture."""
        seen = _measure(clean, _blur(self.kernel, self.boundary), self.sigma, seed)
        return Trial([seen], clean, seen.data)


@dataclass(frozen=True)
class Upscaling:
    """Fewer pixels, by a whole factor."""

    factor: int
    antialias: bool
    sigma: float

    def __call__(self, clean: Tensor, seed: int) -> Trial:
        """Measure a picture."""
        operator = Downsample(self.factor, antialias=self.antialias)
        clean = _multiple_of(self.factor, clean)
        seen = _measure(clean, operator, self.sigma, seed)
        return Trial([seen], clean, Downsample(self.factor).adjoint(seen.data) * self.factor**2)


@dataclass(frozen=True)
class Demosaicking:
    """A Bayer sensor."""

    pattern: str
    sigma: float

    def __call__(self, clean: Tensor, seed: int) -> Trial:
        """Measure a picture."""
        clean = clean.expand(3, -1, -1)
        seen = _measure(clean, Mosaic(self.pattern), self.sigma, seed)
        return Trial([seen], clean, seen.operator.adjoint(seen.data))


@dataclass(frozen=True)
class Captures:
    """An exposure with a `blur` as in `Deblurring`, and a noisy one. `use` names which count."""

    blur: str | float
    blurred_sigma: float
    noisy_sigma: float
    use: Sequence[str]

    def __call__(self, clean: Tensor, seed: int) -> Trial:
        """Measure a picture."""
        every = {
            "blurred": _measure(clean, _blur(self.blur), self.blurred_sigma, seed + 10**6),
            "noisy": _measure(clean, Identity(), self.noisy_sigma, seed),
        }
        if not self.use or not set(self.use) <= set(every):
            raise ValueError(f"task.use must list 'blurred', 'noisy' or both, got {self.use}")
        return Trial([every[name] for name in self.use], clean, every[self.use[0]].data)


@dataclass(frozen=True)
class SingleShot:
    """The hyperprior paper's camera. Errors are measured on log irradiance, stretched to 255.

    Attributes:
        random: Whether the four exposures lie at random, or in a regular pattern.
        pattern: The Bayer pattern, or None for a plain sensor.
        stops: The range that an ordinary picture's values are stretched to, or None if the
            pictures are irradiance already.
    """

    random: bool
    pattern: str | None
    stops: float | None

    def __call__(self, clean: Tensor, seed: int) -> Trial:
        """Measure a picture, so that its brightest pixel nearly fills the shortest exposure."""
        camera, clean = PAPER_CAMERA, clean.expand(3, -1, -1) if self.pattern else clean
        light = clean.clamp(min=0) if self.stops is None else (clean / 255 * self.stops).exp2()
        peak = 0.9 * (camera.saturation - camera.black_level) / (camera.gain * PAPER_EXPOSURES[0])
        light, darkest = light * (peak / light.max()), 20 / PAPER_EXPOSURES[-1]  # Twenty photons.
        layout = {
            "seed": seed if self.random else None,
            "cell": 2 if self.pattern and not self.random else 1,
        }
        exposure = camera.exposures(clean.shape[1:], PAPER_EXPOSURES, **layout)  # type: ignore[arg-type]
        raw = camera.capture(light, exposure, pattern=self.pattern, seed=seed)
        seen, to_irradiance = varying_exposures(raw, exposure, camera, self.pattern, 0)
        slope = 255 / float(np.log1p(peak / darkest))

        def finish(result: Restoration) -> Restoration:
            result = to_irradiance(result)
            image, variance = result.image.clamp(min=0), result.variance
            if variance is not None:
                variance = variance * (slope / (image + darkest)).square()
            return Restoration(slope * torch.log1p(image / darkest), variance)

        truth = slope * torch.log1p(light / darkest)
        return Trial([seen], truth, (raw * (255 / camera.saturation)).expand_as(truth), finish)
