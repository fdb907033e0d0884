"""The hyperprior Bayesian estimator (Aguerrebere, Almansa, Delon, Gousseau and Muse, 2017).

Similar patches are seen as `Z_i = D_i C_i + N_i` (2). They share a Gaussian, whose mean and
precision have a Normal-Wishart prior (4) from an oracle. The patches and the Gaussian together
maximise the posterior (5). This file is Algorithm 2, and `models/normal_wishart.py` Algorithm 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Unpack

import torch
from torch import Tensor

from torchpatch.aggregation.averages import Uniform
from torchpatch.aggregation.posteriors import Aggregation, Estimates, Posteriors, SharedGaussians
from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.chunks import chunks
from torchpatch.engine.problem import Problem
from torchpatch.engine.restorer import EngineOptions
from torchpatch.models.normal_wishart import GroupFit, NormalWishart, alternate
from torchpatch.patches import Search
from torchpatch.patches.geometry import Extent
from torchpatch.reporting import reached, steps
from torchpatch.steps.bundled import BundledRestorer
from torchpatch.steps.colour import to_channels, to_opponent
from torchpatch.steps.group_filter import PILOT_SEARCH, ridge_pilot
from torchpatch.steps.mixture_fit import noise_map
from torchpatch.steps.piecewise_linear import first_model
from torchpatch.steps.settings import count

# From the paper.
UNKNOWN_WEIGHT = 0.01  # In the patch distance, of a pixel that either patch lacks.
NEAR, FEW_MEMBERS = 1.5, 10  # A group is small if few are within this factor of its nearest.
DOUBTFUL_WEIGHT, USUAL_WEIGHT, DENOISING_WEIGHT = 1.0, 0.5, 100.0
# Chosen on train_cc0.
INPAINTING_PIXELS, DENOISING_PIXELS = 64, 36
WINDOW = {1: 512, 2: 25, 3: 8}
SHORTLIST = 1.5  # Times the members: found on the oracle, then ranked on known pixels.
FIRST_FLOOR, LAST_FLOOR = 2e-2, 6e-4  # Added to the oracle's covariances, which are singular.


class HBE(BundledRestorer):
    """Estimates each group's patches and Gaussian together, under a prior from an oracle.

    It handles noise that varies by pixel, missing pixels, Bayer data and zoom by decimation.

    Args:
        aggregation: A name or an instance; see `torchpatch.aggregation`.
        patch_size: The extent of a patch. None is 8 for grey pictures with missing pixels and
            even noise, and else 6.
        members: Patches in a group. Denoising takes twice as many.
        stride: The distance between the patches that start a group.
        rounds: Outer iterations, each with the last result as its oracle. Denoising takes one.
        inner_rounds: Iterations of the alternating minimisation.
        **engine: `ndim`, `backend` and `tile`; see `Restorer`.

    Examples:
        >>> import torch, torchpatch as tp
        >>> noisy = 0.5 + 0.1 * torch.randn(24, 24)
        >>> bool(tp.HBE()(noisy, 0.1).std() < 0.07)
        True
    """

    handles = "missing pixels"

    def __init__(
        self,
        *,
        aggregation: str | Aggregation = "uniform",
        patch_size: Extent | None = None,
        members: int = 32,
        stride: int = 6,
        rounds: int = 6,
        inner_rounds: int = 2,
        **engine: Unpack[EngineOptions],
    ) -> None:
        super().__init__(aggregation, patch_size, rounds, **engine)
        self._members = count(members, "members", 2)
        self._stride = count(stride, "stride")
        self._inner_rounds = count(inner_rounds, "inner_rounds")

    def _solve_bundle(self, problem: Problem, prior: None, variance: bool) -> Restoration:
        if problem.known is None:
            pilot = ridge_pilot(to_opponent(problem.data), problem, PILOT_SEARCH[problem.ndim])
            oracle = to_channels(pilot)
            reached(0.2)
            size = self._patches(problem, DENOISING_PIXELS).size
            search = Search(size, 2 * self._members, self._stride, WINDOW[problem.ndim])
            floor = 1e-3 * problem.typical_noise()
            return self.aggregation(_Groups(problem, oracle, search, floor, 1), variance)

        # As in HDR, where smaller patches do better.
        uneven = bool(problem.noise_variance.max() > 2 * problem.typical_noise())
        patches = self._patches(problem, DENOISING_PIXELS if uneven else INPAINTING_PIXELS)
        stride = max(2 * self._stride // 3, 1) if uneven else self._stride
        search = Search(patches.size, self._members, stride, WINDOW[problem.ndim])
        result = Uniform()(first_model(problem, patches), False)  # The first oracle, by PLE.
        for index in steps(range(self._rounds)):
            floor = FIRST_FLOOR * (LAST_FLOOR / FIRST_FLOOR) ** ((index + 1) / self._rounds)
            grid = search.patches(problem.data).grid(stride, phase=2 * index + index // 3)
            groups = _Groups(problem, result.image, search, floor, self._inner_rounds, grid)
            last = index == self._rounds - 1
            result = self.aggregation(groups, variance) if last else Uniform()(groups, False)
        return result


@dataclass
class _Groups(Posteriors):
    """The posteriors of one outer iteration."""

    problem: Problem
    oracle: Tensor
    search: Search
    floor: Tensor | float
    rounds: int
    references: Tensor | None = None
    kept: int | None = None

    def __post_init__(self) -> None:
        self.patches = self.search.patches(self.oracle)
        self.data = self.problem.data
        self.noise_variance = noise_map(self.problem)
        self.shares_noise = self.noise_variance.ndim == 0

    def _fits(self, variance: bool) -> Iterator[tuple[Tensor, GroupFit]]:
        patches, problem, search = self.patches, self.problem, self.search
        if problem.known is not None:
            search = replace(search, members=int(SHORTLIST * search.members))
        shortlists = search.match(self.oracle, problem.backend, self.references)
        noise = problem.pixel_noise()
        identity = torch.eye(patches.pixels, dtype=self.data.dtype, device=self.data.device)
        for part in chunks(len(shortlists), patches.pixels**2, self.data.device):
            corners, weight = self._choose(shortlists[part])
            guide = patches.extract(self.oracle, corners)
            centred = guide - guide.mean(1, keepdim=True)
            covariance = centred.mT @ centred / max(corners.shape[1] - 1, 1) + self.floor * identity
            prior = NormalWishart(guide.mean(1), covariance, weight)  # (12)
            seen = patches.extract(self.data, corners), patches.extract(noise, corners)
            yield corners, alternate(prior, *seen, self.rounds, problem.backend, variance)

    @torch.no_grad()
    def _choose(self, shortlist: Tensor) -> tuple[Tensor, Tensor]:
        """Rank by the distance on known pixels. Return the members, and the prior's weight."""
        if self.problem.known is None:
            return shortlist, self.data.new_full((len(shortlist),), DENOISING_WEIGHT)
        guide, known = (
            self.patches.extract(p, shortlist) for p in (self.oracle, self.problem.known)
        )
        weights = (known & known[:, :1]).to(guide.dtype).clamp(min=UNKNOWN_WEIGHT)
        distances = (weights * (guide - guide[:, :1]).square()).sum(2) / weights.sum(2)  # (9)
        distances[:, 0] = -1
        distances, order = distances.topk(
            min(self.search.members, shortlist.shape[1]), largest=False
        )
        near = (distances <= NEAR * distances[:, :2].amax(1, keepdim=True)).sum(1)
        doubtful = (near < FEW_MEMBERS) | (2 * known[:, 0].sum(1) < self.patches.pixels)
        weight = torch.where(doubtful, DOUBTFUL_WEIGHT, USUAL_WEIGHT).to(guide)  # (10), (11)
        return shortlist.gather(1, order), weight

    def estimates(self, variance: bool) -> Iterator[Estimates]:
        """See `Posteriors.estimates`. The group's mean is uncertain too."""
        of_mean = self.problem.typical_noise() / self.search.members
        kept = slice(self.kept)
        for corners, fit in self._fits(variance):
            spread = of_mean if fit.variance is None else fit.variance[:, kept] + of_mean
            yield Estimates(corners[:, kept], fit.patches[:, kept], spread)

    def gaussians(self) -> Iterator[SharedGaussians]:
        """See `Posteriors.gaussians`."""
        for corners, (_, covariance, estimates, _) in self._fits(False):
            if self.shares_noise:
                noise = self.noise_variance * torch.ones_like(covariance[0, 0]).diag()
                covariance = torch.linalg.solve_ex(covariance + noise, covariance).result @ noise
            symmetric = (covariance + covariance.mT) / 2
            yield SharedGaussians(corners[:, : self.kept], estimates[:, : self.kept], symmetric)

    def only(self, references: Tensor) -> Posteriors:
        """See `Posteriors.only`."""
        return replace(self, references=references, kept=1)
