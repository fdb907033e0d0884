"""From the meter's reading of each block to a noise model for the whole picture."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.estimation.meter import Reading, trained
from torchpatch.estimation.statistics import BLOCK, LEAST_SIDE, Statistics, block_statistics
from torchpatch.observation.noise.measured import Measured, Place
from torchpatch.observation.noise.poisson import interpolate
from torchpatch.patches.sampling import sample_positions

KNOTS = 8  # Of the brightness profile.
OCTAVE_WEIGHTS = (0.25, 0.35, 0.3, 0.1)  # In a block's level. The coarsest is the least sure.
# In logs of sigma. Between the pieces of a large picture's sample, a place is only a guess.
MOST_SAMPLED_PLACE = 0.35


def measurable(picture: Tensor) -> bool:
    """Return whether the meter takes a picture: grey or colour, and a few blocks wide."""
    return picture.ndim == 3 and len(picture) in (1, 3) and min(picture.shape[1:]) >= LEAST_SIDE


@dataclass(frozen=True)
class Measurement:
    """One picture's statistics, and what the meter reads from them. All is on the CPU."""

    blocks: Statistics
    reading: Reading
    channels: int

    @classmethod
    @torch.no_grad()
    def of(cls, picture: Tensor) -> "Measurement":
        """Measure a picture that is `measurable`."""
        blocks = block_statistics(picture)
        reading = trained(picture.device)(blocks.features[None])
        on_cpu = Statistics(*(field.cpu() for field in blocks))
        return cls(on_cpu, Reading(*(field[0].cpu() for field in reading)), len(picture))

    @property
    def log_sigma(self) -> Tensor:
        """`(rows, columns, channels, octaves)`, in the statistics' unit."""
        return self.reading.log_sigma[:, :, : self.channels]

    def model(self, space: tuple[int, ...] | None = None) -> Measured:
        """Return the model. With the `space` that the picture samples, it knows places too."""
        weights = self.blocks.varies.float() + 1e-6  # A constant block tells nothing.
        shares = weights / weights.sum()
        spectrum = torch.tensordot(shares, self.log_sigma, 2)
        by_channel = (self.log_sigma - spectrum) @ spectrum.new_tensor(OCTAVE_WEIGHTS)
        level = (by_channel[..., 0] + by_channel.mean(-1)) / 2
        mean_power = (shares * (2 * level).exp()).sum()

        brightness = self.blocks.brightness
        knots, heights = _profile(brightness, level, weights)
        rest = level - interpolate(brightness, knots, heights.to(knots)).float()
        return Measured(
            ((2 * spectrum).exp() * mean_power).double() * self.blocks.unit.double() ** 2,
            torch.stack([knots.double(), ((2 * heights).exp() / mean_power).double()]),
            None if space is None else _place(rest, weights, space),
            float((shares * self.reading.doubt).sum()),
        )


def _profile(brightness: Tensor, level: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return rising brightnesses, and the mean level of the blocks around each."""
    brightness, order = brightness.flatten().sort(stable=True)
    level, weights = level.flatten()[order], weights.flatten()[order]
    # Half by rank and half by value, so that a few bright spots get knots of their own.
    rank = weights.cumsum(0) / weights.sum()
    span = (brightness[-1] - brightness[0]).clamp(min=torch.finfo(brightness.dtype).tiny)
    position = (rank + ((brightness - brightness[0]) / span).float()) / 2 * (KNOTS - 1)
    nearness = weights * (-2 * (position - torch.arange(KNOTS, device="cpu")[:, None]) ** 2).exp()
    nearness = functional.normalize(nearness.double() + 1e-30, 1, 1, 0)
    knots = (nearness @ brightness.double()).cummax(0).values
    return knots.to(brightness.dtype), nearness.float() @ level


def _place(rest: Tensor, weights: Tensor, space: tuple[int, ...]) -> Place:
    """Smooth what brightness leaves unexplained: by block, or by piece of a large picture."""
    centres, cell = [], []
    for spans, blocks in zip(sample_positions(space), rest.shape, strict=True):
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
    return Place((2 * smooth).exp(), (centres[0], centres[1]), space)
