"""A burst's frames, read and checked on demand, and converted to common units."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, map_pictures
from torchpatch.backends.devices import Device, usable
from torchpatch.engine.capture import Capture
from torchpatch.engine.robust import find_misfits, without
from torchpatch.engine.stages.validate import Validated, validate
from torchpatch.observation.layout import float_type
from torchpatch.observation.observation import Observation
from torchpatch.ops.sampling import sample_mosaic


class Burst:
    """Pictures of one scene. Only the reference is kept, so memory does not grow with their number.

    Args:
        load: Returns a frame by its index, as the user holds it.
        names: What messages call each frame.
        reference: The index of the frame whose level and contrast become zero and one.
        channel_axis: The channels' axis in one frame, if they do not come before space.
        device: Where to compute.
    """

    def __init__(
        self,
        load: Callable[[int], Any],
        names: Sequence[str],
        reference: int,
        channel_axis: int | None,
        device: Device,
    ) -> None:
        self.names, self.reference = names, checked_reference(reference, len(names))
        self._load, self._channel_axis, self._device = load, channel_axis, usable(device)
        self._first = self._checked(self.reference)
        self._clean: set[int] = set(range(len(names)))  # Frames that need no screening.
        self.layout, self.space = self._first.layout, self._first.captures[0].space
        self.dtype = self._first.captures[0].data.dtype
        self._set_units()

    def screen(self) -> None:
        """From now on, read frames with the background in place of their misfits."""
        self._clean = set()
        self._set_units()

    def _set_units(self) -> None:
        first = self.read(self.reference).detach()
        values = self.sample(first).to(float_type(first.dtype, first.device))
        spread, self.centre = torch.std_mean(values, (1, 2), correction=0, keepdim=True)
        self.scale = float(spread.mean()) or 1.0

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: int) -> Tensor:
        return self.in_common_units(self.read(index))

    def read(self, index: int) -> Tensor:
        """Return a frame as `(channels, H, W)` on the device, in the data's units."""
        capture, misfits = self.with_misfits(index)
        return (capture.data if misfits is None else without(capture, misfits))[0]

    def with_misfits(self, index: int) -> tuple[Capture, Tensor | None]:
        """Return a frame as it was given, and the samples that no lens can have made, if any."""
        frame = self._first if index == self.reference else self._checked(index)
        own, wanted = (f"{b.layout.shape}, {b.dtype}, on {b.home}" for b in (frame, self._first))
        if own != wanted:
            both = f"{self.names[index]} is {own}, and {self.names[self.reference]} {wanted}"
            raise ValueError(f"the frames must have one shape, dtype and device, but {both}")
        capture = frame.captures[0]
        if index in self._clean or not (found := find_misfits(capture)):
            self._clean.add(index)
            return capture, None
        return capture, found.dropped

    def _checked(self, index: int) -> Validated:
        frame, name = self._load(index), self.names[index]
        if np.ma.is_masked(frame):
            raise ValueError(f"{name} has masked pixels: combine such frames with tp.restore")
        try:
            batch = validate([Observation(frame, channel_axis=self._channel_axis)], 2, self._device)
        except (ValueError, TypeError) as error:
            raise type(error)(f"{name}: {error}") from error
        if len(batch.layout.shape) > 3 or batch.dtype.is_complex:
            got = f"{batch.dtype} of {batch.layout.shape}"
            raise ValueError(f"a frame must be one real picture, but {name} is {got}")
        return batch

    def as_given(self, result: Restoration) -> Restoration[Any]:
        """Return a `(channels, H, W)` result in the frames' own container, layout and device."""
        return self._first.as_given(map_pictures(result, lambda picture: picture[None]))

    def in_common_units(self, picture: Tensor) -> Tensor:
        """Return a picture as float32, with about zero as its level and one as its contrast."""
        return ((picture.to(self.centre.dtype) - self.centre) / self.scale).float()

    def in_data_units(self, picture: Tensor) -> Tensor:
        """Undo the change of units."""
        return picture.to(self.centre.dtype) * self.scale + self.centre

    def sample(self, picture: Tensor) -> Tensor:
        """Return a mosaic of pieces of a large picture, or all of a small one."""
        return sample_mosaic(picture, self.space)


def grey(picture: Tensor) -> Tensor:
    """Return the mean of the channels, on which motion and blur are measured."""
    return picture.detach().mean(0, keepdim=True)


def checked_reference(reference: int, count: int) -> int:
    """Return a reference's index from zero, or refuse it."""
    if not count:
        raise ValueError("there are no frames")
    if not isinstance(reference, Integral) or not -count <= reference < count:
        raise ValueError(f"reference must be a frame from 0 to {count - 1}, got {reference!r}")
    return int(reference) % count
