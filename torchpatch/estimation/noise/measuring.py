"""From the network's prediction for each block to a noise model for each picture."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.backends.devices import nanmedian
from torchpatch.estimation.noise.batching import to_host
from torchpatch.estimation.noise.features import BLOCK, LEAST_SIDE, Statistics, block_features
from torchpatch.estimation.noise.network import Prediction, trained
from torchpatch.observation.noise.measured import PIXEL_SHARES, Measured, Place
from torchpatch.observation.noise.poisson import interpolate
from torchpatch.ops.batches import only, picked
from torchpatch.ops.sampling import sample_positions

UNCERTAIN = 0.5  # From this uncertainty on a warning is due, as for one simulated camera in ten.
MOST_CAUTION = 0.35  # This halves sigma, which keeps the gauntlet's clean photographs at 50 dB.
KNOTS = 8  # The variance is a piecewise linear function of brightness, with so many knots.
OCTAVE_WEIGHTS = (0.25, 0.35, 0.3, 0.1)  # They give a block's level. The coarsest is least sure.
# Between the pieces of a large picture's sample the map is a guess, so its log sigma is bounded.
MOST_SAMPLED_PLACE = 0.35
PAPER = (0.4, 0.75)  # In a block of blank paper at the limit, such a share of samples is clipped.
LEAST_PAPER, FEWEST_BLOCKS = 0.1, 6  # At least this share of the blocks, and so many, are blank.
INKLESS_QUANTILE, INKLESS = 0.1, 1.6  # Blocks within this factor of the quietest hold no ink.


def measurable(picture: Tensor) -> bool:
    """Return whether the network takes a picture: grey or colour, and a few blocks wide."""
    return picture.ndim == 3 and len(picture) in (1, 3) and min(picture.shape[1:]) >= LEAST_SIDE


@dataclass(frozen=True)
class Measurement:
    """Pictures on their device, and on the host their statistics and the network's prediction.

    Attributes:
        paper_sigma: The sigma on a background at the limit, such as white paper, or else NaN.
    """

    pictures: Tensor
    blocks: Statistics
    prediction: Prediction
    paper_sigma: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, pictures: Tensor) -> "Measurement":
        """Measure a batch of pictures that are `measurable`."""
        features, blocks = block_features(pictures)
        fields = to_host(*blocks, *trained(pictures.device)(features))
        blocks, prediction = Statistics(*fields[: len(blocks)]), Prediction(*fields[len(blocks) :])
        return cls(pictures, blocks, prediction, _sigma_on_paper(blocks))

    def __len__(self) -> int:
        return len(self.pictures)

    def __getitem__(self, places: list[int]) -> "Measurement":
        blocks = Statistics(*(field[places] for field in self.blocks))
        prediction = Prediction(*(field[places] for field in self.prediction))
        return Measurement(
            picked(self.pictures, places), blocks, prediction, self.paper_sigma[places]
        )

    @property
    def log_sigma(self) -> Tensor:
        """`(pictures, rows, columns, channels, octaves)`, in the statistics' unit."""
        return self.prediction.log_sigma[:, :, :, : self.pictures.shape[1]]

    @cached_property
    def weights(self) -> Tensor:
        """`(pictures, rows, columns)`, how much each block counts. A constant one tells nothing."""
        return self.blocks.varies.float() + 1e-6

    @cached_property
    def unclipped_sigmas(self) -> Tensor:
        """`(pictures, rows, columns)`, each block's sigma at a pixel, before clipping."""
        power = (2 * self.log_sigma).exp().mean(3) @ self.log_sigma.new_tensor(PIXEL_SHARES)
        return _before_clipping(power.sqrt().double() * self.blocks.unit, self.blocks)

    def mean(self, values: Tensor) -> Tensor:
        """Average `(pictures, rows, columns, ...)` over each picture's blocks."""
        shares = self.weights / self.weights.sum((1, 2), keepdim=True)
        return torch.einsum("prc,prc...->p...", shares, values)

    def tilts(self) -> list[float]:
        """Return each picture's `Measured.tilt`."""
        luma = self.mean(self.log_sigma)[:, 0]
        return (luma[:, 2] - luma[:, 0]).exp().tolist()

    def models(
        self,
        space: tuple[int, ...] | None = None,
        disputed: Sequence[bool] = (),
        cautious: bool = True,
    ) -> list[Measured]:
        """Return each picture's model. With the `space` that they sample, it has a map too.

        Those that other evidence has `disputed` are uncertain enough for a warning. Inverse
        problems want them not `cautious`, because there too low a sigma does the greater harm.
        """
        spectrum = self.mean(self.log_sigma)
        by_channel = (self.log_sigma - spectrum[:, None, None]) @ spectrum.new_tensor(
            OCTAVE_WEIGHTS
        )
        level = (by_channel[..., 0] + by_channel.mean(-1)) / 2
        mean_power = self.mean((2 * level).exp())[:, None]

        brightness = self.blocks.brightness.flatten(1)
        knots, heights = _profile(brightness, level.flatten(1), self.weights.flatten(1))
        rest = level - interpolate(brightness, knots, heights.to(knots)).float().view_as(level)
        # Removing texture does more harm than leaving noise, so doubt lowers the estimate.
        doubts = self.mean(self.prediction.uncertainty)
        caution = 2 * cautious * (doubts - UNCERTAIN).clamp(0, MOST_CAUTION).view(-1, 1, 1)
        spectra = ((2 * (spectrum - caution)).exp() * mean_power[..., None]).double()
        if any(disputed):
            doubts = doubts.maximum((UNCERTAIN + 0.01) * doubts.new_tensor(disputed))
        each = zip(
            spectra * self.blocks.unit.double() ** 2,
            torch.stack([knots.double(), ((2 * heights).exp() / mean_power).double()], 1),
            [None] * len(self) if space is None else _places(rest, self.weights, space),
            doubts.tolist(),
            strict=True,
        )
        return [Measured(*fields) for fields in each]


def _sigma_on_paper(blocks: Statistics) -> Tensor:
    share = blocks.clipped.sum(1).flatten(1)
    blank = (share > PAPER[0]) & (share < PAPER[1])
    blank &= blank.sum(1, keepdim=True) >= max(FEWEST_BLOCKS, LEAST_PAPER * blank.shape[1])
    if not blank.any():
        return torch.full_like(share[:, 0], torch.nan, dtype=torch.float64)
    sigmas = only(_before_clipping(blocks.deviation.double(), blocks).flatten(1), blank)
    low = sigmas.nanquantile(INKLESS_QUANTILE, 1, keepdim=True)
    return nanmedian(only(sigmas, sigmas < INKLESS * low), 1)


def _before_clipping(sigmas: Tensor, blocks: Statistics) -> Tensor:
    """Divide by the standard deviation of a unit normal of which as large a share is censored."""
    share = blocks.clipped.sum(1).clamp(1e-4, 0.5)
    level = 2**0.5 * (1 - 2 * share).erfinv()  # The normal's mean lies this far inside the limit.
    density = (-level.square() / 2).exp() / math.sqrt(2 * math.pi)
    mean = level * (1 - share) + density
    kept = (level.square() + 1) * (1 - share) + level * density - mean.square()
    return sigmas / kept.sqrt()


def _profile(brightness: Tensor, level: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return each picture's rising brightnesses, and the mean level of the blocks around them."""
    brightness, order = brightness.sort(stable=True)
    level, weights = level.gather(1, order), weights.gather(1, order)
    # Knots are spaced half by rank and half by value, so that a few bright spots get their own.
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
