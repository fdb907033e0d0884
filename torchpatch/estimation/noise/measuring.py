"""From the meter's reading of each block to a noise model for each picture."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.estimation.noise.network import Reading, trained
from torchpatch.estimation.noise.statistics import BLOCK, LEAST_SIDE, Statistics, block_statistics
from torchpatch.observation.noise.measured import Measured, Place
from torchpatch.observation.noise.poisson import interpolate
from torchpatch.ops.sampling import sample_positions

KNOTS = 8  # Of the brightness profile.
OCTAVE_WEIGHTS = (0.25, 0.35, 0.3, 0.1)  # In a block's level. The coarsest is the least sure.
# In logs of sigma. Between the pieces of a large picture's sample, a place is only a guess.
MOST_SAMPLED_PLACE = 0.35


def measurable(picture: Tensor) -> bool:
    """Return whether the meter takes a picture: grey or colour, and a few blocks wide."""
    return picture.ndim == 3 and len(picture) in (1, 3) and min(picture.shape[1:]) >= LEAST_SIDE


@dataclass(frozen=True)
class Measurement:
    """Pictures, their statistics, and what the meter reads from them. Those two are on the CPU."""

    pictures: Tensor
    blocks: Statistics
    reading: Reading

    @classmethod
    @torch.no_grad()
    def of(cls, pictures: Tensor) -> "Measurement":
        """Measure a batch of pictures that are `measurable`."""
        blocks = block_statistics(pictures)
        reading = trained(pictures.device)(blocks.features)
        on_cpu = Statistics(*(field.cpu() for field in blocks))
        return cls(pictures, on_cpu, Reading(*(field.cpu() for field in reading)))

    def __len__(self) -> int:
        return len(self.pictures)

    def __getitem__(self, places: list[int]) -> "Measurement":
        blocks = Statistics(*(field[places] for field in self.blocks))
        return Measurement(
            self.pictures[places], blocks, Reading(*(field[places] for field in self.reading))
        )

    @property
    def log_sigma(self) -> Tensor:
        """`(pictures, rows, columns, channels, octaves)`, in the statistics' unit."""
        return self.reading.log_sigma[:, :, :, : self.pictures.shape[1]]

    @cached_property
    def weights(self) -> Tensor:
        """`(pictures, rows, columns)`, how much each block counts. A constant one tells nothing."""
        return self.blocks.varies.float() + 1e-6

    def mean(self, values: Tensor) -> Tensor:
        """Average `(pictures, rows, columns, ...)` over each picture's blocks."""
        shares = self.weights / self.weights.sum((1, 2), keepdim=True)
        return torch.einsum("prc,prc...->p...", shares, values)

    def models(self, space: tuple[int, ...] | None = None) -> list[Measured]:
        """Return each picture's model. With the `space` that they sample, it knows places too."""
        spectrum = self.mean(self.log_sigma)
        by_channel = (self.log_sigma - spectrum[:, None, None]) @ spectrum.new_tensor(
            OCTAVE_WEIGHTS
        )
        level = (by_channel[..., 0] + by_channel.mean(-1)) / 2
        mean_power = self.mean((2 * level).exp())[:, None]

        brightness = self.blocks.brightness.flatten(1)
        knots, heights = _profile(brightness, level.flatten(1), self.weights.flatten(1))
        rest = level - interpolate(brightness, knots, heights.to(knots)).float().view_as(level)
        spectra = ((2 * spectrum).exp() * mean_power[..., None]).double()
        each = zip(
            spectra * self.blocks.unit.double() ** 2,
            torch.stack([knots.double(), ((2 * heights).exp() / mean_power).double()], 1),
            [None] * len(self) if space is None else _places(rest, self.weights, space),
            self.mean(self.reading.doubt).tolist(),
            strict=True,
        )
        return [Measured(*fields) for fields in each]


def _profile(brightness: Tensor, level: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return each picture's rising brightnesses, and the mean level of the blocks around them."""
    brightness, order = brightness.sort(stable=True)
    level, weights = level.gather(1, order), weights.gather(1, order)
    # Half by rank and half by value, so that a few bright spots get knots of their own.
    rank = weights.cumsum(1) / weights.sum(1, keepdim=True)
    above = brightness - brightness[:, :1]
    span = above[:, -1:].clamp(min=torch.finfo(brightness.dtype).tiny)
    position = (rank + (above / span).float())[:, None] / 2 * (KNOTS - 1)
    gaps = position - torch.arange(KNOTS, device="cpu")[:, None]
    nearness = weights[:, None] * (-2 * gaps**2).exp()
    nearness = functional.normalize(nearness.double() + 1e-30, 1, 2, 0)
    knots = (nearness @ brightness.double()[..., None])[..., 0].cummax(1).values
    return knots.to(brightness.dtype), (nearness.float() @ level[..., None])[..., 0]


def _places(rest: Tensor, weights: Tensor, space: tuple[int, ...]) -> list[Place]:
    """Smooth what brightness leaves unexplained: by block, or by piece of a large picture."""
    centres, cell = [], []
    for spans, blocks in zip(sample_positions(space), rest.shape[1:], strict=True):
        whole = len(spans) == 1
        cell.append(1 if whole else blocks // len(spans))
        if whole:
            centres.append(BLOCK * (torch.arange(blocks, device="cpu") + 0.5) - 0.5)
        else:
            centres.append(torch.tensor([(s.start + s.stop - 1) / 2 for s in spans], device="cpu"))
    sums = functional.avg_pool2d(torch.stack([rest * weights, weights]), cell)
    sums = sums + 2 * functional.avg_pool2d(sums, 3, 1, 1, count_include_pad=False)
    smooth = sums[0] / (sums[1] + 0.01)
    if max(cell) > 1:
        smooth = smooth.clamp(-MOST_SAMPLED_PLACE, MOST_SAMPLED_PLACE)
    return [Place(factors, (centres[0], centres[1]), space) for factors in (2 * smooth).exp()]
