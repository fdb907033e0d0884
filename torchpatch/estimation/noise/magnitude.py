"""The sigma of Rician noise: from the air if there is any, and else from the tissue."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torchpatch.backends.devices import widen
from torchpatch.estimation.noise.blocks import BLOCK_SIDE
from torchpatch.estimation.noise.pca import Bulk, Pairs
from torchpatch.estimation.noise.white import white_sigma
from torchpatch.observation.noise.rician import Rician, check_magnitudes
from torchpatch.ops.patches import Patches

ROUNDS, SETTLED = 8, 0.002  # Bright tissue settles in three rounds, and faint tissue needs all.
# In sigmas. Fitted to Rice's density, for the same variance at every signal.
DIP, DIP_REACH, BUMP, BUMP_REACH = 5.256, 0.714, 2.179, 1.348
AIR_BLOCKS = 12000  # With a tenth of them in air, sigma's sampling error is near 0.2%.
LEAST_AIR, FEWEST_AIR_BLOCKS = 0.02, 16  # Less may be a dark patch of tissue.
AIR_WIDTH = 2.5  # The blocks that count as air, in standard deviations of their power.
RAYLEIGH = math.pi / 4  # Air's squared mean over its mean square. A signal of one sigma adds 0.014.
SHAPE_SCATTER = 0.5  # Two standard deviations of that ratio, times the root of the sample count.
# Much air whose neighbours are alike has been interpolated, which also hides noise from the finest
# detail. These are the least share of the blocks, and the least correlation.
MUCH_AIR, INTERPOLATED = 0.2, 0.15


class Tolerance(NamedTuple):
    """How far air may be from `RAYLEIGH`, and its most sigma over that of the finest detail."""

    shape: float
    excess: float


# Strict, or faint tissue would pass for air. In true air, the finest detail reads up to 18% low.
FOR_WHITE, FOR_INTERPOLATED = Tolerance(0.005, 1.35), Tolerance(0.025, 2.5)


def fit_rician(picture: Tensor) -> Rician:
    """Return the Rician noise of a `(channels, *space)` magnitude image."""
    check_magnitudes(picture)
    if pairs := Pairs.of(picture):
        sigma, bulk = rician_bulk(pairs)
        if bulk.pure:  # In a diffusion series, faint tissue would pass for air.
            return Rician(sigma * pairs.unit)
    sigma = _self_consistent(lambda guess: white_sigma(_evened(picture, guess)))
    return Rician(_sigma_of_air(picture, sigma) or sigma)


def rician_bulk(pairs: Pairs) -> tuple[float, Bulk]:
    """Return the sigma of many channels, in the pairs' unit, and their bulk once evened out."""

    def bulk_at(sigma: float) -> Bulk:
        return replace(pairs, values=_evened(pairs.values, sigma)).bulk()

    sigma = _self_consistent(lambda guess: math.sqrt(bulk_at(guess).overall))
    return sigma, bulk_at(sigma)


def _evened(values: Tensor, sigma: float) -> Tensor:
    """Even the noise out to 1%. Denoising does better with less, but measuring needs it all."""
    if not sigma:
        return values
    level = values / sigma
    dip, bump = DIP * (-level / DIP_REACH).exp(), BUMP * (-(level / BUMP_REACH).square()).exp()
    return values + sigma * (bump - dip)


def _self_consistent(measure: Callable[[float], float]) -> float:
    """Return the sigma that is measured after evening out with that same sigma."""
    sigma = 0.0
    for _ in range(ROUNDS):
        sigma, last = measure(sigma), sigma
        if abs(sigma - last) <= SETTLED * sigma:
            break
    return sigma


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
    power, spread = blocks.square().mean(1), AIR_WIDTH / math.sqrt(blocks.shape[1])
    level = power.quantile(LEAST_AIR / 2, interpolation="lower")
    for _ in range(ROUNDS):
        near = (power - level).abs() <= spread * level
        level = power[near].mean()
    return blocks[near]


def _correlation(blocks: Tensor, size: tuple[int, ...]) -> float:
    """Return the highest correlation between neighbours along any axis of flat blocks."""
    boxes = blocks.view(-1, *size)
    gaps = [boxes.diff(1, axis).square().mean() for axis, n in enumerate(size, 1) if n > 1]
    return max((float(1 - gap / (2 * blocks.var())) for gap in gaps), default=0.0)
