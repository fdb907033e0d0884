"""The spectrum of camera and scanner noise, from the flattest blocks."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.estimation.noise.blocks import Bins, Blocks, BlockSets
from torchpatch.observation.noise.correlated import Correlated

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
    """Return each block's energy. Dividing by the spectrum lets every frequency have its say.

    `energies` are `(..., blocks, colours, frequencies)`, and `spectrum` lacks the blocks.
    """
    weights = 1 / (spectrum + 0.01 * spectrum.mean((-2, -1), keepdim=True) + 1e-20).flatten(-2)
    return (energies.flatten(-2) @ weights[..., None])[..., 0] / weights.shape[-1]


def _flattest(values: Tensor, roughness: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """Return the values of each picture's flattest blocks, filled up with zeros, and how many."""
    total = usable.sum(1, keepdim=True)
    count = (total * round(100 * FLATTEST) // 100).clamp(min=FEWEST_BLOCKS).minimum(total)
    order = roughness.where(usable, torch.inf).topk(int(count.max()), largest=False).indices
    counted = torch.arange(order.shape[1], device=order.device) < count
    chosen = values[torch.arange(len(values), device=order.device)[:, None], order]
    return chosen * counted[..., None, None], count[..., None]


def spectra_of(blocks: BlockSets) -> list[Spectra]:
    """Measure each picture's blocks that are flattest for their brightness."""
    coefficients, brightness, usable = blocks.coefficients, blocks.mean.mean(2), blocks.usable
    detail, count = _flattest(coefficients, coefficients.square().sum((2, 3)), usable)
    colours = torch.linalg.eigh((detail @ detail.mT).sum(1)).eigenvectors
    energies, typical = (
        torch.einsum("pck,pbcf->pbkf", colours, values).square()
        for values in (coefficients, detail)
    )
    relative = relative_energy(energies, typical.sum(1) / count)
    profiles = _profiles(brightness, relative, usable)
    factors = np.ones(brightness.shape, np.float32)
    for row, levels, profile in zip(factors, brightness.cpu().numpy(), profiles, strict=True):
        if profile is not None:
            row[:] = np.interp(levels, *profile.numpy())
    evening = torch.from_numpy(1 / factors).to(relative.device)
    flat, count = _flattest(energies * evening[..., None, None], relative * evening, usable)
    return [Spectra(*each) for each in zip(colours, flat.sum(1) / count, profiles, strict=True)]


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


def _profiles(brightness: Tensor, relative: Tensor, usable: Tensor) -> list[Tensor | None]:
    """Return how each picture's variance changes with brightness, if it has enough blocks."""
    bins = Bins.of(brightness, usable, BAND_BLOCKS, BANDS)
    quantiles = bins.sort(relative).nanquantile(relative.new_tensor(LOW_QUANTILES), 2)
    levels = bins.sort(brightness).nanmean(2).cpu().double().numpy()
    lowest, low = quantiles.cpu().double().numpy() + 1e-12
    return [
        _profile(levels[n, :count], lowest[n, :count], low[n, :count]) if count >= 3 else None
        for n, count in enumerate(bins.counts())
    ]


def _profile(levels: np.ndarray, lowest: np.ndarray, low: np.ndarray) -> Tensor:
    flat = low < BUNCHED * lowest
    # A band without flat areas only bounds its noise, which is else taken from its neighbours.
    sure = flat | (lowest == lowest.min())
    factors = np.minimum(lowest, np.interp(levels, levels[sure], lowest[sure]))
    factors = factors.clip(
        np.median(factors) / PROFILE_RANGE, np.median(factors) * PROFILE_RANGE**0.5
    )
    return torch.from_numpy(np.stack([levels, factors / factors.mean()]))
