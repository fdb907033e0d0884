"""PCA noise estimation: the weakest principal components of many channels hold only noise.

Those components are the Marchenko-Pastur bulk of the channels' covariance. Its eigenvalues spread
around the noise's variance. So the components are found in one half of the pixels and measured in
the other, which needs no correction for that spread.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchpatch.backends.devices import move, nanmedian, upload, widen
from torchpatch.estimation.noise.batching import to_host
from torchpatch.estimation.noise.blocks import blocks_at, host_patches
from torchpatch.ops.batches import by_key, only, per_entry, picked

MANY_CHANNELS = 8  # From here on, a picture's own principal components beat the fixed ones.
VALUES = 2**20  # With so many sampled, the error of sigma is near 0.3%.
# Noise is measured between pixels this far apart: beyond the reach of a scanner's interpolation,
# but near enough for smooth signal to cancel.
LAG = 2
FEWEST_PAIRS = 4  # With fewer for each channel, the components are too rough.
UNIFORM = 1.25**0.5  # In white noise, bright and dark pixels' sigmas are within this factor.
WEAK_SHARE = (
    1 / 3
)  # This share of the components is measured. Thirty diffusion directions leave it.
MOST_ALIKE = 1.5  # The energy of the pairs' sums over their differences'. Noise alone gives 1.
ROUNDING = 1e-6  # A sigma under this share of the peak means that the channels are copies.

Found = TypeVar("Found")


class PCAEstimate(NamedTuple):
    """The sigma in the darker, the brighter and all pixels, and whether it is of noise alone."""

    dark: float
    bright: float
    overall: float
    pure: bool


@dataclass(frozen=True)
class PixelPairs:
    """A sample of nearby pixels from each of `pictures`.

    Attributes:
        values: `(pictures, pairs, 2, channels)`, in each picture's unit.
        usable: `(pictures, pairs)`, False where a pixel is blank or missing.
        half: The pairs before this one lie on the white squares of a chessboard, and share no
            pixel with the others.
        units: Scales that keep squares within float32.
        channels: Which of the pictures' these are. Blank ones are left out.
    """

    pictures: Tensor
    values: Tensor
    usable: Tensor
    half: int
    units: list[float]
    channels: list[int]

    def __len__(self) -> int:
        return len(self.units)

    def __getitem__(self, places: list[int]) -> "PixelPairs":
        pictures, values, usable = (
            picked(f, places) for f in (self.pictures, self.values, self.usable)
        )
        units = [self.units[place] for place in places]
        return replace(self, pictures=pictures, values=values, usable=usable, units=units)

    def estimates(self) -> list[PCAEstimate]:
        """Measure the weakest components, and return sigmas in the pictures' own units."""
        weak = self._in_weak_components()
        apart = only((weak[:, :, 0] - weak[:, :, 1]).square().mean(2) / 2, self.usable)
        together = only((weak[:, :, 0] + weak[:, :, 1]).square().mean(2) / 2, self.usable)
        level = only(self.values.mean((2, 3)), self.usable)
        # The mean parts air from tissue, whichever there is more of.
        middle = level.nanmean(1, keepdim=True)
        groups = torch.stack([only(apart, level <= middle), only(apart, level >= middle), apart], 1)
        # Rare detail cannot move the median. Wilson and Hilferty relate it to a chi-squared's mean.
        variances = nanmedian(groups, 2).nan_to_num(0) / (1 - 2 / (9 * weak.shape[3])) ** 3
        pure = (variances[:, 2] > ROUNDING**2) & (
            together.nanmean(1) < MOST_ALIKE * apart.nanmean(1)
        )
        sigmas, are_pure = (found.tolist() for found in to_host(variances.sqrt(), pure))
        return [
            PCAEstimate(dark * unit, bright * unit, overall * unit, is_pure)
            for (dark, bright, overall), is_pure, unit in zip(
                sigmas, are_pure, self.units, strict=True
            )
        ]

    def _in_weak_components(self) -> Tensor:
        """Project each half of the pairs on the weakest principal components of the other."""
        halves, centres, scatters = self.values.tensor_split([self.half], 1), [], []
        for values, usable in zip(halves, self.usable.tensor_split([self.half], 1), strict=True):
            weights = usable.to(values.dtype).repeat_interleave(2, 1)[..., None]
            centres.append(weights.mT @ values.flatten(1, 2) / weights.sum(1, keepdim=True))
            centred = (values.flatten(1, 2) - centres[-1]).mul_(weights)
            scatters.append(centred.mT @ centred)
        axes = torch.linalg.eigh(torch.stack(scatters).cpu().double()).eigenvectors
        weak = move(axes[..., : int(WEAK_SHARE * len(self.channels))], self.values.device)
        crossed = zip(halves, centres[::-1], weak.flip(0), strict=True)
        projected = [(values.flatten(1, 2) - centre) @ basis for values, centre, basis in crossed]
        return torch.cat(projected, 1).unflatten(1, (-1, 2))

    def residual_variances(self) -> Tensor:
        """Return `(pictures, channels)` on the host: the variance that other channels leave."""
        gaps = (self.values[:, :, 0] - self.values[:, :, 1]).mul_(self.usable[..., None])
        covariance = (gaps.mT @ gaps / (2 * self.usable.sum(1).view(-1, 1, 1))).cpu().double()
        precision = torch.linalg.pinv(covariance, hermitian=True).diagonal(dim1=1, dim2=2)
        return precision.reciprocal().where(precision > 0, 0)


def with_pairs(
    pictures: Tensor, step: Callable[[PixelPairs], Sequence[Found | None]]
) -> list[Found | None]:
    """Run a step on the pairs of the pictures that have enough channels and pixels for PCA."""
    channels, *space = pictures.shape[1:]
    axes = [axis for axis, length in enumerate(space) if length > LAG]
    if channels < MANY_CHANNELS or not axes:
        return [None] * len(pictures)
    count = max(VALUES // channels, 16 * FEWEST_PAIRS * channels) // len(axes)
    sampled = [_pairs_along(pictures, axis, count) for axis in axes]
    values, white = torch.cat([s[0] for s in sampled], 1), torch.cat([s[1] for s in sampled])
    ranges = values.amax(3) - values.amin(3)
    mask = ((ranges > 0) & ranges.isfinite()).all(2)
    # Copies of a usable pair replace the others, which keeps NaN out and the extremes as they are.
    first = mask.byte().argmax(1).view(-1, 1, 1, 1)
    values = values.where(mask[..., None, None], values.take_along_dim(first, 1))
    usable, lowest, highest = to_host(mask, values.amin((1, 2)), values.amax((1, 2)))
    units = lowest.abs().maximum(highest.abs()).amax(1).tolist()
    enough = (
        2 * (usable & white).sum(1).minimum((usable & ~white).sum(1)) >= FEWEST_PAIRS * channels
    )

    def alike(varying: tuple[bool, ...], places: list[int]) -> Sequence[Found | None]:
        if len(live := [n for n, varies in enumerate(varying) if varies]) < MANY_CHANNELS:
            return [None] * len(places)
        halves = [(usable[places].any(0) & colour).nonzero()[:, 0] for colour in (white, ~white)]
        order, own_units = move(torch.cat(halves), values.device), [units[n] for n in places]
        own = picked(values, places).index_select(1, order)
        own = widen(own if all(varying) else own.index_select(3, upload(live, order)))
        fields = own / per_entry(own_units, own), picked(mask, places).index_select(1, order)
        return step(PixelPairs(picked(pictures, places), *fields, len(halves[0]), own_units, live))

    return by_key(list(map(tuple, ((highest > lowest) & enough[:, None]).tolist())), alike)


def _pairs_along(pictures: Tensor, axis: int, count: int) -> tuple[Tensor, Tensor]:
    """Return up to `count` pairs along one axis, and on the host which lie on white squares."""
    space = pictures.shape[2:]
    patches = host_patches(pictures, [LAG + 1 if n == axis else 1 for n in range(len(space))])
    corners = patches.sample(count)
    steps = [corners // math.prod(space[n + 1 :]) % space[n] for n in range(len(space))]
    values = blocks_at(pictures, corners, patches.size)[..., ::LAG]
    return values.mT, torch.stack(steps).sum(0) % 2 == 0


def pca_sigmas(pictures: Tensor) -> list[float | None]:
    """Return the sigma of each picture's brighter pixels, or None if all components hold signal."""
    found = with_pairs(pictures, PixelPairs.estimates)
    return [estimate.bright if estimate and estimate.pure else None for estimate in found]
