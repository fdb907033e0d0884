"""Measurements that mix pixels, as normal equations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.engine.convolution import Convolution
from torchpatch.observation.operators.operator import Operator
from torchpatch.ops.conjugate_gradients import conjugate_gradients, improve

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
        convolution: The same equations, if they are those of one blur with even noise.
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
        operator, data, weight, growth = sources[0]
        alone = len(sources) == 1 and growth is None
        convolution = Convolution.of(operator, data, weight) if alone else None
        return cls(terms, sum(parts[1:], parts[0]).to(weight.dtype), tuple(sources), convolution)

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
        return silent.pull(picture, variance, zero, PROBE_ROUNDS)

    def highest_precision(self) -> Tensor:
        """Return the precision of the best-measured pattern, by power iteration."""
        pattern = self.probe(0) + 1
        for _ in range(POWER_ROUNDS):
            pattern = self.precision_times(pattern / pattern.norm())
        return pattern.norm()

    def spread(self) -> float:
        """Return about how many pixels share the light of one: the best precision over the mean."""
        probe = self.probe(0)
        mean = (probe * self.precision_times(probe)).mean()
        return float((self.highest_precision() / mean).detach().clamp(min=1))

    def probe(self, seed: int) -> Tensor:
        """Return a picture of random signs."""
        generator = torch.Generator().manual_seed(seed)
        bits = torch.randint(2, self.information.shape, generator=generator, device="cpu")
        return (2 * bits - 1).to(self.information)

    def pull(self, prior: Tensor, variance: Tensor | float, start: Tensor, rounds: int) -> Tensor:
        """Approach the posterior mean under a Gaussian prior of independent pixels."""
        if self.convolution and not (isinstance(variance, Tensor) and variance.ndim):
            return self.convolution.pull(prior, variance, start, round(MARGIN_SHARE * rounds))

        def apply(picture: Tensor) -> Tensor:
            return self.precision_times(picture) + picture / variance

        return improve(start, apply, self.information + prior / variance, self._enough(rounds))

    def _enough(self, rounds: int) -> int:
        several = len(self.terms) > 1 and not any(operator.pointwise for operator, _ in self.terms)
        return SEVERAL_BLURS * rounds if several else rounds

    @classmethod
    def joined(cls, systems: Sequence["LinearSystem"]) -> "LinearSystem | None":
        """Return several pictures' equations as those of their channels, one after another.

        That takes fixed weights, and the same operators, which treat all channels alike.
        """
        settings = {
            tuple(a._setting() if a._trusted() else None for a, _ in s.terms) for s in systems
        }
        fixed = all(source.growth is None for system in systems for source in system.sources)
        if len(settings) > 1 or None in settings.pop() or not fixed:
            return None
        terms = tuple(
            (same[0].operator, torch.cat([one.weight.expand_as(one.data) for one in same]))
            for same in zip(*(system.sources for system in systems), strict=True)
        )
        return cls(terms, torch.cat([system.information for system in systems]))

    def pull_each(self, prior: Tensor, variance: Tensor, start: Tensor, rounds: int) -> Tensor:
        """Do as `pull` does for `joined` pictures, which are `(pictures, channels, *space)`."""

        def apply(pictures: Tensor) -> Tensor:
            return self.precision_times(pictures.flatten(0, 1)).view_as(start) + pictures / variance

        right = self.information.view_as(start) + prior / variance - apply(start)
        return start + conjugate_gradients(apply, right, rounds=self._enough(rounds)).solution
