"""High-dimensional mixture models for image denoising (Houdard, Bouveyron and Delon, 2018).

EM maximises the noisy patches' likelihood under `sum_k w_k N(m_k, C_k + sigma^2 I)`, where each
`C_k` has the low rank that `covariances.subspace` gives it. A patch's estimate is its posterior
mean. Apart from that rank, these are equations (10) and (4) of the paper behind `GMM`.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Unpack

import torch
from torch import Tensor

from torchpatch.aggregation.mixtures import MixturePosteriors, PatchSource
from torchpatch.aggregation.posteriors import Aggregation, Estimates, SharedGaussians
from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.chunks import chunks
from torchpatch.engine.problem import Problem
from torchpatch.engine.restorer import EngineOptions
from torchpatch.engine.settings import count
from torchpatch.models.mixture.covariances import subspace
from torchpatch.models.mixture.em import EM
from torchpatch.models.mixture.scoring import Components
from torchpatch.models.mixture.subspaces import Subspaces, SubspaceScorer, suits
from torchpatch.ops.patches import Extent
from torchpatch.solvers.bundled import BundledRestorer
from torchpatch.solvers.mixture_learning import (
    MODEL_ERROR,
    NEGLIGIBLE,
    batch_size,
    learn,
    learn_on_subspaces,
    noise_map,
)

PATCH_PIXELS = {1: 48, 2: 100, 3: 64}


class _Posteriors(MixturePosteriors):
    """Finds the patches' means on the components' subspaces, where the noise allows it."""

    def estimates(self, variance: bool) -> Iterator[Estimates]:
        return super().estimates(True) if variance else self._means(self.corners)

    def gaussians(self) -> Iterator[SharedGaussians]:
        """Put the likeliest component's covariance around the mean over all components."""
        for chunk in super().gaussians():
            means = [found.mean for found in self._means(chunk.corners[0])]
            yield chunk._replace(mean=torch.cat(means)[None])

    def _means(self, corners: Tensor) -> Iterator[Estimates]:
        if not suits(self.noise_variance):
            yield from MixturePosteriors.estimates(replace(self, corners=corners), False)
            return
        scorer = self._on_subspaces
        for part in chunks(len(corners), scorer.elements_each, corners.device):
            mean = scorer.posterior(self.source.read(corners[part])[0].values)
            yield Estimates(corners[part], mean, mean.new_ones(()))

    @cached_property
    def _on_subspaces(self) -> SubspaceScorer:
        return SubspaceScorer(Subspaces.of(self.mixtures[0]), self.noise_variance)


class HDMI(BundledRestorer):
    """Denoises under a mixture learned from the picture, each component on its own subspace.

    Args:
        aggregation: A name or an instance; see `torchpatch.aggregation`.
        patch_size: The extent of a patch. None is 10 for grey pictures and 6 for colour.
        components: The size of the mixture. Small pictures get fewer.
        rounds: Iterations of EM.
        **engine: `ndim`, `backend`, `tile`, `check` and `sigma`; see `Restorer`.

    Examples:
        >>> import torch, torchpatch as tp
        >>> noisy = 0.5 + 0.1 * torch.randn(24, 24)
        >>> bool(tp.HDMI(patch_size=4)(noisy, 0.1).std() < 0.07)
        True
    """

    def __init__(
        self,
        *,
        aggregation: str | Aggregation = "uniform",
        patch_size: Extent | None = None,
        components: int = 40,
        rounds: int = 28,
        **engine: Unpack[EngineOptions],
    ) -> None:
        super().__init__(aggregation, patch_size, rounds, **engine)
        self._components = count(components, "components")

    def _source(self, problem: Problem) -> PatchSource:
        patches = self._patches(problem.data, PATCH_PIXELS[problem.ndim])
        return PatchSource(patches, problem.data, noise_map(problem))

    def _learn_bundle(self, problem: Problem) -> Components:
        em, source = EM(problem.backend, subspace, negligible=NEGLIGIBLE), self._source(problem)
        fit = learn_on_subspaces if suits(source.noise_variance) else learn
        return fit(em, source, self._components, self._rounds, batch_size(source))

    def _solve_bundle(self, problem: Problem, prior: Components, variance: bool) -> Restoration:
        source = self._source(problem)
        corners = source.patches.corners(source.patches.grid(1))
        posteriors = _Posteriors(source, corners, [prior], problem.backend, model_error=MODEL_ERROR)
        return self.aggregation(posteriors, variance)
