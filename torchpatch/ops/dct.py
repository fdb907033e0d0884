"""The discrete cosine transform."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchpatch.backends.devices import upload


def cosine_basis(length: int, like: Tensor) -> Tensor:
    """Return the orthonormal DCT-II matrix, one frequency to a row."""
    return upload(_basis(length).copy(), like)


@lru_cache(16)
def _basis(length: int) -> NDArray[np.float64]:
    basis = np.cos(np.pi / length * np.outer(np.arange(length), np.arange(length) + 0.5))
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)
