"""Choosing the simplest noise model that explains a picture."""

from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

from torchpatch.observation.estimation.blocks import Blocks
from torchpatch.observation.estimation.correlated import FEWEST_BLOCKS, correlated, spectra_of
from torchpatch.observation.estimation.photon import noise_curve, poisson_gaussian
from torchpatch.observation.estimation.texture import judge
from torchpatch.observation.estimation.white import BLOCKS, white_sigma
from torchpatch.observation.noise.batch import PerPicture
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


def _correlated(picture: Tensor, blocks: Blocks) -> Noise:
    if len(blocks.values) < FEWEST_BLOCKS or len(blocks.basis) < 16:
        return _white(picture, blocks)
    spectra = spectra_of(blocks)
    return correlated(blocks, spectra, judge(blocks, spectra).factor)


def _simplest(picture: Tensor, blocks: Blocks) -> Noise:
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


MODELS: dict[str, Callable[[Tensor, Blocks], Noise]] = {
    "auto": _simplest,
    "white": _white,
    "poisson-gaussian": poisson_gaussian,
    "correlated": _correlated,
}


def estimate(pictures: Iterable[Tensor], model: str = "auto") -> Noise:
    """Return the noise of one picture, or of each of several."""
    if model not in MODELS:
        raise ValueError(f"model must be one of {', '.join(MODELS)}, got {model!r}")
    found = [MODELS[model](picture, Blocks.of(picture, BLOCKS)) for picture in pictures]
    if len(found) == 1:
        return found[0]
    white = all(isinstance(noise, White) for noise in found)
    return White([noise.sigma for noise in found]) if white else PerPicture(found)
