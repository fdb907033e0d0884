"""One picture's share of an observation."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpatch.observation.layout import float_type
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.operators.operator import Operator

Box = tuple[slice, ...]


@dataclass(frozen=True)
class Capture:
    """`(channels, *space)` data in its own dtype, with its operator and noise.

    `nonnegative` is the observation's, and `ceiling` the value at which the data saturates.
    The noise may have been `estimated` ahead of the survey.
    """

    data: Tensor
    operator: Operator
    noise: Noise | None
    nonnegative: bool | None = None
    ceiling: float | None = None
    estimated: bool = False

    def map_fields(self, change: Callable[[Tensor], Tensor]) -> "Capture":
        """Apply `change` to the data, and to all that lines up with it."""
        noise = self.noise and self.noise.map_fields(change)
        return replace(
            self, data=change(self.data), operator=self.operator.map_fields(change), noise=noise
        )

    def crop(self, box: Box) -> "Capture":
        """Return the part inside a box of the data's space."""
        return self.map_fields(lambda field: crop(field, box))

    def values(self, fill: float = 0.0) -> Tensor:
        """Return the data as floats, with `fill` wherever nothing was measured."""
        # A file's channels lie last, which would slow each later step. Floats are not copied.
        dtype = float_type(self.data.dtype, self.data.device)
        values = self.data if dtype == self.data.dtype else self.data.contiguous().to(dtype)
        measured = self.operator.measured()
        return values if measured is None else values.where(measured, fill)

    def trusted(self) -> Tensor:
        """Return where the data is a measurement that did not saturate."""
        measured = self.operator.measured()
        flags = torch.ones_like(self.data, dtype=torch.bool)
        flags = flags if measured is None else flags & measured
        return flags if self.ceiling is None else flags & (self.values() < self.ceiling)


def crop(field: Tensor, box: Box) -> Tensor:
    """Cut a box from the last axes, except those of length one, which broadcast."""
    spans = (slice(None),) * (field.ndim - len(box)) + box
    return field[
        tuple(s if n > 1 else slice(None) for s, n in zip(spans, field.shape, strict=True))
    ]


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
