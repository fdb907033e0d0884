"""Piecewise linear estimation (Yu, Sapiro and Mallat, 2012), from any number of observations.

Numbers are those of the paper on several images. A patch `f` and its Gaussian `k` minimise
`sum_j |U_j f - y_j|^2 / sigma_j^2 + (f - mu_k)' Sigma_k^-1 (f - mu_k) + log |Sigma_k|` (1). Each
Gaussian gives a linear estimate (2), the best is kept (3), and the Gaussians are refitted (4).
"""

from dataclasses import replace
from typing import Unpack

from torch import Tensor

from torchpatch.aggregation.averages import Uniform
from torchpatch.aggregation.mixtures import PatchSource
from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.problem import Problem
from torchpatch.engine.restorer import EngineOptions
from torchpatch.ops.patches import Extent
from torchpatch.reporting import reached
from torchpatch.solvers.bundled import BundledRestorer
from torchpatch.solvers.initial_guess import are_mosaics, first_guess
from torchpatch.solvers.local_mixture import LocalPosteriors, RefittedShapes, open_variance
from torchpatch.solvers.piecewise_linear import first_model, refit
from torchpatch.solvers.splitting import Iterate, geometric_levels, half_quadratic_splitting

# All chosen on train_cc0.
PATCH_PIXELS = {1: 32, 2: 64, 3: 64}
GAP_PIXELS, GAP_STRIDE = {1: 32, 2: 49, 3: 64}, {1: 1, 2: 1, 3: 2}
GAP_MOMENTUM = 0.5  # The share of the last change that a round anticipates.
LEAST_NOISE = 2e-5  # Keeps a patch's equations within float32.
TRUST = 3e-3  # The estimate's variance, as the Gaussians' pilot weighs it against the data.

# Under mixed pixels, MAP-EM assumes a noise variance, the level, which falls from round to round.
SPLIT_PIXELS, SPLIT_STRIDE = {1: 32, 2: 36, 3: 64}, 2
SPLIT_ROUNDS, SPLIT_MOMENTUM = 4, 0.6  # The first is for each of `rounds`.
FIRST_LEVEL, LEAST_LEVEL, OF_NOISE = 0.2, 1e-3, 2.0  # The last level grows with the data's noise.
DATA_SHARE = 1.7  # The variance that the proximal step gives the estimate, over the level.


class PLE(BundledRestorer):
    """Restores each patch under the one Gaussian that suits it best, and refits those by MAP-EM.

    Args:
        aggregation: A name or an instance; see `torchpatch.aggregation`.
        patch_size: The extent of a patch. None is 8 for grey pictures and 5 for colour. With
            missing pixels it is 7 and 5, and with mixed ones 6 and 4.
        rounds: Iterations of MAP-EM. Mixed pixels take four times as many.
        **engine: `ndim`, `backend`, `tile`, `check` and `sigma`; see `Restorer`.

    Examples:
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
            return self._split(problem, variance)
        if problem.known is not None and not are_mosaics(problem.known[None]):
            return self._fill(problem, variance)
        model = first_model(problem, self._patches(problem.data, PATCH_PIXELS[problem.ndim]))
        for index in range(1, self._rounds):
            model = refit(model)
            reached(index / self._rounds)
        corners = model.patches.corners(model.patches.grid(1))
        return self.aggregation(replace(model, corners=corners), variance)

    def _fill(self, problem: Problem, variance: bool) -> Restoration:
        """Run MAP-EM on the measured pixels, with Gaussians that describe small regions."""
        patches = self._patches(problem.data, GAP_PIXELS[problem.ndim])
        shapes, noise = RefittedShapes(problem, patches), problem.pixel_noise(LEAST_NOISE)
        source = PatchSource(patches, problem.data, noise)

        def map_em(now: Iterate[float]) -> Restoration:
            corners = patches.corners(patches.grid(GAP_STRIDE[problem.ndim], now.number))
            pilot = now.consistent
            model = LocalPosteriors(
                problem, source, pilot, shapes(pilot), corners, now.number, noise
            )
            return self.aggregation(model, variance) if now.last else Uniform()(model, False)

        start, levels = first_guess(problem), [TRUST] * self._rounds
        return half_quadratic_splitting(start, levels, problem.pull, map_em, GAP_MOMENTUM).result

    def _split(self, problem: Problem, variance: bool) -> Restoration:
        """Alternate rounds of MAP-EM with the proximal step of the whole picture's data fidelity.

        A blurred patch depends on pixels outside it.
        """
        patches = self._patches(problem.data, SPLIT_PIXELS[problem.ndim])
        shapes, noise = RefittedShapes(problem, patches), open_variance(problem)
        last = LEAST_LEVEL + OF_NOISE * problem.typical_noise()
        levels = geometric_levels(last.clamp(min=FIRST_LEVEL), last, SPLIT_ROUNDS * self._rounds)

        def proximal(prior: Tensor, level: Tensor, start: Tensor) -> Tensor:
            return problem.pull(prior, DATA_SHARE * level, start)

        def map_em(now: Iterate[Tensor]) -> Restoration:
            corners = patches.corners(patches.grid(SPLIT_STRIDE, now.number))
            source, pilot = (
                PatchSource(patches, now.consistent, now.level, now.consistent),
                now.estimate,
            )
            model = LocalPosteriors(
                problem, source, pilot, shapes(pilot), corners, now.number, noise
            )
            return self.aggregation(model, variance) if now.last else Uniform()(model, False)

        start = first_guess(problem)
        result, consistent, _ = half_quadratic_splitting(
            start, levels, proximal, map_em, SPLIT_MOMENTUM
        )
        # The least level is noise that the data does not have: give back what it smoothed away.
        return replace(result, image=problem.pull(result.image, LEAST_LEVEL, consistent))
