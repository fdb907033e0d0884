"""What the engine asks of a linear operator."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Self

import torch
from torch import Tensor

from torchpatch.backends.settings import for_own_code
from torchpatch.observation.fields import PerPixel, is_own, of_picture
from torchpatch.observation.layout import Layout
from torchpatch.observation.operators.adjoints import adjoint_by_autograd, find_picture_shape


class Operator(PerPixel, ABC):
    """A linear map from a picture to its measurements. `a @ b` applies `b` first.

    A subclass needs only `__call__`, written in torch: autograd then gives the adjoint.

    Attributes:
        diagonal: It only scales each pixel.
        pointwise: Each measurement sees one pixel, so the adjoint times the operator is diagonal.
        local: A tile of the data can be restored without the rest.
        positive: It adds up light: none of its weights is negative.
        margin: How far beyond the picture's border the measurements see, along each axis.

    Examples:
        >>> import torch, torchpatch as tp
        >>> class EvenRows(tp.operators.Operator):
        ...     def __call__(self, picture):
        ...         return picture[..., ::2, :]
        >>> EvenRows().adjoint(torch.ones(1, 2, 2)).tolist()
        [[[1.0, 1.0], [0.0, 0.0], [1.0, 1.0], [0.0, 0.0]]]
    """

    diagonal = False
    pointwise = False
    local = False
    positive = False
    margin: tuple[int, ...] = ()

    @abstractmethod
    def __call__(self, picture: Tensor) -> Tensor:
        """Measure a `(channels, *space)` picture, without noise."""

    def adjoint(self, data: Tensor) -> Tensor:
        """Apply the conjugate transpose. One written by hand is faster, and the engine tests it."""
        return adjoint_by_autograd(self, data, self.picture_shape(data), repr(self))

    def picture_shape(self, data: Tensor) -> tuple[int, ...]:
        """Return the shape of the picture behind `data`, for the adjoint from autograd.

        Unless a subclass says, it is found by trial: the data's own, scaled or padded.
        """
        known = self.__dict__.setdefault("_picture_shapes", {})
        if data.shape not in known:
            known[data.shape] = find_picture_shape(self, data, repr(self))
        return known[data.shape]

    def _trusted(self) -> bool:
        """Return whether the package's own tests cover the adjoint."""
        return is_own(type(self))

    def _blur(self) -> tuple[int, ...] | None:
        """Return the extent of the kernel, if this is a blur or holds one."""
        return None

    def _for_batches(self) -> "Operator":
        """Return this operator for `(batch, channels, *space)`. Ours act on the last axes."""
        return self if is_own(self.__call__) and is_own(self.adjoint) else _EachPicture(self)

    def measured(self) -> Tensor | None:
        """Return where the data holds a measurement, or None for everywhere."""
        return None

    def noise_sample(self, data: Tensor) -> Tensor:
        """Rearrange `(channels, *space)` data into smooth pictures for estimating its noise."""
        return data

    def least_noise(self, sample: Tensor) -> float:
        """Return a sigma that an estimate from this `noise_sample` must not fall below."""
        return 0.0

    def on_canvas(self, crop: "Operator") -> "Operator":
        """Return this operator for a larger canvas, from which `crop` cuts the picture."""
        return self @ crop

    def __matmul__(self, inner: "Operator") -> "Operator":
        found = _as_operator(inner)
        return NotImplemented if found is None else Composition(self, found)

    def __rmatmul__(self, outer: object) -> "Operator":
        found = _as_operator(outer)
        return NotImplemented if found is None else Composition(found, self)

    def __repr__(self) -> str:
        return type(self).__name__


def _as_operator(value: object) -> Operator | None:
    """Return an operator as it is, and a physics of deepinv as one."""
    if isinstance(value, Operator):
        return value
    from torchpatch.observation.operators.physics import Physics, is_deepinv  # It subclasses this.

    return Physics(value) if is_deepinv(value, "Physics") else None


class Identity(Operator):
    """The picture itself is measured."""

    diagonal = pointwise = local = positive = True

    def __call__(self, picture: Tensor) -> Tensor:
        """See `Operator.__call__`."""
        return picture

    def adjoint(self, data: Tensor) -> Tensor:
        """See `Operator.adjoint`."""
        return data


class Composition(Operator):
    """`outer` applied to the result of `inner`."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        self.outer, self.inner = outer, inner
        self.diagonal = outer.diagonal and inner.diagonal
        self.pointwise = outer.pointwise and inner.pointwise
        self.positive = outer.positive and inner.positive
        self.local = outer.local and inner.local and (outer.diagonal or not inner.per_pixel)
        self.margin, self.per_pixel = inner.margin, outer.per_pixel + inner.per_pixel

    def _blur(self) -> tuple[int, ...] | None:
        return self.outer._blur() or self.inner._blur()

    def __call__(self, picture: Tensor) -> Tensor:
        """See `Operator.__call__`."""
        return self.outer(self.inner(picture))

    def adjoint(self, data: Tensor) -> Tensor:
        """See `Operator.adjoint`."""
        return self.inner.adjoint(self.outer.adjoint(data))

    def measured(self) -> Tensor | None:
        """See `Operator.measured`."""
        outer = self.outer.measured()
        inner = self.inner.measured() if self.outer.diagonal else None
        if outer is None or inner is None:
            return inner if outer is None else outer
        return outer & inner

    def _trusted(self) -> bool:
        return self.outer._trusted() and self.inner._trusted()

    def _for_batches(self) -> Operator:
        return self.outer._for_batches() @ self.inner._for_batches()

    def noise_sample(self, data: Tensor) -> Tensor:
        """See `Operator.noise_sample`."""
        return self.inner.noise_sample(self.outer.noise_sample(data))

    def least_noise(self, sample: Tensor) -> float:
        """See `Operator.least_noise`."""
        return self.inner.least_noise(sample) if self.outer.diagonal else 0.0

    def on_canvas(self, crop: Operator) -> Operator:
        """See `Operator.on_canvas`."""
        return self.outer @ self.inner.on_canvas(crop)

    def map_fields(self, change: Callable[[Tensor], Tensor]) -> Self:
        """See `PerPixel.map_fields`."""
        return type(self)(self.outer.map_fields(change), self.inner.map_fields(change))

    def arranged(self, layout: Layout) -> Self:
        """See `PerPixel.arranged`. Past a change of grid, fields line up with the picture."""
        if self.outer.diagonal:
            return type(self)(self.outer.arranged(layout), self.inner.arranged(layout))
        inner = self.inner.map_fields(lambda field: field[(None,) * (layout.ndim + 2 - field.ndim)])
        return type(self)(self.outer.arranged(layout), inner)

    def __repr__(self) -> str:
        return f"{self.outer!r} @ {self.inner!r}"


class _EachPicture(Operator):
    """Gives an outsider's operator one picture of a batch at a time."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self._entries = operator, dict[int, Operator]()
        for name in ("diagonal", "pointwise", "local", "positive", "margin", "per_pixel"):
            setattr(self, name, getattr(operator, name))

    def _entry(self, index: int) -> Operator:
        """Each is kept, because an operator remembers what it has worked out for its data."""
        index = index if self.per_pixel else 0
        if index not in self._entries:
            self._entries[index] = self.operator.map_fields(partial(of_picture, index=index))
        return self._entries[index]

    def __call__(self, picture: Tensor) -> Tensor:
        with for_own_code(picture):
            return torch.stack([self._entry(n)(one) for n, one in enumerate(picture)])

    def adjoint(self, data: Tensor) -> Tensor:
        with for_own_code(data):
            return torch.stack([self._entry(n).adjoint(one) for n, one in enumerate(data)])

    def measured(self) -> Tensor | None:
        return self.operator.measured()

    def map_fields(self, change: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(self.operator.map_fields(change))
