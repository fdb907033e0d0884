"""An observation inside the engine: a batch, with a noise model for each entry."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchpatch.backends.modes import is_tracing
from torchpatch.observation.fields import of_entries, of_picture
from torchpatch.observation.layout import float_type
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.poisson import Sensor
from torchpatch.observation.operators.operator import Identity, Operator
from torchpatch.ops.batches import per_entry, picked
from torchpatch.ops.sampling import sample_mosaic

Box = tuple[slice, ...]


@dataclass(frozen=True)
class Capture:
    """`(batch, channels, *space)` data in its own dtype, and how it was measured.

    Attributes:
        data: The measurements.
        operator: Its fields have the data's axes.
        noises: A model for each entry, or none until they have been estimated.
        nonnegative: As in `Observation`.
        ceilings: Each entry's saturation level, which may be infinite, or none if not looked for.
        estimated: Whether the noise was estimated, and not given.
        boxes: For each entry, a box to which estimates are to keep, or an empty one for all of it.
        limits: Each entry's black and white, if it was clipped after a tone curve.
        in_time: Whether the entries are the frames of one sequence, in order.
    """

    data: Tensor
    operator: Operator
    noises: tuple[Noise, ...] = ()
    nonnegative: bool | None = None
    ceilings: tuple[float, ...] = ()
    estimated: bool = False
    boxes: tuple[Box, ...] = ()
    limits: tuple[tuple[float, float], ...] = ()
    in_time: bool = False

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, places: list[int]) -> "Capture":
        """Return the entries at rising places."""
        if len(places) == len(self):
            return self
        operator = self.operator.map_fields(partial(of_entries, places=places))
        return replace(
            self._with_constants(places), data=picked(self.data, places), operator=operator
        )

    def cropped(self, places: list[int], boxes: Sequence[Box]) -> "Capture":
        """Return a batch of boxes of one shape, each from the entry at its place."""

        def cut(field: Tensor) -> Tensor:
            parts = [crop(of_picture(field, n), box) for n, box in zip(places, boxes, strict=True)]
            return torch.stack(parts) if len(parts) > 1 else parts[0][None]

        chosen = self._with_constants(places)
        pairs = zip(chosen.noises, boxes, strict=bool(chosen.noises))
        noises = tuple(noise.map_fields(partial(crop, box=box)) for noise, box in pairs)
        operator = self.operator.map_fields(cut)
        return replace(chosen, data=cut(self.data), operator=operator, noises=noises, boxes=())

    def _with_constants(self, places: list[int]) -> "Capture":
        noises = self.noises and tuple(self.noises[place] for place in places)
        ceilings = self.ceilings and tuple(self.ceilings[place] for place in places)
        boxes = self.boxes and tuple(self.boxes[place] for place in places)
        limits = self.limits and tuple(self.limits[place] for place in places)
        return replace(self, noises=noises, ceilings=ceilings, boxes=boxes, limits=limits)

    def map_fields(self, change: Callable[[Tensor], Tensor]) -> "Capture":
        """Apply `change` to the last axes of the data, and of all that lines up with it."""
        noises = tuple(noise.map_fields(change) for noise in self.noises)
        operator = self.operator.map_fields(change)
        return replace(self, data=change(self.data), operator=operator, noises=noises)

    @property
    def space(self) -> tuple[int, ...]:
        """The extent of an entry."""
        return tuple(self.data.shape[2:])

    @property
    def plain(self) -> bool:
        """Whether the picture itself was measured, as real numbers."""
        return isinstance(self.operator, Identity) and not self.data.is_complex()

    def values(self, fill: float = 0.0) -> Tensor:
        """Return the data as floats, with `fill` wherever nothing was measured."""
        # A file's channels lie last, which would slow each later step. Floats are not copied.
        dtype = float_type(self.data.dtype, self.data.device)
        values = self.data if dtype == self.data.dtype else self.data.contiguous().to(dtype)
        measured = self.operator.measured()
        return values if measured is None else values.where(measured, fill)

    def trusted(self) -> Tensor | None:
        """Return where the data is a measurement that did not saturate, or None for everywhere."""
        measured = self.operator.measured()
        if all(map(math.isinf, self.ceilings)):
            return measured
        values = self.values()
        unsaturated = values < per_entry(self.ceilings, values)
        return unsaturated if measured is None else unsaturated & measured

    def sensor(self, like: Tensor) -> Sensor | None:
        """Return the constants of the noise, if it is that of photons."""
        models = [photons for noise in self.noises if (photons := noise.photons())]
        return Sensor.of(models, like) if models else None


def crop(field: Tensor, box: Box) -> Tensor:
    """Cut a box from the last axes, except those of length one, which broadcast."""
    spans = (slice(None),) * (field.ndim - len(box)) + box
    return field[
        tuple(s if n > 1 else slice(None) for s, n in zip(spans, field.shape, strict=True))
    ]


def can_tile(captures: Sequence[Capture]) -> bool:
    """Return whether a box of the data means the same place in every capture."""
    spaces = {capture.space for capture in captures}
    return len(spaces) == 1 and all(capture.operator.local for capture in captures)


def sampled(captures: Sequence[Capture]) -> Sequence[Capture]:
    """Return mosaics of pieces from all over large captures, or all of small ones."""
    if not can_tile(captures):
        return captures
    return [one.map_fields(partial(sample_mosaic, space=one.space)) for one in captures]


def check_finite(capture: Capture) -> None:
    """Refuse NaN and infinity wherever something was measured."""
    data = capture.data
    if is_tracing() or not (data.is_floating_point() or data.is_complex()):
        return
    # A sum is much cheaper than a test of each value, and is finite for nearly all good data.
    if not data.detach().sum().isfinite():
        values = capture.values().detach()
        if len(bad := values[~values.isfinite()]):
            raise ValueError(
                f"the data holds {len(bad)} values that are NaN or infinite, the first "
                f"{bad[0].item()}: mark them as missing and use tp.inpaint"
            )
