"""The data fidelity of a batch whose measurements mix pixels, as normal equations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.devices import move
from torchpatch.engine.convolution import Convolution
from torchpatch.observation.fields import of_entries
from torchpatch.observation.operators.operator import Operator
from torchpatch.ops.conjugate_gradients import improve

POWER_ROUNDS, PROBE_ROUNDS = 4, 20
MARGIN_SHARE = 0.2  # The share of the rounds that a `Convolution` needs, for its margin alone.
SEVERAL_BLURS = 3  # A factor on the rounds: with fewer, two blurred captures do worse than one.


class Source(NamedTuple):
    """One observation, whose weights may depend on the estimate.

    Attributes:
        operator: Measures a picture.
        data: What it measured.
        weight: The inverse of the noise variance, as first judged. Zero where it saturated.
        growth: For photon noise, the variance as `slope * signal + offset`, and its least.
    """

    operator: Operator
    data: Tensor
    weight: Tensor
    growth: tuple[Tensor, Tensor, Tensor] | None = None

    def entries(self, places: list[int]) -> "Source":
        """Return the equations of some entries of the batch."""
        pick = partial(of_entries, places=places)
        growth = self.growth and (pick(self.growth[0]), pick(self.growth[1]), pick(self.growth[2]))
        return Source(self.operator.map_fields(pick), pick(self.data), pick(self.weight), growth)

    def weight_at(self, estimate: Tensor | None) -> Tensor:
        """Return the weights near an estimate."""
        if self.growth is None or estimate is None:
            return self.weight
        slope, offset, least = self.growth
        return (self.weight > 0) / (slope * self.operator(estimate.detach()) + offset).maximum(
            least
        )


@dataclass(frozen=True)
class LinearSystem:
    """The sum over observations of `weight * |operator(picture) - data|^2`.

    Attributes:
        terms: Each observation's operator, and the inverse of its noise variance.
        information: The sum of `adjoint(weight * data)`.
        sources: The observations behind the terms.
        convolution: The same equations, if they are those of blurs with even noise.
    """

    terms: tuple[tuple[Operator, Tensor], ...]
    information: Tensor
    sources: tuple[Source, ...] = ()
    convolution: Convolution | None = None

    @classmethod
    def of(cls, sources: Sequence[Source], estimate: Tensor | None = None) -> "LinearSystem":
        """Return the equations, with the weights that an estimate gives them."""
        terms = tuple((source.operator, source.weight_at(estimate)) for source in sources)
        parts = [a.adjoint(w * s.data) for (a, w), s in zip(terms, sources, strict=True)]
        fixed = all(source.growth is None for source in sources)
        convolution = Convolution.of([source[:3] for source in sources]) if fixed else None
        information = sum(parts[1:], parts[0]).to(sources[0].weight.dtype)
        return cls(terms, information, tuple(sources), convolution)

    def __len__(self) -> int:
        return len(self.information)

    def __getitem__(self, places: list[int]) -> "LinearSystem":
        return LinearSystem.of([source.entries(places) for source in self.sources])

    def at(self, estimate: Tensor) -> "LinearSystem":
        """Return the equations near an estimate: the same, unless their weights depend on it."""
        fixed = all(source.growth is None for source in self.sources)
        return self if fixed else LinearSystem.of(self.sources, estimate)

    def precision_times(self, picture: Tensor) -> Tensor:
        """Apply the sum of `adjoint(weight * operator(picture))`."""
        parts = [operator.adjoint(weight * operator(picture)) for operator, weight in self.terms]
        return sum(parts[1:], parts[0])

    def unmeasured(self, picture: Tensor, variance: Tensor | float) -> Tensor:
        """Return the part of a picture that the measurements leave to a prior of this variance."""
        zero, blur = torch.zeros_like(picture), self.convolution
        blur = blur and replace(blur, data=torch.zeros_like(blur.data))
        silent = replace(self, information=zero, convolution=blur)
        return silent.proximal(picture, variance, zero, PROBE_ROUNDS)

    def highest_precision(self) -> Tensor:
        """Return the precision of each entry's best-measured pattern, by power iteration."""
        pattern = self.probe() + 1
        for _ in range(POWER_ROUNDS):
            pattern = self.precision_times(pattern / _norms(pattern))
        return _norms(pattern)

    def least_noise(self) -> Tensor:
        """Return the noise variance that a prior is set against: the best-measured pattern's."""
        if self.convolution and len(self.sources) > 1:
            return self.convolution.pooled_noise()
        return 1 / self.highest_precision()

    def spread(self) -> Tensor:
        """Return about how many pixels share the flux of one: the best precision over the mean."""
        probe = self.probe()
        mean = (probe * self.precision_times(probe)).mean(tuple(range(1, probe.ndim)), keepdim=True)
        return (self.highest_precision() / mean).detach().clamp(min=1)

    def probe(self) -> Tensor:
        """Return a picture of random signs, the same for each entry."""
        like, generator = self.information, torch.Generator().manual_seed(0)
        bits = torch.randint(2, like.shape[1:], generator=generator, device="cpu")
        return move((2 * bits - 1).to(like.dtype), like.device).expand_as(like)

    def proximal(
        self, prior: Tensor, variance: Tensor | float, start: Tensor, rounds: int
    ) -> Tensor:
        """Approach the posterior mean under a Gaussian prior of independent pixels."""
        varies = isinstance(variance, Tensor) and math.prod(variance.shape[2 - prior.ndim :]) > 1
        if self.convolution and not varies:
            return self.convolution.proximal(prior, variance, start, round(MARGIN_SHARE * rounds))

        def apply(picture: Tensor) -> Tensor:
            return self.precision_times(picture) + picture / variance

        several = len(self.terms) > 1 and not any(operator.pointwise for operator, _ in self.terms)
        rounds *= SEVERAL_BLURS if several else 1
        return improve(start, apply, self.information + prior / variance, rounds)


def _norms(pictures: Tensor) -> Tensor:
    return torch.linalg.vector_norm(pictures, dim=tuple(range(1, pictures.ndim)), keepdim=True)
