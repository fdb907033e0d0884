"""Measurements that mix pixels, as normal equations."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpatch.models.solver import improve
from torchpatch.observation.operators.operator import Operator

POWER_ROUNDS, PROBE_ROUNDS = 4, 20


@dataclass(frozen=True)
class LinearSystem:
    """The sum over observations of `weight * |operator(picture) - data|^2`.

    Attributes:
        terms: Each observation's operator, and the inverse of its noise variance.
        information: The sum of `adjoint(weight * data)`.
    """

    terms: tuple[tuple[Operator, Tensor], ...]
    information: Tensor

    def precision_times(self, picture: Tensor) -> Tensor:
        """Apply the sum of `adjoint(weight * operator(picture))`."""
        parts = [operator.adjoint(weight * operator(picture)) for operator, weight in self.terms]
        return sum(parts[1:], parts[0])

    def unmeasured(self, picture: Tensor, variance: Tensor | float) -> Tensor:
        """Return the part of a picture that the measurements leave to a prior of this variance."""
        zero = torch.zeros_like(picture)
        return replace(self, information=zero).pull(picture, variance, zero, PROBE_ROUNDS)

    def highest_precision(self) -> Tensor:
        """Return the precision of the best-measured pattern, by power iteration."""
        pattern = self.probe(0) + 1
        for _ in range(POWER_ROUNDS):
            pattern = self.precision_times(pattern / pattern.norm())
        return pattern.norm()

    def probe(self, seed: int) -> Tensor:
        """Return a picture of random signs."""
        generator = torch.Generator().manual_seed(seed)
        bits = torch.randint(2, self.information.shape, generator=generator, device="cpu")
        return (2 * bits - 1).to(self.information)

    def pull(self, prior: Tensor, variance: Tensor | float, start: Tensor, rounds: int) -> Tensor:
        """Approach the posterior mean under a Gaussian prior of independent pixels."""

        def apply(picture: Tensor) -> Tensor:
            return self.precision_times(picture) + picture / variance

        return improve(start, apply, self.information + prior / variance, rounds)
