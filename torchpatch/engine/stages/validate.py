"""Stage 1: from observations as users hold them to checked batches on the device."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, map_pictures
from torchpatch.backends.devices import move
from torchpatch.backends.modes import refuse_unsupported_transforms
from torchpatch.backends.threads import torch_on_one_thread
from torchpatch.engine.capture import Capture, check_finite
from torchpatch.observation.fields import of_picture
from torchpatch.observation.layout import Array, Layout
from torchpatch.observation.noise.model import for_each_picture
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.adjoints import check_adjoint


class Validated(NamedTuple):
    """A capture for each observation, and how the first one held its data."""

    captures: list[Capture]
    layout: Layout
    dtype: torch.dtype
    home: torch.device

    def as_given(self, result: Restoration) -> Restoration[Array]:
        """Return a `(batch, channels, *space)` result in the data's container and device."""
        narrowed = self.captures[0].data.dtype != self.dtype

        def back(pictures: Tensor) -> Array:
            pictures = pictures.to(self.home)
            if narrowed:
                pictures = pictures.to(torch.promote_types(pictures.dtype, torch.float64))
            return self.layout.restore(pictures)

        return map_pictures(result, back)


def validate(
    seen: Sequence[Observation], ndim: int, device: torch.device | None = None
) -> Validated:
    """Refuse bad input, and put the rest on `device`, or leave it where the data is."""
    for one in seen:
        if not isinstance(one, Observation):
            raise TypeError(f"expected a tp.Observation, got {type(one).__name__}")
        if one.time_axis is not None:
            raise ValueError(f"only denoising can use time, got time_axis={one.time_axis}")
        if one.pattern is not None:
            raise ValueError(f"only denoising takes a pattern, got {one.pattern!r}: use Mosaic")
        refuse_unsupported_transforms(one.data)
    if seen[0].ndim is not None:
        ndim = seen[0].ndim
    layouts = [Layout.of(one.data, ndim, one.channel_axis) for one in seen]
    with torch_on_one_thread():
        data = [layout.arrange(o.data, "the data") for o, layout in zip(seen, layouts, strict=True)]
        captures = [_capture(*each, device) for each in zip(seen, layouts, data, strict=True)]
    if len(kinds := {(len(capture), str(capture.data.device)) for capture in captures}) > 1:
        raise ValueError(f"the observations differ in batch size or device: {sorted(kinds)}")
    for capture in captures:
        check_adjoint(capture.operator.map_fields(partial(of_picture, index=0)), capture.data[0])
    return Validated(captures, layouts[0], data[0].dtype, data[0].device)


def _capture(
    seen: Observation, layout: Layout, data: Tensor, device: torch.device | None
) -> Capture:
    if data.dtype == torch.bool:
        raise TypeError("the data must hold integers or floats, got bool")
    there = partial(move, device=device or data.device)
    noise = seen.noise and seen.noise.arranged(layout).map_fields(there)
    noises = () if noise is None else for_each_picture(noise, len(data))
    operator = seen.operator.arranged(layout).map_fields(there)
    capture = Capture(there(data), operator, noises, seen.nonnegative)
    check_finite(capture)
    return capture
