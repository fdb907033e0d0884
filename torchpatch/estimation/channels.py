"""Finding channels that an opponent transform would harm: copies, and very unequal ones."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.estimation.blocks import BLOCK_SIDE, sorted_cosines
from torchpatch.patches import Patches

BLOCKS, FEWEST_PIXELS = 1200, 16
# The detail beside the main colour, over that along it. Rounding leaves a tinted scan under 0.003,
# and noisy colour photographs are above 0.03 even after JPEG.
MONOCHROME = 0.008
UNEQUAL = 3.0  # Between the channels' sigmas. White balance alone makes up to 2.
RELATED = 0.5  # The correlation of detail from which channels gain by being filtered together.
QUIET_QUANTILE = 0.3


class Mixing(NamedTuple):
    """Better channels than the data's own.

    Attributes:
        matrix: Turns the data into them.
        apart: Whether each is restored alone.
        noisy: How many of them, from the first, hold more than rounding.
        reason: In plain words.
    """

    matrix: Tensor
    apart: bool
    noisy: int
    reason: str


def find_mixing(picture: Tensor) -> Mixing | None:
    """Return better channels, or None if the picture's own will do."""
    patches = Patches.of(picture, BLOCK_SIDE[picture.ndim - 1])
    if len(picture) == 1 or patches.pixels < FEWEST_PIXELS * len(picture):
        return None
    values = patches.extract(picture, patches.sample(BLOCKS)).unflatten(1, (len(picture), -1))
    values = values.cpu().double()
    values = values - values[..., :1]
    spectra = values @ sorted_cosines(patches.size, values)[1:].T
    low, high = spectra[..., : spectra.shape[2] // 6], spectra[..., spectra.shape[2] // 2 :]
    if not low.any():
        return None
    return _monochrome(low, high) or _unequal(low, high)


def _monochrome(low: Tensor, high: Tensor) -> Mixing | None:
    """Recognise grey stored as colour, and tinted scans."""
    coarse, fine = _typical_covariance(low), _typical_covariance(high)
    powers, axes = torch.linalg.eigh(coarse)
    main = coarse @ axes[:, -1]  # Equal channels get exactly equal weights this way.
    main = main * main.sum().sign() / main.norm() if main.sum() else axes[:, -1]
    beside = max(1 - powers[-1] / powers.sum(), 1 - main @ fine @ main / fine.trace())
    if not beside < MONOCHROME or main.min() < main.max() / UNEQUAL**2:
        return None
    matrix = torch.cat([main[None], axes[:, :-1].T]) / len(main) ** 0.5
    return Mixing(matrix, True, 1, "one shade stored in several channels")


def _typical_covariance(coefficients: Tensor) -> Tensor:
    """Return the channels' covariance, with the same say for a flat block as for an edge."""
    each = coefficients @ coefficients.mT
    power = each.diagonal(dim1=1, dim2=2).sum(1)
    return (each / (power + 1e-4 * power.mean() + 1e-300)[:, None, None]).mean(0)


def _unequal(low: Tensor, high: Tensor) -> Mixing | None:
    """Recognise channels in which the noise of one would swamp another."""
    energies = high.square().mean(2)
    quiet = energies.where(energies > 0, torch.nan).nanquantile(QUIET_QUANTILE, 0)
    sigmas = quiet.nan_to_num(0).sqrt()
    if not sigmas.max() > UNEQUAL * sigmas.min():
        return None
    detail = (low @ low.mT).mean(0) / low.shape[2] - (high @ high.mT).mean(0) / high.shape[2]
    spreads = detail.diagonal().clamp(min=1e-300).sqrt()
    correlation = (detail / spreads / spreads[:, None]).fill_diagonal_(0)
    related = bool((sigmas > 0).all() and correlation.amax(1).min() > RELATED)
    gains = sigmas.max() / sigmas if related else torch.ones_like(sigmas)
    return Mixing(gains.diag(), not related, len(gains), "very unequal channels")
