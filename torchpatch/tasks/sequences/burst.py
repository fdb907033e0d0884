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
from torchpatch.estimation.noise.batching import to_numpy
from torchpatch.estimation.registration.fixed_defects import Defects
from torchpatch.estimation.registration.warping import subsample
from torchpatch.estimation.validity.regions import quantum
from torchpatch.estimation.validity.replacement import Screened
from torchpatch.estimation.validity.screening import screen
from torchpatch.estimation.validity.search import Search
from torchpatch.observation.layout import cast, float_type
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.operator import Identity
from torchpatch.observation.operators.sampling import Mosaic
from torchpatch.ops.sampling import sample_mosaic
from torchpatch.tasks.sequences.mosaics import to_mosaic, to_planes


class Burst:
    """Pictures of one scene. Only the reference is kept, so memory does not grow with their number.

    Args:
        load: Returns a frame by its index, as the user holds it.
        names: What messages call each frame.
        reference: The index of the frame whose level and contrast become zero and one.
            None is the first.
        channel_axis: The channels' axis in one frame, if they do not come before space.
        device: Where to compute.
        check: Whether to replace each frame's invalid samples.
        pattern: The Bayer pattern of frames that are mosaics. They are read as four planes.

    Attributes:
        chosen: Whether the user named the reference.
        step: The least gap between the data's values, in common units.
    """

    def __init__(
        self,
        load: Callable[[int], Any],
        names: Sequence[str],
        reference: int | None,
        channel_axis: int | None,
        device: Device,
        check: bool = True,
        pattern: str | None = None,
    ) -> None:
        self.names, self.reference = names, checked_reference(reference, len(names))
        self.chosen = reference is not None
        self._load, self._channel_axis, self._device = load, channel_axis, usable(device)
        self.check, self.mosaic = check, None if pattern is None else Mosaic(pattern)
        self._given = self._validated(self.reference)
        self.layout, self.dtype = self._given.layout, self._given.captures[0].data.dtype
        self._reset(None)
        first = self.read(self.reference).detach()
        self.space = tuple(first.shape[1:])
        values = self.sample(first).to(float_type(first.dtype, first.device))
        spread, self.centre = torch.std_mean(values, (1, 2), correction=0, keepdim=True)
        self.scale = float(spread.mean()) or 1.0
        self.step = quantum(to_numpy(subsample(values))[0]) / self.scale

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: int) -> Tensor:
        return self.in_common_units(self.read(index))

    def fill_in(self, defects: Defects | None) -> None:
        """From now on, replace these samples of every frame."""
        if defects is not self._defects:
            self._reset(defects)

    def _reset(self, defects: Defects | None) -> None:
        self._defects, self._suspect = defects, set(range(len(self) * self.check))
        self._clean = set(range(len(self))) - self._suspect  # Frames without misfits.
        self._first = self._screened(self.reference)

    def unscreened(self, index: int) -> Tensor:
        """Return a frame in common units, with all its samples as they were given."""
        return self.in_common_units(self.planes(self._capture(index).data[0]))

    def read(self, index: int) -> Tensor:
        """Return a frame as `(channels, H, W)` on the device, in the data's units."""
        capture, misfits = self._with_misfits(index)
        return self.planes((capture.data if misfits is None else without(capture, misfits))[0])

    def with_misfits(self, index: int) -> tuple[Tensor, Tensor | None]:
        """Return a frame with the samples that no lens can have made, and their mask, if any."""
        capture, misfits = self._with_misfits(index)
        return self.planes(capture.data[0]), None if misfits is None else self.planes(misfits[0])

    def passed(self, index: int) -> Tensor | None:
        """Return where a frame has overlays, lamps and fill values, which a result shows as is."""
        found = (self._first if index == self.reference else self._screened(index))[1]
        return found and self.planes(found.passed[0])

    def planes(self, picture: Tensor) -> Tensor:
        """Return a mosaic as four planes, and any other picture as it is."""
        return to_planes(picture) if self.mosaic else picture

    def _unsplit(self, picture: Tensor) -> Tensor:
        """Undo `planes`, and return a batch of one."""
        space = self._given.captures[0].space
        return (to_mosaic(picture, space) if self.mosaic else picture)[None]

    def _with_misfits(self, index: int) -> tuple[Capture, Tensor | None]:
        capture = (self._first if index == self.reference else self._screened(index))[0]
        if index in self._clean or not (found := find_misfits(capture)):
            self._clean.add(index)
            return capture, None
        return capture, found.dropped

    def _validated(self, index: int) -> Validated:
        frame, name = self._load(index), self.names[index]
        if np.ma.is_masked(frame):
            raise ValueError(f"{name} has masked pixels: combine such frames with tp.restore")
        try:
            batch = validate([Observation(frame, channel_axis=self._channel_axis)], 2, self._device)
        except (ValueError, TypeError) as error:
            raise type(error)(f"{name}: {error}") from error
        got = f"{batch.dtype} of {batch.layout.shape}"
        if len(batch.layout.shape) > 3 or batch.dtype.is_complex:
            raise ValueError(f"a frame must be one real picture, but {name} is {got}")
        channels, *space = batch.captures[0].data.shape[1:]
        if self.mosaic and (channels > 1 or min(space) < 2):
            raise ValueError(f"a mosaic has one channel and 2 x 2 pixels or more: {name} is {got}")
        return batch

    def _capture(self, index: int) -> Capture:
        frame = self._given if index == self.reference else self._validated(index)
        own, wanted = (f"{b.layout.shape}, {b.dtype}, on {b.home}" for b in (frame, self._given))
        if own != wanted:
            both = f"{self.names[index]} is {own}, and {self.names[self.reference]} {wanted}"
            raise ValueError(f"the frames must have one shape, dtype and device, but {both}")
        return replace(frame.captures[0], operator=self.mosaic or Identity())

    def _screened(self, index: int) -> tuple[Capture, Screened | None]:
        """What is fixed to the sensor would hold the registration, and pass for the scene."""
        capture = self._capture(index)
        if self._defects:
            values = self._defects.filled(self.planes(capture.values()[0]))
            capture = replace(capture, data=cast(self._unsplit(values), self.dtype))
        search = Search(period=2 if self.mosaic else 1)
        if index not in self._suspect or not (found := screen(capture.data, search)):
            self._suspect.discard(index)
            return capture, None
        return replace(capture, data=found.data), found

    def as_given(self, result: Restoration, shown: Tensor | None) -> Restoration[Any]:
        """Return a `(channels, H, W)` result in the frames' own container, layout and device.

        Where `shown`, it gets the reference's overlays, lamps and fill values back.
        """
        result, found = map_pictures(result, self._unsplit), self._first[1]
        if found and shown is not None:
            invalid = found.passed | found.filled
            result = pasted(result, invalid, self._unsplit(shown), found.original)
        return self._given.as_given(result)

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


def checked_reference(reference: int | None, count: int) -> int:
    """Return a reference's index from zero, or refuse it."""
    if not count:
        raise ValueError("there are no frames")
    if reference is None:
        return 0
    if not isinstance(reference, Integral) or not -count <= reference < count:
        raise ValueError(f"reference must be a frame from 0 to {count - 1}, got {reference!r}")
    return int(reference) % count
