"""A sum of patch precisions, as an operator."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.chunks import chunks
from torchpatch.backends.interface import Shape
from torchpatch.models.solver import conjugate_gradients

MOST_ROUNDS = 5000
ASYMMETRY = 1e-3  # Relative to a covariance's largest entry; rounding leaves far less.


class NotConvergedError(ArithmeticError):
    """An iterative solve stopped short of its tolerance."""


class Term(NamedTuple):
    """Patches that share a precision within each group.

    Attributes:
        corners: `(groups, members, 1)`, or each pixel's own flat index if there are no offsets.
        offsets: `(pixels,)`.
        precision: `(groups, pixels, pixels)`.
    """

    corners: Tensor
    offsets: Tensor | None
    precision: Tensor

    def pixels(self) -> Tensor:
        """Return `(groups, members, pixels)` flat indices."""
        return self.corners if self.offsets is None else self.corners + self.offsets


def precisions_of(covariances: Tensor, names: Tensor | None = None) -> Tensor:
    """Invert a user's covariances, or say which one is not symmetric and positive definite."""
    factor, failed = torch.linalg.cholesky_ex(covariances)
    skew = (covariances - covariances.mT).abs().amax((1, 2))
    symmetric = skew <= ASYMMETRY * covariances.abs().amax((1, 2))
    if len(bad := ((failed != 0) | ~symmetric).nonzero()):
        which = "the covariance" if names is None else f"covariance {int(names[bad[0, 0]])}"
        raise ValueError(f"{which} is not symmetric and positive definite")
    return inverse_from(factor)


def inverse_from(factor: Tensor) -> Tensor:
    """Return the inverses of the matrices with these Cholesky factors."""
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    whitening = torch.linalg.solve_triangular(factor, identity, upper=False)
    return whitening.mT @ whitening


class PatchPrecision:
    """The precision of a signal of `shape`: its terms' precisions, plus `own` on the diagonal."""

    def __init__(self, terms: Sequence[Term], shape: Shape, own: Tensor) -> None:
        self.terms, self.shape, self.own = terms, shape, own
        self.diagonal = own.clone()
        for term in terms:
            pixels = term.pixels()
            entries = term.precision.diagonal(dim1=1, dim2=2)[:, None].expand(pixels.shape)
            self.diagonal.index_add_(0, pixels.flatten(), entries.flatten())

    def times(self, signals: Tensor) -> Tensor:
        """Multiply `(signals, pixels)` by the precision."""
        total = signals * self.own
        for term in self.terms:
            pixels = term.pixels()
            index = pixels.flatten()
            if len(signals) == 1:  # One-dimensional indexing is several times faster.
                patches = signals[0].index_select(0, index).view(pixels.shape)
                total[0].index_add_(0, index, (patches @ term.precision).flatten())
                continue
            for part in chunks(len(signals), len(index), signals.device):
                spread = index.expand(part.stop - part.start, -1)
                patches = signals[part].gather(1, spread).view(-1, *pixels.shape)
                forces = torch.einsum("sgmi,gij->sgmj", patches, term.precision)
                total[part].scatter_add_(1, spread, forces.flatten(1))
        return total

    def solve(self, right: Tensor, tolerance: float) -> Tensor:
        """Apply the covariance to `(signals, pixels)`."""
        solved = conjugate_gradients(
            self.times, right, rounds=MOST_ROUNDS, diagonal=self.diagonal, tolerance=tolerance
        )
        if not solved.residual <= tolerance:
            raise NotConvergedError(
                f"the fusion did not converge: its residual is {float(solved.residual):.1e} after "
                f"{MOST_ROUNDS} iterations, above {tolerance:.0e}; add a little to the "
                "covariances' diagonals"
            )
        return solved.solution

    def random_forces(self, count: int, seed: int) -> Tensor:
        """Return `(count, pixels)` draws whose covariance is this precision."""
        generator = torch.Generator(self.own.device).manual_seed(seed)

        def normal(*shape: int) -> Tensor:
            return self.own.new_empty(shape).normal_(generator=generator)

        total = normal(count, len(self.own)) * self.own.sqrt()
        for term in self.terms:
            pixels, factor = term.pixels(), torch.linalg.cholesky_ex(term.precision).L
            for part in chunks(count, pixels.numel(), total.device):
                noise = normal(part.stop - part.start, *pixels.shape)
                forces = torch.einsum("sgmj,gij->sgmi", noise, factor).flatten(1)
                total[part].scatter_add_(1, pixels.flatten().expand_as(forces), forces)
        return total
