"""Stage 1: from observations as users hold them to checked captures, picture by picture."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, map_pictures
from torchpatch.backends.devices import move
from torchpatch.backends.threads import torch_on_one_thread
from torchpatch.engine.capture import Capture, check_finite
from torchpatch.observation.fields import of_picture
from torchpatch.observation.layout import Array, Layout
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.adjoints import check_adjoint


class Batch(NamedTuple):
    """Each picture's captures, and how the first observation held its data."""

    pictures: list[list[Capture]]
    layout: Layout
    dtype: torch.dtype
    home: torch.device

    def as_given(self, result: Restoration) -> Restoration[Array]:
        """Return a `(pictures, channels, *space)` result in the data's container and device."""
        narrowed = self.pictures[0][0].data.dtype != self.dtype

        def back(pictures: Tensor) -> Array:
            pictures = pictures.to(self.home)
            if narrowed:
                pictures = pictures.to(torch.promote_types(pictures.dtype, torch.float64))
            return self.layout.restore(pictures)

        return map_pictures(result, back)


def check(seen: Sequence[Observation], ndim: int, device: torch.device | None = None) -> Batch:
    """Refuse bad input, and put the rest on `device`, or leave it where the data is."""
    for one in seen:
        if not isinstance(one, Observation):
            raise TypeError(f"expected a tp.Observation, got {type(one).__name__}")
    if seen[0].ndim is not None:
        ndim = seen[0].ndim
    layouts = [Layout.of(one.data, ndim, one.channel_axis) for one in seen]
    with torch_on_one_thread():
        data = [layout.arrange(o.data, "the data") for o, layout in zip(seen, layouts, strict=True)]
        batches = [_capture(*each, device) for each in zip(seen, layouts, data, strict=True)]
    if len(kinds := {(len(batch.data), str(batch.data.device)) for batch in batches}) > 1:
        raise ValueError(f"the observations differ in batch size or device: {sorted(kinds)}")
    pictures = [[_picture(batch, index) for batch in batches] for index in range(len(data[0]))]
    for capture in pictures[0]:
        check_adjoint(capture.operator, capture.data)
    return Batch(pictures, layouts[0], data[0].dtype, data[0].device)


def _capture(
    seen: Observation, layout: Layout, data: Tensor, device: torch.device | None
) -> Capture:
    """Return a whole batch as one capture."""
    if data.dtype == torch.bool:
        raise TypeError("the data must hold integers or floats, got bool")
    noise = seen.noise and seen.noise.arranged(layout)
    batch = Capture(data, seen.operator.arranged(layout), noise, seen.nonnegative)
    batch = batch.map_fields(lambda field: move(field, device or data.device))
    check_finite(batch)
    return batch


def _picture(batch: Capture, index: int) -> Capture:
    operator = batch.operator.map_fields(lambda field: of_picture(field, index))
    noise = batch.noise and batch.noise.for_picture(index)
    return Capture(batch.data[index], operator, noise, batch.nonnegative)
