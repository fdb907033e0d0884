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
    return cast(image + (0.98 * offsets).where(would_band(image.detach(), data), 0), dtype)


def would_band(image: Tensor, data: Tensor) -> Tensor:
    """Return where rounding would show, as `(batch, 1, rows, columns)`. `data` may be smaller."""
    height, width = image.shape[2:]
    change = (downsample(image, height // data.shape[2]) - data).square_().mean(1, keepdim=True)
    fine = CELLS[0]
    moments = downsample(image, fine), downsample(image.square(), fine)
    found = torch.zeros_like(moments[0][:, :1], dtype=torch.bool)
    for cell in (cell for cell in CELLS if min(height, width) >= cell * WINDOW):
        (down, across), step = (height // cell, width // cell), cell // fine
        means, squares = (
            downsample(one[..., : down * step, : across * step], step) for one in moments
        )
        ramps = _ramps(means, squares, cell)
        covered = dilate(functional.pad(ramps.to(image.dtype), (WINDOW // 2,) * 4), WINDOW // 2, 2)
        # Pixels that fill no whole cell go with the last one.
        rows, columns = (
            (torch.arange(length, device=image.device) // step).clamp(max=count - 1)
            for length, count in zip(found.shape[2:], (down, across), strict=True)
        )
        found |= (covered > 0)[:, :, rows][..., columns]
    changed = downsample(change, fine) > LEAST_CHANGE**2
    found &= functional.interpolate(changed.to(image.dtype), found.shape[2:]) > 0
    return functional.interpolate(found.to(image.dtype), None, fine)[..., :height, :width] > 0


def _ramps(means: Tensor, squares: Tensor, cell: int) -> Tensor:
    """Return for each window of cells whether it is smooth in all channels, and rises in any.

    `means` and `squares` hold each cell's mean and mean square.
    """
    places = torch.arange(WINDOW, dtype=means.dtype, device=means.device) - WINDOW // 2
    down, across = (
        means.unfold(other, WINDOW, 1).mean(4).unfold(axis, WINDOW, 1)
        @ places
        / places.square().sum()
        for axis, other in ((2, 3), (3, 2))
    )
    squared_slope = down.square() + across.square()
    mean, square = (
        one.unfold(2, WINDOW, 1).mean(4).unfold(3, WINDOW, 1).mean(4) for one in (means, squares)
    )
    variance = square - mean.square()
    # A plane's variance over a window is that of a uniform distribution with its rise as the width.
    rise = squared_slope.sqrt() * WINDOW
    roughness = (variance - rise.square() / 12).clamp(min=0).sqrt()
    rises = (rise > LEAST_RISE) & (rise > RISE_OVER_ROUGHNESS * roughness)
    rises &= rise < STEEPEST * cell * WINDOW
    return (roughness < MOST_ROUGHNESS).all(1, keepdim=True) & rises.any(1, keepdim=True)
