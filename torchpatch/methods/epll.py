"""Expected patch log-likelihood (Zoran and Weiss, 2011).

The picture `u` minimises `lambda / (2 sigma^2) |u - y|^2 - sum_j log f(x_j)`, over its patches
`x_j` and a mixture `f`: equation (3) in Saint-Dizier, Delon and Bouveyron's paper on fusion.
Half-quadratic splitting takes the two terms in turn, tied by a weight `beta` that grows.

The mixture is first adapted to the picture, which the paper does not do.
"""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torchpatch.aggregation.averages import Uniform
from torchpatch.aggregation.mixtures import MixturePosteriors, PatchSource
from torchpatch.aggregation.names import resolve
from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import (
    Restoration,
    batch_of_one,
    concatenate,
    entry_of,
    from_opponent,
)
from torchpatch.engine.problem import Problem
from torchpatch.engine.restorer import EngineOptions, Restorer
from torchpatch.engine.settings import count
from torchpatch.models.mixture.adaptation import adapted, guided_statistics
from torchpatch.models.mixture.em import EM, Statistics
from torchpatch.models.mixture.gaussian_mixture import GaussianMixture
from torchpatch.models.mixture.scoring import Components
from torchpatch.ops.colour import to_opponent
from torchpatch.ops.patches import Patches
from torchpatch.reporting import steps
from torchpatch.solvers.mixture_learning import NEGLIGIBLE
from torchpatch.solvers.splitting import Iterate, half_quadratic_splitting

SHIPPED_PRIOR = Path(__file__).parents[1] / "priors" / "epll.safetensors"
SPLITTING = (1, 4, 8, 16, 32)  # The paper's betas, times the noise variance.
LEAST_CONTRAST = 0.3  # Of the noisy picture's, for pictures that are nearly all noise.


class _Step(NamedTuple):
    noise: float  # That the patches are taken to have, in units of the data's variance.
    beta: float
    stride: int


# All chosen on train_cc0. The pairs are a step's noise and beta.
LAST_BETA = 150.0  # The paper's last step puts back noise that no later one removes.
TUNED = ((0.7, 0.88), (0.29, 3.3), (0.19, 8.8), (0.115, 15.5), (0.05, LAST_BETA))
TUNED_FOR_TWO = ((0.8, 1.0), (0.5, LAST_BETA))  # The first two of five leave too much noise.
FIRST_ESTIMATE = (_Step(0.8, 1.0, 4), _Step(0.35, LAST_BETA, 4))
GUIDE_NOISE, DATA_SHARE = 0.1, 0.35
COMPONENT_PATCHES, WEIGHT_PATCHES = 200.0, 2000.0  # What the prior is worth, against the picture.
FEWEST_PATCHES, MOST_PATCHES = 4000, 100_000


class EPLL(Restorer):
    """Denoises pictures under a mixture that was fitted to clean photographs.

    Args:
        aggregation: A name or an instance; see `torchpatch.aggregation`.
        prior: A mixture, or a file from `torchpatch fit`. None is the one in the package.
        stride: The distance between patches. The grid shifts in each iteration.
        iterations: Steps of half-quadratic splitting, from 1 to 5.
        adapt: Whether to adapt the prior to each picture. None adapts the one in the package, and
            uses yours as it is. Without it, the steps are the paper's.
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
        adapt: bool | None = None,
        **engine: Unpack[EngineOptions],
    ) -> None:
        super().__init__(**engine)
        self.aggregation = resolve(aggregation)
        self._stride = count(stride, "stride")
        if count(iterations, "iterations") > len(SPLITTING):
            raise ValueError(f"iterations must be at most {len(SPLITTING)}, got {iterations}")
        self._iterations = int(iterations)
        if adapt is not None and not isinstance(adapt, bool):
            raise ValueError(f"adapt must be True, False or None, got {adapt!r}")
        self._adapt = not prior if adapt is None else adapt
        if not isinstance(prior, GaussianMixture):
            prior = GaussianMixture.load(prior or SHIPPED_PRIOR)
        self.prior = prior
        self._side = math.isqrt(self.prior.means.shape[1])
        if self._side**2 != self.prior.means.shape[1]:
            raise ValueError(f"the prior's {self.prior.means.shape[1]} pixels are not a square")

    @torch.no_grad()
    def learn(self, problem: Problem) -> list[Components] | None:
        """Adapt the prior to the brightness, and once more to all colour differences together."""
        if not self._adapt or problem.ndim != 2 or min(problem.data.shape[1:]) < self._side:
            return None
        (data,) = to_opponent(problem.data[None])
        groups = [group for group in (data[:1], data[1:]) if len(group)]
        return [self._adapted(problem, group) for group in steps(groups)]

    def solve(
        self, problem: Problem, prior: Sequence[Components] | None, variance: bool
    ) -> Restoration:
        """See `Restorer.solve`."""
        if problem.ndim != 2:
            raise ValueError(f"EPLL's prior is for pictures, not ndim={problem.ndim}: use NLBayes")
        (data,) = to_opponent(problem.data[None])
        mixtures = prior or [self._at_contrast(problem)]
        schedule = _schedule(self._iterations, self._stride, tuned=prior is not None)
        results = []
        for index, channel in enumerate(steps(data.split(1))):
            mixture = mixtures[-1 if index else 0]
            results.append(
                self._split(problem, channel, mixture, schedule, self.aggregation, variance)
            )
        return entry_of(from_opponent(batch_of_one(concatenate(results))), 0)

    def _split(
        self,
        problem: Problem,
        data: Tensor,
        mixture: Components,
        schedule: Sequence[_Step],
        aggregation: Aggregation,
        variance: bool,
    ) -> Restoration:
        """Denoise one channel by half-quadratic splitting."""
        patches, noise = Patches.of(data, self._side), problem.typical_noise()
        relative_noise = (problem.noise_variance / noise).expand_as(problem.data).mean(0)
        mixtures = [self._marginal(mixture, patches)]
        results = []

        def proximal(prior: Tensor, beta: float, _: Tensor) -> Tensor:
            """Minimise the first term of (3), which draws the picture back towards the data."""
            return prior + (data - prior) / (1 + beta * relative_noise)

        def denoise(now: Iterate[float]) -> Restoration:
            """Minimise the second: each patch under the prior, at a noise of about 1 / beta."""
            step = schedule[now.number]
            source = PatchSource(patches, now.consistent, noise * step.noise, now.consistent)
            corners = patches.corners(patches.grid(step.stride, now.number))
            found = MixturePosteriors(source, corners, mixtures, problem.backend)
            results.append(aggregation(found, variance and not now.number))
            return results[-1]

        # The paper denoises first, so each step's beta serves the next proximal step.
        *betas, last = 0.0, *(step.beta for step in schedule)
        image = half_quadratic_splitting(data, betas, proximal, denoise).result.image
        return replace(results[0], image=proximal(image, last, image) if betas[1:] else image)

    def _adapted(self, problem: Problem, channels: Tensor) -> Components:
        """Return the prior after one round of EM on a first estimate of the channels."""
        mixture, noise = self._at_contrast(problem), problem.typical_noise()
        em = EM(problem.backend, negligible=NEGLIGIBLE)
        patches = Patches.of(channels[:1], self._side)
        places = math.prod(patches.counts)
        corners = patches.sample(
            max(min(places // 4, MOST_PATCHES) // len(channels), FEWEST_PATCHES)
        )

        def statistics(data: Tensor) -> Statistics:
            first = self._split(problem, data, mixture, FIRST_ESTIMATE, Uniform(), False).image
            guides, _ = PatchSource(patches, first, noise * GUIDE_NOISE, first).read(corners)
            # The estimate has lost the faint textures, which the data still holds.
            blend = first.lerp(data, DATA_SHARE)
            samples, _ = PatchSource(patches, blend, noise, blend).read(corners)
            return guided_statistics(em, mixture, guides, samples.values)

        seen = reduce(Statistics.merged, map(statistics, steps(channels.split(1))))
        seen = seen._replace(counts=seen.counts * places / len(corners))
        left = noise * DATA_SHARE**2
        return adapted(em, mixture, seen, left, each=COMPONENT_PATCHES, in_all=WEIGHT_PATCHES)

    def _at_contrast(self, problem: Problem) -> Components:
        contrast = len(problem.data) * (1 - problem.typical_noise()).clamp(min=LEAST_CONTRAST**2)
        weights, means, covariances = (field.to(contrast) for field in self.prior.buffers())
        return Components(weights, means * contrast.sqrt(), covariances * contrast)

    def _marginal(self, mixture: Components, patches: Patches) -> Components:
        """Return the mixture for patches that a small picture cuts short."""
        kept = replace(patches, shape=(1, self._side, self._side)).offsets
        weights, means, covariances = mixture
        return Components(weights, means[:, kept], covariances[:, kept][..., kept])


def _schedule(iterations: int, stride: int, tuned: bool) -> list[_Step]:
    """Return the paper's steps, or those that suit an adapted prior."""
    pairs: list[tuple[float, float]] = [(1 / beta, beta) for beta in SPLITTING[:iterations]]
    if tuned and iterations == 2:
        pairs = [*TUNED_FOR_TWO]
    elif tuned and iterations > 2:
        pairs = [*TUNED[: iterations - 1], (TUNED[iterations - 1][0], LAST_BETA)]
    # Most of the noise goes in the first step, which pays for a denser grid.
    strides = [max(stride - 1, 1), *[stride] * (iterations - 1)]
    return [_Step(*pair, each) for pair, each in zip(pairs, strides, strict=True)]
