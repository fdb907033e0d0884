"""Arrays as users hold them, to and from `(batch, channels, *space)` tensors."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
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
    """Where an array keeps its batch, channel and space axes. Frames in time are its batch."""

    shape: tuple[int, ...]
    ndim: int
    channel_axis: int | None
    numpy: bool
    time_axis: int | None = None

    @classmethod
    def of(
        cls, data: Any, ndim: int, channel_axis: int | None, time_axis: int | None = None
    ) -> "Layout":
        """Read an array's layout, and refuse one that looks like a mistake."""
        if ndim not in _AXES:
            raise ValueError(f"ndim must be 1, 2 or 3, got {ndim!r}")
        if not hasattr(data, "shape"):
            raise TypeError(f"the data must be a tensor or NumPy array, got {type(data).__name__}")
        shape, axes = tuple(data.shape), _AXES[ndim]
        if time_axis is not None:
            return cls._of_sequence(shape, ndim, channel_axis, time_axis, isinstance(data, Tensor))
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

    @classmethod
    def _of_sequence(
        cls, shape: tuple[int, ...], ndim: int, channels: int | None, time: int, is_tensor: bool
    ) -> "Layout":
        count, axes = len(shape), _AXES[ndim]
        if ndim == 1:
            raise ValueError("time_axis needs frames with ndim=2 or 3, got ndim=1")
        if not ndim < count <= ndim + 2:
            raise ValueError(
                f"with time_axis, expected one sequence of (T, {axes}) or (T, C, {axes}), got "
                f"{shape}; ndim=3 selects volumes"
            )
        if isinstance(time, bool) or not isinstance(time, Integral) or not -count <= time < count:
            raise ValueError(f"time_axis={time!r} is no axis of data of {shape}")
        if 0 in shape:
            raise ValueError(f"the data is empty: its shape is {shape}")
        others = [axis for axis in range(count) if axis != time % count]
        if channels is None and count == ndim + 2:
            if shape[others[-1]] <= _MOST_COLOUR_CHANNELS < min(shape[n] for n in others[:-1]):
                raise ValueError(
                    f"shape {shape} seems to have its channels last: pass channel_axis="
                    f"{others[-1]}; if they are first, pass channel_axis={others[0]}"
                )
            channels = others[0]
        elif channels is not None and (
            count < ndim + 2 or not -count <= channels < count or channels % count not in others
        ):
            raise ValueError(
                f"channel_axis={channels} and time_axis={time} do not fit {ndim}-d data of {shape}"
            )
        return cls(shape, ndim, channels and channels % count, not is_tensor, int(time) % count)

    def _leading(self) -> tuple[int, ...]:
        """Return a sequence's axes that come first in a batch."""
        return tuple(axis for axis in (self.time_axis, self.channel_axis) if axis is not None)

    def frames_of(self, data: Any) -> Any:
        """Return a sequence, of any array library, as `(frames, channels, *space)`."""
        move: Any = torch.movedim if isinstance(data, Tensor) else np.moveaxis
        frames = move(data, leading := self._leading(), tuple(range(len(leading))))
        return frames[:, None] if self.channel_axis is None else frames

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The data's shape as `(batch, channels, *space)`."""
        if self.time_axis is not None:
            return tuple(self.frames_of(np.broadcast_to(0, self.shape)).shape)
        shape = list(self.shape)
        if self.channel_axis is not None:
            shape.insert(len(shape) - self.ndim - 1, shape.pop(self.channel_axis))
        return (1,) * (self.ndim + 2 - len(shape)) + tuple(shape)

    def _to_batch(self, tensor: Tensor) -> Tensor:
        if self.time_axis is not None:
            if tensor.ndim == len(self.shape) - 1:  # A map of one frame serves for all.
                tensor = tensor.unsqueeze(self.time_axis)
            if tensor.ndim == len(self.shape):
                return self.frames_of(tensor)
        elif self.channel_axis is not None and tensor.ndim == len(self.shape):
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
        move: Any = torch.movedim if isinstance(batch, Tensor) else np.moveaxis
        if self.time_axis is not None:
            frames, axes = batch[:, 0] if self.channel_axis is None else batch, self._leading()
            return move(frames, tuple(range(len(axes))), axes)
        leading = max(len(self.shape) - self.ndim, int(batch.shape[1] > 1))
        result, target = batch[(0,) * (2 - leading)], self.channel_axis
        if self.numpy and len(self.shape) == self.ndim and leading:
            target = -1  # A colour picture from a plain array, as scikit-image would have it.
        return result if target is None else move(result, -self.ndim - 1, target)

    def restore(self, batch: Tensor) -> Any:
        """Return a batch in the data's container and axis order."""
        return self.reorder(batch.detach().numpy() if self.numpy else batch)
