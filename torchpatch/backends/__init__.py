"""The hot loops, as batched tensor operations, as compiled CPU loops, and as GPU kernels."""

from collections.abc import Iterable
from itertools import chain

import torch
from torch import Tensor

from torchpatch.backends.modes import is_transformed
from torchpatch.backends.operators import Dispatcher
from torchpatch.backends.safety import for_gpu, triton_trouble

__all__ = ["NAMES", "Dispatcher", "check_name", "choose"]

NAMES = ("fused", "tensor", "triton")


def check_name(name: str | None) -> str | None:
    """Return `name` if it is a back end's, or None for the automatic choice."""
    if name is not None and name not in NAMES:
        raise ValueError(f"backend must be 'fused', 'tensor', 'triton' or None, got {name!r}")
    return name


def choose(name: str | None, *inputs: Tensor, parameters: Iterable[Tensor] = ()) -> Dispatcher:
    """Return the back end for these inputs, of which the first sets the device and the dtype.

    That is `fused` on a CPU, `triton` on a GPU where it passes its self-check, and else `tensor`.
    The first two compute outside torch, so under `torch.func`, and for gradients in float64, they
    do the block matching only.
    """
    device = inputs[0].device
    if check_name(name) == "fused" and device.type != "cpu":
        raise ValueError(f"backend='fused' runs on the CPU only, and the data is on {device}")
    if name == "triton" and (trouble := triton_trouble(device)):
        raise ValueError(f"backend='triton' needs a CUDA or ROCm GPU, and on {device}: {trouble}")
    fast = name or {"cpu": "fused", "cuda": "triton"}.get(device.type, "tensor")
    fast = for_gpu(device) if fast == "triton" else fast
    in_float64 = (
        name is None and inputs[0].dtype.to_real() == torch.float64 and torch.is_grad_enabled()
    )
    in_float64 = in_float64 and any(one.requires_grad for one in chain(inputs, parameters))
    if fast != "tensor" and (in_float64 or is_transformed()):
        return Dispatcher("tensor", fast)
    return Dispatcher(fast)
