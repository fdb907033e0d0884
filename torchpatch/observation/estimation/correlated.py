"""The spectrum of camera and scanner noise, from the flattest blocks."""

import math

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torchpatch.observation.estimation.blocks import Blocks
from torchpatch.observation.noise.correlated import Correlated

# The correlation is a sum of Gaussians of these widths in pixels, which is always a valid one.
WIDTHS = (0.01, 0.6, 1.0, 1.6, 2.6)
REACH = 9  # The largest lag.
FLATTEST, FEWEST_BLOCKS = 0.08, 30
PROFILE_BINS, PROFILE_RANGE = 5, 2.5


def flattest(energies: Tensor) -> tuple[Tensor, Tensor]:
    """Return the flattest blocks' indices, and each block's energy relative to theirs.

    Dividing by the spectrum lets every frequency have its say.
    """
    count = min(max(int(FLATTEST * len(energies)), FEWEST_BLOCKS), len(energies))
    spectrum = energies.median(0).values
    for _ in range(2):
        relative = (energies / (spectrum + 1e-3 * spectrum.mean() + 1e-20)).flatten(1).mean(1)
        chosen = relative.topk(count, largest=False).indices
        spectrum = energies[chosen].mean(0)
    return chosen, relative / relative[chosen].mean().clamp(min=1e-20)


def colour_spectra(blocks: Blocks) -> tuple[Tensor, Tensor, Tensor]:
    """Return the noise's principal colours by column, its spectrum in each, and block energies."""
    coefficients = blocks.values @ blocks.basis[1:].T
    detail = coefficients[flattest(coefficients.square())[0]]
    colours = torch.linalg.eigh((detail @ detail.mT).sum(0)).eigenvectors
    energies = (colours.T @ coefficients).square()
    chosen, relative = flattest(energies)
    return colours, energies[chosen].mean(0), relative


def correlated(blocks: Blocks) -> Correlated:
    """Fit the model to the flattest blocks' spectra."""
    colours, spectra, relative = colour_spectra(blocks)
    ndim, basis = len(blocks.size), blocks.basis[1:].double().cpu().numpy()
    places = np.indices(blocks.size).reshape(ndim, -1)
    gaps = ((places[:, :, None] - places[:, None]) ** 2).sum(0)
    responses = np.stack([((basis @ _bell(gaps, width)) * basis).sum(1) for width in WIDTHS], 1)
    lags = ((np.indices((2 * REACH + 1,) * ndim) - REACH) ** 2).sum(0)
    bells = np.stack([_bell(lags, width) for width in WIDTHS], -1)

    each = []
    for spectrum in spectra.double().cpu().numpy():
        scale = 1 / (spectrum + 0.02 * spectrum.mean() + 1e-20)
        each.append(bells @ nnls(responses * scale[:, None], spectrum * scale)[0])
    # The flattest of many blocks are flatter than the noise is on average.
    correction = 1 / max(1 - 1.86 * math.sqrt(2 / spectra.numel()), 0.5)
    scaled = torch.from_numpy(np.stack(each) * correction * blocks.unit**2)
    covariance = torch.einsum("ak,bk,k...->ab...", *[colours.double().cpu()] * 2, scaled)
    return Correlated(covariance, ndim=ndim, profile=_profile(blocks.mean.mean(1), relative))


def _bell(squared_gap: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-squared_gap / (2 * width**2))


def _profile(brightness: Tensor, relative: Tensor) -> Tensor | None:
    """Return how the variance changes with brightness, from the flattest blocks of each band."""
    if len(relative) < PROFILE_BINS * FEWEST_BLOCKS / FLATTEST:
        return None
    parts = brightness.argsort().tensor_split(PROFILE_BINS)
    levels = torch.stack([brightness[part].mean() for part in parts]).double()
    factors = torch.stack([relative[part].quantile(FLATTEST / 2) for part in parts]).double()
    # A band may have no flat block at all, so only part of a high factor is believed.
    factors = factors.minimum(factors.sqrt()).clamp(1 / PROFILE_RANGE, PROFILE_RANGE)
    return torch.stack([levels, factors]).cpu()
