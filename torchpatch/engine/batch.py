"""The problems that methods solve: a batch, with noise and constants for each entry."""

from dataclasses import dataclass, replace
from enum import Enum, IntEnum
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.interface import Backend, Shape
from torchpatch.engine.system import LinearSystem
from torchpatch.observation.filter_array import FilterArray
from torchpatch.ops.batches import picked
from torchpatch.ops.filters import box_mean

PROXIMAL_ROUNDS = 10  # From a warm start, more gain under 0.01 dB in deblurring.
NOISE_FLOOR = 1e-12  # The variance that stands for none, so that precisions stay finite.


class Task(IntEnum):
    """Kinds of problem, each harder than the last."""

    DENOISING = 0
    MISSING_PIXELS = 1
    ANY_OPERATOR = 2


class Independent(Enum):
    """Noise that is independent from pixel to pixel, by where it comes from."""

    GAUSSIAN = "gaussian"
    RICIAN = "rician"  # After its variance was stabilised.


class Correlation(NamedTuple):
    """The `(channels, channels, *lags)` correlations of stationary noise, maybe `estimated`."""

    lags: Tensor
    estimated: bool = False


class PowerSpectrum(NamedTuple):
    """Noise whose power varies with scale.

    Attributes:
        octaves: `(batch, opponent channels, octaves)` factors on the variance, finest first.
        coarse_colour: Whether the colour differences have little noise in the finest octave.
    """

    octaves: Tensor
    coarse_colour: bool = False


class Colours(NamedTuple):
    """Independent noise on a sensor's mosaic.

    Attributes:
        indices: `(batch, 1, H, W)`: 0, 1 or 2, where a pixel measures red, green or blue.
        array: The pattern. A tile may start anywhere in it.
    """

    indices: Tensor
    array: FilterArray


NoiseStructure = Independent | Correlation | PowerSpectrum | Colours


@dataclass(frozen=True)
class ProblemBatch:
    """What is known of `(batch, channels, *space)` pictures, each of variance about one.

    All tensors have the data's axes, with a length of one where they are constant in an entry.

    Attributes:
        data: Each pixel's measured value, and zero where there is none. Under an operator that
            mixes pixels, a rough first estimate.
        noise_variance: Under an operator that mixes pixels, that of the best-measured pattern.
        backend: The hot loops to use.
        known: Where `data` was measured, or None for everywhere.
        system: The measurements, if they mix pixels.
        structure: How the noise of one pixel relates to that of the others.
        floor: For flux under an operator that mixes pixels, the level that no pixel is under.
        limits: `(batch, 2, channels, 1, ...)`: the black and white of pictures that were clipped
            after a tone curve, each infinite if it is unknown.
        in_time: Whether the entries are the frames of one sequence, in order and in one unit.
    """

    data: Tensor
    noise_variance: Tensor
    backend: Backend
    known: Tensor | None = None
    system: LinearSystem | None = None
    structure: NoiseStructure = Independent.GAUSSIAN
    floor: Tensor | None = None
    limits: Tensor | None = None
    in_time: bool = False

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, places: list[int]) -> "ProblemBatch":
        """Return the entries at rising places."""
        structure = self.structure
        if isinstance(structure, PowerSpectrum):
            structure = structure._replace(octaves=picked(structure.octaves, places))
        elif isinstance(structure, Colours):
            structure = structure._replace(indices=picked(structure.indices, places))
        data, noise = picked(self.data, places), picked(self.noise_variance, places)
        optional = self.known, self.floor, self.limits
        known, floor, limits = (None if t is None else picked(t, places) for t in optional)
        system = None if self.system is None else picked(self.system, places)
        fields = known, system, structure, floor, limits, self.in_time
        return ProblemBatch(data, noise, self.backend, *fields)

    @property
    def task(self) -> Task:
        """The kind of problem."""
        if self.system is not None:
            return Task.ANY_OPERATOR
        return Task.DENOISING if self.known is None else Task.MISSING_PIXELS

    @property
    def ndim(self) -> int:
        """The number of space axes."""
        return self.data.ndim - 2

    @property
    def channels(self) -> int:
        """The number of channels."""
        return self.data.shape[1]

    @property
    def axes(self) -> tuple[int, ...]:
        """All axes but the batch's."""
        return tuple(range(1, self.data.ndim))

    def shared(self, values: Tensor) -> Tensor:
        """Return a value for each entry as it is, or one for all the frames of a sequence."""
        return values.mean(0, keepdim=True) if self.in_time else values

    def with_noise(self, variance: Tensor | float) -> "ProblemBatch":
        """Return the same problems under another noise variance."""
        shaped = self.noise_variance.new_ones(len(self), *[1] * len(self.axes))
        return replace(self, noise_variance=shaped * variance)

    def pixel_noise(self, floor: float = NOISE_FLOOR) -> Tensor:
        """Return the noise variance of each value of `data`: infinite where there is none."""
        variance = self.noise_variance.clamp(min=floor).expand_as(self.data)
        return variance if self.known is None else variance.where(self.known, torch.inf)

    def typical_noise(self) -> Tensor:
        """Return the mean noise variance of each entry's measured pixels."""
        if self.known is None or self.noise_variance.numel() == len(self):
            return self.noise_variance.mean(self.axes, keepdim=True)
        known = self.known.expand_as(self.data)
        total = (self.noise_variance * known).sum(self.axes, keepdim=True)
        return total / known.sum(self.axes, keepdim=True).clamp(min=1)

    def channel_noise(self) -> Tensor:
        """Return the mean noise variance of the channels: a whole map, or one value an entry."""
        noise = self.noise_variance.mean(1, keepdim=True)
        return noise if noise.numel() == len(self) else noise.expand_as(self.data[:, :1])

    def patch_noise(self, size: Shape) -> Tensor:
        """Return `channel_noise`, averaged over the patch that starts at each pixel."""
        noise = self.channel_noise()
        return noise if noise.numel() == len(self) else box_mean(noise, size, centred=False)

    def proximal(self, prior: Tensor, variance: Tensor | float, start: Tensor) -> Tensor:
        """Take the proximal step of the data fidelity: the posterior mean under a white prior.

        Args:
            prior: Shaped like `data`: the mean of a prior of independent pixels.
            variance: That prior's.
            start: A guess at the answer, such as the last one, for the iterative solver.
        """
        if self.system is not None:
            return self.system.at(start).proximal(prior, variance, start, PROXIMAL_ROUNDS)
        share = variance / (variance + self.noise_variance)
        return prior.addcmul(self.data - prior, share if self.known is None else share * self._seen)

    @cached_property
    def _seen(self) -> Tensor:
        """`known` in numbers. Multiplying by a mask converts it each time."""
        assert self.known is not None
        return self.known.to(self.data.dtype)
