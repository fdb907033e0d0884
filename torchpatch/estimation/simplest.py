"""Choosing a noise model for data that the meter does not take: signals, volumes, many bands."""

import numpy as np
import torch
from torch import Tensor

from torchpatch.estimation.blocks import Blocks
from torchpatch.estimation.correlated import FEWEST_BLOCKS, correlated, spectra_of
from torchpatch.estimation.photon import noise_curve, poisson_gaussian
from torchpatch.estimation.texture import judge
from torchpatch.estimation.white import white_sigma
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise

# Middle over high frequencies, in the flattest blocks. On train_cc0, white noise of sigma 5 nearly
# always stays under this.
MOST_TILT = 1.7
SLIGHT_TILT, CERTAIN = 1.25, 0.9  # Fine grain tilts less, and counts only if it is surely noise.
# Between these chances that it is noise and not texture, its assumed strength rises to the full.
DOUBTFUL, SURE, LEAST_SHARE = 0.4, 0.75, 0.3
MOST_IMBALANCE = 1.7  # The strongest over the weakest colour.
MOST_GROWTH = 1.8  # The variance in bright parts over that in dark ones.


def _white(picture: Tensor, blocks: Blocks) -> Noise:
    return White(white_sigma(picture, blocks))


def correlated_or_white(picture: Tensor, blocks: Blocks) -> Noise:
    """Return correlated noise, or white noise if there are too few blocks to tell."""
    if len(blocks.values) < FEWEST_BLOCKS or len(blocks.basis) < 16:
        return _white(picture, blocks)
    spectra = spectra_of(blocks)
    return correlated(blocks, spectra, judge(blocks, spectra).factor)


def simplest(picture: Tensor, blocks: Blocks) -> Noise:
    """Return white, photon or correlated noise, whichever first explains the blocks."""
    if len(blocks.values) < 10 * FEWEST_BLOCKS or len(blocks.basis) < 16:
        return _white(picture, blocks)
    spectra = spectra_of(blocks)
    _, middle, high = (band.mean(1) for band in spectra.energies.tensor_split(3, 1))
    tilted = middle.sum() > MOST_TILT * high.sum()
    if not tilted and len((curve := noise_curve(picture))[0]):
        model, (levels, variances) = poisson_gaussian(picture, blocks, curve), curve
        line = model.variance(torch.from_numpy(levels)).numpy()
        close = np.median(np.abs(variances - line) / (line + 1e-300)) < 0.1
        if close and line[-1] > MOST_GROWTH * line[0]:
            return model
    coloured = tilted or high.max() > MOST_IMBALANCE * high.min()
    if coloured or middle.sum() > SLIGHT_TILT * high.sum():
        chance, factor = judge(blocks, spectra)
        trust = min((chance - DOUBTFUL) / (SURE - DOUBTFUL), 1)
        if chance > (DOUBTFUL if coloured else CERTAIN):
            return correlated(blocks, spectra, factor * (LEAST_SHARE + (1 - LEAST_SHARE) * trust))
    return _white(picture, blocks)
