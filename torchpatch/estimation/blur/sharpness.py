"""Whether a picture has sharp edges in every direction, which no blurred one has."""

import math

import torch
from torch import Tensor
from torch.nn import functional

DIRECTIONS = 12
SIDE = 5  # Of the box that blurs the picture once more.
CELL = 8
STEEPEST = 0.01  # The share of the cells that stand for a direction.
MOST_CELLS = 400


def sharpness(pictures: Tensor, clipped: Tensor, noise: float) -> float:
    """Return how much a further blur flattens the steepest edges, in the softest direction.

    It is about one for a blurred picture, and `SIDE` for perfect steps. Clipping steepens a blurred
    edge, so lights are left out.
    """
    unlit = 1 - functional.max_pool2d(clipped, SIDE, 1)[:, 1:, 1:]
    fine = _slopes(pictures)[..., SIDE // 2 : -(SIDE // 2), SIDE // 2 : -(SIDE // 2)] * unlit
    coarse = _slopes(functional.avg_pool2d(pictures, SIDE, 1)) * unlit
    ratios = []
    for index in range(DIRECTIONS):
        angle = math.pi * index / DIRECTIONS
        steep, flattened = (_steepest(slopes, angle) for slopes in (fine, coarse))
        ratios.append((steep**2 - 16 * noise).clamp(min=0).sqrt() / flattened.clamp(min=1e-12))
    return float(torch.stack(ratios).min())


def _slopes(pictures: Tensor) -> Tensor:
    """Return both slopes at the corners between pixels, so that they can be steered."""
    down, across = pictures.diff(dim=1), pictures.diff(dim=2)
    return torch.stack([down[..., 1:] + down[..., :-1], across[:, 1:] + across[:, :-1]]) / 2


def _steepest(slopes: Tensor, angle: float) -> Tensor:
    along = (slopes[0] * math.sin(angle)).add_(slopes[1], alpha=math.cos(angle)).abs_()
    peaks = functional.max_pool2d(along, CELL, ceil_mode=True).flatten()
    return peaks.topk(min(math.ceil(STEEPEST * len(peaks)), MOST_CELLS)).values.mean()
