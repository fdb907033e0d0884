"""Telling correlated noise from a fine texture, such as sand, that fills a clean picture.

No one sign does it. `scripts/fits/texture.py` weighs several by regression on simulated noise.
"""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.estimation.noise.blocks import Blocks
from torchpatch.estimation.noise.correlated import (
    BANDS,
    LOW_QUANTILES,
    Spectra,
    relative_energy,
)

WEIGHTS = Path(__file__).with_suffix(".json")
FACTOR_RANGE = (0.5, 1.7)
FREQUENCY_CUTS = (0.035, 0.15, 0.6)  # Shares of a block's frequencies, from the lowest.


def noise_signs(blocks: Blocks, spectra: Spectra) -> Tensor:
    """Return signs that do not change with the data's scale or offset. The first is constant."""
    energies = (spectra.colours.T @ blocks.values @ blocks.basis[1:].T).square()
    relative, brightness = relative_energy(energies, spectra.energies), blocks.mean.mean(1)
    logs, parts = (relative + 1e-6).log(), brightness.argsort().tensor_split(BANDS)
    quantiles = logs.new_tensor(LOW_QUANTILES)
    lowest, low = torch.stack([logs[part].quantile(quantiles) for part in parts]).T

    cuts = [max(round(share * energies.shape[2]), 1) for share in FREQUENCY_CUTS]
    bands = torch.stack([band.mean(1) for band in spectra.energies.tensor_split(cuts, 1)]) + 1e-12
    luma, chroma = bands[:, -1], bands[:, :-1].sum(1) / max(bands.shape[1] - 1, 1)
    contrast = (blocks.mean / blocks.unit).var(0).mean().float() + blocks.values.square().mean()
    flat = energies[relative.topk(len(relative) // 12, largest=False).indices, -1]
    signs = [
        logs.new_ones(()),
        (spectra.energies.mean() / contrast + 1e-4).log(),  # Noise is seldom most of a picture.
        logs.mean() - logs.quantile(LOW_QUANTILES[0]),  # It lifts all blocks to one floor,
        (low - lowest).mean(),
        lowest.std(),
        (flat / (flat.mean(0) + 1e-20)).square().mean().add(1e-6).log(),  # is Gaussian,
        *bands.sum(1).log().diff(),  # has a spectrum that levels off,
        *(chroma / luma + 0.005).log()[[1, 3]],  # and is coloured.
    ]
    return torch.stack(signs)


def kind_of(spectra: Spectra) -> str:
    """Name the set of weights. Equal channels count as grey."""
    power = spectra.energies.sum(1)
    return "colour" if power[:-1].sum() > 1e-4 * power[-1] else "grey"


class Verdict(NamedTuple):
    """The chance that the flattest blocks show noise, and its strength over theirs if they do."""

    chance: float
    factor: float


@cache
def _weights() -> dict[str, list[list[float]]]:
    return json.loads(WEIGHTS.read_text())


def judge(blocks: Blocks, spectra: Spectra) -> Verdict:
    """Weigh the signs. Texture raises the flattest blocks, and uneven noise lies above them."""
    signs = noise_signs(blocks, spectra)
    odds, log_factor = signs.new_tensor(_weights()[kind_of(spectra)]) @ signs
    return Verdict(float(odds.sigmoid()), float(log_factor.exp().clamp(*FACTOR_RANGE)))
