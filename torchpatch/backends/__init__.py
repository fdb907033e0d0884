"""The hot loops, each written twice: as batched tensor operations and as compiled CPU loops."""

import torch
from torch import Tensor

from torchpatch.backends.modes import is_transformed
from torchpatch.backends.operators import Dispatcher

__all__ = ["NAMES", "Dispatcher", "check_name", "choose"]

NAMES = ("fused", "tensor")


def check_name(name: str | None) -> str | None:
    """Return `name` if it is a back end's, or None for the automatic choice."""
    if name is not None and name not in NAMES:
        raise ValueError(f"backend must be 'fused', 'tensor' or None, got {name!r}")
    return name


def choose(name: str | None, *inputs: Tensor) -> Dispatcher:
    """Return the back end for these inputs: `fused` on a CPU without gradients, else `tensor`."""
    gradient = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
    gradient, device = gradient or is_transformed(), inputs[0].device
    if check_name(name) == "fused" and gradient:
        raise ValueError("backend='fused' gives no gradients: use backend='tensor', or detach")
    if name == "fused" and device.type != "cpu":
        raise ValueError(f"backend='fused' runs on the CPU only, and the data is on {device}")
    return Dispatcher(name or ("tensor" if gradient or device.type != "cpu" else "fused"))
