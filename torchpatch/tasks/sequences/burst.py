"""A burst's frames, read and checked on demand, and converted to common units."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, map_pictures
from torchpatch.backends.devices import Device, usable
from torchpatch.engine.capture import Capture
from torchpatch.engine.robust import find_misfits, without
from torchpatch.engine.stages.screen import pasted
from torchpatch.engine.stages.validate import Validated, validate
from torchpatch.estimation.validity.replacement import Screened
from torchpatch.estimation.validity.screening import screen
from torchpatch.estimation.validity.search import Search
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
        check: Whether to replace each frame's invalid samples.
    """

    def __init__(
        self,
        load: Callable[[int], Any],
        names: Sequence[str],
        reference: int,
        channel_axis: int | None,
        device: Device,
        check: bool = True,
    ) -> None:
        self.names, self.reference = names, checked_reference(reference, len(names))
        self._load, self._channel_axis, self._device = load, channel_axis, usable(device)
        self._suspect = set(range(len(names) * check))
        self._invalid: Screened | None = None
        self._clean = set(range(len(names))) - self._suspect  # Frames without misfits.
        self._first = self._checked(self.reference)
        self.layout, self.space = self._first.layout, self._first.captures[0].space
        self.dtype = self._first.captures[0].data.dtype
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
        return self._screened(batch, index) if index in self._suspect else batch

    def _screened(self, frame: Validated, index: int) -> Validated:
        """What is fixed to the sensor would hold the registration, and pass for the scene."""
        (capture,) = frame.captures
        if not (found := screen(capture.data, Search())):
            self._suspect.remove(index)
            return frame
        if index == self.reference:
            self._invalid = found
        return frame._replace(captures=[replace(capture, data=found.data)])

    def as_given(self, result: Restoration) -> Restoration[Any]:
        """Return a `(channels, H, W)` result in the frames' own container, layout and device."""
        result = map_pictures(result, lambda picture: picture[None])
        if found := self._invalid:
            result = pasted(result, found.passed | found.filled, found.passed, found.original)
        return self._first.as_given(result)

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
