"""Learning a mixture from the picture that it is to restore."""

import math

import torch
from torch import Tensor

from torchpatch.aggregation.mixtures import PatchSource
from torchpatch.backends.devices import widen
from torchpatch.engine.problem import Problem
from torchpatch.models.mixture.em import EM, Statistics
from torchpatch.models.mixture.scoring import Components, Samples
from torchpatch.models.mixture.subspaces import Subspaces
from torchpatch.ops.patches import Patches
from torchpatch.reporting import steps

PATCHES_PER_PIXEL = 2  # The fewest patches for each component and pixel of a patch.
NEGLIGIBLE = 0.01  # Leaving out smaller responsibilities costs nothing on train_cc0.
MODEL_ERROR = 0.02  # A learned subspace is never exact, and fusion would hold the picture to it.
MEMORY = 0.8  # The weight of a round's statistics in the next round's.
SMALLEST_BATCH, LARGEST_BATCH = 10_000, 60_000
# The shares of the rounds that see only a patch's principal components, and of those components.
SKETCH_ROUNDS, SKETCH_PIXELS, FEWEST_SKETCH_PIXELS = 2 / 3, 0.36, 16


def batch_size(source: PatchSource) -> int:
    """Return a batch that makes learning cost two or three passes over the picture."""
    return min(max(math.prod(source.patches.counts) // 7, SMALLEST_BATCH), LARGEST_BATCH)


def noise_map(problem: Problem, floor: float = 0.0) -> Tensor:
    """Return the noise variance as mixtures take it: 0-d if all pixels are alike."""
    if problem.known is None and problem.noise_variance.ndim == 0:
        return problem.noise_variance
    return problem.pixel_noise(floor)


def textures_of(samples: Samples, patches: Patches) -> Tensor:
    """Describe each patch by its spectrum's magnitude, which a shift or a sign does not change.

    Clusters of these start EM near its end. Clusters of raw values sort patches by brightness.
    """
    axes = tuple(range(2, 2 + len(patches.size)))
    boxes = samples.values.view(-1, patches.shape[0], *patches.size)
    spectra = torch.fft.rfftn(boxes - boxes.mean(axes, keepdim=True), dim=axes, norm="ortho")
    return (spectra.abs().square().flatten(1) + 2 * samples.noise_variance.min() + 1e-3) ** 0.25


def _affordable(components: int, samples: Samples) -> int:
    count, pixels = samples.values.shape
    return max(min(components, count // (PATCHES_PER_PIXEL * pixels)), 1)


def _remembering(statistics: Statistics, seen: Statistics | None) -> Statistics:
    if seen is None:
        return statistics
    return statistics.merged(Statistics(seen.counts * MEMORY, *seen[1:]))


@torch.no_grad()
def learn(
    em: EM,
    source: PatchSource,
    start: int | Components,
    rounds: int,
    batch: int,
) -> Components:
    """Run EM on a new random batch of patches each round, remembering the earlier ones in part.

    For the same work this sees far more of the picture than a fixed subsample does.
    """
    patches = source.patches
    if isinstance(start, int):
        samples, _ = source.read(patches.sample(batch))
        count = _affordable(start, samples)
        start = em.start(samples, count, features=textures_of(samples, patches))
    mixture, seen, noise = Subspaces.of(start), None, source.noise_variance.min()
    for index in steps(range(rounds)):
        samples, _ = source.read(patches.sample(batch, seed=index))
        statistics = em.expect_on_axes(mixture, samples)
        # Early rounds move too fast for old statistics to help.
        statistics = _remembering(statistics, seen if 2 * index >= rounds else None)
        mixture, seen = em.subspaces(statistics, noise), statistics
    return mixture.components()


@torch.no_grad()
def learn_on_subspaces(
    em: EM, source: PatchSource, components: int, rounds: int, batch: int
) -> Components:
    """Do as `learn` does, for a noise that `subspaces.suits`, and in a third of the time.

    The first rounds sort the patches by a sketch: their strongest principal components. That is
    cheap, and keeps the components from fitting the noise in the others.
    """
    patches, noise = source.patches, source.noise_variance
    first, _ = source.read(patches.sample(batch))
    centre = first.values.mean(0)
    centred = widen(first.values - centre)
    kept = max(round(SKETCH_PIXELS * patches.pixels), FEWEST_SKETCH_PIXELS)
    principal = torch.linalg.eigh(centred.T @ centred).eigenvectors[:, -kept:]
    basis = principal.to(centre)

    def sketch(samples: Samples) -> Samples:
        return Samples((samples.values - centre) @ basis, noise)

    count, textures = _affordable(components, first), textures_of(first, patches)
    mixture = Subspaces.of(em.start(sketch(first), count, features=textures))
    sketched, seen = int(SKETCH_ROUNDS * rounds), None
    for index in steps(range(rounds)):
        samples, _ = source.read(patches.sample(batch, seed=index))
        if index < sketched:
            statistics = em.expect_on_subspaces(mixture, sketch(samples))
        else:
            if index == sketched:
                means, axes = mixture.means @ basis.T + centre, principal @ mixture.axes
                mixture = mixture._replace(means=means, axes=axes)
            statistics = seen = _remembering(em.expect_on_subspaces(mixture, samples), seen)
        mixture = em.subspaces(statistics, noise)
    return mixture.components()
