"""Choosing a noise model from the flattest blocks, for data that the network does not take.

That is signals, volumes, very small pictures, and channels that are neither grey nor colour.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpatch.estimation.noise.blocks import Blocks
from torchpatch.estimation.noise.correlated import FEWEST_BLOCKS, correlated, spectra_of
from torchpatch.estimation.noise.photon import NoiseCurve, noise_curves
from torchpatch.estimation.noise.texture import judge
from torchpatch.estimation.noise.white import BLOCKS, white_sigmas
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise
from torchpatch.ops.batches import among, in_turn, picked

# The power of the middle frequencies over that of the high ones, in the flattest blocks. On
# train_cc0, white noise of sigma 5 nearly always stays under the first. Fine grain has the second,
# and counts only if its chance of being noise and not texture is `CERTAIN`.
COARSE_RATIO, FINE_RATIO, CERTAIN = 1.7, 1.25, 0.9
# Between these chances that it is noise, its assumed strength rises from `LEAST_SHARE` to the full.
UNLIKELY, LIKELY, LEAST_SHARE = 0.4, 0.75, 0.3
MOST_IMBALANCE = 1.7  # In white noise, the strongest colour's power over the weakest's is less.
MOST_GROWTH = 1.8  # In white noise, the variance in bright parts over that in dark ones is less.


def correlated_or_white(pictures: Tensor) -> list[Noise]:
    """Return correlated noise, or white noise if there are too few blocks to tell."""
    return _or_white(pictures, FEWEST_BLOCKS, _correlated)


def simplest_models(pictures: Tensor) -> list[Noise]:
    """Return white, photon or correlated noise, whichever first explains a picture's blocks."""
    return _or_white(pictures, 10 * FEWEST_BLOCKS, _photons_or_grain)


def _or_white(
    pictures: Tensor, fewest_blocks: int, find: Callable[[Blocks], list[Noise | None]]
) -> list[Noise]:
    blocks = Blocks.of(pictures, BLOCKS)
    enough = (blocks.usable.sum(1) >= fewest_blocks) & (len(blocks.basis) >= 16)
    return in_turn(blocks, [partial(among, enough, step=find)], _white)


def _white(blocks: Blocks) -> list[Noise]:
    return [White(sigma) for sigma in white_sigmas(blocks.pictures, blocks)]


def _correlated(blocks: Blocks) -> list[Noise | None]:
    spectra = spectra_of(blocks)
    return list(map(correlated, spectra, [verdict.factor for verdict in judge(blocks, spectra)]))


def _photons_or_grain(blocks: Blocks) -> list[Noise | None]:
    spectra = spectra_of(blocks)
    energies = torch.stack([one.energies for one in spectra])
    _, middle, high = (band.mean(2) for band in energies.tensor_split(3, 2))
    coarse, fine = (middle.sum(1) > ratio * high.sum(1) for ratio in (COARSE_RATIO, FINE_RATIO))
    not_white = (coarse | (high.amax(1) > MOST_IMBALANCE * high.amin(1))).tolist()
    curves = among(~coarse, blocks.pictures, noise_curves)
    found = [None if curve is None else _photons(curve) for curve in curves]
    grainy = [n for n, some in enumerate(fine.tolist()) if (some or not_white[n]) and not found[n]]
    verdicts = judge(picked(blocks, grainy), [spectra[n] for n in grainy]) if grainy else []
    for place, (chance, factor) in zip(grainy, verdicts, strict=True):
        if chance > (UNLIKELY if not_white[place] else CERTAIN):
            trust = min((chance - UNLIKELY) / (LIKELY - UNLIKELY), 1)
            share = LEAST_SHARE + (1 - LEAST_SHARE) * trust
            found[place] = correlated(spectra[place], factor * share)
    return found


def _photons(curve: NoiseCurve) -> Noise | None:
    """Return photon noise if the curve keeps close to a line that rises much."""
    if (model := curve.model()) is None:
        return None
    line = model.variance(torch.from_numpy(curve.levels)).numpy()
    close = np.median(np.abs(curve.variances - line) / (line + 1e-300)) < 0.1
    return model if close and line[-1] > MOST_GROWTH * line[0] else None
