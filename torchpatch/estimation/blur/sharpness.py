"""Whether a picture has sharp edges in every direction, which no blurred one has."""

import math

import torch
from torch import Tensor
from torch.nn import functional

DIRECTIONS = 12
SIDE = 5  # A box filter of this side blurs the picture once more.
CELL = 8
STEEPEST = 0.01  # This share of the cells, the steepest, is averaged for each direction.
MOST_CELLS = 400


def sharpness(pictures: Tensor, clipped: Tensor, noise: float) -> float:
    """Return how much a further blur flattens the steepest edges, in the softest direction.

    It is about one for a blurred picture, and `SIDE` for perfect steps. Clipping steepens a blurred
    edge, so clipped highlights are left out.
    """
    unlit = 1 - functional.max_pool2d(clipped, SIDE, 1)[:, 1:, 1:]
    fine = (
        _corner_gradients(pictures)[..., SIDE // 2 : -(SIDE // 2), SIDE // 2 : -(SIDE // 2)] * unlit
    )
    coarse = _corner_gradients(functional.avg_pool2d(pictures, SIDE, 1)) * unlit
    ratios = []
    for index in range(DIRECTIONS):
        angle = math.pi * index / DIRECTIONS
        steep, flattened = (_steepest(gradients, angle) for gradients in (fine, coarse))
        ratios.append((steep**2 - 16 * noise).clamp(min=0).sqrt() / flattened.clamp(min=1e-12))
    return float(torch.stack(ratios).min())


def _corner_gradients(pictures: Tensor) -> Tensor:
    """Return both gradients at the corners between pixels, so that they can be steered."""
    down, across = pictures.diff(dim=1), pictures.diff(dim=2)
    return torch.stack([down[..., 1:] + down[..., :-1], across[:, 1:] + across[:, :-1]]) / 2


def _steepest(gradients: Tensor, angle: float) -> Tensor:
    along = (gradients[0] * math.sin(angle)).add_(gradients[1], alpha=math.cos(angle)).abs_()
    peaks = functional.max_pool2d(along, CELL, ceil_mode=True).flatten()
    return peaks.topk(min(math.ceil(STEEPEST * len(peaks)), MOST_CELLS)).values.mean()
