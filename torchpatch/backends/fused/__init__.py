"""The hot loops compiled by Numba, in float32, for CPU tensors that need no gradient."""

from torchpatch.backends.fused.filtering import filter_groups
from torchpatch.backends.fused.matching import match

__all__ = ["filter_groups", "match"]
