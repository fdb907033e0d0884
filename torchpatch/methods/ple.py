"""Piecewise linear estimation (Yu, Sapiro and Mallat, 2012), from any number of observations.

Numbers are those of the paper on several images. A patch `f` and its Gaussian `k` minimise
`sum_j |U_j f - y_j|^2 / sigma_j^2 + (f - mu_k)' Sigma_k^-1 (f - mu_k) + log |Sigma_k|` (1). Each
Gaussian gives a linear estimate (2), the best is kept (3), and the Gaussians are refitted (4).
"""

from dataclasses import replace
from typing import NamedTuple, Unpack

from torchpatch.aggregation.averages import Uniform
from torchpatch.aggregation.mixtures import PatchSource
from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.problem import Problem
from torchpatch.engine.restorer import EngineOptions
from torchpatch.models.mixture.directional import of_variance_one
from torchpatch.patches.geometry import Extent
from torchpatch.reporting import reached, steps
from torchpatch.steps.bundled import BundledRestorer
from torchpatch.steps.filling import first_guess, is_mosaic
from torchpatch.steps.local_mixture import LocalPosteriors, open_variance, refit_shapes
from torchpatch.steps.piecewise_linear import first_model, refit

PATCH_PIXELS, LOCAL_PIXELS = {1: 32, 2: 64, 3: 64}, {1: 32, 2: 36, 3: 64}
SPLIT_ROUNDS, SPLIT_STRIDE = 4, 2  # The first is for each of `rounds`.


class _Splitting(NamedTuple):
    """How a data step and MAP-EM take turns. The level is the noise variance that MAP-EM assumes.

    Attributes:
        first: The first level.
        least: The last level, without noise in the data.
        of_noise: What the last level gains, over the data's noise variance.
        data_share: The variance that the data step gives the estimate, over the level.
        momentum: The share of the last change that the data step anticipates.
    """

    first: float
    least: float
    of_noise: float
    data_share: float
    momentum: float


# Chosen on train_cc0.
GAPS = _Splitting(0.04, 3e-4, 0.35, 1.5, 0.88)
MIXED = _Splitting(0.2, 1e-3, 2.0, 1.7, 0.6)


class PLE(BundledRestorer):
    """Restores each patch under the one Gaussian that suits it best, and refits those by MAP-EM.

    Args:
        aggregation: A name or an instance; see `torchpatch.aggregation`.
        patch_size: The extent of a patch. None is 8 for grey pictures and 5 for colour. With
            missing or mixed pixels, it is 6 and 4.
        rounds: Iterations of MAP-EM. Missing or mixed pixels take four times as many.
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
        if problem.system is not None:
            return self._split(problem, MIXED, variance)
        if _has_plain_gaps(problem):
            return self._split(problem, GAPS, variance)
        model = first_model(problem, self._patches(problem, PATCH_PIXELS[problem.ndim]))
        for index in range(1, self._rounds):
            model = refit(model)
            reached(index / self._rounds)
        corners = model.patches.corners(model.patches.grid(1))
        return self.aggregation(replace(model, corners=corners), variance)

    def _split(self, problem: Problem, plan: _Splitting, variance: bool) -> Restoration:
        """Split off the data term, and solve it over the whole picture between rounds of MAP-EM.

        A blurred patch depends on pixels outside it, and what one patch finds in a gap helps all
        that overlap it.
        """
        patches = self._patches(problem, LOCAL_PIXELS[problem.ndim])
        shapes = start = of_variance_one(len(problem.data), patches.size, problem.data)
        last = plan.least + plan.of_noise * problem.typical_noise()
        first, rounds = last.clamp(min=plan.first), SPLIT_ROUNDS * self._rounds
        estimate = previous = pulled = first_guess(problem)
        noise = open_variance(problem)
        for index in steps(range(rounds)):
            level = first * (last / first) ** (index / (rounds - 1))
            ahead = estimate.lerp(previous, -plan.momentum)
            pulled = problem.pull(ahead, plan.data_share * level, pulled)
            shapes = refit_shapes(shapes, start, problem, patches, estimate)
            corners = patches.corners(patches.grid(SPLIT_STRIDE, index))
            source = PatchSource(patches, pulled, level, pulled)
            model = LocalPosteriors(problem, source, estimate, shapes, corners, index, noise)
            if index < rounds - 1:
                found = Uniform()(model, False).image
                previous, estimate = estimate if index else found, found
        result = self.aggregation(model, variance)
        # The least level is noise that the data does not have: give back what it smoothed away.
        return replace(result, image=problem.pull(result.image, plan.least, pulled))


def _has_plain_gaps(problem: Problem) -> bool:
    """Return whether whole pixels are missing, and the others have about the same noise."""
    if problem.known is None or is_mosaic(problem.known):
        return False
    return bool((problem.noise_variance * problem.known).max() <= 2 * problem.typical_noise())
