"""The sigma of Rician noise: from the Rayleigh background of air, or else from the tissue."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchpatch.backends.devices import widen
from torchpatch.estimation.noise.blocks import BLOCK_SIDE
from torchpatch.estimation.noise.pca import UNIFORM, PCAEstimate, PixelPairs, with_pairs
from torchpatch.estimation.noise.white import white_sigmas
from torchpatch.observation.noise.rician import Rician, check_magnitudes
from torchpatch.ops.batches import among, in_turn, per_entry
from torchpatch.ops.patches import Patches

ROUNDS, SETTLED = 8, 0.002  # Bright tissue settles in three rounds, and faint tissue needs all.
# The variance-stabilising transform's terms, in sigmas. They were fitted to Rice's density.
DIP, DIP_REACH, BUMP, BUMP_REACH = 5.256, 0.714, 2.179, 1.348
AIR_BLOCKS = 12000  # With a tenth of them in air, sigma's sampling error is near 0.2%.
LEAST_AIR, FEWEST_AIR_BLOCKS = 0.02, 16  # Less may be a dark patch of tissue.
AIR_WIDTH = 2.5  # Blocks count as air within so many standard deviations of their power.
RAYLEIGH = math.pi / 4  # Air's squared mean over its mean square. A signal of one sigma adds 0.014.
SHAPE_SCATTER = 0.5  # Two standard deviations of that ratio, times the root of the sample count.
# Much air whose neighbours are alike has been interpolated, which also hides noise from the finest
# detail. These are the least share of the blocks, and the least correlation.
MUCH_AIR, INTERPOLATED = 0.2, 0.15
# Gaussian noise that took this share of the samples under one sigma would also go under zero.
LEAST_DARK = 0.005
MOST_ZEROS = 0.05  # Of those samples. Clipping makes 0.2, and rounding at a sigma of 3, 0.03.


class Tolerance(NamedTuple):
    """How far air may be from `RAYLEIGH`, and its most sigma over that of the finest detail."""

    shape: float
    excess: float


# Strict, or faint tissue would pass for air. In true air, the finest detail reads up to 18% low.
FOR_WHITE, FOR_INTERPOLATED = Tolerance(0.005, 1.35), Tolerance(0.025, 2.5)


def fit_rician(pictures: Tensor) -> list[Rician]:
    """Return the Rician noise of each of `(pictures, channels, *space)` magnitude images."""
    check_magnitudes(pictures)
    # PCA comes first, because in a diffusion series faint tissue would pass for air.
    return in_turn(pictures, [lambda left: with_pairs(left, from_pca)], _from_blocks)


def from_pca(pairs: PixelPairs) -> list[Rician | None]:
    """Return the noise of many channels, or None where all principal components hold signal."""
    return [Rician(s) if e.pure else None for s, e in zip(*_stabilised_pca(pairs), strict=True)]


def are_magnitudes(pairs: PixelPairs) -> list[bool | None]:
    """Return whether related channels come near zero, never reach it, and have Rice's spread."""

    def dark(own: PixelPairs, sigmas: Sequence[float]) -> list[bool]:
        values = own.values.flatten(1)
        under = (values < per_entry(list(np.divide(sigmas, own.units)), values)).sum(1)
        seldom_zero = (values == 0).sum(1) <= MOST_ZEROS * under
        near = under >= LEAST_DARK * values.shape[1]
        return (near & seldom_zero & (values.amin(1) >= 0)).tolist()

    def even(own: PixelPairs) -> list[bool]:
        sigmas, found = _stabilised_pca(own)
        each = zip(dark(own, sigmas), found, strict=True)
        return [near and e.pure and 1 / UNIFORM < e.bright / e.dark < UNIFORM for near, e in each]

    # The plain estimate reads low near zero. With twice that, most data is spared the rounds.
    return among(dark(pairs, [2 * e.overall for e in pairs.estimates()]), pairs, even)


def _from_blocks(pictures: Tensor) -> list[Rician]:
    sigmas = _fixed_point(
        lambda guesses: white_sigmas(_stabilised(pictures, guesses)), len(pictures)
    )
    return [
        Rician(_sigma_of_air(p, s) or s) for p, s in zip(pictures, sigmas.tolist(), strict=True)
    ]


def _stabilised_pca(pairs: PixelPairs) -> tuple[list[float], list[PCAEstimate]]:
    """Return the Rician sigmas of many channels, and the PCA estimates after stabilising."""

    def estimates(sigmas: np.ndarray) -> list[PCAEstimate]:
        return replace(pairs, values=_stabilised(pairs.values, sigmas / pairs.units)).estimates()

    sigmas = _fixed_point(lambda guesses: [e.overall for e in estimates(guesses)], len(pairs))
    return sigmas.tolist(), estimates(sigmas)


def _stabilised(values: Tensor, sigmas: np.ndarray) -> Tensor:
    """Stabilise the variance to 1%. Denoising does better with less, but measuring needs it all."""
    if not sigmas.any():
        return values
    sigma = per_entry(sigmas.tolist(), values)
    level = values / sigma.where(sigma > 0, 1)
    dip, bump = DIP * (-level / DIP_REACH).exp(), BUMP * (-(level / BUMP_REACH).square()).exp()
    return values + sigma * (bump - dip)


def _fixed_point(measure: Callable[[np.ndarray], list[float]], count: int) -> np.ndarray:
    """Return for each picture the sigma that is measured after stabilising with that same sigma."""
    sigmas, settled = np.zeros(count), np.zeros(count, bool)
    for _ in range(ROUNDS):
        sigmas, last = np.where(settled, sigmas, measure(sigmas)), sigmas
        if (settled := abs(sigmas - last) <= SETTLED * sigmas).all():
            break
    return sigmas


def _sigma_of_air(picture: Tensor, finest: float) -> float | None:
    """Return sigma from the darkest blocks, whose power is `2 sigma ** 2` if they are air."""
    patches = Patches.of(picture, BLOCK_SIDE[picture.ndim - 1])
    corners = patches.sample(-(-AIR_BLOCKS // len(picture)))
    blocks = patches.extract(picture.detach(), corners).reshape(-1, math.prod(patches.size))
    blocks = widen(blocks[(blocks > 0).all(1)])  # Zeros are a mask.
    if len(blocks) < FEWEST_AIR_BLOCKS or not finest:
        return None
    air = _darkest(blocks / finest)
    if len(air) < max(LEAST_AIR * len(blocks), FEWEST_AIR_BLOCKS):
        return None
    share = len(air) / (len(corners) * len(picture))
    smooth = share > MUCH_AIR and _correlation(air, patches.size) > INTERPOLATED
    tolerance = FOR_INTERPOLATED if smooth else FOR_WHITE
    # Blocks overlap in a small picture, which has only so many samples to tell the shape by.
    samples = min(air.numel(), share * picture.numel())
    power = float(air.square().mean())
    off = abs(float(air.mean()) ** 2 / power - RAYLEIGH) - SHAPE_SCATTER / math.sqrt(samples)
    excess = math.sqrt(power / 2)
    return excess * finest if off < tolerance.shape and excess < tolerance.excess else None


def _darkest(blocks: Tensor) -> Tensor:
    """Climb from the blocks of least power to the middle of their peak, and return that peak."""
    power, width = blocks.square().mean(1), AIR_WIDTH / math.sqrt(blocks.shape[1])
    level = power.quantile(LEAST_AIR / 2, interpolation="lower")
    for _ in range(ROUNDS):
        near = (power - level).abs() <= width * level
        level = power[near].mean()
    return blocks[near]


def _correlation(blocks: Tensor, size: tuple[int, ...]) -> float:
    """Return the highest correlation between neighbours along any axis of flat blocks."""
    boxes = blocks.view(-1, *size)
    gaps = [boxes.diff(1, axis).square().mean() for axis, n in enumerate(size, 1) if n > 1]
    return max((float(1 - gap / (2 * blocks.var())) for gap in gaps), default=0.0)
