"""One picture's share of an observation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpatch.observation.fields import of_picture
from torchpatch.observation.layout import Layout, float_type
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.operator import Identity, Operator

Box = tuple[slice, ...]


@dataclass(frozen=True)
class Capture:
    """`(channels, *space)` data in its own dtype, with its operator and noise."""

    data: Tensor
    operator: Operator
    noise: Noise | None

    def map_fields(self, change: Callable[[Tensor], Tensor]) -> "Capture":
        """Apply `change` to the data, and to all that lines up with it."""
        noise = self.noise and self.noise.map_fields(change)
        return Capture(change(self.data), self.operator.map_fields(change), noise)

    def crop(self, box: Box) -> "Capture":
        """Return the part inside a box of the data's space."""
        return self.map_fields(lambda field: crop(field, box))

    def values(self, fill: float = 0.0) -> Tensor:
        """Return the data as floats, with `fill` wherever nothing was measured."""
        values, measured = self.data.to(float_type(self.data.dtype)), self.operator.measured()
        return values if measured is None else values.where(measured, fill)


def crop(field: Tensor, box: Box) -> Tensor:
    """Cut a box from the last axes, except those of length one, which broadcast."""
    spans = (slice(None),) * (field.ndim - len(box)) + box
    return field[
        tuple(s if n > 1 else slice(None) for s, n in zip(spans, field.shape, strict=True))
    ]


def split_pictures(seen: Sequence[Observation], ndim: int) -> tuple[Layout, list[list[Capture]]]:
    """Check observations, and return the first one's layout and each picture's captures."""
    for one in seen:
        if not isinstance(one, Observation):
            raise TypeError(f"expected a tp.Observation, got {type(one).__name__}")
    ndim = ndim if seen[0].ndim is None else seen[0].ndim
    layouts = [Layout.of(one.data, ndim, one.channel_axis) for one in seen]
    batches = [_batch(one, layout) for one, layout in zip(seen, layouts, strict=True)]
    if len(kinds := {(len(batch.data), str(batch.data.device)) for batch in batches}) > 1:
        raise ValueError(f"the observations differ in batch size or device: {sorted(kinds)}")
    pictures = range(len(batches[0].data))
    return layouts[0], [[_picture(batch, index) for batch in batches] for index in pictures]


def _picture(batch: Capture, index: int) -> Capture:
    operator = batch.operator.map_fields(lambda field: of_picture(field, index))
    return Capture(batch.data[index], operator, batch.noise and batch.noise.for_picture(index))


def _batch(seen: Observation, layout: Layout) -> Capture:
    data = layout.arrange(seen.data, "the data")
    if data.dtype == torch.bool:
        raise TypeError("the data must hold integers or floats, got bool")
    noise = seen.noise and seen.noise.arranged(layout)
    batch = Capture(data, seen.operator.arranged(layout), noise)
    batch = batch.map_fields(lambda field: field.to(data.device))
    if noise and noise.correlation() is not None and not isinstance(seen.operator, Identity):
        raise ValueError(
            f"correlated noise is for denoising only: with {seen.operator!r}, use White"
        )
    check_finite(batch)
    return batch


def check_finite(capture: Capture) -> None:
    """Refuse NaN and infinity wherever something was measured."""
    data = capture.data
    # A sum is much cheaper than a test of each value, and is finite for nearly all good data.
    if (data.is_floating_point() or data.is_complex()) and not data.detach().sum().isfinite():
        values = capture.values().detach()
        if len(bad := values[~values.isfinite()]):
            raise ValueError(
                f"the data holds {len(bad)} values that are NaN or infinite, the first "
                f"{bad[0].item()}: mark them as missing and use tp.inpaint"
            )
