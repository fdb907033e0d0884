"""Arrays as users hold them, to and from `(batch, channels, *space)` tensors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from typing_extensions import TypeVar

from torchpatch.backends.devices import held

Array = Tensor | NDArray[Any]
ArrayLike = Array | Sequence["ArrayLike"] | float
# What goes in comes out. Inside the package, all is tensors.
Data = TypeVar("Data", bound=Array, default=Tensor)

_AXES = {1: "L", 2: "H, W", 3: "D, H, W"}
_MOST_COLOUR_CHANNELS = 4


def as_tensor(value: Any, name: str) -> Tensor:
    """Return a plain tensor of an array, number or list, sharing memory where possible."""
    if isinstance(value, Tensor):
        # A subclass with its own dispatch, as in a traced graph, holds no values to share.
        dispatches = type(value).__torch_dispatch__ is not Tensor.__torch_dispatch__
        return value if dispatches or type(value) is Tensor else value.as_subclass(Tensor)
    array = np.asarray(value)
    if array.dtype.kind not in "buifc":
        raise TypeError(f"{name} must hold numbers, got {type(value).__name__} of {array.dtype}")
    awkward = any(step < 0 or step % array.itemsize for step in array.strides)
    if awkward or not array.flags.writeable or not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array)


def float_type(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """Return the narrowest of float32 and float64 that holds `dtype`. Complex types stay."""
    if dtype.is_complex:
        return dtype
    fits = dtype.itemsize <= (4 if dtype.is_floating_point else 2)
    return torch.float32 if fits else held(torch.float64, device)


def cast(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Convert to `dtype`. Integers are rounded and clipped, and half floats saturate."""
    if dtype == torch.float16 and values.dtype != dtype:
        return values.clamp(torch.finfo(dtype).min, torch.finfo(dtype).max).to(dtype)
    if dtype.is_floating_point or dtype.is_complex:
        return values.to(dtype)
    limits = torch.iinfo(dtype)
    highest = limits.max if limits.bits < 64 else np.nextafter(float(limits.max), 0)
    values = values.to(float_type(dtype, values.device))
    if limits.bits >= 32 and values.dtype == torch.float32:
        highest = float(np.nextafter(np.float32(limits.max), 0))
    return values.round().clamp(float(limits.min), float(highest)).to(dtype)


@dataclass(frozen=True)
class Layout:
    """Where an array keeps its batch, channel and space axes."""

    shape: tuple[int, ...]
    ndim: int
    channel_axis: int | None
    numpy: bool

    @classmethod
    def of(cls, data: Any, ndim: int, channel_axis: int | None) -> "Layout":
        """Read an array's layout, and refuse one that looks like a mistake."""
        if ndim not in _AXES:
            raise ValueError(f"ndim must be 1, 2 or 3, got {ndim!r}")
        if not hasattr(data, "shape"):
            raise TypeError(f"the data must be a tensor or NumPy array, got {type(data).__name__}")
        shape, axes = tuple(data.shape), _AXES[ndim]
        if not ndim <= len(shape) <= ndim + 2:
            raise ValueError(
                f"expected a shape of ({axes}), (C, {axes}) or (B, C, {axes}), got {shape}; "
                "ndim=1 selects signals, and ndim=3 volumes"
            )
        if 0 in shape:
            raise ValueError(f"the data is empty: its shape is {shape}")
        has_channels = len(shape) > ndim
        if channel_axis is None:
            if has_channels and shape[-1] <= _MOST_COLOUR_CHANNELS < min(shape[-ndim - 1 : -1]):
                raise ValueError(
                    f"shape {shape} seems to have its channels last: pass channel_axis=-1, or "
                    f"move them to (C, {axes}); if they are first, pass channel_axis={-ndim - 1}"
                )
        elif not has_channels or not -len(shape) <= channel_axis < len(shape):
            raise ValueError(f"channel_axis={channel_axis} does not fit {ndim}-d data of {shape}")
        return cls(shape, ndim, channel_axis, not isinstance(data, Tensor))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The data's shape as `(batch, channels, *space)`."""
        shape = list(self.shape)
        if self.channel_axis is not None:
            shape.insert(len(shape) - self.ndim - 1, shape.pop(self.channel_axis))
        return (1,) * (self.ndim + 2 - len(shape)) + tuple(shape)

    def _to_batch(self, tensor: Tensor) -> Tensor:
        if self.channel_axis is not None and tensor.ndim == len(self.shape):
            tensor = tensor.movedim(self.channel_axis, -self.ndim - 1)
        return tensor[(None,) * (self.ndim + 2 - tensor.ndim)]

    def arrange(self, value: Any, name: str) -> Tensor:
        """Return the data, or a map that goes with it, with all of the batch's axes."""
        tensor = as_tensor(value, name)
        if tensor.ndim <= self.ndim + 2:
            arranged = self._to_batch(tensor)
            if all(n in (1, m) for n, m in zip(arranged.shape, self.batch_shape, strict=True)):
                return arranged
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, which does not fit the data's {self.shape}"
        )

    def reorder(self, batch: Any) -> Any:
        """Return a batch, of any array library, with the data's axes."""
        leading = max(len(self.shape) - self.ndim, int(batch.shape[1] > 1))
        result, target = batch[(0,) * (2 - leading)], self.channel_axis
        if self.numpy and len(self.shape) == self.ndim and leading:
            target = -1  # A colour picture from a plain array, as scikit-image would have it.
        move = torch.movedim if isinstance(result, Tensor) else np.moveaxis
        return result if target is None else move(result, -self.ndim - 1, target)

    def restore(self, batch: Tensor) -> Any:
        """Return a batch in the data's container and axis order."""
        return self.reorder(batch.detach().numpy() if self.numpy else batch)
