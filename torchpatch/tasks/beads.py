"""A kernel that is a picture of a bead or a star: its camera's offset, and the noise in its tails.

Real tails fall with the distance from the spot, and a background does not. That tells them apart.
"""

import logging
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Kernel = NDArray[np.float64]

# A wide-field cone leaves about a third of its box dark: two groups of this share fit in there.
DARK_SHARE = 0.15
FEWEST_DARK = 6  # In each group. Fewer say nothing about the noise.
# A pixel is ranked by the ring between these windows, which shares no noise with the pixel itself.
RING_WIDTHS = (3, 7)
HOT_PERCENTILE = 99  # Dark pixels are capped here, so that a hot one does not pass for noise.
# From the darkest group to the next, an offset rises by less than these shares of its noise or
# of its level. The tails of an Airy pattern or a Moffat profile rise by a third of their level.
FLAT_IN_NOISE, FLAT_IN_LEVEL = 0.25, 0.12
STEEP = 0.25  # Of the level. With few pixels, noise would excuse even a tail's rise.
LEAST_CONTRAST = 8  # Of the spot, in noise deviations. Random weights reach about 4.
FAINT = 0.1  # Of the spot's height. Half of a bead's picture is fainter; a cut Gaussian is not.
# Speckle is as strong as its mean, and never zero. A camera's background is steadier than that,
# or else it reaches zero, as after a subtraction or with under four photons a pixel. Around a
# shake nearly all is zero.
STEADY, SHARES_AT_ZERO = 2.0, (0.02, 0.75)
HARMLESS = 0.002  # Of the light. A background that moves less is left alone.
NOISELESS = 1e-5  # Of the level: what float32 or a text file's digits leave of a constant.
TAIL_WIDTHS = (1, 3, 9, 27)  # Each window finds light that is too faint for the one before.
SIGNIFICANT = 3.0  # Deviations. What passes by chance forms specks, which are dropped.
SPECK = 0.01  # Of the light. A second lobe holds more, and a hot pixel less.

log = logging.getLogger("torchpatch")


class Background(NamedTuple):
    """A flat level with noise, and the pixels that show nothing else."""

    level: float
    noise: float
    dark: NDArray[np.bool_]


def without_background(kernel: Kernel) -> Kernel:
    """Return a measured kernel without its offset and its tails' noise, and any other itself."""
    background = _find_background(kernel)
    if background is None:
        return kernel
    level, noise = background.level, background.noise
    if noise > NOISELESS * abs(level) and not _is_mirrored(kernel):
        log.info("The kernel has a background of %.4g with noise of %.2g: removed", level, noise)
        return _without_specks(_significant_light(kernel - level, background))
    if noise < FLAT_IN_LEVEL * level:  # No camera gave this, so it may be meant, as glare.
        log.warning(
            "The kernel lies on a flat background of %.4g, which holds %.0f%% of its light and "
            "counts as blur. If that is a camera's offset, subtract it",
            level,
            100 * level / kernel.mean(),
        )
    return kernel


def _find_background(kernel: Kernel) -> Background | None:
    """Return the flat background that a small spot stands on, if there is one and it matters."""
    count = max(int(DARK_SHARE * kernel.size), FEWEST_DARK)
    order = _darkest_first(kernel)
    if len(order) < 3 * count:
        return None
    values = kernel.flat[order[: 2 * count]]
    darkest, next_darkest = values.clip(max=np.percentile(values, HOT_PERCENTILE)).reshape(2, -1)
    level, noise = float(darkest.mean()), float(darkest.std())
    height, rise = kernel.max() - level, next_darkest.mean() - level

    by_chance = SIGNIFICANT * math.sqrt(2 / count)
    flat = rise <= max((FLAT_IN_NOISE + by_chance) * noise, FLAT_IN_LEVEL * level)
    spot = height > LEAST_CONTRAST * noise and np.median(kernel) - level < FAINT * height
    fewest, most = SHARES_AT_ZERO
    reaches_zero = (darkest <= 0).mean() > fewest and (darkest == 0).mean() < most
    from_a_camera = reaches_zero or (level > STEADY * noise and rise < STEEP * level)
    harm = abs(level) * kernel.size + noise * math.sqrt(kernel.size)
    if not (flat and spot and from_a_camera and harm > HARMLESS * abs(kernel.sum())):
        return None
    dark = np.zeros(kernel.shape, bool)
    dark.flat[order[:count]] = True
    return Background(level, noise, dark)


def _darkest_first(kernel: Kernel) -> NDArray[np.intp]:
    """Return the flat indices of the pixels outside the spot, by the light around each."""
    from scipy import ndimage

    inner, outer = RING_WIDTHS
    ones = np.ones_like(kernel)
    light, pixels = (_window_sum(each, outer) - _window_sum(each, inner) for each in (kernel, ones))
    order = np.argsort(light / pixels.clip(min=1), axis=None, kind="stable")
    spot = ndimage.maximum_filter(kernel, inner) > (kernel.max() + np.median(kernel)) / 2
    return order[~spot.flat[order]]


def _window_sum(values: Kernel, width: int) -> Kernel:
    from scipy import ndimage

    return ndimage.uniform_filter(values, width, mode="constant") * width**values.ndim


def _is_mirrored(kernel: Kernel) -> bool:
    """Return whether a kernel is its own mirror image, as a formula's is and noise never."""
    odd = kernel[tuple(slice(1 - n % 2, None) for n in kernel.shape)]
    tolerance = NOISELESS * np.abs(kernel).mean()
    return any(np.allclose(each, np.flip(each), NOISELESS, tolerance) for each in (kernel, odd))


def _significant_light(light: Kernel, background: Background) -> Kernel:
    """Give each pixel the mean of the smallest window in which light stands out, or else zero.

    So a wide tail that is below the noise in each pixel is smoothed, and keeps its light.
    """
    result, left = np.zeros_like(light), np.ones_like(light)
    for width in TAIL_WIDTHS:
        pixels = _window_sum(left, width).clip(min=1)
        mean = _window_sum(light * left, width) / pixels
        # The level has an error of its own. Resampled noise averages out more slowly than white.
        white = background.noise * np.sqrt(1 / pixels + 1 / background.dark.sum())
        error = np.maximum(white, mean[background.dark].std() if width > 1 else 0)
        found = (left > 0) & (mean > SIGNIFICANT * error)
        result[found], left[found] = mean[found], 0
    return result


def _without_specks(light: Kernel) -> Kernel:
    from scipy import ndimage

    islands, _ = ndimage.label(light > 0, np.ones((3,) * light.ndim))
    held = np.bincount(islands.ravel(), light.ravel())
    return light * (held >= min(SPECK * light.sum(), held.max()))[islands]
