"""Choosing a noise model for many related channels: diffusion series and spectral bands."""

import torch
from torch import Tensor

from torchpatch.backends.devices import upload
from torchpatch.estimation.noise.batching import to_host
from torchpatch.estimation.noise.flat_blocks import simplest_models
from torchpatch.estimation.noise.pca import PixelPairs, with_pairs
from torchpatch.estimation.noise.rician import stabilised_pca
from torchpatch.estimation.noise.white import white_sigmas
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.planes import Planes
from torchpatch.observation.noise.poisson import PoissonGaussian
from torchpatch.observation.noise.rician import Rician
from torchpatch.ops.batches import among, per_entry

UNIFORM = 1.25**0.5  # Under the right model, bright and dark pixels' sigmas are within this factor.
# The share of the samples under one sigma from which magnitudes show: Gaussian noise that reached
# so low so often would also go under zero.
LEAST_DARK = 0.005
# The most zeros among those dark samples. Clipping makes 0.2, and rounding at a sigma of 3, 0.03.
MOST_ZEROS = 0.05
UNEQUAL = 1.7  # The variance of the noisiest fifth of the channels over that of the quietest.


def series_noises(pictures: Tensor) -> list[Noise | None]:
    """Return the noise of many channels, or None where all principal components hold signal."""
    return with_pairs(pictures, _noises)


def _noises(pairs: PixelPairs) -> list[Noise | None]:
    estimates = pairs.estimates()
    positive = (pairs.pictures.flatten(1).amin(1) >= 0).tolist()
    found = among([e.pure and p for e, p in zip(estimates, positive, strict=True)], pairs, _rician)
    growing = [e.pure and e.bright > UNIFORM * e.dark for e in estimates]
    growing = [grows and not noise for grows, noise in zip(growing, found, strict=True)]
    for place, noise in enumerate(among(growing, pairs.pictures, simplest_models)):
        if isinstance(noise, PoissonGaussian):
            found[place] = noise
    left = [e.pure and not noise for e, noise in zip(estimates, found, strict=True)]
    return [
        (noise or planes or White(estimate.bright)) if estimate.pure else None
        for estimate, noise, planes in zip(
            estimates, found, among(left, pairs, _unequal), strict=True
        )
    ]


def _rician(pairs: PixelPairs) -> list[Noise | None]:
    """Recognise magnitudes: noise that nears zero, never reaches it, and has Rice's variance."""
    sigmas, estimates = stabilised_pca(pairs)
    relative = [sigma / unit for sigma, unit in zip(sigmas, pairs.units, strict=True)]
    marks = pairs.values < per_entry(relative, pairs.values), pairs.values == 0
    counts = [(mark & pairs.usable[..., None, None]).sum((1, 2, 3)) for mark in marks]
    dark, zeros, usable = to_host(*counts, pairs.usable.sum(1))
    near_zero = (dark >= LEAST_DARK * 2 * len(pairs.channels) * usable) & (
        zeros <= MOST_ZEROS * dark
    )
    return [
        Rician(sigma) if is_near and e.dark / UNIFORM < e.bright < e.dark * UNIFORM else None
        for sigma, e, is_near in zip(sigmas, estimates, near_zero.tolist(), strict=True)
    ]


def _unequal(pairs: PixelPairs) -> list[Planes | None]:
    """Recognise channels that differ in their noise, and bring them to the same."""
    variances = pairs.residual_variances()
    unequal = variances.quantile(0.8, 1) >= UNEQUAL * variances.quantile(0.2, 1)
    unequal &= variances.amin(1) > 0

    def equalised(own: PixelPairs) -> list[Planes]:
        channels = own.pictures.index_select(1, upload(own.channels, own.pictures, torch.long))
        alone = variances.new_tensor(white_sigmas(channels.flatten(0, 1)[:, None])).view(
            len(own), -1
        )
        # Both ways of measuring can only take signal for noise, so the lower is the better.
        sigmas = variances[unequal].sqrt() * variances.new_tensor(own.units)[:, None]
        sigmas = sigmas.minimum(alone.where(alone > 0, torch.inf))
        highest, gains = sigmas.amax(1), sigmas.new_ones(own.pictures.shape[:2])
        gains[:, own.channels] = highest[:, None] / sigmas
        each = zip(gains.diag_embed(), highest.tolist(), strict=True)
        return [Planes(matrix, [White(sigma)], "unequal channels") for matrix, sigma in each]

    return among(unequal, pairs, equalised)
