"""The spectrum of camera and scanner noise, from the flattest blocks."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.estimation.blocks import Blocks
from torchpatch.observation.noise.correlated import Correlated
from torchpatch.observation.noise.poisson import interpolate

# The correlation is a sum of Gaussians of these widths in pixels, which is always a valid one.
WIDTHS = (0.01, 0.6, 1.0, 1.6, 2.6)
REACH = 9  # The largest lag.
FLATTEST, FEWEST_BLOCKS = 0.08, 30
BANDS, BAND_BLOCKS = 8, 120  # Of brightness.
# Noise puts many blocks at the same lowest energy, and texture does not. So a band has flat areas
# if its energies at these two quantiles are within this factor.
LOW_QUANTILES, BUNCHED = (0.04, 0.2), 1.5
PROFILE_RANGE = 12.0  # Bounds the variance at any brightness, against the median.


class Spectra(NamedTuple):
    """What the flattest blocks show.

    Attributes:
        colours: The noise's principal colours, by column.
        energies: `(colours, frequencies)`, at the typical brightness.
        profile: Brightnesses and their factors on the variance, if there are enough blocks.
    """

    colours: Tensor
    energies: Tensor
    profile: Tensor | None


def relative_energy(energies: Tensor, spectrum: Tensor) -> Tensor:
    """Return each block's energy. Dividing by the spectrum lets every frequency have its say."""
    return (energies / (spectrum + 0.01 * spectrum.mean() + 1e-20)).flatten(1).mean(1)


def _flattest(relative: Tensor) -> Tensor:
    count = min(max(int(FLATTEST * len(relative)), FEWEST_BLOCKS), len(relative))
    return relative.topk(count, largest=False).indices


def spectra_of(blocks: Blocks) -> Spectra:
    """Measure the blocks that are flattest for their brightness."""
    coefficients, brightness = blocks.values @ blocks.basis[1:].T, blocks.mean.mean(1)
    detail = coefficients[_flattest(coefficients.square().sum((1, 2)))]
    colours = torch.linalg.eigh((detail @ detail.mT).sum(0)).eigenvectors
    energies = (colours.T @ coefficients).square()
    relative = relative_energy(energies, (colours.T @ detail).square().mean(0))
    profile = _profile(brightness, relative)
    if profile is not None:
        factors = interpolate(brightness, *profile.to(brightness)).to(relative)
        energies, relative = energies / factors[:, None, None], relative / factors
    return Spectra(colours, energies[_flattest(relative)].mean(0), profile)


def correlated(blocks: Blocks, found: Spectra, factor: float = 1.0) -> Correlated:
    """Fit the model to the flattest blocks' spectra, with a `factor` on its sigma."""
    from scipy.optimize import nnls

    colours, spectra, profile = found
    ndim, basis = len(blocks.size), blocks.basis[1:].cpu().double().numpy()
    places = np.indices(blocks.size).reshape(ndim, -1)
    gaps = ((places[:, :, None] - places[:, None]) ** 2).sum(0)
    responses = np.stack([((basis @ _bell(gaps, width)) * basis).sum(1) for width in WIDTHS], 1)
    lags = ((np.indices((2 * REACH + 1,) * ndim) - REACH) ** 2).sum(0)
    bells = np.stack([_bell(lags, width) for width in WIDTHS], -1)

    each = []
    for spectrum in spectra.cpu().double().numpy():
        scale = 1 / (spectrum + 0.02 * spectrum.mean() + 1e-20)
        each.append(bells @ nnls(responses * scale[:, None], spectrum * scale)[0])
    # The flattest of many blocks are flatter than the noise is on average.
    correction = 1 / max(1 - 1.86 * math.sqrt(2 / spectra.numel()), 0.5)
    scaled = torch.from_numpy(np.stack(each) * correction * (factor * blocks.unit) ** 2)
    covariance = torch.einsum("ak,bk,k...->ab...", *[colours.cpu().double()] * 2, scaled)
    return Correlated(covariance, ndim=ndim, profile=profile, rough=True)


def _bell(squared_gap: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-squared_gap / (2 * width**2))


def _profile(brightness: Tensor, relative: Tensor) -> Tensor | None:
    """Return how the variance changes with brightness, if there are enough blocks."""
    parts = brightness.argsort().tensor_split(min(max(len(relative) // BAND_BLOCKS, 1), BANDS))
    if len(parts) < 3:
        return None
    levels = np.array([float(brightness[part].mean()) for part in parts])
    quantiles = relative.new_tensor(LOW_QUANTILES)
    lowest, low = (
        np.array([relative[part].quantile(quantiles).tolist() for part in parts]).T + 1e-12
    )
    flat = low < BUNCHED * lowest
    # A band without flat areas only bounds its noise, which is else taken from its neighbours.
    sure = flat | (lowest == lowest.min())
    factors = np.minimum(lowest, np.interp(levels, levels[sure], lowest[sure]))
    factors = factors.clip(
        np.median(factors) / PROFILE_RANGE, np.median(factors) * PROFILE_RANGE**0.5
    )
    return torch.from_numpy(np.stack([levels, factors / factors.mean()]))
