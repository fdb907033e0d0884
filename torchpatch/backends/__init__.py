"""The hot loops, each written twice: as batched tensor operations and as compiled CPU loops."""

import importlib
from typing import cast

import torch
from torch import Tensor

from torchpatch.backends.interface import Backend

NAMES = ("fused", "tensor")


def check_name(name: str | None) -> str | None:
    """Return `name` if it is a back end's, or None for the automatic choice."""
    if name is not None and name not in NAMES:
        raise ValueError(f"backend must be 'fused', 'tensor' or None, got {name!r}")
    return name


def choose(name: str | None, *inputs: Tensor) -> str:
    """Name the back end for these inputs: `fused` on a CPU without gradients, else `tensor`."""
    gradient = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
    device = inputs[0].device
    if check_name(name) == "fused" and gradient:
        raise ValueError("backend='fused' gives no gradients: use backend='tensor', or detach")
    if name == "fused" and device.type != "cpu":
        raise ValueError(f"backend='fused' runs on the CPU only, and the data is on {device}")
    return name or ("tensor" if gradient or device.type != "cpu" else "fused")


def load(name: str) -> Backend:
    """Import a back end. Numba stays out of programs that never use it."""
    return cast(Backend, importlib.import_module(f"{__name__}.{name}"))


def is_fused(backend: Backend) -> bool:
    """Return whether these are the compiled loops, without importing them."""
    return getattr(backend, "__name__", None) == f"{__name__}.fused"
