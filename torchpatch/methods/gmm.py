"""Denoising and inpainting with Gaussian mixtures (Teodoro, Almeida and Figueiredo, 2015).

A patch is seen as `y = H x + n` (1), under the prior `sum_i alpha_i N(mu_i, C_i)` (3). EM fits that
to the picture's own observed patches (10). Each estimate is the posterior mean (4), and counts by
the inverse of its posterior variance (9).
"""

from dataclasses import replace
from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torchpatch.aggregation.averages import Uniform
from torchpatch.aggregation.mixtures import MixturePosteriors, PatchSource, split_by
from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.devices import take
from torchpatch.engine.problem import Problem
from torchpatch.engine.restorer import EngineOptions
from torchpatch.engine.settings import count
from torchpatch.models.mixture.covariances import subspace
from torchpatch.models.mixture.em import EM, Statistics
from torchpatch.models.mixture.scoring import Components
from torchpatch.ops.filters import box_mean
from torchpatch.ops.patches import Extent, Patches
from torchpatch.ops.resampling import downsample, upsample
from torchpatch.reporting import share
from torchpatch.solvers.bundled import BundledRestorer
from torchpatch.solvers.initial_guess import first_guess
from torchpatch.solvers.mixture_learning import (
    MODEL_ERROR,
    NEGLIGIBLE,
    batch_size,
    learn,
    noise_map,
)
from torchpatch.solvers.regions import region_labels

# All chosen on train_cc0.
FLAT = 0.8  # A patch with less than this share of the noise's variance is flat.
COARSE_PIXELS, COARSE_COMPONENTS, COARSE_BATCH = 25, 12, 6000
QUIET_PIXELS, PIXELS_PER_SIGMA = 22, 100  # A patch grows with sigma over the picture's contrast.
INPAINTING_PIXELS, GAP_BATCH, GAP_STRIDE = 100, 6000, 2
START_FLOOR, GAP_FLOOR = 4e-3, 2e-4  # Variances in every direction, against overfitting.
# The first guess's share in missing pixels. It carries textures that no patch is wide enough for,
# and the two errors partly cancel. It keeps the noise, so its share halves at the second variance.
OF_GUESS, NOISY_GUESS = 0.55, 0.03
REGION_ROUNDS, REGION_PATCHES = 2, 4000
ANCHOR = 0.3  # The weight of the whole picture's statistics, against a region's own.


class _Prior(NamedTuple):
    pixels: float
    fine: Components
    coarse: Components | None = None
    start: tuple[Problem, Tensor] | None = None  # What was learned from, and its first guess.


class GMM(BundledRestorer):
    """Denoises and inpaints under a mixture learned from the observed picture alone.

    Args:
        aggregation: A name or an instance; see `torchpatch.aggregation`.
        patch_size: The extent of a patch. None grows it with the noise.
        components: The size of the mixture. Small pictures get fewer.
        rounds: Iterations of EM.
        subimage: The side of the regions that each adapt the mixture. None is 128 with missing
            pixels, and one region without.
        **engine: `ndim`, `backend`, `tile`, `check` and `sigma`; see `Restorer`.

    Examples:
        >>> import torch, torchpatch as tp
        >>> noisy = 0.5 + 0.1 * torch.randn(24, 24)
        >>> bool(tp.GMM(patch_size=4)(noisy, 0.1).std() < 0.07)
        True
    """

    handles = "missing pixels"

    def __init__(
        self,
        *,
        aggregation: str | Aggregation = "weighted",
        patch_size: Extent | None = None,
        components: int = 30,
        rounds: int = 16,
        subimage: int | None = None,
        **engine: Unpack[EngineOptions],
    ) -> None:
        super().__init__(aggregation, patch_size, rounds, **engine)
        self._components = count(components, "components")
        self._subimage = None if subimage is None else count(subimage, "subimage", 8)

    @torch.no_grad()
    def _learn_bundle(self, problem: Problem) -> _Prior:
        if problem.known is not None:
            return self._learn_with_gaps(problem)
        em = _em(problem)
        data = problem.data
        pixels = min(QUIET_PIXELS + PIXELS_PER_SIGMA * float(problem.typical_noise().sqrt()), 100)
        source = PatchSource(self._patches(data, pixels), data, noise_map(problem), data, True)
        with share(0, 0.9):  # The E-step (11), the M-step (12), and taking the noise off (13).
            start = learn(em, _evened(source), self._components, 0, batch_size(source))
            fine = learn(em, source, start, self._rounds, batch_size(source))
        with share(0.9, 1):
            coarse = learn(em, _halved(problem), COARSE_COMPONENTS, self._rounds, COARSE_BATCH)
        return _Prior(pixels, fine, coarse)

    def _learn_with_gaps(self, problem: Problem) -> _Prior:
        """EM moves slowly when pixels are missing, so it starts from fits to filled pictures."""
        patches = self._patches(problem.data, INPAINTING_PIXELS)
        first = guess = first_guess(problem)
        em = replace(_em(problem), floor=START_FLOOR + float(problem.typical_noise()))
        mixture: int | Components = self._components
        for start in (0, 0.1):
            filled = PatchSource(patches, guess, problem.typical_noise(), guess)
            with share(start, start + 0.1):
                mixture = learn(em, filled, mixture, self._rounds // 4 + 1, batch_size(filled))
            guess = _refill(problem, patches, guess, mixture)
        source = PatchSource(patches, guess, noise_map(problem), guess)
        with share(0.2, 1):
            mixture = learn(_em(problem), source, mixture, self._rounds // 2 + 1, GAP_BATCH)
        return _Prior(INPAINTING_PIXELS, mixture, start=(problem, first))

    def _solve_bundle(self, problem: Problem, prior: _Prior, variance: bool) -> Restoration:
        patches = self._patches(problem.data, prior.pixels)
        first = guess = _first_guess(problem, prior)
        if problem.known is not None:
            guess = _refill(problem, patches, guess, prior.fine)
        levels = guess if prior.coarse is None else _denoise_levels(problem, prior.coarse)
        source = PatchSource(patches, guess, noise_map(problem), levels, problem.known is None)
        corners = patches.corners(patches.grid(1 if problem.known is None else GAP_STRIDE))
        posteriors = MixturePosteriors(  # (4) to (9)
            source, corners, [prior.fine], problem.backend, flat=FLAT, model_error=MODEL_ERROR
        )
        if self._subimage or problem.known is not None:
            posteriors = _adapt_to_regions(posteriors, _em(problem), self._subimage)
        result = self.aggregation(posteriors, variance)
        if problem.known is None:
            return result
        weight = OF_GUESS / (1 + problem.typical_noise() / NOISY_GUESS) * ~problem.known
        return replace(result, image=result.image.lerp(first, weight.to(first.dtype)))


def _first_guess(problem: Problem, prior: _Prior) -> Tensor:
    """Return the guess that learning started from, unless that was for a sample or has no graph."""
    if prior.start is not None and not (problem.data.requires_grad and torch.is_grad_enabled()):
        learned, guess = prior.start
        if learned.data.equal(problem.data):
            return guess
    return first_guess(problem)


def _em(problem: Problem) -> EM:
    floor = 1e-6 if problem.known is None else GAP_FLOOR
    return EM(problem.backend, subspace, floor, NEGLIGIBLE)


def _quick(problem: Problem, source: PatchSource, mixture: Components, stride: int) -> Tensor:
    corners = source.patches.corners(source.patches.grid(stride))
    return Uniform()(MixturePosteriors(source, corners, [mixture], problem.backend), False).image


def _refill(problem: Problem, patches: Patches, guess: Tensor, mixture: Components) -> Tensor:
    """Return the data with better guesses at the missing pixels."""
    assert problem.known is not None
    source = PatchSource(patches, guess, noise_map(problem), guess)
    return problem.data.where(problem.known, _quick(problem, source, mixture, 2 * GAP_STRIDE))


def _evened(source: PatchSource) -> PatchSource:
    """Pull each pixel towards its surer neighbours. EM is slow to unlearn noise in its start."""
    data, noise = source.data, source.noise_variance
    if not noise.ndim:
        return source
    box = (3,) * (data.ndim - 1)
    precision = box_mean(1 / noise, box)
    even = (box_mean(data / noise, box) / precision).lerp(
        data, (1 / (noise * precision)).clamp(max=1)
    )
    return replace(source, data=even, levels=even)


def _halved(problem: Problem) -> PatchSource:
    data, noise = downsample(problem.data, 2, problem.ndim), noise_map(problem)
    if noise.ndim:
        precision = downsample(1 / noise, 2, problem.ndim)
        data, noise = downsample(problem.data / noise, 2, problem.ndim) / precision, 1 / precision
    noise = noise * data.numel() / problem.data.numel()
    side = round((COARSE_PIXELS / len(data) ** 0.5) ** (1 / problem.ndim))
    return PatchSource(Patches.of(data, side), data, noise, data, True)


def _denoise_levels(problem: Problem, mixture: Components) -> Tensor:
    """Return the data with its coarse scale denoised, to take patch means from."""
    source = _halved(problem)
    change = _quick(problem, source, mixture, 1) - source.data
    return problem.data + upsample(change, problem.data.shape[1:])


@torch.no_grad()
def _adapt_to_regions(whole: MixturePosteriors, em: EM, side: int | None) -> MixturePosteriors:
    """Give each sub-image a mixture of its own, which starts from and leans on the picture's."""
    regions, region_count = region_labels(whole.patches, side)
    if region_count == 1:
        return whole
    mixture = whole.mixtures[0]
    noise = whole.noise_variance.min()
    noisy = mixture.covariances + noise * torch.ones_like(mixture.means).diag_embed()
    mixtures = []
    for corners in split_by(whole.corners, take(regions, whole.corners), region_count):
        samples, _ = whole.source.read(corners[:: max(len(corners) // REGION_PATCHES, 1)])
        anchor = Statistics(ANCHOR * len(samples.values) * mixture.weights, mixture.means, noisy)
        own = mixture
        for _ in range(REGION_ROUNDS if len(corners) else 0):
            own = em.maximise(em.expect(own, samples)[0].merged(anchor), noise)
        mixtures.append(own)
    return replace(whole, mixtures=mixtures, regions=regions)
