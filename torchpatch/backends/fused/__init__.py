"""The hot loops compiled by Numba, in float32, for CPU tensors."""

from torchpatch.backends.fused.conditioning import condition
from torchpatch.backends.fused.filter_gradients import filter_gradients
from torchpatch.backends.fused.filtering import filter_groups
from torchpatch.backends.fused.matching import match, match_windows
from torchpatch.backends.fused.neighbours import weigh_neighbours
from torchpatch.backends.fused.reinjection import estimate_and_power, reinject
from torchpatch.backends.fused.separable import filtered
from torchpatch.backends.fused.shrinkage import shrink_blocks

__all__ = [
    "condition",
    "estimate_and_power",
    "filter_gradients",
    "filter_groups",
    "filtered",
    "match",
    "match_windows",
    "reinject",
    "shrink_blocks",
    "weigh_neighbours",
]
