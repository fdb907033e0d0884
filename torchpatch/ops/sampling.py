"""Where a large picture is sampled, for what is worked out once for all of it."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchpatch.backends.devices import upload
from torchpatch.backends.interface import Shape

SAMPLE_SIDE = {1: 2**18, 2: 1024, 3: 96}
SAMPLE_PIECES = {1: 16, 2: 8, 3: 3}  # Along each axis.
ALIGNMENT = 2  # Tiles start on even pixels, which keeps a Bayer pattern's phase.


def sample_positions(space: Shape) -> list[list[slice]]:
    """Return, for each axis, stretches spread along it, whose product samples a large picture."""
    ndim, positions = len(space), []
    pieces = SAMPLE_PIECES[ndim]
    piece = SAMPLE_SIDE[ndim] // pieces
    for length in space:
        starts = [(length - piece) * index // (pieces - 1) for index in range(pieces)]
        starts = [start // ALIGNMENT * ALIGNMENT for start in starts]
        whole = length <= 1.25 * pieces * piece
        positions.append([slice(0, length)] if whole else [slice(s, s + piece) for s in starts])
    return positions


def sample_mosaic(field: Any, space: Shape, join: Callable[..., Any] = torch.cat) -> Any:
    """Return a mosaic of pieces from all over a large picture, or all of a small one.

    `field` ends in the axes of `space`, or broadcasts to them. `join` is its library's `cat`.
    """
    for axis, spans in enumerate(sample_positions(space), field.ndim - len(space)):
        if len(spans) > 1 and field.shape[axis] > 1:
            field = join([field[(slice(None),) * axis + (span,)] for span in spans], axis)
    return field


def scattered(like: torch.Tensor, count: int) -> torch.Tensor:
    """Return up to `count` flat indices, by golden-ratio steps that fall in with no pattern."""
    return upload(_scattered(like.numel(), count), like, torch.long)


@lru_cache(16)
def _scattered(total: int, count: int) -> NDArray[np.int64]:
    step = round(total * (math.sqrt(5) - 1) / 2)
    while math.gcd(step, total) > 1:
        step += 1
    return np.arange(min(count, total)) * step % total
