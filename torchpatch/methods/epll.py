"""Expected patch log-likelihood (Zoran and Weiss, 2011).

The picture `u` minimises `lambda / (2 sigma^2) |u - y|^2 - sum_j log f(x_j)`, over its patches
`x_j` and a mixture `f`: equation (3) in Saint-Dizier, Delon and Bouveyron's paper on fusion.
Half-quadratic splitting takes the two terms in turn, tied by a weight `beta` that grows.
"""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Unpack

import torch
from torch import Tensor

from torchpatch import backends
from torchpatch.aggregation.mixtures import MixturePosteriors, PatchSource
from torchpatch.aggregation.names import resolve
from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.problem import Problem
from torchpatch.engine.restorer import EngineOptions, Restorer
from torchpatch.models.mixture.em import EM
from torchpatch.models.mixture.gaussian_mixture import GaussianMixture
from torchpatch.models.mixture.scoring import Components, Samples
from torchpatch.patches import Patches
from torchpatch.reporting import steps
from torchpatch.steps.colour import by_bundle, from_opponent, to_opponent
from torchpatch.steps.mixture_fit import NEGLIGIBLE
from torchpatch.steps.settings import count

SHIPPED_PRIOR = Path(__file__).parents[1] / "priors" / "epll.safetensors"
SPLITTING = (1, 4, 8, 16, 32)  # The paper's betas, times the noise variance.
LEAST_CONTRAST = 0.3  # Of the noisy picture's, for pictures that are nearly all noise.
PRIOR_FLOOR = 2e-5  # About the variance of 8-bit rounding, in a picture of variance one.


class EPLL(Restorer):
    """Denoises pictures under a mixture that was fitted to clean photographs.

    Args:
        aggregation: A name or an instance; see `torchpatch.aggregation`.
        prior: A mixture, or a file from `torchpatch fit`. None is the one in the package.
        stride: The distance between patches. The grid shifts in each iteration.
        iterations: Steps of half-quadratic splitting, from 1 to 5.
        **engine: `backend` and `tile`; see `Restorer`.

    Examples:
        >>> import torch, torchpatch as tp
        >>> noisy = 0.5 + 0.1 * torch.randn(24, 24)
        >>> bool(tp.EPLL()(noisy, 0.1).std() < 0.07)
        True
    """

    def __init__(
        self,
        *,
        aggregation: str | Aggregation = "uniform",
        prior: GaussianMixture | str | os.PathLike[str] | None = None,
        stride: int = 3,
        iterations: int = 5,
        **engine: Unpack[EngineOptions],
    ) -> None:
        super().__init__(**engine)
        self.aggregation = resolve(aggregation)
        self._stride = count(stride, "stride")
        if count(iterations, "iterations") > len(SPLITTING):
            raise ValueError(f"iterations must be at most {len(SPLITTING)}, got {iterations}")
        self._splitting = SPLITTING[:iterations]
        if not isinstance(prior, GaussianMixture):
            prior = GaussianMixture.load(prior or SHIPPED_PRIOR)
        self.prior = prior
        self._side = math.isqrt(self.prior.means.shape[1])
        if self._side**2 != self.prior.means.shape[1]:
            raise ValueError(f"the prior's {self.prior.means.shape[1]} pixels are not a square")

    def solve(self, problem: Problem, prior: None, variance: bool) -> Restoration:
        """See `Restorer.solve`."""
        if problem.ndim != 2:
            raise ValueError(f"EPLL's prior is for pictures, not ndim={problem.ndim}: use NLBayes")
        data = to_opponent(problem.data)
        noise = problem.typical_noise()
        contrast = len(data) * (1 - noise).clamp(min=LEAST_CONTRAST**2)
        mixture = self._fitting(Patches.of(data[:1], self._side), contrast)
        relative_noise = (problem.noise_variance / noise).expand_as(data).mean(0)

        def solve(channel: slice) -> Restoration:
            estimate, results = data[channel], []
            for index, beta in enumerate(steps(self._splitting)):
                patches = Patches.of(estimate, self._side)
                # Most of the noise goes in the first step, which pays for a denser grid.
                grid = patches.grid(max(self._stride - (index == 0), 1), index)
                # The second term of (3): each patch under the prior, at a noise of 1 / beta.
                source = PatchSource(patches, estimate, noise / beta, estimate)
                found = MixturePosteriors(source, patches.corners(grid), [mixture], problem.backend)
                results.append(self.aggregation(found, variance and index == 0))
                estimate = results[-1].image
                if len(self._splitting) > 1:  # The first term of (3): back towards the data.
                    pull = 1 / (1 + beta * relative_noise)
                    estimate = estimate + pull * (data[channel] - estimate)
            return replace(results[0], image=estimate)

        return from_opponent(by_bundle(len(data), solve, most=1))

    def _fitting(self, patches: Patches, contrast: Tensor) -> Components:
        """Return the prior at the picture's contrast, and its marginal if patches are cut short."""
        kept = replace(patches, shape=(1, self._side, self._side)).offsets
        weights, means, covariances = (field.to(contrast) for field in self.prior.buffers())
        return Components(
            weights, means[:, kept] * contrast.sqrt(), covariances[:, kept][..., kept] * contrast
        )


def fit_prior(
    pictures: Sequence[Tensor], components: int, patch_size: int, patches: int, rounds: int
) -> GaussianMixture:
    """Fit EPLL's prior to clean `(1, H, W)` pictures, in each of their eight orientations."""
    parts = []
    for index, picture in enumerate(pictures):
        geometry = Patches.of(picture, patch_size)
        corners = geometry.sample(-(-patches // len(pictures)), seed=index)
        values = geometry.extract(picture / picture.std().clamp(min=1e-12), corners)
        parts.append(values - values.mean(1, keepdim=True))
    generator = torch.Generator().manual_seed(0)
    squares = torch.cat(parts).view(-1, patch_size, patch_size)
    squares = squares[torch.randperm(len(squares), generator=generator).to(squares.device)]
    turned = [(p.mT if i // 4 else p).rot90(i, (1, 2)) for i, p in enumerate(squares.chunk(8))]
    values = torch.cat(turned).flatten(1)

    backend = backends.load(backends.choose(None, values))
    em = EM(backend, floor=PRIOR_FLOOR, negligible=NEGLIGIBLE, zero_mean=True)
    samples = Samples(values, values.new_zeros(()))
    mixture = em.start(samples.rows(slice(None, None, 4)), components)
    for index in steps(range(rounds)):  # A quarter of the patches will do until near the end.
        part = slice(None) if index >= 0.8 * rounds else slice(index % 4, None, 4)
        mixture, _ = em.fit(samples.rows(part), mixture, 1)
    return GaussianMixture(*mixture)
