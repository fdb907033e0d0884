"""The hot loops compiled by Numba, in float32, for CPU tensors."""

from torchpatch.backends.fused.conditioning import condition
from torchpatch.backends.fused.filter_gradients import filter_gradients
from torchpatch.backends.fused.filtering import filter_groups
from torchpatch.backends.fused.matching import match, match_windows
from torchpatch.backends.fused.neighbours import weigh_neighbours

__all__ = [
    "condition",
    "filter_gradients",
    "filter_groups",
    "match",
    "match_windows",
    "weigh_neighbours",
]
