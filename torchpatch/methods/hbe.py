"""The hyperprior Bayesian estimator (Aguerrebere, Almansa, Delon, Gousseau and Muse, 2017).

Similar patches are seen as `Z_i = D_i C_i + N_i` (2). They share a Gaussian, whose mean and
precision have a Normal-Wishart prior (4) from an oracle. The patches and the Gaussian together
maximise the posterior (5). This file is Algorithm 2, and `models/normal_wishart.py` Algorithm 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torchpatch.aggregation.averages import Uniform
from torchpatch.aggregation.posteriors import Aggregation, Estimates, Posteriors, SharedGaussians
from torchpatch.aggregation.restoration import Restoration, concatenate, entry_of, map_pictures
from torchpatch.backends.chunks import chunks
from torchpatch.backends.indexing import stacked, unstacked
from torchpatch.backends.interface import References
from torchpatch.engine.batch import ProblemBatch
from torchpatch.engine.problem import Problem
from torchpatch.engine.restorer import EngineOptions
from torchpatch.engine.settings import count
from torchpatch.models.normal_wishart import GroupFit, NormalWishart, alternate
from torchpatch.ops.block_matching import Search
from torchpatch.ops.colour import bundles, to_channels, to_opponent
from torchpatch.ops.filters import box_mean
from torchpatch.ops.patches import Extent, Patches
from torchpatch.reporting import reached, steps
from torchpatch.solvers.bundled import BundledRestorer
from torchpatch.solvers.edge_directed import find_lattices, unaliased
from torchpatch.solvers.piecewise_linear import first_model
from torchpatch.solvers.ridge_pilot import PILOT_SEARCH, ridge_pilot

# From the paper.
UNKNOWN_WEIGHT = 0.01  # In the patch distance, of a pixel that either patch lacks.
NEAR, FEW_MEMBERS = 1.5, 10  # A group is small if few are within this factor of its nearest.
DOUBTFUL_WEIGHT, USUAL_WEIGHT, DENOISING_WEIGHT = 1.0, 0.5, 100.0
# Chosen on train_cc0.
INPAINTING_PIXELS, DENOISING_PIXELS = 64, 36
SIZES = (1.0, 0.7, 1.4, 1.0, 0.45, 1.8)  # Factors on a patch's pixels, from the last round back.
WINDOW = {1: 512, 2: 25, 3: 8}
GAP_WINDOW = WINDOW | {2: 64}
LEVEL_SIDE, OF_LEVEL = 7, 0.75  # The share of the local mean that the search overlooks.
LAST_STRIDE = 0.45  # A factor on the stride of the round whose estimates are the result.
FIRST_FLOOR, LAST_FLOOR = 6e-4, 2e-5  # In the picture's variance, on a covariance's diagonal.
CHROMA = 0.05  # The part of the slack that the channels do not have in common.


class _Slack(NamedTuple):
    """What is added to an oracle's singular covariance, as a share of the group's contrast."""

    first: float
    last: float
    reach: float  # The distance in pixels over which it is correlated.


# A regular grid cannot refute a wrong texture, so there the rounds stay cautious.
SCATTERED, ON_A_GRID = _Slack(0.1, 0.015, 2.0), _Slack(0.3, 0.1, 0.1)


class HBE(BundledRestorer):
    """Estimates each group's patches and Gaussian together, under a prior from an oracle.

    It handles noise that varies by pixel, missing pixels, Bayer data and zoom by decimation.

    Args:
        aggregation: A name or an instance; see `torchpatch.aggregation`.
        patch_size: The extent of a patch. None is 6 for denoising grey pictures. With missing
            pixels it changes from round to round, around 8, or 6 if the noise is uneven.
        members: Patches in a group. Denoising takes twice as many.
        tolerance: The paper's epsilon, 1.5 there. A group keeps only those of its `members` whose
            distance is at most this many times the nearest one's. None keeps all.
        stride: The distance between the patches that start a group.
        rounds: Outer iterations, each with the last result as its oracle. Denoising takes one.
        inner_rounds: Iterations of the alternating minimisation.
        **engine: `ndim`, `backend`, `tile`, `check` and `sigma`; see `Restorer`.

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
        tolerance: float | None = None,
        stride: int = 6,
        rounds: int = 6,
        inner_rounds: int = 2,
        **engine: Unpack[EngineOptions],
    ) -> None:
        super().__init__(aggregation, patch_size, rounds, **engine)
        self._members = count(members, "members", 2)
        if tolerance is not None and not (isinstance(tolerance, Real) and tolerance >= 1):
            raise ValueError(f"tolerance must be a number of at least 1, got {tolerance!r}")
        self._tolerance = tolerance
        self._stride = count(stride, "stride")
        self._inner_rounds = count(inner_rounds, "inner_rounds")

    def _takes_batch(self, problem: ProblemBatch) -> bool:
        return problem.known is None and self._may_batch(HBE)

    def _solve_batch(self, problem: ProblemBatch, variance: bool) -> Restoration:
        """Denoise in one outer iteration, with the ridge pilot as the oracle."""
        results, ndim = [], problem.ndim
        for bundle in steps(bundles(problem.channels)):
            noise = problem.noise_variance
            noise = noise[:, bundle] if noise.shape[1] > 1 else noise
            own = replace(problem, data=problem.data[:, bundle], noise_variance=noise)
            oracle = to_channels(ridge_pilot(to_opponent(own.data), own, PILOT_SEARCH[ndim]))
            reached(0.2)
            size = self._patches(own.data[0], DENOISING_PIXELS).size
            search = Search(size, 2 * self._members, self._stride, WINDOW[ndim])
            groups = _Groups(own, oracle, search, self._tolerance, 1e-3 * own.typical_noise())
            result = self.aggregation(groups, variance)
            results.append(map_pictures(result, partial(unstacked, batch=len(problem))))
        return concatenate(results, 1)

    def _solve_bundle(self, problem: Problem, prior: None, variance: bool) -> Restoration:
        if problem.known is None:
            return entry_of(self._solve_batch(problem._as_batch(), variance), 0)

        # As in HDR, where smaller patches do better.
        uneven = bool(problem.noise_variance.max() > 2 * problem.typical_noise())
        pixels = DENOISING_PIXELS if uneven else INPAINTING_PIXELS
        start = first_model(
            problem, self._patches(problem.data, pixels)
        )  # The first oracle, by PLE.
        first = oracle = Uniform()(start, False).image
        (lattice,) = find_lattices(problem.known[None])
        slack, trust = (
            (ON_A_GRID, unaliased(first[None], lattice)[0]) if lattice else (SCATTERED, None)
        )
        for index in steps(range(self._rounds)):
            groups = self._round(problem, oracle, pixels, slack, index)
            if index == self._rounds - 1:
                result = self.aggregation(groups, variance)
            elif trust is not None:  # The groups would agree on an alias, and sharpen it.
                oracle = first.lerp(groups.next_oracle(), trust)
            else:
                oracle = groups.next_oracle()
        return result

    def _round(
        self, problem: Problem, oracle: Tensor, pixels: float, slack: _Slack, index: int
    ) -> "_Groups":
        """Return the groups of an outer iteration with missing pixels."""
        left, done = self._rounds - 1 - index, (index + 1) / self._rounds
        if self._patch_size is None:
            pixels *= SIZES[left % len(SIZES)]
        spacing = (pixels / INPAINTING_PIXELS) ** 0.5 * (1 if left else LAST_STRIDE)
        stride, size = (
            max(round(self._stride * spacing), 1),
            self._patches(problem.data, pixels).size,
        )
        search = Search(size, self._members, stride, GAP_WINDOW[problem.ndim])
        grid = search.references(oracle[None], phase=2 * index + index // 3)
        floor = oracle.new_full((1,), FIRST_FLOOR * (LAST_FLOOR / FIRST_FLOOR) ** done)
        share = slack.first * (slack.last / slack.first) ** done
        added = _stationary(search.patches(oracle[None]), share, slack.reach, oracle)
        return _Groups(
            problem._as_batch(),
            oracle[None],
            search,
            self._tolerance,
            floor,
            added,
            self._inner_rounds,
            grid,
        )


def _stationary(patches: Patches, share: float, reach: float, like: Tensor) -> Tensor:
    """Return the covariance of a rough surface of variance `share`, whose level is free."""
    axes = (torch.arange(side, device=like.device).to(like) for side in patches.size)
    places = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).flatten(0, -2)
    nearness = ((places[:, None] - places).norm(dim=2) / -reach).exp()
    apart = like.new_ones(len(like)).diag()
    return torch.kron(torch.ones_like(apart).lerp(apart, CHROMA), share * nearness + 1)


@dataclass
class _Groups(Posteriors):
    """The posteriors of one outer iteration, for a batch as one `stacked` picture.

    With missing pixels, patches lose their level.
    """

    problem: ProblemBatch
    oracle: Tensor
    search: Search
    tolerance: float | None
    floor: Tensor
    slack: Tensor | None = None
    rounds: int = 1
    references: References | None = None
    kept: int | None = None

    def __post_init__(self) -> None:
        self.data, noise = stacked(self.problem.data).contiguous(), self.problem.noise_variance
        self.patches = Patches.of(self.data, self.search.patches(self.oracle).size)
        self.shares_noise = self.problem.known is None and noise.numel() == 1
        self._pixel_noise = stacked(self.problem.pixel_noise())
        self.noise_variance = noise.reshape(()) if self.shares_noise else self._pixel_noise

    def _of_entry(self, values: Tensor, corners: Tensor) -> Tensor:
        """Give each group its entry's value, as `(groups, 1, 1)`."""
        return values.flatten()[corners[:, 0] // self.oracle[0, 0].numel(), None, None]

    def _least_noise(self, corners: Tensor) -> Tensor:
        return self._of_entry(self._lowest_variance, corners)

    @cached_property
    def _lowest_variance(self) -> Tensor:
        return self.problem.pixel_noise().amin(self.problem.axes)

    def _fits(self, variance: bool) -> Iterator[tuple[Tensor, GroupFit]]:
        patches, noise, oracle = self.patches, self._pixel_noise, stacked(self.oracle).contiguous()
        for corners, weight in self._groups():
            floor = self._of_entry(self.floor, corners)
            prior, level = self._hyperprior(patches.extract(oracle, corners), weight, floor)
            seen = patches.extract(self.data, corners) - level, patches.extract(noise, corners)
            fit = alternate(prior, *seen, self.rounds, self.problem.backend, variance)
            yield corners, fit._replace(patches=fit.patches + level)

    def _hyperprior(
        self, guide: Tensor, weight: Tensor, floor: Tensor
    ) -> tuple[NormalWishart, Tensor | float]:
        """Return equation 12 for the oracle's patches less their levels, and those levels."""
        level = 0.0 if self.slack is None else self.patches.levels(guide)
        guide = guide - level
        centred = guide - guide.mean(1, keepdim=True)
        covariance = centred.mT @ centred / max(guide.shape[1] - 1, 1)
        covariance = covariance + floor * torch.ones_like(guide[0, 0]).diag()
        if self.slack is not None:
            covariance = covariance + centred.square().mean((1, 2), keepdim=True) * self.slack
        return NormalWishart(guide.mean(1), covariance, weight), level

    def _groups(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the corners of groups of one size, and their hyperpriors' weights."""
        guide, cost, device = self.oracle.detach(), self.patches.pixels**2, self.data.device
        if self.problem.known is not None:
            guide = guide - OF_LEVEL * box_mean(guide, (LEVEL_SIDE,) * self.problem.ndim)
        found = self.search.match(guide, self.problem.backend, self.references)
        guide = stacked(guide).contiguous()
        ranked = [self._rank(guide, found[part]) for part in chunks(len(found), cost, device)]
        corners, weight, sizes = (torch.cat(parts) for parts in zip(*ranked, strict=True))
        for size in [found.shape[1]] if self.tolerance is None else sizes.unique().tolist():
            chosen = slice(None) if self.tolerance is None else sizes == size
            members, weights = corners[chosen][:, :size], weight[chosen]
            yield from ((members[p], weights[p]) for p in chunks(len(members), cost, device))

    def _rank(self, picture: Tensor, corners: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the members by distance, the hyperprior's weight, and how many are near."""
        count, known = len(corners), self.problem.known
        weight = picture.new_full((count,), DENOISING_WEIGHT)
        if known is None and self.tolerance is None:
            return corners, weight, corners.new_full((count,), corners.shape[1])
        guide = self.patches.extract(picture, corners)
        seen = (
            torch.ones_like(guide) > 0 if known is None else self.patches.extract(known[0], corners)
        )
        weights = (seen & seen[:, :1]).to(guide.dtype).clamp(min=UNKNOWN_WEIGHT)
        distances = (weights * (guide - guide[:, :1]).square()).sum(2) / weights.sum(2)  # (9)
        distances[:, 0] = -1
        distances, order = distances.sort(stable=True)
        nearest = distances[:, :2].amax(1, keepdim=True).clamp(min=0)
        near = (distances / (self.tolerance or NEAR) <= nearest).sum(1)
        if known is not None:
            doubtful = (near < FEW_MEMBERS) | (2 * seen[:, 0].sum(1) < self.patches.pixels)
            weight = torch.where(doubtful, DOUBTFUL_WEIGHT, USUAL_WEIGHT).to(guide)  # (10), (11)
        return corners.gather(1, order), weight, near

    def next_oracle(self) -> Tensor:
        """Average the estimates, favouring patches' centres and groups that vary little."""
        window = self.data.new_ones(len(self.data))
        for side in self.patches.size:
            places = torch.arange(side, device=window.device).to(window) + 0.5
            window = window[..., None] * (places * (torch.pi / side)).sin()
        total, cover = (self.data.new_zeros(self.data.shape) for _ in range(2))
        for corners, fit in self._fits(False):
            spread = fit.covariance.diagonal(dim1=1, dim2=2).mean(1)
            weight = window.flatten() * spread.rsqrt()[:, None, None]
            self.patches.fold(weight * fit.patches, corners, total)
            self.patches.fold(weight.expand_as(fit.patches), corners, cover)
        return total / cover

    def estimates(self, variance: bool) -> Iterator[Estimates]:
        """See `Posteriors.estimates`. The group's mean is uncertain too."""
        of_mean = self.problem.typical_noise() / self.search.members
        kept = slice(self.kept)
        for corners, fit in self._fits(variance):
            spread = self._of_entry(of_mean, corners)
            spread = spread if fit.variance is None else fit.variance[:, kept] + spread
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
        return replace(self, references=References(references), kept=1)
