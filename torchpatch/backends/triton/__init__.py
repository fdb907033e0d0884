"""The hot loops as Triton kernels, for CUDA and ROCm. Each keeps a group or a patch on the chip.

Data that a kernel cannot hold, and any dtype but float32, goes to `tensor`.
"""

from torchpatch.backends.tensor.filter_gradients import filter_gradients
from torchpatch.backends.triton.conditioning import condition
from torchpatch.backends.triton.filtering import filter_groups
from torchpatch.backends.triton.matching import match, match_windows
from torchpatch.backends.triton.neighbours import weigh_neighbours

__all__ = [
    "condition",
    "filter_gradients",
    "filter_groups",
    "match",
    "match_windows",
    "weigh_neighbours",
]
