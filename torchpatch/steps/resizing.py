"""Pictures at half their size, and back."""

import torch
from torch import Tensor
from torch.nn import functional

_INTERPOLATION = {1: "linear", 2: "bilinear", 3: "trilinear"}
_POOLING = {1: functional.avg_pool1d, 2: functional.avg_pool2d, 3: functional.avg_pool3d}


def halve(picture: Tensor) -> Tensor:
    """Average blocks of two along each axis."""
    window = tuple(min(length, 2) for length in picture.shape[1:])
    return _POOLING[picture.ndim - 1](picture[None], window, ceil_mode=True)[0]


def enlarge(picture: Tensor, space: torch.Size) -> Tensor:
    """Undo `halve` by linear interpolation."""
    doubled = functional.interpolate(picture[None], scale_factor=2, mode=_INTERPOLATION[len(space)])
    return doubled[0][(slice(None), *map(slice, space))]
