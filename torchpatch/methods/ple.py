"""Piecewise linear estimation (Yu, Sapiro and Mallat, 2012), from any number of observations."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpatch.aggregation.mixtures import MixturePosteriors, PatchSource, split_by
from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.chunks import chunks
from torchpatch.engine.problem import Problem, Task
from torchpatch.methods.bundled import BundledRestorer
from torchpatch.methods.filling import first_guess
from torchpatch.methods.mixture_fit import noise_map
from torchpatch.methods.regions import region_labels
from torchpatch.models.directional import directional_mixture
from torchpatch.models.em import EM, Statistics
from torchpatch.models.scoring import Components, Samples, scorer_for
from torchpatch.patches import Patches
from torchpatch.patches.geometry import Extent
from torchpatch.reporting import reached, steps

PATCH_PIXELS = {1: 32, 2: 64, 3: 64}
LEARNING_STRIDE = 2
# Added to the covariances' diagonals. The paper's 30 is about 0.012 here, and worse on train_cc0.
REGULARISER = 0.0015
GUESS_VARIANCE, GUESS_ROUNDS = 0.002, 3
INERTIA = 4.0  # The last model counts as this many patches, so that no component is ever empty.
# For operators that mix pixels: the splitting's first and least variance, and the data's share.
FIRST_VARIANCE, LEAST_VARIANCE, DATA_SHARE = 0.05, 0.002, 4.0


class PLE(BundledRestorer):
    """Restores each patch under the one Gaussian that suits it best, and refits those by MAP-EM.

    Args:
        aggregation: A name or an instance; see `torchpatch.aggregation`.
        patch_size: The extent of a patch. None is 8 for grey pictures and 5 for colour.
        rounds: Iterations of MAP-EM. Operators that mix pixels take three times as many.
        **engine: `ndim`, `backend` and `tile`; see `Restorer`.
    """

    _hardest = Task.ANY_OPERATOR

    def __init__(
        self,
        *,
        aggregation: str | Aggregation = "uniform",
        patch_size: Extent | None = None,
        rounds: int = 4,
        **engine: Any,
    ) -> None:
        super().__init__(aggregation, patch_size, rounds, **engine)

    def _solve_bundle(self, problem: Problem, prior: None, variance: bool) -> Restoration:
        model = first_model(problem, self._patches(problem, PATCH_PIXELS[problem.ndim]))
        if problem.system is None:
            for index in range(1, self._rounds):
                model, _ = _refit(model)
                reached(index / self._rounds)
        else:
            model = self._alternate_with_data(problem, model)
        corners = model.patches.corners(model.patches.grid(1))
        return self.aggregation(replace(model, corners=corners), variance)

    def _alternate_with_data(self, problem: Problem, model: MixturePosteriors) -> MixturePosteriors:
        """Split off the data term and solve it over the whole picture, by conjugate gradients.

        A blurred patch depends on pixels outside it, and this accounts for all of them.
        """
        last = problem.noise_variance.clamp(min=LEAST_VARIANCE)
        first, rounds = last.clamp(min=FIRST_VARIANCE), 3 * self._rounds
        estimate = pulled = model.data
        for index in steps(range(rounds)):
            level = first * (last / first) ** (index / (rounds - 1))
            pulled = problem.pull(estimate, DATA_SHARE * level, pulled)
            model = replace(model, source=PatchSource(model.patches, pulled, level, pulled))
            if index < rounds - 1:
                model, estimate = _refit(model)
        return model


def first_model(problem: Problem, patches: Patches) -> MixturePosteriors:
    """Return the posteriors under the directional start, on a sparse grid.

    With missing pixels, the Gaussians first adapt to the guess: MAP-EM alone is slow to find
    textures that the start does not expect.
    """
    guess = first_guess(problem)
    # Without their levels, patches that know nothing keep the guess's, and colours need no model.
    source = PatchSource(patches, guess, noise_map(problem), guess)
    mixture = directional_mixture(len(problem.data), patches.size, problem.data)
    corners = patches.corners(patches.grid(LEARNING_STRIDE))
    regions, count = region_labels(patches)
    model = MixturePosteriors(source, corners, [mixture] * count, problem.backend, regions, True)
    if problem.known is None:
        return model
    model = replace(
        model, source=replace(source, noise_variance=GUESS_VARIANCE + problem.typical_noise())
    )
    for _ in range(GUESS_ROUNDS):
        model, _ = _refit(model)
    return replace(model, source=source)


def _refit(model: MixturePosteriors) -> tuple[MixturePosteriors, Tensor]:
    """Select and estimate each patch, then refit the Gaussians. Also return the mean estimate."""
    assert model.regions is not None
    total, cover = model.data.new_zeros(model.data.shape), model.data.new_zeros(model.data.shape)
    regions = split_by(model.corners, model.regions.take(model.corners), len(model.mixtures))
    mixtures = []
    for mixture, corners in zip(model.mixtures, regions, strict=True):
        scorer = scorer_for(mixture, model.noise_variance, model.backend)
        parts = chunks(len(corners), scorer.elements_each, corners.device)
        found = []
        for part in parts:
            samples, level = model.source.read(corners[part])
            found.append(scorer.posterior(samples, False, 1))
            model.patches.fold(found[-1].mean + level, corners[part], total)
        estimates = torch.cat([part.mean for part in found])
        model.patches.fold(estimates.new_ones(()), corners, cover)
        labels = torch.cat([part.component for part in found])
        mixtures.append(_gaussians_of(estimates, labels, mixture, EM(model.backend)))
    return replace(model, mixtures=mixtures), total / cover


@torch.no_grad()
def _gaussians_of(estimates: Tensor, labels: Tensor, last: Components, em: EM) -> Components:
    members = estimates.new_zeros(len(labels), len(last.weights)).scatter_(1, labels[:, None], 1)
    own = em.statistics(None, Samples(estimates, estimates.new_zeros(())), members)
    regulariser = REGULARISER * torch.ones_like(own.means).diag_embed()
    own = own._replace(covariances=own.covariances + regulariser)
    _, means, covariances = own.merged(Statistics(torch.full_like(own.counts, INERTIA), *last[1:]))
    return Components(last.weights, means, covariances)
