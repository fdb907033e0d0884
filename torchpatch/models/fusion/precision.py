"""A sum of patch precisions, as an operator."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.chunks import chunks, slices
from torchpatch.backends.devices import add_at, cholesky
from torchpatch.backends.interface import Shape
from torchpatch.ops.conjugate_gradients import conjugate_gradients

MOST_ROUNDS = 5000
# Terms and draws are cut by this on any device: the cuts decide which random number goes where.
TERM_ELEMENTS = 2**20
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


def add_to_rows(total: Tensor, index: Tensor, values: Tensor) -> None:
    """Add each row of `values` to that of `total`, at the same places."""
    if total.device.type == "cpu":  # There this is faster, and has a fixed order too.
        total.scatter_add_(1, index.expand_as(values), values)
    else:
        add_at(total, index, values, 1)


class PatchPrecision:
    """The precision of a signal of `shape`: its terms' precisions, plus `own` on the diagonal."""

    def __init__(self, terms: Sequence[Term], shape: Shape, own: Tensor) -> None:
        self.terms, self.shape, self.own = terms, shape, own
        self.diagonal = own.clone()
        for term in terms:
            pixels = term.pixels()
            entries = term.precision.diagonal(dim1=1, dim2=2)[:, None].expand(pixels.shape)
            add_at(self.diagonal, pixels.flatten(), entries.flatten())

    def times(self, signals: Tensor) -> Tensor:
        """Multiply `(signals, pixels)` by the precision."""
        total = signals * self.own
        for term in self.terms:
            pixels = term.pixels()
            index = pixels.flatten()
            if len(signals) == 1:  # One-dimensional indexing is several times faster.
                patches = signals[0].index_select(0, index).view(pixels.shape)
                add_at(total[0], index, (patches @ term.precision).flatten())
                continue
            for part in chunks(len(signals), len(index), signals.device):
                spread = index.expand(part.stop - part.start, -1)
                patches = signals[part].gather(1, spread).view(-1, *pixels.shape)
                forces = torch.einsum("sgmi,gij->sgmj", patches, term.precision)
                add_to_rows(total[part], index, forces.flatten(1))
        return total

    def solve(self, right: Tensor, tolerance: float) -> Tensor:
        """Apply the covariance to `(signals, pixels)`."""
        tolerance = max(tolerance, 10 * torch.finfo(right.dtype).eps)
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

        some = self.own > 0  # The root has no gradient at zero.
        total = normal(count, len(self.own)) * self.own.where(some, 1).sqrt() * some
        for term in self.terms:
            pixels, factor = term.pixels(), cholesky(term.precision)
            for part in slices(count, pixels.numel(), TERM_ELEMENTS):
                noise = normal(part.stop - part.start, *pixels.shape)
                forces = torch.einsum("sgmj,gij->sgmi", noise, factor).flatten(1)
                add_to_rows(total[part], pixels.flatten(), forces)
        return total
