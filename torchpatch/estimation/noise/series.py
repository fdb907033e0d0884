"""Choosing a noise model for many related channels: diffusion series and spectral bands."""

import math

import torch
from torch import Tensor

from torchpatch.estimation.noise.magnitude import rician_bulk
from torchpatch.estimation.noise.pca import Pairs
from torchpatch.estimation.noise.simplest import simplest
from torchpatch.estimation.noise.white import white_sigmas
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.planes import Planes
from torchpatch.observation.noise.poisson import PoissonGaussian
from torchpatch.observation.noise.rician import Rician

EVEN = 1.25  # Bright pixels' variance over dark ones'. The right model stays within this.
# The share of the samples under one sigma from which magnitudes show: Gaussian noise that reached
# so low so often would also go under zero.
LEAST_DARK = 0.005
MOST_ZEROS = 0.05  # Of those dark samples. Clipping makes 0.2, and rounding at a sigma of 3, 0.03.
UNEQUAL = 1.7  # Between the variances of the noisiest and the quietest fifth of the channels.


def series_noise(picture: Tensor) -> Noise | None:
    """Return the noise of many channels, or None if none of their components is free of signal."""
    pairs = Pairs.of(picture)
    if pairs is None or not (bulk := pairs.bulk()).pure:
        return None
    if picture.min() >= 0 and (magnitudes := _rician(pairs)):
        return magnitudes
    if bulk.bright > EVEN * bulk.dark:
        photons = simplest(picture[None])[0]
        if isinstance(photons, PoissonGaussian):
            return photons
    return _unequal(picture, pairs) or White(math.sqrt(bulk.bright) * pairs.unit)


def _rician(pairs: Pairs) -> Rician | None:
    """Recognise magnitudes: noise that comes near zero, never reaches it, and has Rice's spread."""
    sigma, bulk = rician_bulk(pairs)
    dark, zeros = int((pairs.values < sigma).sum()), int((pairs.values == 0).sum())
    if dark < LEAST_DARK * pairs.values.numel() or zeros > MOST_ZEROS * dark:
        return None
    even = bulk.dark / EVEN < bulk.bright < bulk.dark * EVEN
    return Rician(sigma * pairs.unit) if even else None


def _unequal(picture: Tensor, pairs: Pairs) -> Planes | None:
    """Recognise channels that differ in their noise, and bring them to the same."""
    variances = pairs.unexplained()
    if not variances.min() > 0 or variances.quantile(0.8) < UNEQUAL * variances.quantile(0.2):
        return None
    # Both ways of measuring can only take signal for noise, so the lower is the better.
    alone = variances.new_tensor(white_sigmas(picture[pairs.channels, None]))
    sigmas = (variances.sqrt() * pairs.unit).minimum(alone.where(alone > 0, torch.inf))
    highest, gains = float(sigmas.max()), sigmas.new_ones(len(picture))
    gains[pairs.channels] = highest / sigmas
    return Planes(gains.diag(), [White(highest)], "unequal channels")
