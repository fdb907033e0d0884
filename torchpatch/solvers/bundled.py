"""The common part of the methods whose Gaussians span the raw channels."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, Unpack

from torch import Tensor

from torchpatch.aggregation.names import resolve
from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import Restoration, concatenate
from torchpatch.engine.problem import Problem
from torchpatch.engine.restorer import EngineOptions, Restorer
from torchpatch.engine.settings import count, extent
from torchpatch.ops.colour import bundles
from torchpatch.ops.patches import Extent, Patches
from torchpatch.reporting import steps


class BundledRestorer(Restorer):
    """A method that treats up to three channels at once, and so each such bundle apart."""

    _opponent = False

    def __init__(
        self,
        aggregation: str | Aggregation,
        patch_size: Extent | None,
        rounds: int,
        **engine: Unpack[EngineOptions],
    ) -> None:
        super().__init__(**engine)
        self.aggregation = resolve(aggregation)
        self._patch_size = extent(patch_size, "patch_size")
        self._rounds = count(rounds, "rounds")

    def _patches(self, picture: Tensor, pixels: float) -> Patches:
        """Return the user's patches, or cubes of about this many pixels in grey."""
        side = round((pixels / len(picture) ** 0.8) ** (1 / (picture.ndim - 1)))
        return Patches.of(picture, self._patch_size or side)

    def _learns(self) -> bool:
        return type(self)._learn_bundle is not BundledRestorer._learn_bundle

    def learn(self, problem: Problem) -> list[Any]:
        """See `Restorer.learn`."""
        return [self._learn_bundle(part) for part in steps(_split(problem))]

    def solve(self, problem: Problem, prior: list[Any] | None, variance: bool) -> Restoration:
        """See `Restorer.solve`."""
        parts = _split(problem)
        pairs = list(zip(parts, prior or [None] * len(parts), strict=True))
        return concatenate([self._solve_bundle(*pair, variance) for pair in steps(pairs)])

    def _learn_bundle(self, problem: Problem) -> Any:
        return None

    @abstractmethod
    def _solve_bundle(self, problem: Problem, prior: Any, variance: bool) -> Restoration:
        """Do as `solve` does, for at most three channels."""


def _split(problem: Problem) -> list[Problem]:
    if problem.system is not None:  # The operator may mix the channels.
        return [problem]

    def cut(field: Tensor, bundle: slice) -> Tensor:
        return field[bundle] if field.ndim and len(field) > 1 else field

    return [
        replace(
            problem,
            data=problem.data[bundle],
            noise_variance=cut(problem.noise_variance, bundle),
            known=None if problem.known is None else cut(problem.known, bundle),
        )
        for bundle in bundles(len(problem.data))
    ]
