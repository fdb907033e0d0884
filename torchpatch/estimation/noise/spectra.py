"""The power that noise and generic scenes have in the bands of a block's DCT."""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.devices import move
from torchpatch.ops.dct import cosine_basis

# Correlated noise is white noise through a Gaussian kernel of one of these widths, in pixels, and
# a share that stays white. The first pair is white noise. Wider grain, or a larger share, cannot be
# told from a soft texture under white noise.
GRAINS = [(0.0, 1.0), *itertools.product(np.arange(0.35, 1.15, 0.075), (0.001, 0.01, 0.05))]
# A block's scene is rough or smooth: its covariance falls exponentially over one of the first
# lengths, or as a Gaussian over one of the second. They span sand to shading.
ROUGH, SMOOTH = (0.8, 4.0), (2.0, 5.0, 16.0)
TONES = 10  # A signal may also be a tone, in one of so many bands.
STRENGTHS = 3.0 ** np.arange(20)  # The scene's strongest band over the noise, up to 90 dB.
EMPTY = 0.3  # The prior chance that a block shows noise alone. It is a guess, and was not tuned.


class Bands(NamedTuple):
    """What the likelihood needs to know about blocks of one size.

    Attributes:
        basis: `(coefficients, pixels)`, the DCT without the mean's row.
        members: `(coefficients, bands)`, one where a coefficient lies in a band.
        grains: `(len(GRAINS), bands)`, the power of noise that has unit variance.
        scenes: `(components, bands)`, the power of each component of the scene's prior.
        log_prior: `(components,)`.
    """

    basis: Tensor
    members: Tensor
    grains: Tensor
    scenes: Tensor
    log_prior: Tensor


def grain_covariance(squared_lags: np.ndarray, width: float, white: float) -> np.ndarray:
    """Return the covariance of one of `GRAINS`, at unit variance."""
    return (1 - white) * np.exp(-squared_lags / (4 * width**2 + 1e-9)) + white * (squared_lags == 0)


@cache
def bands_of(size: tuple[int, ...], device: torch.device) -> Bands:
    """Return the tables for blocks of this size."""
    places = np.indices(size).reshape(len(size), -1)
    squared = ((places[:, :, None] - places[:, None]) ** 2).sum(0)
    lags, basis, members = np.sqrt(squared), _basis(size), _members(places[:, 1:], max(size))

    def power(covariance: np.ndarray) -> np.ndarray:
        return ((basis @ covariance) * basis).sum(1).clip(0) @ members / members.sum(0)

    covariances = [np.exp(-lags / n) for n in ROUGH] + [np.exp(-squared / n**2) for n in SMOOTH]
    if len(size) == 1:
        pitches = np.pi * (np.arange(TONES) + 0.5) / TONES
        covariances += [np.cos(pitch * lags) * np.sinc(lags / TONES / 2) for pitch in pitches]
    shapes = np.stack(list(map(power, covariances)))
    scenes = np.concatenate(STRENGTHS[:, None, None] * shapes / shapes.max(1, keepdims=True))
    log_prior = np.log([EMPTY] + [(1 - EMPTY) / len(scenes)] * len(scenes))
    grains = np.stack([power(grain_covariance(squared, *grain)) for grain in GRAINS])
    tables = basis, members, grains, np.concatenate([0 * scenes[:1], scenes]), log_prior
    with torch.inference_mode(False):
        return Bands(*(move(torch.from_numpy(table).float(), device) for table in tables))


def _basis(size: tuple[int, ...]) -> np.ndarray:
    basis = torch.ones(1, 1, dtype=torch.float64, device="cpu")
    for length in size:
        basis = torch.kron(basis, cosine_basis(length, basis))
    rows = np.array(basis[1:].tolist())
    if len(size) == 1:  # Without a Hann window, a strong tone would leak into every band.
        rows = rows * np.hanning(size[0] + 2)[1:-1]
        rows -= rows.mean(1, keepdims=True)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _members(frequencies: np.ndarray, side: int) -> np.ndarray:
    """Pool neighbouring frequencies, and those that differ only in the order of their axes."""
    pooled = np.sort((frequencies + 1) // 2 if side > 4 else frequencies, 0)
    band = np.unique(pooled, axis=1, return_inverse=True)[1].ravel()
    return np.eye(band.max() + 1)[band]
