"""Noise from the weakest principal components of many channels, which hold no signal."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.devices import move, widen
from torchpatch.ops.patches import Patches

MANY_CHANNELS = 8  # From here on, a picture's own principal components beat the fixed ones.
VALUES = 2**20  # How many are sampled. The error of sigma is then near 0.3%.
# Noise is measured between pixels this far apart: beyond the reach of a scanner's interpolation,
# but near enough for smooth signal to cancel.
LAG = 2
FEWEST_PAIRS = 4  # For each channel. With fewer, the components are too rough.
WEAK_SHARE = 1 / 3  # Of the components. Thirty diffusion directions fill up to two thirds.
MOST_ALIKE = 1.5  # The energy of the pairs' sums over their differences'. Noise alone gives 1.
ROUNDING = 1e-6  # Of the peak. A weaker bulk means that channels are copies, with their noise.


class Bulk(NamedTuple):
    """The noise's variance in the darker and the brighter pixels, and whether it is noise alone."""

    dark: float
    bright: float
    overall: float
    pure: bool


@dataclass(frozen=True)
class Pairs:
    """A sample of nearby pixels, none of them blank.

    Attributes:
        values: `(pairs, 2, channels)`, in units of `unit`.
        even: Which pairs lie on the white squares of a chessboard. The others share no pixel with
            them, so that components found in one half are measured without bias in the other.
        unit: A scale that keeps squares within float32.
        channels: Which of the picture's these are. Blank ones are left out.
    """

    values: Tensor
    even: Tensor
    unit: float
    channels: list[int]

    @classmethod
    def of(cls, picture: Tensor) -> "Pairs | None":
        """Sample a picture, or return None if it has too few channels or pixels."""
        channels, *space = picture.shape
        axes = [axis for axis, length in enumerate(space) if length > LAG]
        if channels < MANY_CHANNELS or not axes:
            return None
        count = max(VALUES // channels, 16 * FEWEST_PAIRS * channels) // len(axes)
        found = [_pairs_along(picture.detach(), axis, count) for axis in axes]
        values, even = (torch.cat(parts) for parts in zip(*found, strict=True))
        lowest, highest = values.amin(2), values.amax(2)
        usable = ((highest > lowest) & (highest - lowest).isfinite()).all(1)
        values, even = values[usable], even[usable]
        if 2 * min(int(even.sum()), int((~even).sum())) < FEWEST_PAIRS * channels:
            return None
        live = (values.amax((0, 1)) > values.amin((0, 1))).nonzero()[:, 0]
        if len(live) < MANY_CHANNELS:
            return None
        unit = float(values.abs().max())
        return cls(widen(values[..., live]) / unit, even, unit, live.tolist())

    def bulk(self) -> Bulk:
        """Return the variance in the weakest components, in units of `unit`."""
        halves = (self.values[self.even], self.values[~self.even])
        weak = torch.cat([_in_weak_components(*halves), _in_weak_components(*halves[::-1])])
        apart = (weak[:, 0] - weak[:, 1]).square().mean(1) / 2
        together = (weak[:, 0] + weak[:, 1]).square().mean(1) / 2
        level = torch.cat([half.mean((1, 2)) for half in halves])
        # The mean parts air from tissue, whichever there is more of.
        groups = (apart[level <= level.mean()], apart[level >= level.mean()], apart)
        dark, bright, overall = (_typical(group, weak.shape[2]) for group in groups)
        pure = overall > ROUNDING**2 and bool(together.mean() < MOST_ALIKE * apart.mean())
        return Bulk(dark, bright, overall, pure)

    def unexplained(self) -> Tensor:
        """Return, for each channel, the variance that the others cannot predict."""
        gaps = self.values[:, 0] - self.values[:, 1]
        covariance = (gaps.T @ gaps / (2 * len(gaps))).cpu().double()
        precision = torch.linalg.pinv(covariance, hermitian=True).diagonal()
        return precision.reciprocal().where(precision > 0, 0)


def _pairs_along(picture: Tensor, axis: int, count: int) -> tuple[Tensor, Tensor]:
    """Return up to `count` pairs along one axis, and the colour of their squares."""
    space = picture.shape[1:]
    patches = Patches.of(picture, [LAG + 1 if n == axis else 1 for n in range(len(space))])
    corners = patches.sample(count)
    values = patches.extract(picture, corners).unflatten(1, (len(picture), -1))[..., ::LAG]
    steps = sum(corners // math.prod(space[n + 1 :]) % space[n] for n in range(len(space)))
    return values.mT, torch.as_tensor(steps) % 2 == 0


def _in_weak_components(measured: Tensor, teaching: Tensor) -> Tensor:
    """Project pairs on the weakest principal components of other pairs."""
    pixels = teaching.flatten(0, 1)
    centre = pixels.mean(0)
    scatter = (pixels - centre).T @ (pixels - centre)
    axes = move(torch.linalg.eigh(scatter.cpu().double()).eigenvectors, measured.device)
    return (measured - centre) @ axes[:, : int(WEAK_SHARE * len(axes))].to(measured.dtype)


def _typical(energies: Tensor, components: int) -> float:
    """Return the mean of chi-squared energies from their median, which rare detail cannot move."""
    if not len(energies):
        return 0.0
    return float(energies.median()) / (1 - 2 / (9 * components)) ** 3  # Wilson and Hilferty.


def pca_sigma(picture: Tensor) -> float | None:
    """Return the sigma of the brighter pixels, or None if no components are free of signal."""
    pairs = Pairs.of(picture)
    if pairs is None or not (bulk := pairs.bulk()).pure:
        return None
    return math.sqrt(bulk.bright) * pairs.unit
