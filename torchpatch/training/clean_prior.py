"""Fitting a mixture of zero-mean patches to clean pictures."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchpatch import backends
from torchpatch.models.mixture.em import EM
from torchpatch.models.mixture.gaussian_mixture import GaussianMixture
from torchpatch.models.mixture.scoring import Samples
from torchpatch.ops.patches import Patches
from torchpatch.reporting import steps
from torchpatch.solvers.mixture_learning import NEGLIGIBLE, textures_of

SCALES = (0.7, 0.5, 0.35)  # Beside each picture's own.
FLOOR = 2e-5  # About the variance of 8-bit rounding, in a picture of variance one.
# A patch's chance to be fitted grows with its standard deviation, between these.
FLAT, DETAILED = 0.02, 0.2
BATCH = 100_000
WHOLE_ROUNDS, WEIGHT_ROUNDS = 2, 2


def fit_prior(
    pictures: Sequence[Tensor], components: int, patch_size: int, patches: int, rounds: int
) -> GaussianMixture:
    """Fit EPLL's prior to clean `(1, H, W)` pictures, at four scales and in eight orientations.

    Noise hides the differences between flat patches, so detailed ones get most of the components.
    The weights are then fitted to all patches alike.
    """
    generator = torch.Generator().manual_seed(0)
    scaled = [one for picture in pictures for one in _scales(picture, patch_size)]
    values = _shuffled_patches(scaled, patch_size, 2 * patches, generator)
    draws = torch.rand(len(values), generator=generator).to(values)
    detailed = values[DETAILED * draws < values.std(1, correction=0).clamp(min=FLAT)][:patches]
    clean = values.new_zeros(())
    samples = Samples(detailed if len(detailed) else values, clean)

    backend = backends.choose(None, values)
    em = EM(backend, floor=FLOOR, negligible=NEGLIGIBLE, zero_mean=True)
    batches = -(-len(samples.values) // BATCH)
    first = samples.rows(slice(None, None, batches))
    mixture = em.start(
        first, components, features=textures_of(first, Patches.of(scaled[0], patch_size))
    )
    for index in steps(range(rounds)):
        whole = index >= rounds - WHOLE_ROUNDS
        part = slice(None) if whole else slice(index % batches, None, batches)
        mixture, _ = em.fit(samples.rows(part), mixture, 1)
    for _ in range(WEIGHT_ROUNDS):
        counts = em.expect(mixture, Samples(values[:BATCH], clean))[0].counts + 1
        mixture = mixture._replace(weights=counts / counts.sum())
    return GaussianMixture(*mixture)


def _scales(picture: Tensor, least_side: int) -> Iterator[Tensor]:
    yield picture
    for scale in SCALES:
        size = [round(scale * side) for side in picture.shape[1:]]
        if min(size) >= least_side:
            yield torch.nn.functional.interpolate(
                picture[None], size, mode="bicubic", antialias=True
            )[0]


def _shuffled_patches(
    pictures: Sequence[Tensor], side: int, count: int, generator: torch.Generator
) -> Tensor:
    """Return patches less their means, in units of their picture's contrast, turned at random."""
    parts = []
    for index, picture in enumerate(pictures):
        geometry = Patches.of(picture, side)
        corners = geometry.sample(-(-count // len(pictures)), seed=index)
        values = geometry.extract(picture / picture.std().clamp(min=1e-12), corners)
        squares = (values - values.mean(1, keepdim=True)).view(-1, side, side)
        parts += [(squares.mT if i // 4 else squares)[i::8].rot90(i, (1, 2)) for i in range(8)]
    values = torch.cat(parts).flatten(1)
    return values[torch.randperm(len(values), generator=generator).to(values.device)]
