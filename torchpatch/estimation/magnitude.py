"""The sigma of Rician noise: from the air if there is any, and else from the tissue."""

import math
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from torchpatch.backends.devices import widen
from torchpatch.estimation.blocks import BLOCK_SIDE
from torchpatch.estimation.bulk import Bulk, Pairs
from torchpatch.estimation.white import white_sigma
from torchpatch.observation.noise.rician import Rician, check_magnitudes, stabilised
from torchpatch.patches import Patches

ROUNDS, SETTLED = 8, 0.002  # Each round leaves about a third of sigma's relative error.
AIR_BLOCKS = 12000  # With a tenth of them in air, sigma's sampling error is near 0.2%.
LEAST_AIR, FEWEST_AIR_BLOCKS = 0.02, 16  # Less may be a dark patch of tissue.
MOST_ZEROS = 0.15  # More in a block are a mask. Rounding at a sigma of one makes 12%.
AIR_WIDTH = 2.5  # The blocks that count as air, in standard deviations of their power.
# The squared mean over the mean square is pi / 4 in air, and 0.014 more at a signal of one sigma.
RAYLEIGH, RAYLEIGH_TOLERANCE = math.pi / 4, 0.008
# Air's sigma over the tissue's. Interpolation hides noise from the second, and texture adds to it.
AIR_RANGE = (0.7, 2.0)


def fit_rician(picture: Tensor) -> Rician:
    """Return the Rician noise of a `(channels, *space)` magnitude image."""
    check_magnitudes(picture)
    if pairs := Pairs.of(picture):
        sigma, bulk = rician_bulk(pairs)
        if bulk.pure:  # In a diffusion series, faint tissue would pass for air.
            return Rician(sigma * pairs.unit)
    sigma = _self_consistent(lambda guess: white_sigma(_stabilised(picture, guess)))
    in_air = _sigma_of_air(picture)
    agrees = in_air is not None and AIR_RANGE[0] * sigma < in_air < AIR_RANGE[1] * sigma
    return Rician(in_air if in_air and agrees else sigma)


def rician_bulk(pairs: Pairs) -> tuple[float, Bulk]:
    """Return the sigma of many channels, in the pairs' unit, and their bulk once stabilised."""

    def bulk_at(sigma: float) -> Bulk:
        return replace(pairs, values=_stabilised(pairs.values, sigma)).bulk()

    sigma = _self_consistent(lambda guess: math.sqrt(bulk_at(guess).overall))
    return sigma, bulk_at(sigma)


def _stabilised(values: Tensor, sigma: float) -> Tensor:
    return stabilised(values, values.new_tensor(sigma))


def _self_consistent(measure: Callable[[float], float]) -> float:
    """Return the sigma that is measured after stabilising with that same sigma."""
    sigma = 0.0
    for _ in range(ROUNDS):
        sigma, last = measure(sigma), sigma
        if abs(sigma - last) <= SETTLED * sigma:
            break
    return sigma


def _sigma_of_air(picture: Tensor) -> float | None:
    """Return sigma from the darkest blocks, whose power is `2 sigma ** 2` if they are air."""
    patches = Patches.of(picture, BLOCK_SIDE[picture.ndim - 1])
    corners = patches.sample(-(-AIR_BLOCKS // len(picture)))
    blocks = patches.extract(picture.detach(), corners).reshape(-1, math.prod(patches.size))
    blocks = widen(blocks[(blocks == 0).sum(1) <= MOST_ZEROS * blocks.shape[1]])
    if len(blocks) < FEWEST_AIR_BLOCKS:
        return None
    unit = float(blocks.max())
    blocks = blocks / unit
    power, spread = blocks.square().mean(1), AIR_WIDTH / math.sqrt(blocks.shape[1])
    level = power.quantile(LEAST_AIR / 2)
    for _ in range(ROUNDS):  # Climb from the darkest blocks to the middle of their peak.
        air = (power - level).abs() <= spread * level
        level = power[air].mean()
    if air.sum() < max(LEAST_AIR * len(blocks), FEWEST_AIR_BLOCKS):
        return None
    # Blocks overlap in a small picture, which has only so many samples to tell the shape by.
    samples = float(air.sum()) * min(blocks.shape[1], picture.numel() / len(blocks))
    shape = float(blocks[air].mean().square() / level)
    if abs(shape - RAYLEIGH) > RAYLEIGH_TOLERANCE + 0.5 / math.sqrt(samples):
        return None
    return math.sqrt(float(level) / 2) * unit
