"""Choosing a noise model for data that the meter does not take: signals, volumes, many bands."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpatch.estimation.noise.blocks import Blocks, BlockSets
from torchpatch.estimation.noise.correlated import FEWEST_BLOCKS, Spectra, correlated, spectra_of
from torchpatch.estimation.noise.photon import Curve, noise_curves
from torchpatch.estimation.noise.texture import judge
from torchpatch.estimation.noise.white import BLOCKS, white_sigmas
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise
from torchpatch.ops.batches import among, in_turn

# Middle over high frequencies, in the flattest blocks. On train_cc0, white noise of sigma 5 nearly
# always stays under this.
MOST_TILT = 1.7
SLIGHT_TILT, CERTAIN = 1.25, 0.9  # Fine grain tilts less, and counts only if it is surely noise.
# Between these chances that it is noise and not texture, its assumed strength rises to the full.
DOUBTFUL, SURE, LEAST_SHARE = 0.4, 0.75, 0.3
MOST_IMBALANCE = 1.7  # The strongest over the weakest colour.
MOST_GROWTH = 1.8  # The variance in bright parts over that in dark ones.


@dataclass(frozen=True)
class _Sampled:
    """Pictures, and their blocks."""

    pictures: Tensor
    blocks: BlockSets

    def __len__(self) -> int:
        return len(self.pictures)

    def __getitem__(self, places: list[int]) -> "_Sampled":
        return _Sampled(self.pictures[places], self.blocks[places])


def correlated_or_white(pictures: Tensor) -> list[Noise]:
    """Return correlated noise, or white noise if there are too few blocks to tell."""
    return _or_white(pictures, FEWEST_BLOCKS, _correlated)


def simplest(pictures: Tensor) -> list[Noise]:
    """Return white, photon or correlated noise, whichever first explains a picture's blocks."""
    return _or_white(pictures, 10 * FEWEST_BLOCKS, _photons_or_grain)


def _or_white(
    pictures: Tensor, fewest_blocks: int, find: Callable[[_Sampled], list[Noise | None]]
) -> list[Noise]:
    sampled = _Sampled(pictures, blocks := BlockSets.of(pictures, BLOCKS))
    enough = (blocks.usable.sum(1) >= fewest_blocks) & (len(blocks.basis) >= 16)
    return in_turn(sampled, [partial(among, enough, step=find)], _white)


def _white(sampled: _Sampled) -> list[Noise]:
    return [White(sigma) for sigma in white_sigmas(sampled.pictures, sampled.blocks)]


def _correlated(sampled: _Sampled) -> list[Noise | None]:
    each = ((sampled.blocks.picture(n), one) for n, one in enumerate(spectra_of(sampled.blocks)))
    return [correlated(blocks, spectra, judge(blocks, spectra).factor) for blocks, spectra in each]


def _photons_or_grain(sampled: _Sampled) -> list[Noise | None]:
    spectra = spectra_of(sampled.blocks)
    energies = torch.stack([one.energies for one in spectra]).cpu()
    _, middle, high = (band.mean(2) for band in energies.tensor_split(3, 2))
    tilted, slightly = (middle.sum(1) > tilt * high.sum(1) for tilt in (MOST_TILT, SLIGHT_TILT))
    coloured = (tilted | (high.amax(1) > MOST_IMBALANCE * high.amin(1))).tolist()
    curves = among(~tilted, sampled.pictures, noise_curves)
    found = [None if curve is None else _photons(curve) for curve in curves]
    for index, suspect in enumerate(slightly.tolist()):
        if found[index] is None and (suspect or coloured[index]):
            found[index] = _grain(sampled.blocks.picture(index), spectra[index], coloured[index])
    return found


def _photons(curve: Curve) -> Noise | None:
    """Return photon noise if the curve keeps close to a line that rises much."""
    if (model := curve.model()) is None:
        return None
    line = model.variance(torch.from_numpy(curve.levels)).numpy()
    close = np.median(np.abs(curve.variances - line) / (line + 1e-300)) < 0.1
    return model if close and line[-1] > MOST_GROWTH * line[0] else None


def _grain(blocks: Blocks, spectra: Spectra, coloured: bool) -> Noise | None:
    """Return correlated noise, unless the flattest blocks are likely to show texture."""
    chance, factor = judge(blocks, spectra)
    if chance <= (DOUBTFUL if coloured else CERTAIN):
        return None
    trust = min((chance - DOUBTFUL) / (SURE - DOUBTFUL), 1)
    return correlated(blocks, spectra, factor * (LEAST_SHARE + (1 - LEAST_SHARE) * trust))
