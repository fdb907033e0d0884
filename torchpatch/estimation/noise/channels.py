"""Finding channels that an opponent transform would harm: copies, and very unequal ones."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.estimation.noise.batching import to_host
from torchpatch.estimation.noise.blocks import (
    BLOCK_SIDE,
    blocks_at,
    from_first_pixel,
    host_patches,
    sorted_dct,
)
from torchpatch.ops.batches import only

BLOCKS, FEWEST_BLOCKS, FEWEST_PIXELS = 1200, 100, 16
MOST_VALUES = 2**22  # From 55 bands on, a picture gets fewer blocks, which bounds the memory.
# The detail beside the main colour, over that along it. Rounding leaves a tinted scan under 0.003,
# and noisy colour photographs are above 0.03 even after JPEG.
MONOCHROME = 0.008
UNEQUAL = 3.0  # The channels' sigmas may differ by this factor. White balance makes up to 2.
RELATED = 0.5  # The correlation of detail from which channels gain by being filtered together.
QUIET_QUANTILE = 0.3  # A channel's noise is read at this quantile of its blocks' fine energies.


class Mixing(NamedTuple):
    """Better channels than the data's own.

    Attributes:
        matrix: The matrix that turns the data into them, on the host.
        apart: Whether each is restored alone.
        noisy: How many of them, from the first, hold more than rounding.
        reason: Why they are better, in plain words.
    """

    matrix: Tensor
    apart: bool
    noisy: int
    reason: str


def find_mixings(pictures: Tensor) -> list[Mixing | None]:
    """Return better channels for each picture, or None if its own will do."""
    patches, channels = host_patches(pictures, BLOCK_SIDE[pictures.ndim - 2]), pictures.shape[1]
    if channels == 1 or patches.pixels < FEWEST_PIXELS * channels:
        return [None] * len(pictures)
    # Blocks that cover a picture more than four times tell nothing new.
    count = min(BLOCKS, max(pictures[0, 0].numel() * 4 // math.prod(patches.size), FEWEST_BLOCKS))
    count = min(count, max(MOST_VALUES // (channels * math.prod(patches.size)), FEWEST_BLOCKS))
    values, _ = from_first_pixel(blocks_at(pictures, patches.sample(count), patches.size))
    spectra = values @ sorted_dct(patches.size, values)[1:].T
    bands = spectra[..., : spectra.shape[3] // 6], spectra[..., spectra.shape[3] // 2 :]
    low, high = (band.transpose(1, 2).flatten(2) / (count * band.shape[3]) ** 0.5 for band in bands)
    energies = bands[1].square().mean(3)
    quiet = only(energies, energies > 0).nanquantile(QUIET_QUANTILE, 1).nan_to_num(0).sqrt()
    found = *map(_typical_covariance, bands), quiet, low @ low.mT - high @ high.mT
    coarse, fine, sigmas, detail = (statistic.double() for statistic in to_host(*found))
    varying = coarse.flatten(1).any(1).tolist()
    each = zip(varying, _monochrome(coarse, fine), _unequal(sigmas, detail), strict=True)
    return [(monochrome or unequal) if varies else None for varies, monochrome, unequal in each]


def _monochrome(coarse: Tensor, fine: Tensor) -> list[Mixing | None]:
    """Recognise grey stored as colour, and tinted scans, from two bands' channel covariances."""
    powers, axes = torch.linalg.eigh(coarse)
    main = coarse @ axes[..., -1:]  # Equal channels get exactly equal weights this way.
    sign = main.sum(1, keepdim=True).sign()
    main = (main * sign / main.norm(dim=1, keepdim=True)).where(sign != 0, axes[..., -1:])
    along = (main.mT @ fine @ main).flatten() / _diagonals(fine).sum(1)
    beside = torch.fmax(1 - powers[:, -1] / powers.sum(1), 1 - along)
    found = (beside < MONOCHROME) & (main.amin((1, 2)) >= main.amax((1, 2)) / UNEQUAL**2)
    matrices = torch.cat([main, axes[..., :-1]], 2).mT / main.shape[1] ** 0.5
    return [
        Mixing(matrices[index], True, 1, "one shade stored in several channels") if is_one else None
        for index, is_one in enumerate(found.tolist())
    ]


def _diagonals(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1)


def _typical_covariance(band: Tensor) -> Tensor:
    """Return the channels' covariance, with as much weight on a flat block as on an edge."""
    power = band.square().sum((2, 3))
    power = power + 1e-4 * power.mean(1, keepdim=True) + torch.finfo(band.dtype).tiny
    # One product of all blocks needs no covariance for each, which would be quadratic in memory.
    weighted = (band / power.sqrt()[..., None, None]).transpose(1, 2).flatten(2)
    return weighted @ weighted.mT / band.shape[1]


def _unequal(sigmas: Tensor, detail: Tensor) -> list[Mixing | None]:
    """Recognise channels in which the noise of one would swamp another."""
    unequal = sigmas.amax(1) > UNEQUAL * sigmas.amin(1)
    deviations = _diagonals(detail).clamp(min=1e-300).sqrt()
    correlation = detail / deviations[:, None] / deviations[..., None]
    _diagonals(correlation).zero_()
    related = (sigmas > 0).all(1) & (correlation.amax(2).amin(1) > RELATED)
    gains = (sigmas.amax(1, keepdim=True) / sigmas).where(related[:, None], 1).diag_embed()
    return [
        Mixing(gains[index], apart, gains.shape[1], "very unequal channels") if found else None
        for index, (found, apart) in enumerate(
            zip(unequal.tolist(), (~related).tolist(), strict=True)
        )
    ]
