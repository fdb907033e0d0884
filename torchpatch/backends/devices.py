"""What differs between a CPU, CUDA and Apple's MPS."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.modes import is_transformed

Device = torch.device | str | None

_NARROWER = {torch.float64: torch.float32, torch.complex128: torch.complex64}


def held(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """Return the nearest dtype that a device has. MPS has no float64."""
    return _NARROWER.get(dtype, dtype) if device.type == "mps" else dtype


def widest(device: torch.device) -> torch.dtype:
    """Return a device's most exact float type."""
    return held(torch.float64, device)


def widen(tensor: Tensor) -> Tensor:
    """Convert to float64, where the device has it."""
    return tensor.to(widest(tensor.device))


def move(tensor: Tensor, device: torch.device) -> Tensor:
    """Put a tensor on a device, in the nearest dtype that the device has."""
    if tensor.device == device:
        return tensor
    # CUDA stages a copy from pageable memory at once, so the source is free to change afterwards.
    queued = device.type == "cuda" and tensor.device.type == "cpu" and not tensor.is_pinned()
    return tensor.to(held(tensor.dtype, device)).to(device, non_blocking=queued)


def upload(values: Any, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Do as `like.new_tensor` does. That one waits until a GPU has finished all earlier work."""
    return move(torch.as_tensor(values, dtype=dtype or like.dtype, device="cpu"), like.device)


def add_at(total: Tensor, index: Tensor, values: Tensor, axis: int = 0) -> Tensor:
    """Do as `index_add_` does, in a fixed order: on CUDA that one's atomic sums do not repeat.

    That order takes a sort of the indices, which only CUDA gets.
    """
    if total.device.type != "cuda":
        return total.index_add_(axis, index, values)
    total.movedim(axis, 0).index_put_((index,), values.movedim(axis, 0), accumulate=True)
    return total


def running_sum(values: Tensor, axis: int = 0) -> Tensor:
    """Do as `cumsum` does, in a fixed order: CUDA's has none for floats."""
    if values.device.type == "cpu":
        return values.cumsum(axis)
    length, reach = values.shape[axis], 1
    while reach < length:
        later = values.narrow(axis, reach, length - reach) + values.narrow(axis, 0, length - reach)
        values = torch.cat([values.narrow(axis, 0, reach), later], axis)
        reach *= 2
    return values


def in_rising_order(values: Tensor) -> Tensor:
    """Sort along the last axis. On a CPU, NumPy does that up to ten times as fast."""
    if values.device.type != "cpu" or values.requires_grad or is_transformed():
        return values.sort().values
    return torch.from_numpy(np.sort(values.numpy()))


def median(values: Tensor, axis: int = -1, keepdim: bool = False) -> Tensor:
    """Return the lower median along an axis. Torch's own is refused on CUDA if it must repeat."""
    middle = in_rising_order(values.movedim(axis, -1))[..., (values.shape[axis] - 1) // 2]
    return (middle.unsqueeze(axis) if keepdim else middle).contiguous()


def nanmedian(values: Tensor, axis: int = -1, keepdim: bool = False) -> Tensor:
    """Do as `median` does, among the values that are not NaN. Without any, the result is NaN."""
    rising = in_rising_order(values.movedim(axis, -1))  # NaN comes last.
    count = (~rising.isnan()).sum(-1, keepdim=True)
    middle = rising.gather(-1, (count - 1).clamp(min=0) // 2)
    return middle.movedim(-1, axis) if keepdim else middle[..., 0]


def take(values: Tensor, index: Tensor) -> Tensor:
    """Do as `Tensor.take` does, which MPS lacks."""
    return values.flatten().index_select(0, index.flatten()).view(index.shape)


def cholesky(matrices: Tensor) -> Tensor:
    """Return Cholesky factors, without waiting for the device.

    A factor that failed is NaN. That reaches the result, which the engine then refuses.
    """
    factor, failure = torch.linalg.cholesky_ex(matrices)
    poison = torch.zeros_like(failure, dtype=factor.dtype).masked_fill_(failure != 0, torch.nan)
    return factor + poison[..., None, None]


def usable(device: Device) -> torch.device | None:
    """Return a `device` argument as a device, or say why this machine cannot use it."""
    if device is None:
        return None
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"device={device!r} cannot be used here: {reason}") from error
