"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

CHECK_EVERY = 5  # Each test for convergence waits for the device.


class Solved(NamedTuple):
    """A solution, and the largest residual relative to its right-hand side."""

    solution: Tensor
    residual: Tensor


def conjugate_gradients(
    apply: Callable[[Tensor], Tensor],
    right: Tensor,
    *,
    rounds: int,
    diagonal: Tensor | float = 1.0,
    tolerance: float | None = None,
    precondition: Callable[[Tensor], Tensor] | None = None,
) -> Solved:
    """Solve a positive definite system for each right-hand side along the first axis.

    Args:
        apply: Multiplies by the matrix.
        right: `(systems, ...)`.
        rounds: The most iterations.
        diagonal: The matrix's diagonal, as a Jacobi preconditioner.
        tolerance: Stop once the preconditioned residuals have shrunk by this factor.
        precondition: Multiplies by about the inverse matrix, in place of `diagonal`.
    """
    axes, tiny = tuple(range(1, right.ndim)), torch.finfo(right.dtype).tiny ** 0.5

    def dot(left: Tensor, other: Tensor) -> Tensor:
        return (left * other).sum(axes, keepdim=True)

    precondition = precondition or (lambda values: values / diagonal)
    solution, residual = torch.zeros_like(right), right
    direction = precondition(residual)
    energy = first = dot(residual, direction)
    # Past the precision of the dtype, further steps would only divide rounding errors.
    exhausted = first.detach() * torch.finfo(right.dtype).eps ** 2 + tiny
    for done in range(rounds):
        check = tolerance is not None and done % CHECK_EVERY == 0
        if tolerance is not None and check and (energy <= tolerance**2 * first + tiny).all():
            break
        image = apply(direction)
        active = energy > exhausted
        length = energy * active / dot(direction, image).where(active, 1)
        solution = solution.addcmul(length, direction)
        residual = residual.addcmul(length, image, value=-1)
        preconditioned = precondition(residual)
        energy, previous = dot(residual, preconditioned), energy
        direction = preconditioned.addcmul(energy * active / previous.where(active, 1), direction)
    return Solved(solution, (energy.detach() / (first.detach() + tiny)).max().sqrt())


def improve(
    start: Tensor,
    apply: Callable[[Tensor], Tensor],
    right: Tensor,
    rounds: int,
    diagonal: Tensor | float = 1.0,
) -> Tensor:
    """Take `rounds` steps from `start` towards the solution of each system along the first axis."""
    residual = right - apply(start)
    return start + conjugate_gradients(apply, residual, rounds=rounds, diagonal=diagonal).solution
