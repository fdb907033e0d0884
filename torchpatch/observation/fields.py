"""Operators and noise models whose settings may vary from pixel to pixel."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from torch import Tensor

from torchpatch.backends.devices import widen
from torchpatch.backends.modes import is_tracing
from torchpatch.observation.layout import Layout, as_tensor
from torchpatch.ops.batches import picked


class PerPixel:
    """Lets the engine cut the fields named in `per_pixel` as it cuts the data."""

    per_pixel: tuple[str, ...] = ()

    def map_fields(self, change: Callable[[Tensor], Tensor]) -> Self:
        """Return a copy with `change` applied to each field that lines up with the data."""
        changed = copy.copy(self)
        for name in self.per_pixel:
            setattr(changed, name, change(getattr(self, name)))
        return changed

    def arranged(self, layout: Layout) -> Self:
        """Return a copy whose fields have the axes of the data's batch."""
        name = f"the {type(self).__name__}'s {' or '.join(self.per_pixel)}"
        return self.map_fields(lambda field: layout.arrange(field, name))


def of_picture(field: Tensor, index: int) -> Tensor:
    """Return one picture's share of a batch's field, which all pictures may have in common."""
    return field[index if len(field) > 1 else 0]


def of_entries(field: Tensor, places: list[int]) -> Tensor:
    """Return some entries of a batch's field. One that all have in common stays as it is."""
    return field if len(field) == 1 else picked(field, places)


def is_own(code: object) -> bool:
    """Return whether a class or function is the package's, and so is known to take a batch."""
    return str(getattr(code, "__module__", "")).startswith("torchpatch.")


def finite(value: Any, name: str, *, at_least: float | None = None) -> Tensor:
    """Return a setting as a tensor of the widest floats, or say which of its values is unusable."""
    tensor = as_tensor(value, name)
    if tensor.is_complex() or not tensor.numel():
        raise ValueError(f"{name} must hold real numbers, got {value!r}")
    if isinstance(value, Tensor) and is_tracing():
        return widen(tensor)
    values: Any = widen(tensor) if isinstance(value, Tensor) else np.asarray(value, float)
    usable = (abs(values) < np.inf) & (values >= (-np.inf if at_least is None else at_least))
    if not usable.all():
        rule = "finite" if at_least is None else f"finite and at least {at_least:g}"
        raise ValueError(f"{name} must be {rule}, got {values[~usable][0].item():g}")
    return widen(tensor)
