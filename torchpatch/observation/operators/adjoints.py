"""Adjoints from autograd, and the test of those that are written by hand."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Protocol

import torch
from torch import Tensor

from torchpatch.backends.settings import for_own_code
from torchpatch.observation.layout import float_type

Shape = tuple[int, ...]

MOST_CHANNELS, MOST_FACTOR = 4, 8  # Tried when an operator refuses the shape of its data.
TOLERANCE = 0.02  # Of the operator's typical entry. Rounding leaves under a hundredth of that.
PROBES = 2


class Linear(Protocol):
    """An operator, as far as this file needs one."""

    def __call__(self, picture: Tensor) -> Tensor:
        """Measure a picture."""

    def adjoint(self, data: Tensor) -> Tensor:
        """Apply the conjugate transpose."""

    def _trusted(self) -> bool: ...


def adjoint_by_autograd(
    measure: Callable[[Tensor], Tensor], data: Tensor, shape: Shape, name: str
) -> Tensor:
    """Apply the conjugate transpose of `measure`, which takes pictures of `shape`."""
    keep_graph = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        picture = torch.zeros(shape, dtype=data.dtype, device=data.device, requires_grad=True)
        try:
            measured = measure(picture)
            (adjoint,) = torch.autograd.grad(
                measured, picture, data.clone(), create_graph=keep_graph and data.requires_grad
            )
        except (RuntimeError, TypeError) as error:
            raise TypeError(
                f"autograd cannot find the adjoint of {name}, so write `adjoint`: {error}"
            ) from error
    return adjoint


@torch.no_grad()
def find_picture_shape(measure: Callable[[Tensor], Tensor], data: Tensor, name: str) -> Shape:
    """Return a shape that `measure` turns into the data's: the same, scaled or padded."""
    wanted = tuple(data.shape)

    def outcome(shape: Shape) -> Shape | None:
        try:
            return tuple(measure(data.new_zeros(shape)).shape)
        except (RuntimeError, ValueError, IndexError):
            return None

    channels = [wanted[0], *range(1, MOST_CHANNELS + 1)]
    for factor, count in itertools.product(range(1, MOST_FACTOR + 1), channels):
        start = (count, *(factor * length for length in wanted[1:]))
        found = outcome(start)
        if found is not None and len(found) == len(wanted) and all(found):
            for shape in _candidates(start, found, wanted):
                if outcome(shape) == wanted:
                    return shape
    raise ValueError(
        f"found no picture that {name} turns into data of {wanted}, which its adjoint needs: "
        "write `picture_shape` or `adjoint`"
    )


def _candidates(start: Shape, found: Shape, wanted: Shape) -> Iterator[Shape]:
    """Yield shapes for an operator that turned `start` into `found`. Scaling is tried first."""
    axes = []
    for before, after, target in zip(start, found, wanted, strict=True):
        factor = round(before / after) if before >= after else 1 / round(after / before)
        lengths = [round(target * factor), before + target - after]
        axes.append([before] if after == target else [length for length in lengths if length > 0])
    return itertools.product(*axes)


def check_adjoint(operator: Linear, data: Tensor) -> None:
    """Refuse an outsider's operator unless `<A x, y> = <x, A* y>`, for `y` shaped like `data`."""
    if not operator._trusted():
        with for_own_code(data):
            _probe_adjoint(operator, data)


@torch.no_grad()
def _probe_adjoint(operator: Linear, data: Tensor) -> None:
    generator = torch.Generator().manual_seed(0)
    dtype = float_type(data.dtype, data.device)

    def random(shape: torch.Size, kind: torch.dtype) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=kind, device="cpu").to(data.device)

    for _ in range(PROBES):
        probe = random(data.shape, dtype)
        back = operator.adjoint(probe)
        picture = random(back.shape, back.dtype)
        measured = operator(picture)
        if measured.shape != data.shape:
            raise ValueError(
                f"the adjoint of {operator!r} turns data of {tuple(data.shape)} into "
                f"{tuple(back.shape)}, which the operator turns into {tuple(measured.shape)}"
            )
        left = float((measured * probe.conj()).sum().real)
        right = float((picture * back.conj()).sum().real)
        typical = float(measured.norm() * probe.norm()) / math.sqrt(probe.numel())
        if not abs(left - right) <= TOLERANCE * typical:
            raise ValueError(
                f"the adjoint of {operator!r} is wrong, or the operator is not linear: <A x, y> is "
                f"{left:.4g}, but <x, adjoint(y)> is {right:.4g}; leave `adjoint` out to get it "
                "from autograd"
            )
