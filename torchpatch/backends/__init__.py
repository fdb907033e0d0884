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
    """Return the back end for these inputs, of which the first sets the device and the dtype.

    That is `fused` on a CPU, and `tensor` elsewhere. But `fused` computes in float32 and outside
    torch, so for gradients in float64, and under `torch.func`, it does the block matching only.
    """
    device = inputs[0].device
    if check_name(name) == "fused" and device.type != "cpu":
        raise ValueError(f"backend='fused' runs on the CPU only, and the data is on {device}")
    if name == "tensor" or device.type != "cpu":
        return Dispatcher("tensor")
    gradient = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
    in_float64 = name is None and gradient and inputs[0].dtype.to_real() == torch.float64
    return Dispatcher("tensor", "fused") if in_float64 or is_transformed() else Dispatcher("fused")
