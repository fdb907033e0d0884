"""A smooth first guess at missing pixels."""

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.engine.problem import Problem
from torchpatch.patches import box_mean

_INTERPOLATION = {1: "linear", 2: "bilinear", 3: "trilinear"}
_POOLING = {1: functional.avg_pool1d, 2: functional.avg_pool2d, 3: functional.avg_pool3d}
SMOOTHING_ROUNDS = 4


def halve(picture: Tensor) -> Tensor:
    """Average blocks of two along each axis."""
    window = tuple(min(length, 2) for length in picture.shape[1:])
    return _POOLING[picture.ndim - 1](picture[None], window, ceil_mode=True)[0]


def enlarge(picture: Tensor, space: torch.Size) -> Tensor:
    """Undo `halve` by linear interpolation."""
    doubled = functional.interpolate(picture[None], scale_factor=2, mode=_INTERPOLATION[len(space)])
    return doubled[0][(slice(None), *map(slice, space))]


def smooth_fill(data: Tensor, known: Tensor) -> Tensor:
    """Fill missing pixels from coarse to fine, close to the smoothest surface through the rest."""
    weight = known.to(data.dtype)
    if max(data.shape[1:]) == 1:
        return data * weight
    share = halve(weight)
    coarse = smooth_fill(halve(data * weight) / share.clamp(min=1e-6), share > 0)
    filled = data.where(known, enlarge(coarse, data.shape[1:]))
    for _ in range(SMOOTHING_ROUNDS):
        filled = data.where(known, box_mean(filled, (3,) * (data.ndim - 1)))
    return filled


def first_guess(problem: Problem) -> Tensor:
    """Return the data, with any missing pixels filled."""
    return problem.data if problem.known is None else smooth_fill(problem.data, problem.known)
