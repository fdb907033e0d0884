"""The hot loops as batched tensor operations: for CUDA, for autograd, and as the reference."""

from torchpatch.backends.tensor.filtering import filter_groups
from torchpatch.backends.tensor.matching import match

__all__ = ["filter_groups", "match"]
