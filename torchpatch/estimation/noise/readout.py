"""What a sensor's read-out adds to a mosaic: banding, and a difference between its two greens."""

import logging

import numpy as np
from torch import Tensor

from torchpatch.backends.devices import upload
from torchpatch.estimation.noise.batching import to_numpy
from torchpatch.estimation.noise.stripes import find_stripes
from torchpatch.observation.filter_array import FilterArray
from torchpatch.ops.resampling import downsample, upsample

CELL = 6  # The greens are compared in cells of so many squares a side.
FEWEST_CELLS, MOST_CELLS = 24, 20_000
EVIDENCE = 8.0  # The fit must explain this many times what chance would.
OUTLIER = 2.5  # In standard errors. A cell beyond it shows the scene's finest texture.

log = logging.getLogger("torchpatch")


def without_readout(mosaic: Tensor, array: FilterArray) -> Tensor:
    """Return an `(H, W)` mosaic without the banding and the unequal greens that it clearly has."""
    if min(mosaic.shape) < 2 * CELL * array.period:
        return mosaic
    planes = given = array.planes(mosaic)
    if stripes := find_stripes(planes[None])[0]:
        log.info("Removing banding: %s", stripes.describe())
        planes = stripes.split(planes)[0].data
    if array.is_bayer:
        planes = _with_equal_greens(planes, array)
    return mosaic if planes is given else array.mosaic(planes, mosaic)


def _with_equal_greens(planes: Tensor, array: FilterArray) -> Tensor:
    """Fit the greens' difference to the place, and to all colours, which leak into them."""
    first, second = (place for place, letter in enumerate(array.letters) if letter == "G")
    one, other = (
        planes[n].detach().flip(1) if first else planes[n].detach() for n in (first, second)
    )
    # Each green less the four around it. Both hold the scene's curvature, which so cancels.
    gaps = (one[1:, 1:] - _between(other) - other[:-1, :-1] + _between(one)) / 2
    gaps = gaps.flip(1) if first else gaps
    mean = downsample(gaps, CELL)
    spread = downsample(gaps.square(), CELL) - mean.square()
    levels = downsample(planes.detach(), CELL)[:, : len(mean), : mean.shape[1]]
    if mean.numel() < FEWEST_CELLS:
        return planes
    means, spreads, colours = (field.astype(float) for field in to_numpy(mean, spread, levels))
    if (fit := _fitted(means, spreads, colours, first, second)) is None:
        return planes
    offset, gains = fit[0], upload(fit[1], planes)
    green = (planes[first] + planes[second]) / 2
    half = (
        upsample(upload(offset, planes), planes.shape[1:], CELL)
        + upsample(gains, planes.shape[1:], CELL) * green
    ) / 2
    log.info("Evening out the two greens, which differ by %.3g", 2 * half.abs().mean())
    signs = [(n == second) - (n == first) for n in range(4)]
    return planes + upload(signs, planes).view(4, 1, 1) * half


def _between(plane: Tensor) -> Tensor:
    rows = plane[1:] + plane[:-1]
    return (rows[:, 1:] + rows[:, :-1]) / 4


def _fitted(
    mean: np.ndarray, spread: np.ndarray, levels: np.ndarray, first: int, second: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return each cell's offset and factor on green, or None if the greens agree."""
    green, (red, blue) = levels[[first, second]].mean(0), np.delete(levels, [first, second], 0)
    down, across = (
        np.linspace(-1, 1, n)[i] for n, i in zip(mean.shape, np.indices(mean.shape), strict=True)
    )
    darkest, ones = green.min(), np.ones_like(mean)
    shapes = np.stack([ones, down, across])
    terms = np.concatenate([[ones, red - green, blue - green], shapes * (green - darkest)])
    # Clipped cells are constant, and say nothing.
    usable = np.flatnonzero((spread > 0) & (levels.max(0) < levels.max()))
    if len(usable := usable[:: len(usable) // MOST_CELLS + 1]) < FEWEST_CELLS:
        return None
    spread = spread.ravel()[usable]
    errors = np.sqrt(spread + np.quantile(spread, 0.1)) / CELL
    design, target = terms.reshape(6, -1).T[usable] / errors[:, None], mean.ravel()[usable] / errors
    weights = np.ones_like(target)
    for _ in range(5):
        solution = np.linalg.lstsq(design * weights[:, None], target * weights)[0]
        misfit = target - design @ solution
        scale = 1.5 * np.median(np.abs(misfit)) + 1e-30
        weights = 1 / np.hypot(1, misfit / (OUTLIER * scale))
    if np.square(weights * (design @ solution)).sum() < EVIDENCE * len(terms) * scale**2:
        return None
    gains = np.tensordot(solution[3:], shapes, 1)
    offset = np.tensordot(solution[:3], terms[:3], 1) - gains * darkest
    return np.pad(offset, (0, 1), "edge"), np.pad(gains, (0, 1), "edge")
