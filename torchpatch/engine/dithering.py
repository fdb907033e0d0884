"""Rounding a photograph to 8 bits without bands.

Noise hides the steps between levels. Once it is gone, a slow gradient such as a sky shows them.
Dither goes only there: to smooth ramps from which something was removed.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.observation.layout import cast
from torchpatch.ops.filters import dilate
from torchpatch.ops.resampling import downsample

# A plane is fitted to windows of so many cells of either side. The wider cells find the bands of
# large pictures, which lie up to 300 pixels apart.
WINDOW, CELLS = 9, (8, 32)
# All in grey levels. Detail above the first hides bands by itself. A ramp rises by a level in its
# window, and by several times its roughness, which the remains of noise in a flat fill do not.
MOST_ROUGHNESS, LEAST_RISE, RISE_OVER_ROUGHNESS = 0.7, 1.0, 5.0
STEEPEST = 0.5  # For each pixel. Narrower bands cannot be seen.
LEAST_CHANGE = 0.2  # Root mean square. Where the result is nearer to the data, it stays exact.
# Roberts's low-discrepancy sequence: the steps of the threshold down and across. Its error lies in
# the finest detail, where the eye sees least.
THRESHOLD_STEPS = (0.5698402910, 0.7548776662)

_WANTED: ContextVar[bool] = ContextVar("dithering", default=False)


@contextmanager
def dithering(wanted: bool = True) -> Iterator[None]:
    """Within this block, 8-bit results are photographs that may be dithered."""
    token = _WANTED.set(wanted)
    try:
        yield
    finally:
        _WANTED.reset(token)


def rounded(image: Tensor, data: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast a batch of results for `data`, with dither if that is wanted and due."""
    if not _WANTED.get() or dtype != torch.uint8 or image.ndim != 4:
        return cast(image, dtype)
    rows, columns = (torch.arange(n, device=image.device) for n in image.shape[2:])
    offsets = (THRESHOLD_STEPS[0] * rows[:, None] + THRESHOLD_STEPS[1] * columns).frac() - 0.5
    # Just under half a level, so that a whole number stays as it is.
    return cast(image + 0.98 * offsets * would_band(image.detach(), data), dtype)


def would_band(image: Tensor, data: Tensor) -> Tensor:
    """Return where rounding would show, as `(batch, 1, rows, columns)`. `data` may be smaller."""
    height, width = image.shape[2:]
    change = (downsample(image, height // data.shape[2]) - data).square().mean(1, keepdim=True)
    found = torch.zeros_like(image[:, :1], dtype=torch.bool)
    for cell in (cell for cell in CELLS if min(height, width) >= cell * WINDOW):
        ramps = _ramps(image[..., : height // cell * cell, : width // cell * cell], cell)
        covered = dilate(functional.pad(ramps.to(image.dtype), (WINDOW // 2,) * 4), WINDOW // 2, 2)
        # Pixels that fill no whole cell go with the last one.
        rows, columns = (
            (torch.arange(length, device=image.device) // cell).clamp(max=length // cell - 1)
            for length in (height, width)
        )
        found |= (covered > 0)[:, :, rows][..., columns]
    changed = downsample(change, CELLS[0]) > LEAST_CHANGE**2
    return found & (functional.interpolate(changed.float(), (height, width)) > 0)


def _ramps(image: Tensor, cell: int) -> Tensor:
    """Return for each window of cells whether it is smooth in all channels, and rises in any."""
    means = downsample(image, cell)
    within = downsample(image.square(), cell) - means.square()
    windows = means.unfold(2, WINDOW, 1).unfold(3, WINDOW, 1)
    windows = windows - windows.mean((4, 5), keepdim=True)
    places = torch.arange(WINDOW, dtype=image.dtype, device=image.device) - WINDOW // 2
    down, across = (windows.mean(axis) @ places / places.square().sum() for axis in (5, 4))
    squared_slope = down.square() + across.square()
    # A plane's variance over a window is that of a uniform distribution with its rise as the width.
    variance = windows.square().mean((4, 5)) + functional.avg_pool2d(within, WINDOW, 1)
    rise = squared_slope.sqrt() * WINDOW
    roughness = (variance - rise.square() / 12).clamp(min=0).sqrt()
    rises = (rise > LEAST_RISE) & (rise > RISE_OVER_ROUGHNESS * roughness)
    rises &= rise < STEEPEST * cell * WINDOW
    return (roughness < MOST_ROUGHNESS).all(1, keepdim=True) & rises.any(1, keepdim=True)
