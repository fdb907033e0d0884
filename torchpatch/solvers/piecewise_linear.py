"""PLE's start and its round of MAP-EM, which also give HBE its first oracle."""

from dataclasses import replace

import torch
from torch import Tensor

from torchpatch.aggregation.mixtures import MixturePosteriors, PatchSource, split_by
from torchpatch.backends.chunks import chunks
from torchpatch.backends.devices import take
from torchpatch.engine.problem import Problem
from torchpatch.models.mixture.directional import directional_mixture
from torchpatch.models.mixture.em import EM, Statistics
from torchpatch.models.mixture.scoring import Components, Samples, scorer_for
from torchpatch.ops.patches import Patches
from torchpatch.solvers.initial_guess import first_guess
from torchpatch.solvers.mixture_learning import noise_map
from torchpatch.solvers.regions import region_labels

LEARNING_STRIDE = 2
# Added to the covariances' diagonals. The paper's 30 is about 0.012 here, and worse on train_cc0.
REGULARISER = 0.0015
GUESS_VARIANCE, GUESS_ROUNDS = 0.002, 3
INERTIA = 4.0  # The last model counts as this many patches, so that no component is ever empty.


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
        model = refit(model)
    return replace(model, source=source)


def refit(model: MixturePosteriors) -> MixturePosteriors:
    """Select and estimate each patch, then refit the Gaussians."""
    assert model.regions is not None
    regions = split_by(model.corners, take(model.regions, model.corners), len(model.mixtures))
    mixtures = []
    for mixture, corners in zip(model.mixtures, regions, strict=True):
        scorer = scorer_for(mixture, model.noise_variance, model.backend)
        found = []
        for part in chunks(len(corners), scorer.elements_each, corners.device):
            samples, _ = model.source.read(corners[part])
            found.append(scorer.posterior(samples, False, 1))  # (2), (3)
        estimates = torch.cat([part.mean for part in found])
        labels = torch.cat([part.component for part in found])
        mixtures.append(_gaussians_of(estimates, labels, mixture, EM(model.backend)))  # (4)
    return replace(model, mixtures=mixtures)


@torch.no_grad()
def _gaussians_of(estimates: Tensor, labels: Tensor, last: Components, em: EM) -> Components:
    members = estimates.new_zeros(len(labels), len(last.weights)).scatter_(1, labels[:, None], 1)
    own = em.statistics(None, Samples(estimates, estimates.new_zeros(())), members)
    regulariser = REGULARISER * torch.ones_like(own.means).diag_embed()
    own = own._replace(covariances=own.covariances + regulariser)
    _, means, covariances = own.merged(Statistics(torch.full_like(own.counts, INERTIA), *last[1:]))
    return Components(last.weights, means, covariances)
