"""A linear physics of deepinv as an operator. deepinv is known by its names, and not imported."""

import copy
import math
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from torchpatch.backends.settings import for_own_code
from torchpatch.observation.operators.adjoints import Shape, adjoint_by_autograd
from torchpatch.observation.operators.operator import Operator

TOLERANCE = 2e-3  # Of the identities that the probes test. Rounding leaves under a tenth of it.
PROBES = 3


def is_deepinv(value: object, name: str) -> bool:
    """Return whether a value is an instance of deepinv's class of this name."""
    own = (kind for kind in type(value).__mro__ if kind.__module__.startswith("deepinv."))
    return any(kind.__name__ == name for kind in own)


def random_like(like: Tensor, seed: int) -> Tensor:
    """Return white noise, and leave the global generator alone."""
    generator = torch.Generator().manual_seed(seed)
    values = torch.randn(like.shape, generator=generator, dtype=like.dtype, device="cpu")
    return values.to(like.device)


def agree(left: Tensor, right: Tensor) -> bool:
    """Return whether two results of a probe differ by no more than rounding."""
    return left.shape == right.shape and bool((left - right).norm() <= TOLERANCE * right.norm())


class Physics(Operator):
    """Calls a physics as it expects: with a batch, on its device and in its precision.

    Its `A_adjoint` is used if it is exact, and else the adjoint comes from autograd.

    Attributes:
        dtype: The real type that the physics computes in.
        unfolded: The shape of one picture's data, if it has other axes than the picture.
        entries: `(batch, 1, ...)`: the pictures' places in the batch that the physics is made for,
            if it measures each in its own way.
    """

    def __init__(self, physics: Any) -> None:
        self.physics, name = physics, type(physics).__name__
        if is_deepinv(physics, "StackedPhysics"):
            raise TypeError(f"{name} makes several measurements: give each its own Observation")
        if not is_deepinv(physics, "LinearPhysics"):
            raise TypeError(f"{name} is not a LinearPhysics, and only linear operators are handled")
        tensors = list(chain(physics.parameters(), physics.buffers()))
        double = any(one.dtype in (torch.float64, torch.complex128) for one in tensors)
        self.dtype = torch.float64 if double else torch.float32
        self.learns = any(one.requires_grad for one in tensors)
        self.unfolded: Shape | None = None
        self.entries: Tensor | None = None
        self._count, self._batched = 1, False
        self._adjoints: dict[Shape, Callable[[Tensor], Tensor]] = {}

    def for_each_of(self, pictures: Tensor) -> None:
        """Note that the physics has a mask or a filter for each picture of a batch like this."""
        self._count, self.per_pixel = len(pictures), ("entries",)
        self.entries = torch.arange(len(pictures)).view(-1, *[1] * (pictures.ndim - 1))

    def __call__(self, picture: Tensor) -> Tensor:
        """See `Operator.__call__`."""
        return self._on_batch(self.measure, picture)

    def adjoint(self, data: Tensor) -> Tensor:
        """See `Operator.adjoint`."""
        return self._on_batch(lambda batch: self.exact_adjoint(batch)(batch), data)

    def _for_batches(self) -> Operator:
        twin = copy.copy(self)
        twin._batched = True
        return twin

    def _on_batch(self, function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        batch = values if self._batched else values[None]
        if self.entries is None:
            result = function(batch)
        else:  # The engine may have taken some pictures out, and the physics needs them all.
            places = self.entries.flatten().to(batch.device)
            whole = batch.new_zeros(self._count, *batch.shape[1:]).index_copy(0, places, batch)
            result = function(whole).index_select(0, places)
        return result if self._batched else result[0]

    def _called(self, method: Callable[[Tensor], Tensor], batch: Tensor) -> Tensor:
        home = next(chain(self.physics.parameters(), self.physics.buffers()), batch).device
        with for_own_code(batch):
            result = method(batch.to(home, _like(batch, self.dtype)))
        if len(result) != len(batch):
            raise ValueError(f"{self!r} is made for {len(result)} pictures, got {len(batch)}")
        return result.to(
            batch.device, _like(result, torch.promote_types(batch.dtype, torch.float32))
        )

    def measure(self, pictures: Tensor) -> Tensor:
        """Apply `A` to the physics' whole batch."""
        data = self._called(self.physics.A, pictures)
        return data if self.unfolded is None else data.reshape(folded(data.shape, pictures.ndim))

    def back_project(self, data: Tensor) -> Tensor:
        """Apply `A_adjoint` to the physics' whole batch."""
        data = data if self.unfolded is None else data.reshape(len(data), *self.unfolded)
        return self._called(self.physics.A_adjoint, data)

    def exact_adjoint(self, data: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the adjoint for batches like `data`, or refuse a physics that has none."""
        if (shape := tuple(data.shape[1:])) not in self._adjoints:
            self._adjoints[shape] = self._tested_adjoint(data)
        return self._adjoints[shape]

    @torch.no_grad()
    def _tested_adjoint(self, data: Tensor) -> Callable[[Tensor], Tensor]:
        like = self.back_project(torch.zeros_like(data))
        first, second = random_like(like, 0), random_like(like, 1)
        one, other, both = map(self.measure, (first, second, first - 2 * second))
        sensed = self._called(self.physics.sensor, one)
        if not (agree(both, one - 2 * other) and agree(sensed, one)):
            raise ValueError(f"{self!r} is not linear, in its `A` or in its `sensor_model`")
        if (error := self._mismatch(self.back_project, data)) <= TOLERANCE:
            return self.back_project
        by_autograd = partial(self._by_autograd, like.shape[1:], like.is_complex())
        refusal = f"the `A_adjoint` of {self!r} is inexact, by {error:.1%}, and autograd"
        try:
            error = self._mismatch(by_autograd, data)
        except TypeError as failure:
            raise ValueError(f"{refusal} cannot go through its `A`") from failure
        if not error <= TOLERANCE:
            hint = ": make it with adjoint_via_backprop=True"
            hint *= hasattr(self.physics, "adjoint_via_backprop")
            raise ValueError(f"{refusal} gives no exact one either{hint}")
        return by_autograd

    def _by_autograd(self, shape: Shape, is_complex: bool, data: Tensor) -> Tensor:
        def measure(pictures: Tensor) -> Tensor:
            return self.measure(pictures if is_complex else pictures.real)

        found = adjoint_by_autograd(measure, data, (len(data), *shape), repr(self))
        return found if is_complex else found.real

    def _mismatch(self, adjoint: Callable[[Tensor], Tensor], data: Tensor) -> float:
        """Return how far `<A x, y>` is from `<x, A* y>`, over its typical size."""
        errors = []
        for seed in range(PROBES):
            back = adjoint(probe := random_like(data, 2 * seed))
            measured = self.measure(pictures := random_like(back, 2 * seed + 1))
            gap = (measured * probe.conj()).sum().real - (pictures * back.conj()).sum().real
            errors.append(gap.abs() / (measured.norm() + 1e-30))
        return float(torch.stack(errors).max())

    def __repr__(self) -> str:
        return f"deepinv's {type(self.physics).__name__}"


def folded(shape: Shape, axes: int) -> Shape:
    """Return a batch's shape with so many axes. The engine's data has as many as its pictures."""
    count, *own = (shape[0], *[1] * (axes - len(shape)), *shape[1:])
    return (count, math.prod(own[: 2 - axes]), *own[2 - axes :])


def _like(values: Tensor, precision: torch.dtype) -> torch.dtype:
    return precision.to_complex() if values.is_complex() else precision.to_real()
