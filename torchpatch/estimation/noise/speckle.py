"""Detection of speckle: multiplicative noise, whose sigma is in proportion to the brightness.

The deviation of speckle is a straight line in the brightness; for photons the variance is. Texture
grows with the brightness too, but unlike speckle it is patchy, and stronger at coarser scales.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpatch.estimation.noise.batching import to_numpy
from torchpatch.observation.noise.speckle import DARKEST, Speckle

SIDE = 16  # A block of this side holds several grains of correlated speckle.
BLOCKS = 1200  # At most so many are examined.
BINS, BLOCKS_PER_BIN = 10, 8  # The blocks are binned by brightness.
LAGS = (1, 3, 5)  # White speckle has its whole strength at the first, correlated at the second.
# Simulated speckle on train_cc0 passes these, and its pictures with any other noise do not.
CONTRASTS = (0.055, 1.3)  # Amplitudes of 50 looks have 0.07, and intensities of one look have 1.
STRONG = 0.25  # Speckle is strong if its mean magnitude exceeds this share of the brightness.
LEAST_RISE = 1.5  # The brightest bin's deviation is at least this many times the darkest's.
MISFIT = 0.08  # The root mean square of the bins' relative distances from the line, at most.
BETTER = 0.6  # The line's misfit over that of photon noise, at most.
PATCHY = 0.25  # The log of the blocks' median contrast is at most this far above the lowest tenth.
COARSER = 1.15  # The deviation at the last lag over that at the one before, at most.
PEAKED = 1.6  # The most `peakedness`. Gaussian noise has 1.25, one look 1.4, and stars 2.
OTHER_GRAIN = 1.4  # How much coarser the brightest blocks' grain may be than that of all.
CORRELATED = 1.15  # From this ratio of the second lag to the first, the second is the measure.
NEGATIVE = 0.02  # The share of samples that other noise may push under the offset.


def find_speckle(pictures: Tensor) -> list[Speckle | None]:
    """Return the speckle of each of `(pictures, channels, *space)`, if it clearly has any."""
    if pictures.ndim < 4 or min(pictures.shape[-2:]) < SIDE:
        return [None] * len(pictures)
    return [_clear_speckle(grain) if grain else None for grain in Grain.each(pictures)]


def _clear_speckle(grain: "Grain") -> Speckle | None:
    if (offset := grain.offset()) is None:
        return None
    contrasts = grain.deviations / (grain.levels - offset).clip(DARKEST)[:, None]
    lowest, typical = np.quantile(contrasts[:, 0], [0.1, 0.5])
    if typical > lowest * math.exp(PATCHY) or grain.growth(2) > COARSER:
        return None
    # Stars and beads make their blocks both bright and rough, but with a grain of their own.
    brightest = slice(len(grain.levels) * 4 // 5, None)
    if grain.peakedness() > PEAKED or grain.growth(1, brightest) > OTHER_GRAIN * grain.growth(1):
        return None
    noise = grain.speckle(offset)
    return noise if CONTRASTS[0] < noise.contrast < CONTRASTS[1] else None


def fit_speckle(pictures: Tensor) -> list[Speckle]:
    """Return the speckle of each of several pictures that are known to have some."""
    if pictures.ndim < 4 or min(pictures.shape[-2:]) < SIDE:
        raise ValueError(
            f"speckle needs a picture of at least {SIDE} x {SIDE} pixels, "
            f"got shape {tuple(pictures.shape[2:])}"
        )
    return list(map(_declared_speckle, Grain.each(pictures), pictures))


def _declared_speckle(grain: "Grain | None", picture: Tensor) -> Speckle:
    if grain is None:
        low, high = (float(value) for value in picture.detach().aminmax())
        raise ValueError(f"speckle needs finite values with grain, got {low:g} to {high:g}")
    offset = grain.offset() or 0.0
    negative = float(np.mean(grain.samples < offset))
    if negative > 5 * NEGATIVE or grain.levels.mean() <= offset:
        raise ValueError(
            f"speckle multiplies positive values, but {negative:.0%} are negative, down to "
            f"{float(picture.min()):g}: give intensities or amplitudes, not decibels"
        )
    return grain.speckle(offset)


@dataclass(frozen=True)
class Grain:
    """The brightness and the roughness of a picture's blocks, on the host and in units of `unit`.

    Attributes:
        levels: `(blocks,)` means, rising.
        deviations: `(blocks, lags)` mean magnitudes of the mixed differences at `LAGS`.
        squares: Their root mean squares.
        samples: Some of the values, rising.
        unit: The blocks' largest magnitude.
    """

    levels: np.ndarray
    deviations: np.ndarray
    squares: np.ndarray
    samples: np.ndarray
    unit: float

    @classmethod
    def each(cls, pictures: Tensor) -> list["Grain | None"]:
        """Measure each picture's blocks that are neither blank nor clipped, if there are any."""
        blocks = _blocks(pictures.detach().flatten(1, -3))
        finite = blocks.sum((2, 3)).isfinite()
        unit = blocks.abs().amax((2, 3)).where(finite, 0).amax(1)
        blocks = (blocks / unit.view(-1, 1, 1, 1)).float()
        usable = _unclipped(blocks, finite) & (unit[:, None] > 0)
        gaps = [_mixed_differences(blocks, lag).flatten(2) for lag in LAGS]
        found = (
            blocks.mean((2, 3)),
            torch.stack([gap.abs().mean(2) for gap in gaps], 2),
            torch.stack([gap.square().mean(2).sqrt() for gap in gaps], 2),
            blocks[..., ::5, ::5],
        )
        each_usable, units, *fields = to_numpy(usable, unit, *found)
        levels, deviations, squares, samples = (values.astype(float) for values in fields)
        grains: list[Grain | None] = []
        for n, (kept, scale) in enumerate(zip(each_usable, units.tolist(), strict=True)):
            order = np.flatnonzero(kept)[levels[n, kept].argsort(kind="stable")]
            rough = np.count_nonzero(deviations[n, order, 0]) > len(order) / 2
            own = levels[n, order], deviations[n, order], squares[n, order]
            grains.append(cls(*own, np.sort(samples[n, order], None), scale) if rough else None)
        return grains

    def growth(self, lag: int, blocks: slice = slice(None)) -> float:
        """Return the deviation at `LAGS[lag]` over that at the lag before, in smooth blocks."""
        ratios = self.deviations[:, lag] / self.deviations[:, lag - 1].clip(1e-12)
        return float(np.quantile(ratios[blocks], 0.25))

    def peakedness(self) -> float:
        """Return the root mean square over the mean magnitude, in the brighter half of blocks."""
        ratios = self.squares[:, 0] / self.deviations[:, 0].clip(1e-12)
        return float(np.median(ratios[len(ratios) // 2 :]))

    def offset(self) -> float | None:
        """Return the brightness at which the noise vanishes, if the noise is a line in it."""
        bins = min(len(self.levels) // BLOCKS_PER_BIN, BINS)
        if bins < 4 or not self._may_rise(bins):
            return None
        levels, deviations = self._curve(bins)
        if not deviations[-1] > LEAST_RISE * deviations[0] > 0:
            return None
        slope, intercept = np.polyfit(levels, deviations, 1, w=1 / deviations)
        variances = np.polyval(np.polyfit(levels, deviations**2, 1, w=deviations**-2), levels)
        free = _misfit(slope * levels + intercept, deviations)
        photons = _misfit(np.sqrt(variances.clip(0)), deviations)
        plain = float(np.std(np.log(deviations / levels))) if levels[0] > 0 else math.inf
        # An offset must fit much better than none: with one, a line can also follow photon noise.
        # Strong noise reaches down to zero, which leaves no room for the black level of photons.
        is_strong = np.median(deviations / levels.clip(DARKEST)) > STRONG
        if plain < (MISFIT if is_strong else min(MISFIT, max(photons, 0.02))) and (
            plain < max(2 * free, 0.05)
        ):
            offset = 0.0
        elif free < min(MISFIT, BETTER * photons) and slope > 0:
            offset = -intercept / slope
        else:
            return None
        is_dark = offset > -0.3 * np.median(levels) and np.mean(self.samples < offset) < NEGATIVE
        return float(offset) if is_dark else None

    def _may_rise(self, bins: int) -> bool:
        """Return whether any choice of blocks could make the curve rise. Most pictures end here."""
        ends = -(-len(self.levels) // bins)
        dark, bright = self.deviations[:ends, :2].min(0), self.deviations[-ends:, :2].max(0)
        return bool((bright > LEAST_RISE * dark).any())

    def _curve(self, bins: int) -> tuple[np.ndarray, np.ndarray]:
        """Return rising brightnesses, and the deviation in the smoother blocks of each."""
        # Coarse grain leaves so little at the first lag that other noise would swamp it there.
        measure = self.deviations[:, 1 if self.growth(1) > 2 else 0]
        curve = np.zeros((2, bins))
        for index, part in enumerate(np.array_split(np.arange(len(self.levels)), bins)):
            fine, _, coarse = self.deviations[part].T
            smooth = part[coarse * np.median(fine / coarse.clip(1e-12)) <= fine * (1 + 1e-6)]
            smooth = smooth if len(smooth) else part
            curve[:, index] = self.levels[smooth].mean(), measure[smooth].mean()
        return curve[0], curve[1]

    def speckle(self, offset: float) -> Speckle:
        """Return the model, given its `offset`."""
        flux = self.levels - offset
        squares = self.squares[:, 1 if self.growth(1) > CORRELATED else 0]
        # Texture only adds to the contrast, and shows as growth from the first lag to the last.
        texture = self.deviations[:, -1] / self.deviations[:, 0].clip(1e-12)
        smooth = (flux > 0) & (texture <= np.median(texture[flux > 0]))
        contrast = np.median(squares[smooth] / flux[smooth])
        # Zeros of rounded data stand for anything under half a step.
        steps = np.diff(np.unique(self.samples))
        floor = max(DARKEST * flux.mean(), steps.min() / 2 if len(steps) else 0)
        level = self.levels.mean() * self.unit
        return Speckle(float(contrast), offset * self.unit, level=level, floor=floor * self.unit)


def _blocks(planes: Tensor) -> Tensor:
    """Return `(pictures, blocks, SIDE, SIDE)` from all over. Those of a small picture overlap."""
    stride = SIDE if planes[0].numel() >= BLOCKS * SIDE**2 // 4 else SIDE // 2
    grid = planes.unfold(2, SIDE, stride).unfold(3, SIDE, stride)
    count, rows, columns = grid.shape[1:4]
    total = count * rows * columns
    index = torch.arange(min(BLOCKS, total), device=planes.device) * total // min(BLOCKS, total)
    return grid[:, index // (rows * columns), index // columns % rows, index % columns]


def _unclipped(blocks: Tensor, finite: Tensor) -> Tensor:
    """Mark the blocks that are not blank in part, nor bright enough to have lost their peaks."""
    blank = (blocks == blocks.amin((2, 3), True)).float().mean((2, 3)) > 0.25
    top = blocks.amax((2, 3)).where(finite, -torch.inf).amax(1)
    clipped = (blocks == top.view(-1, 1, 1, 1)).float().mean((2, 3)) > 0.02
    return finite & ~blank & ~clipped


def _mixed_differences(blocks: Tensor, lag: int) -> Tensor:
    """Return differences along both axes, scaled to keep the deviation of white noise."""
    down = blocks[..., lag:, :] - blocks[..., :-lag, :]
    return (down[..., lag:] - down[..., :-lag]) / 2


def _misfit(fitted: np.ndarray, measured: np.ndarray) -> float:
    return float(np.sqrt(np.mean((fitted / measured - 1) ** 2)))
