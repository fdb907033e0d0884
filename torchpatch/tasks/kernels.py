"""From a kernel as someone has it to the blur that it stands for.

What can mean only one thing is repaired, with a note. What may be meant gets a warning.
"""

import logging

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.devices import move
from torchpatch.observation.fields import finite
from torchpatch.observation.layout import ArrayLike
from torchpatch.observation.operators.blur import Blur
from torchpatch.tasks.beads import Kernel, without_background

# In the FFT's layout the middle is this much darker than the ends. A vibration, which dwells at
# both ends of its path, keeps over a tenth there.
DARK_MIDDLE = 0.05
NEGLIGIBLE = 1e-7  # Of the light, beyond one side: float32 cannot tell it from zero.
# A kernel that spans this share of its array is not padded: a diagonal streak spans 0.71.
FILLED = 2 / 3
SPARE_PIXELS = 4  # Nor is one with a rim of two pixels, as shake kernels have.
SYMMETRIC = 0.85  # A spot matches its mirror image better than this, and camera shake worse.
NEARLY_SYMMETRIC = 0.72  # A sharp spot between two pixels reaches this, and few shakes do.
CORE_POWER = 3  # Weighted so, a wide-field PSF spreads as its core does, and not as its haze.
LEAST_SHIFT = 0.75  # Pixels. A kernel of even size is off by a half, and cannot help it.

log = logging.getLogger("torchpatch")


def lossless_blur(kernel: ArrayLike | Blur, boundary: str) -> Blur:
    """Return the blur of a kernel, repaired and scaled to sum to one, so that it keeps the light.

    Args:
        kernel: The blur of one point. A `Blur` is taken at its word, and only loses its padding.
            A tensor that needs gradients keeps every weight in its place.
        boundary: As for `Blur`. A circular `Blur` stays circular.

    Returns:
        A blur whose kernel sums to one.

    Examples:
        >>> lossless_blur([4, 2, 0, 0, 0, 0, 0, 0, 2], "unknown").kernel.tolist()
        [0.25, 0.5, 0.25]
    """
    exact = isinstance(kernel, Blur)
    if isinstance(kernel, Blur):
        boundary = kernel.boundary if boundary == "unknown" else boundary
        kernel = kernel.kernel
    weights = finite(kernel, "the kernel")
    if weights.numel() > 1 and not weights.requires_grad:
        values = weights.cpu().numpy().astype(np.float64)
        values = _trimmed(values if exact else _repaired(values))
        weights = move(torch.from_numpy(values), weights.device)
    return Blur(_summing_to_one(weights), boundary)


def _summing_to_one(weights: Tensor) -> Tensor:
    total = float(weights.detach().sum())
    if not total > 1e-6 * float(weights.detach().abs().sum()):
        raise ValueError(f"a blur kernel must have a positive sum, got {total:g}")
    if abs(total - 1) > 1e-3:
        log.info("The kernel sums to %g, and is scaled to 1", total)
    return weights / weights.sum()


def _repaired(kernel: Kernel) -> Kernel:
    from scipy import fft

    kernel = without_background(kernel)
    if _is_split_by_the_border(kernel) or _is_mirrored_about_the_corner(kernel):
        log.info("The kernel is centred on its corner, as for an FFT: moved to the middle")
        kernel = fft.fftshift(kernel)
    if kernel.sum() > 0 and (offset := _offset(kernel)).any():
        log.warning(
            "The kernel is off centre by %s pixels from size // 2, so the result is shifted by "
            "%s. If that is not meant, crop or pad the kernel around its centre",
            *(f"({', '.join(f'{step + 0:g}' for step in each)})" for each in (offset, -offset)),
        )
    return kernel


def _profiles(values: Kernel) -> list[Kernel]:
    """Return, for each axis, the slices along it as the rows of a matrix."""
    return [np.moveaxis(values, axis, 0).reshape(n, -1) for axis, n in enumerate(values.shape)]


def _is_split_by_the_border(kernel: Kernel) -> bool:
    """Return whether the light runs across the border, and leaves a dark cross in the middle."""
    background = np.median(kernel)  # A noiseless one is still there.
    light = kernel - background if np.isclose(background, kernel.min(), 1e-3, 0) else kernel
    peaks = [slices.max(1) for slices in _profiles(light) if len(slices) > 2]
    if not peaks or np.count_nonzero(light) <= 2:  # Two points are a double image.
        return False
    across = max(min(peak[0], peak[-1]) for peak in peaks)
    middle = max(peak[(len(peak) - 1) // 2 :][:2].max() for peak in peaks)  # The rim, once moved.
    return bool(middle < DARK_MIDDLE * across and across > DARK_MIDDLE**2 * light.max())


def _is_mirrored_about_the_corner(kernel: Kernel) -> bool:
    """Return whether it falls evenly from its first pixel: a small kernel has no dark middle."""
    first, others = kernel.flat[0], kernel.ravel()[1:]
    mirrored = np.roll(np.flip(kernel), 1, range(kernel.ndim))
    falls = max(kernel.shape) > 2 and others.min() < others.max() < first
    return bool(falls and np.allclose(kernel, mirrored, atol=NEGLIGIBLE * first))


def _offset(kernel: Kernel) -> Kernel:
    """Return how far a kernel lies from `size // 2` along each axis, or zeros if it is centred."""
    from scipy import fft

    middle = np.array(kernel.shape) // 2
    # Convolved with itself, a kernel peaks at twice the point about which it is most symmetric.
    size = [2 * n for n in kernel.shape]
    matches = fft.irfftn(fft.rfftn(kernel, size) ** 2, size) / np.square(kernel).sum()
    if matches.max() > SYMMETRIC:
        centre, leeway = np.array(np.unravel_index(matches.argmax(), size)) / 2, np.zeros(1)
    else:  # It has no one centre: any point within its spread serves.
        power = CORE_POWER if matches.max() > NEARLY_SYMMETRIC else 1
        centre, leeway = _centroid_and_spread(np.abs(kernel) ** power)
    offset = (centre - middle) * (np.array(kernel.shape) > 2)  # Two pixels have no middle.
    return offset.round(1) * (np.abs(offset) > leeway.clip(min=LEAST_SHIFT)).any()


def _centroid_and_spread(weights: Kernel) -> tuple[Kernel, Kernel]:
    shares = [slices.sum(1) / weights.sum() for slices in _profiles(weights)]
    mean, square = (
        np.array([share @ np.arange(len(share)) ** power for share in shares]) for power in (1, 2)
    )
    return mean, np.sqrt((square - mean**2).clip(min=0))


def _trimmed(kernel: Kernel) -> Kernel:
    """Cut padding evenly from both sides, so that the centre stays at `size // 2`.

    Padding costs time, and hides from the noise estimate which frequencies the kernel removes.
    """
    if not kernel.any():
        return kernel
    core = kernel[tuple(_lit_span(slices.sum(1)) for slices in _profiles(np.abs(kernel)))]
    side, needed = max(kernel.shape), max(core.shape)
    if needed >= min(FILLED * side, side - SPARE_PIXELS):
        return kernel
    log.info("The kernel's empty rim is cut, from %s to %s", kernel.shape, core.shape)
    return core.copy()


def _lit_span(light: Kernel) -> slice:
    least, middle = NEGLIGIBLE * light.sum(), len(light) // 2
    lit = np.flatnonzero((light.cumsum() > least) & (light[::-1].cumsum()[::-1] > least))
    reach = int(np.abs(lit - middle).max())
    return slice(middle - reach, middle + reach + 1)
