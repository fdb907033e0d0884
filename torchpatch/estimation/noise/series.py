"""White noise in many related channels: diffusion series and spectral bands."""

import torch
from torch import Tensor

from torchpatch.backends.devices import upload
from torchpatch.estimation.noise.pca import UNIFORM, PixelPairs, with_pairs
from torchpatch.estimation.noise.white import white_sigmas
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.planes import Planes
from torchpatch.ops.batches import among

UNEQUAL = 1.7  # The variance of the noisiest fifth of the channels over that of the quietest.


def series_noises(pictures: Tensor) -> list[Noise | None]:
    """Return the noise of many channels, or None where all principal components hold signal."""
    return with_pairs(pictures, _noises)


def unequal_bands(pictures: Tensor) -> list[Planes | None]:
    """Return noise that differs by channel and not by brightness. Blocks take it for photons."""

    def found(pairs: PixelPairs) -> list[Planes | None]:
        even = [e.pure and e.bright < UNIFORM * e.dark for e in pairs.estimates()]
        return among(even, pairs, _unequal)

    return with_pairs(pictures, found)


def _noises(pairs: PixelPairs) -> list[Noise | None]:
    estimates = pairs.estimates()
    each = zip(estimates, among([e.pure for e in estimates], pairs, _unequal), strict=True)
    return [(planes or White(e.bright)) if e.pure else None for e, planes in each]


def _unequal(pairs: PixelPairs) -> list[Planes | None]:
    """Recognise channels that differ in their noise, and bring them to the same."""
    variances = pairs.residual_variances()
    unequal = variances.quantile(0.8, 1) >= UNEQUAL * variances.quantile(0.2, 1)
    unequal &= variances.amin(1) > 0

    def equalised(own: PixelPairs) -> list[Planes]:
        channels = own.pictures.index_select(1, upload(own.channels, own.pictures, torch.long))
        alone = variances.new_tensor(white_sigmas(channels.flatten(0, 1)[:, None])).view(
            len(own), -1
        )
        # Both ways of measuring can only take signal for noise, so the lower is the better.
        sigmas = variances[unequal].sqrt() * variances.new_tensor(own.units)[:, None]
        sigmas = sigmas.minimum(alone.where(alone > 0, torch.inf))
        highest, gains = sigmas.amax(1), sigmas.new_ones(own.pictures.shape[:2])
        gains[:, own.channels] = highest[:, None] / sigmas
        each = zip(gains.diag_embed(), highest.tolist(), strict=True)
        return [Planes(matrix, [White(sigma)], "unequal channels") for matrix, sigma in each]

    return among(unequal, pairs, equalised)
