"""The cosine transform."""

import math

import torch
from torch import Tensor

from torchpatch.backends.devices import widest


def cosine_basis(length: int, like: Tensor) -> Tensor:
    """Return the orthonormal DCT-II matrix, one frequency to a row."""
    index = torch.arange(length, dtype=widest(like.device), device=like.device)
    basis = torch.cos(math.pi / length * index[:, None] * (index + 0.5))
    return torch.nn.functional.normalize(basis, dim=1).to(like.dtype)
