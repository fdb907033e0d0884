"""The hot loops as batched tensor operations: for GPUs, for float64, and as the reference."""

from torchpatch.backends.tensor.conditioning import condition
from torchpatch.backends.tensor.filter_gradients import filter_gradients
from torchpatch.backends.tensor.filtering import filter_groups
from torchpatch.backends.tensor.matching import match, match_windows
from torchpatch.backends.tensor.neighbours import weigh_neighbours

__all__ = [
    "condition",
    "filter_gradients",
    "filter_groups",
    "match",
    "match_windows",
    "weigh_neighbours",
]
