"""The power spectrum of camera and scanner noise, from the DCT of the flattest blocks."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.devices import upload
from torchpatch.estimation.noise.batching import to_host, to_numpy
from torchpatch.estimation.noise.blocks import Bins, Blocks, sorted_dct
from torchpatch.observation.noise.correlated import Correlated

# The correlation is a sum of Gaussians of these widths in pixels, which is always a valid one.
WIDTHS = (0.01, 0.6, 1.0, 1.6, 2.6)
REACH = 9  # The model's covariance ends at this lag.
FLATTEST, FEWEST_BLOCKS = 8, 30  # This percentage of the blocks is measured, and at least so many.
BINS, BLOCKS_PER_BIN = 8, 120  # The blocks are binned by brightness.
# Noise puts many blocks at the same lowest energy, and texture does not. So a bin has flat areas
# if its energies at these two quantiles are within this factor.
LOW_QUANTILES, BUNCHED = (0.04, 0.2), 1.5
PROFILE_RANGE = 12.0  # The variance at any brightness is held within this factor of the median.


class Spectra(NamedTuple):
    """The noise power spectra in one picture's flattest blocks, on the host.

    Attributes:
        colours: The noise's principal colours, by column.
        energies: `(colours, frequencies)`, at the typical brightness.
        profile: Brightnesses and their factors on the variance, if there are enough blocks.
        size: A block's extent.
        unit: The energies are in the square of this.
    """

    colours: Tensor
    energies: Tensor
    profile: Tensor | None
    size: tuple[int, ...]
    unit: float


def relative_energy(energies: Tensor, spectrum: Tensor) -> Tensor:
    """Return each block's energy. Dividing by the spectrum weighs all frequencies equally.

    `energies` are `(..., blocks, colours, frequencies)`, and `spectrum` lacks the blocks.
    """
    weights = 1 / (spectrum + 0.01 * spectrum.mean((-2, -1), keepdim=True) + 1e-20).flatten(-2)
    return (energies.flatten(-2) @ weights[..., None])[..., 0] / weights.shape[-1]


def lowest_blocks(
    values: Tensor, scores: Tensor, usable: Tensor, count: Tensor, most: int
) -> Tensor:
    """Return each picture's `count` blocks of lowest score, padded with zeros to the `most`."""
    order = scores.where(usable, torch.inf).topk(most, largest=False).indices
    chosen = values[torch.arange(len(values), device=order.device)[:, None], order]
    return chosen * (torch.arange(most, device=order.device) < count)[..., None, None]


def spectra_of(blocks: Blocks) -> list[Spectra]:
    """Measure each picture's blocks that are flattest for their brightness."""
    coefficients, brightness, usable = blocks.coefficients, blocks.mean.mean(2), blocks.usable
    total, sampled = usable.sum(1, keepdim=True), usable.shape[1]
    count = (total * FLATTEST // 100).clamp(min=FEWEST_BLOCKS).minimum(total)
    flattest = usable, count, min(max(sampled * FLATTEST // 100, FEWEST_BLOCKS), sampled)
    detail = lowest_blocks(coefficients, coefficients.square().sum((2, 3)), *flattest)
    colours = torch.linalg.eigh((detail @ detail.mT).sum(1)).eigenvectors
    energies, typical = (
        torch.einsum("pck,pbcf->pbkf", colours, values).square()
        for values in (coefficients, detail)
    )
    relative = relative_energy(energies, typical.sum(1) / count[..., None])
    profiles, factors = _profiles(brightness, relative, usable)
    gains = upload(1 / factors, relative)  # These undo the noise's dependence on brightness.
    flat = lowest_blocks(energies * gains[..., None, None], relative * gains, *flattest)
    colours, spectra, units = to_host(colours, flat.sum(1) / count[..., None], blocks.unit)
    sizes = [blocks.size] * len(blocks)
    return list(map(Spectra, colours, spectra, profiles, sizes, units.tolist()))


def correlated(found: Spectra) -> Correlated:
    """Fit the model to the flattest blocks' spectra."""
    from scipy.optimize import nnls

    colours, spectra = found.colours.numpy().astype(float), found.energies.numpy().astype(float)
    ndim, basis = len(found.size), _detail_basis(found.size)
    places = np.indices(found.size).reshape(ndim, -1)
    gaps = ((places[:, :, None] - places[:, None]) ** 2).sum(0)
    responses = np.stack([((basis @ _gaussian(gaps, width)) * basis).sum(1) for width in WIDTHS], 1)
    lags = ((np.indices((2 * REACH + 1,) * ndim) - REACH) ** 2).sum(0)
    gaussians = np.stack([_gaussian(lags, width) for width in WIDTHS], -1)

    each = []
    for spectrum in spectra:
        scale = 1 / (spectrum + 0.02 * spectrum.mean() + 1e-20)
        each.append(gaussians @ nnls(responses * scale[:, None], spectrum * scale)[0])
    # The flattest of many blocks are flatter than the noise is on average.
    correction = 1 / max(1 - 1.86 * math.sqrt(2 / spectra.size), 0.5)
    scaled = np.stack(each) * correction * found.unit**2
    covariance = torch.from_numpy(np.einsum("ak,bk,k...->ab...", colours, colours, scaled))
    return Correlated(covariance, ndim=ndim, profile=found.profile, rough=True)


@cache
def _detail_basis(size: tuple[int, ...]) -> np.ndarray:
    """Return a block's DCT without the mean's row."""
    return sorted_dct(size, torch.empty(0, dtype=torch.float64, device="cpu"))[1:].numpy()


def _gaussian(squared_gap: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-squared_gap / (2 * width**2))


def _profiles(
    brightness: Tensor, relative: Tensor, usable: Tensor
) -> tuple[list[Tensor | None], np.ndarray]:
    """Return how each picture's variance changes with brightness, and each block's factor on it."""
    bins = Bins.of(brightness, usable, BLOCKS_PER_BIN, BINS)
    quantiles = bins.sort(relative).nanquantile(upload(LOW_QUANTILES, relative), 2)
    found = to_numpy(brightness, bins.sort(brightness).nanmean(2), quantiles, bins.counts())
    of_blocks, levels, (lowest, low) = (
        found[0],
        found[1].astype(float),
        found[2].astype(float) + 1e-12,
    )
    profiles: list[Tensor | None] = [None] * len(levels)
    factors = np.ones(of_blocks.shape, np.float32)
    for n, count in enumerate(found[3]):
        if count >= 3:
            profile = _profile(levels[n, :count], lowest[n, :count], low[n, :count])
            profiles[n], factors[n] = torch.from_numpy(profile), np.interp(of_blocks[n], *profile)
    return profiles, factors


def _profile(levels: np.ndarray, lowest: np.ndarray, low: np.ndarray) -> np.ndarray:
    flat = low < BUNCHED * lowest
    # A bin without flat areas only bounds its noise, which is else taken from its neighbours.
    sure = flat | (lowest == lowest.min())
    factors = np.minimum(lowest, np.interp(levels, levels[sure], lowest[sure]))
    factors = factors.clip(
        np.median(factors) / PROFILE_RANGE, np.median(factors) * PROFILE_RANGE**0.5
    )
    return np.stack([levels, factors / factors.mean()])
