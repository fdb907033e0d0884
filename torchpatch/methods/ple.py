"""Piecewise linear estimation (Yu, Sapiro and Mallat, 2012), from any number of observations.

Numbers are those of the paper on several images. A patch `f` and its Gaussian `k` minimise
`sum_j |U_j f - y_j|^2 / sigma_j^2 + (f - mu_k)' Sigma_k^-1 (f - mu_k) + log |Sigma_k|` (1). Each
Gaussian gives a linear estimate (2), the best is kept (3), and the Gaussians are refitted (4).
"""

from dataclasses import replace
from typing import Unpack

from torchpatch.aggregation.averages import Uniform
from torchpatch.aggregation.mixtures import MixturePosteriors, PatchSource
from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.problem import Problem
from torchpatch.engine.restorer import EngineOptions
from torchpatch.models.mixture.directional import of_variance_one
from torchpatch.patches import Patches
from torchpatch.patches.geometry import Extent
from torchpatch.reporting import reached, steps
from torchpatch.steps.bundled import BundledRestorer
from torchpatch.steps.filling import first_guess, is_mosaic
from torchpatch.steps.local_mixture import LocalPosteriors, refit_shapes
from torchpatch.steps.piecewise_linear import first_model, refit

PATCH_PIXELS = {1: 32, 2: 64, 3: 64}
# For operators that mix pixels: the splitting's first and least variance, and the data's share.
FIRST_VARIANCE, LEAST_VARIANCE, DATA_SHARE = 0.05, 0.002, 4.0
# The same among missing pixels, and the share of the noise's variance that the last one gains.
GAP_FIRST, GAP_LEAST, GAP_OF_NOISE, GAP_SHARE = 0.02, 3e-4, 0.5, 1.5
GAP_MOMENTUM, GAP_STRIDE = 0.8, 2


class PLE(BundledRestorer):
    """Restores each patch under the one Gaussian that suits it best, and refits those by MAP-EM.

    Args:
        aggregation: A name or an instance; see `torchpatch.aggregation`.
        patch_size: The extent of a patch. None is 8 for grey pictures and 5 for colour.
        rounds: Iterations of MAP-EM. Operators that mix pixels take three times as many.
        **engine: `ndim`, `backend` and `tile`; see `Restorer`.

    >>> import torch, torchpatch as tp
    >>> noisy = 0.5 + 0.1 * torch.randn(24, 24)
    >>> bool(tp.PLE()(noisy, 0.1).std() < 0.07)
    True
    """

    handles = "any operator"

    def __init__(
        self,
        *,
        aggregation: str | Aggregation = "uniform",
        patch_size: Extent | None = None,
        rounds: int = 4,
        **engine: Unpack[EngineOptions],
    ) -> None:
        super().__init__(aggregation, patch_size, rounds, **engine)

    def _solve_bundle(self, problem: Problem, prior: None, variance: bool) -> Restoration:
        patches = self._patches(problem, PATCH_PIXELS[problem.ndim])
        if _has_plain_gaps(problem):
            return self._fill(problem, patches, variance)
        model = first_model(problem, patches)
        if problem.system is None:
            for index in range(1, self._rounds):
                model = refit(model)
                reached(index / self._rounds)
        else:
            model = self._alternate_with_data(problem, model)
        corners = model.patches.corners(model.patches.grid(1))
        return self.aggregation(replace(model, corners=corners), variance)

    def _fill(self, problem: Problem, patches: Patches, variance: bool) -> Restoration:
        """Split off the data term, so that what one patch finds in a gap reaches its neighbours."""
        shapes = start = of_variance_one(len(problem.data), patches.size, problem.data)
        last = GAP_LEAST + GAP_OF_NOISE * problem.typical_noise()
        first = last.clamp(min=GAP_FIRST)
        rounds = 3 * self._rounds
        estimate = previous = first_guess(problem)
        for index in steps(range(rounds)):
            level = first * (last / first) ** (index / (rounds - 1))
            ahead = estimate.lerp(previous, -GAP_MOMENTUM)
            pulled = problem.pull(ahead, GAP_SHARE * level, ahead)
            shapes = refit_shapes(shapes, start, problem, patches, estimate)
            corners = patches.corners(patches.grid(GAP_STRIDE, index))
            source = PatchSource(patches, pulled, level, pulled)
            model = LocalPosteriors(problem, source, estimate, shapes, corners, index)
            if index < rounds - 1:
                found = Uniform()(model, False).image
                previous, estimate = estimate if index else found, found
        return self.aggregation(model, variance)

    def _alternate_with_data(self, problem: Problem, model: MixturePosteriors) -> MixturePosteriors:
        """Split off the data term and solve it over the whole picture, by conjugate gradients.

        A blurred patch depends on pixels outside it, and this accounts for all of them.
        """
        last = problem.noise_variance.clamp(min=LEAST_VARIANCE)
        first = last.clamp(min=FIRST_VARIANCE)
        rounds = 3 * self._rounds
        estimate = pulled = model.data
        cover = estimate.new_zeros(estimate.shape)
        model.patches.fold(estimate.new_ones(()), model.corners, cover)
        for index in steps(range(rounds)):
            level = first * (last / first) ** (index / (rounds - 1))
            pulled = problem.pull(estimate, DATA_SHARE * level, pulled)
            model = replace(model, source=PatchSource(model.patches, pulled, level, pulled))
            if index < rounds - 1:
                total = model.data.new_zeros(model.data.shape)
                model = refit(model, total)
                estimate = total / cover
        return model


def _has_plain_gaps(problem: Problem) -> bool:
    """Return whether whole pixels are missing, and the others have about the same noise."""
    if problem.known is None or is_mosaic(problem.known):
        return False
    return bool((problem.noise_variance * problem.known).max() <= 2 * problem.typical_noise())
