"""Telling correlated noise from a fine texture, such as sand, that fills a clean picture.

No one feature does it. `scripts/fits/texture.py` weighs several by regression on simulated noise.
"""

import json
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.devices import move
from torchpatch.estimation.noise.batching import to_numpy
from torchpatch.estimation.noise.blocks import Blocks
from torchpatch.estimation.noise.correlated import (
    BINS,
    LOW_QUANTILES,
    Spectra,
    lowest_blocks,
    relative_energy,
)

WEIGHTS = Path(__file__).with_suffix(".json")
FACTOR_RANGE = (0.5, 1.7)  # The regression may correct sigma by no more than this.
FREQUENCY_CUTS = (0.035, 0.15, 0.6)  # Bands end at these shares of a block's frequencies.
FLAT = 12  # The kurtosis is measured in the flattest block of every twelve.


def texture_features(blocks: Blocks, spectra: Sequence[Spectra]) -> list[np.ndarray]:
    """Return features that ignore each picture's scale and offset. The first is constant."""
    colours = move(torch.stack([one.colours for one in spectra]), blocks.values.device)
    typical = move(torch.stack([one.energies for one in spectra]), blocks.values.device)
    energies = torch.einsum("pck,pbcf->pbkf", colours, blocks.coefficients).square()
    relative, count = relative_energy(energies, typical), blocks.usable.sum(1, keepdim=True) // FLAT
    flat = lowest_blocks(
        energies[:, :, -1:], relative, blocks.usable, count, len(relative[0]) // FLAT
    )
    count = count[..., None]
    kurtosis = ((flat / (flat.sum(1) / count + 1e-20)[:, None]).square().sum(1) / count).mean(
        (1, 2)
    )
    fields = relative, blocks.mean / blocks.unit.view(-1, 1, 1), blocks.values.square().mean((2, 3))
    usable, kurtoses, *by_block = to_numpy(blocks.usable, kurtosis, *fields)
    return [
        _features(one.energies, kurtoses[n], *(field[n, usable[n]] for field in by_block))
        for n, one in enumerate(spectra)
    ]


def _features(
    energies: Tensor, kurtosis: float, relative: np.ndarray, means: np.ndarray, power: np.ndarray
) -> np.ndarray:
    logs, bins = np.log(relative + 1e-6), np.array_split(means.mean(1).argsort(), BINS)
    lowest, low = np.stack([np.quantile(logs[part], LOW_QUANTILES) for part in bins]).T
    spectrum, contrast = energies.numpy(), means.var(0, ddof=1).mean() + power.mean()
    cuts = [max(round(share * spectrum.shape[1]), 1) for share in FREQUENCY_CUTS]
    bands = np.stack([band.mean(1) for band in np.split(spectrum, cuts, 1)]) + 1e-12
    luma, chroma = bands[:, -1], bands[:, :-1].sum(1) / max(bands.shape[1] - 1, 1)
    features = [
        1.0,
        np.log(spectrum.mean() / contrast + 1e-4),  # Noise is seldom most of a picture.
        logs.mean() - np.quantile(logs, LOW_QUANTILES[0]),  # Noise lifts all blocks to one floor.
        (low - lowest).mean(),
        lowest.std(ddof=1),
        np.log(kurtosis + 1e-6),  # Noise is Gaussian.
        *np.diff(np.log(bands.sum(1))),  # The power spectrum of noise levels off.
        *np.log(chroma / luma + 0.005)[[1, 3]],  # Noise differs between the colours.
    ]
    return np.array(features)


def kind_of(spectra: Spectra) -> str:
    """Name the set of weights. Equal channels count as grey."""
    power = spectra.energies.numpy().sum(1)
    return "colour" if power[:-1].sum() > 1e-4 * power[-1] else "grey"


class Verdict(NamedTuple):
    """The chance that the flattest blocks show noise, and its strength over theirs if they do."""

    chance: float
    factor: float


@cache
def _weights() -> dict[str, list[list[float]]]:
    return json.loads(WEIGHTS.read_text())


def judge(blocks: Blocks, spectra: Sequence[Spectra]) -> list[Verdict]:
    """Weigh the features. Texture raises the flattest blocks, and varying noise exceeds them."""
    each = zip(spectra, texture_features(blocks, spectra), strict=True)
    odds, log_factors = np.stack([_weights()[kind_of(one)] @ features for one, features in each]).T
    chances, factors = (1 + np.tanh(odds / 2)) / 2, np.exp(log_factors).clip(*FACTOR_RANGE)
    return list(map(Verdict, chances.tolist(), factors.tolist()))
