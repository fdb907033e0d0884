"""Defects of the sensor in one picture's `(planes, H, W)`: dead lines, hot pixels and tracks.

These are the defects that are clear one by one. Fainter ones show only as a population, which
`estimation/noise/impulses.py` finds.
"""

import numpy as np
import torch

from torchpatch.estimation.validity.regions import BLANK, DRAWN, quantum, roughness
from torchpatch.estimation.validity.survey import FEWEST, LINE_PROBES
from torchpatch.observation.noise.neighbourhoods import AROUND, MAD_TO_SIGMA, NEAR, REACH
from torchpatch.observation.noise.tracks import lone_marks
from torchpatch.ops.filters import opening

WIDEST_LINE = 3  # In pixels. A wider constant band is padding.
BY_CHANCE = 1e-7  # The chance of a constant line, given the lines beside it, is under this.
CLEAR = 7.0  # A defect's least height in local sigmas. Gaussian noise never gets there.
SPILL = 0.04  # A star of sigma 0.5 pixels gives its neighbours twice this share of its peak.
MOSAIC_SPILL = 0.1  # The same between a mosaic's colours, whose edges give up to this by chance.
MOST = 0.015  # More spots than this are impulse noise, which the noise's model describes.
MOST_ON_BLANK = 0.004  # More spots than this on a blank field are photons.
STREWN = 0.6  # The rows that spots reach, over what chance gives. A grid of dots has far fewer.


def dead_lines(planes: np.ndarray, blurred: bool) -> np.ndarray:
    """Return the constant rows and columns that run through a varying scene. NaN is unknown."""
    from scipy import ndimage

    found = np.zeros(planes.shape, bool)
    for lines, marks in (planes, found), (planes.swapaxes(1, 2), found.swapaxes(1, 2)):
        level = np.fmax.reduce(lines, 2)
        constant = (level == np.fmin.reduce(lines, 2)) & ((~np.isnan(lines)).sum(2) >= LINE_PROBES)
        runs, _ = ndimage.label(constant, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])
        for plane, run in ndimage.find_objects(runs):
            if run.stop - run.start > WIDEST_LINE or not run.start or run.stop == lines.shape[1]:
                continue
            sides = lines[plane.start, [run.start - 1, run.stop]]
            # The zeros of sparse counts and the gaps between lines of text continue beside it.
            share = (sides == level[plane.start, run.start]).mean(1).max()
            differs = share < 0.8 and share ** lines.shape[2] < BY_CHANCE
            if differs and (blurred or (sides[:, 1:] == sides[:, :-1]).mean() < DRAWN):
                marks[plane, run] = True
    return found


def spots(planes: np.ndarray, blurred: bool) -> np.ndarray:
    """Return the hot and dead pixels and the tracks of one channel. NaN is unknown.

    Unless the scene is `blurred`, it may have sharp spots of its own. Then only those count that
    lie beyond everything wide in it.
    """
    sigma, step = roughness(planes), quantum(planes)
    return _bright(planes, sigma, step, blurred) | _bright(-planes, sigma, step, blurred)


def spill_over_colours(planes: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """Return the marks in a Bayer mosaic that share their light with the other colours nearby."""
    plane, row, column = (index[:, None, None] for index in marked.nonzero())
    (down, right), (down_far, right_far) = np.array([(0, 0), *NEAR]).T, 2 * np.array(NEAR).T
    rows, columns = row + 3 + down[:, None], column + 3 + right[:, None]
    whole, rest = (
        np.pad(values, ((0, 0), (3, 3), (3, 3)), constant_values=np.nan)
        for values in (planes, np.where(marked, np.nan, planes))
    )
    around = rest[plane, rows + down_far, columns + right_far].astype(float)
    background = _median(around.reshape(-1, len(NEAR))).reshape(around.shape[:2])
    height = whole[plane, rows, columns][:, 0, 0] - background[:, 0]
    beside = np.nan_to_num(rest[plane, rows, columns][:, 1:, 0] - background[:, 1:])
    found = np.zeros_like(marked)
    found[marked] = (beside * np.sign(height)[:, None]).mean(1) > MOSAIC_SPILL * np.abs(height)
    return found


def _bright(planes: np.ndarray, sigma: float, step: float, blurred: bool) -> np.ndarray:
    nothing, noise = np.zeros(planes.shape, bool), max(sigma, step)
    if np.isnan(low := np.fmin.reduce(planes, None)):
        return nothing
    is_signal = planes.shape[1] == 1
    known = torch.from_numpy(np.where(np.isnan(planes), np.inf, planes))
    wide = opening(known, 1 + is_signal, 2 - is_signal).numpy()
    with np.errstate(all="ignore"):
        marked = planes - wide > CLEAR * noise
    if np.isnan(planes).any():  # A sample amid unknown ones would pass for something wide.
        marked |= planes - _neighbours_mean(planes) > CLEAR * noise
    unmarked = ~marked & ~np.isnan(planes)
    top = float(planes.max(initial=low, where=unmarked))
    if top == low:
        return nothing
    beyond = marked & (planes > top + (2 * sigma if sigma else (top - low) / 2))
    found = _among(beyond, planes, noise, blank=top - low < BLANK * noise)
    if blurred and (marked := marked & ~found).any():
        # A shake draws thin lines of the scene's points, but no blur leaves a single pixel.
        single = marked & lone_marks(marked, tracks=False)
        single[single] = _are_sharp(planes, single, noise, strictly=True)
        found |= single
    return found


def _among(marked: np.ndarray, planes: np.ndarray, noise: float, blank: bool) -> np.ndarray:
    """Return the marks that are defects, unless they look like a part of the scene together."""
    sharp = np.zeros_like(marked)
    if not marked.any() or marked.mean() > MOST:
        return sharp
    sharp[marked] = _are_sharp(planes, marked, noise)
    found = sharp & lone_marks(marked)
    is_writing = found.sum() <= max(sharp.sum() / 2, marked.sum() / 4)
    are_photons = blank and found.mean() > MOST_ON_BLANK
    return found & (not is_writing and not are_photons and _are_strewn(found.any(0)))


def _neighbours_mean(planes: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    known, box = ~np.isnan(planes), (1, 5, 5)
    with np.errstate(all="ignore"):
        sums = ndimage.uniform_filter(np.where(known, planes, 0), box)
        return sums / ndimage.uniform_filter(known.astype(planes.dtype), box)


def _are_sharp(
    planes: np.ndarray, marked: np.ndarray, noise: float, strictly: bool = False
) -> np.ndarray:
    """Return which marks stand clear of their unmarked neighbours, and spill no light to them."""
    plane, row, column = (index[:, None] for index in marked.nonzero())
    down, right = np.array(AROUND).T
    if planes.shape[1] == 1:
        down, right = 0, np.array([-1, 1] * 4 + [*range(-9, -1), *range(2, 10)])
    reach = REACH if planes.shape[1] > 1 else 9
    rest = np.where(marked, np.nan, planes)
    rest = np.pad(rest, ((0, 0), (reach, reach), (reach, reach)), constant_values=np.nan)
    around = rest[plane, row + down + reach, column + right + reach].astype(float)
    background = _median(around)
    sigma = np.maximum(MAD_TO_SIGMA * _median(np.abs(around - background[:, None])), noise)
    height, spill = planes[marked] - background, _median(around[:, : len(NEAR)]) - background
    sharp: np.ndarray = (height > CLEAR * sigma) & ~(spill > SPILL * height + 1.5 * sigma)
    return sharp & (np.fmax.reduce(around, 1) - background < height / 3) if strictly else sharp


def _median(rows: np.ndarray) -> np.ndarray:
    """Do as `nanmedian` does along the rows, much faster and without warnings."""
    ordered, count = np.sort(rows), (~np.isnan(rows)).sum(1, keepdims=True)
    middle: np.ndarray = np.take_along_axis(ordered, np.c_[count - 1, count] // 2, 1).mean(1)
    return middle


def _are_strewn(found: np.ndarray) -> bool:
    from scipy import ndimage

    count = ndimage.label(found, np.ones((3, 3)))[1]
    return count < FEWEST or all(
        found.any(1 - axis).sum() >= STREWN * length * (1 - (1 - 1 / length) ** count)
        for axis, length in enumerate(found.shape)
    )
