"""Pictures at half their size, and back."""

import torch
from torch import Tensor

from torchpatch.patches.smoothing import cell_means, from_cells


def halve(picture: Tensor) -> Tensor:
    """Average blocks of two along each axis."""
    return cell_means(picture, 2)


def enlarge(picture: Tensor, space: torch.Size) -> Tensor:
    """Undo `halve` by linear interpolation."""
    return from_cells(picture, 2, tuple(space))
