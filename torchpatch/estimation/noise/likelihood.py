"""The likelihood of a picture under each law of noise, on one scale: nats for each sample.

Each DCT coefficient of a block is Gaussian. Its variance is that of the noise, which the law sets
from the block's mean, plus that of a scene, which is summed out over a fixed prior. A second term
compares the block's skewness with the law's. All laws are fitted together, by Fisher scoring.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.devices import median, nanmedian, upload
from torchpatch.estimation.noise.batching import to_host
from torchpatch.estimation.noise.blocks import BLOCK_SIDE, blocks_at, host_patches
from torchpatch.estimation.noise.drawings import drawn_shares, fit_drawings
from torchpatch.estimation.noise.spectra import Bands, bands_of
from torchpatch.observation.noise.poisson import interpolate
from torchpatch.ops.batches import only

# Each law, and whether its noise is correlated. A law has one or two coefficients.
MODELS = (
    *(
        (law, False)
        for law in ("none", "gaussian", "photon", "speckle", "offset speckle", "rician")
    ),
    *((law, True) for law in ("gaussian", "photon", "speckle")),
)
BLOCKS, CHANNELS = 256, 16  # So many blocks, of so many channels at most, measure sigma to 1%.
# Rounds of fitting, and the blocks in all but the last. These take a tenth of a call's time.
ROUNDS, FIRST_BLOCKS = 5, 64
RESOLUTION = 3e-4  # Noise under this share of a picture's contrast, which is 70 dB, counts as none.
# A sample at the picture's maximum may have saturated, and is raised by the mean of a tail, in
# sigmas: 0.47 for a Gaussian's last tenth. Blocks with the second share of them hardly count.
TAIL, SATURATED = 0.5, 0.7
# Samples within the first number of sigmas are near zero. In simulated magnitudes their share is
# predicted to well within the second. A match is worth that share in nats, up to the third.
NEAR, TAIL_TOLERANCE, TAIL_EVIDENCE = 0.3, 0.2, 0.016
QUIET = 10.0  # What it costs in nats that a block has no noise, as in a border: a chance in 20000.
AIR = math.sqrt(math.pi / 2)  # The mean of Rician noise without a signal, in sigmas.


class Fit(NamedTuple):
    """One of `MODELS`, fitted to a picture.

    Attributes:
        likelihood: Its log, for each sample.
        intercept: With `slope`, the variance as a line in the brightness; for speckle, the sigma.
        grain: The place of the noise's spectrum in `GRAINS`.
    """

    likelihood: float
    intercept: float
    slope: float
    grain: int


class Fits(NamedTuple):
    """All fits to one picture, and what its blocks say about the laws' supports.

    Attributes:
        of: The fit of each of `MODELS`, and of `("drawing", False)`.
        level: The mean value.
        lowest: The least value.
        at_lowest: The share of the samples that have it.
        step: The least difference between neighbours that differ.
        drawn: The share of the blocks that are piecewise constant, which no noise leaves.
        samples: How many samples the likelihoods rest on.
    """

    of: dict[tuple[str, bool], Fit]
    level: float
    lowest: float
    at_lowest: float
    step: float
    drawn: float
    samples: float


@torch.no_grad()
def fit_laws(pictures: Tensor) -> list[Fits]:
    """Fit all `MODELS` to each picture. NaN is an unknown sample."""
    lowest = pictures.nan_to_num(torch.inf).flatten(1).amin(1)
    pictures = pictures[:, :: -(-pictures.shape[1] // CHANNELS)]
    patches = host_patches(pictures, BLOCK_SIDE[pictures.ndim - 2])
    # Blocks that cover a picture more than twice tell nothing new.
    count = min(BLOCKS // pictures.shape[1], 2 * pictures[0, 0].numel() // math.prod(patches.size))
    corners = patches.sample(count)
    raw = blocks_at(pictures, corners, patches.size).flatten(1, 2)
    tops, spans = raw.amax(2), raw.amax(2) - raw.amin(2)
    usable = (spans > 0) & spans.isfinite()
    at_top = raw == tops.where(usable, -torch.inf).amax(1).view(-1, 1, 1)
    weights = usable * torch.where(at_top.float().mean(2) < SATURATED, 1, 0.01)
    weights /= weights.sum(1, keepdim=True).clamp(min=0.01)
    # The median block sets the origin and the unit, so that a lamp costs the others no digits.
    level, unit = (nanmedian(only(f, usable), 1) for f in (raw.mean(2), spans))
    level, unit = level.nan_to_num(0), unit.nan_to_num(1)
    seen = ((raw - level.view(-1, 1, 1)) / unit.view(-1, 1, 1)).float()
    seen = seen.where(usable[..., None], 0).clamp_(-1e6, 1e6)
    contrast = (weights * seen.square().mean(2).sqrt()).sum(1, keepdim=True) + 1e-6
    floor = (RESOLUTION * contrast[..., None]).square()

    values = seen + TAIL * at_top * seen.std(2, keepdim=True)
    values = values - (means := values.mean(2, keepdim=True))
    laws = _Laws(means.mT, (level / unit).float().view(-1, 1, 1), floor)
    bands, squares = bands_of(patches.size, pictures.device), values.square()
    energies = (values @ bands.basis.T).square() @ bands.members
    coefficients, grains, each, shares = _fitted(laws, energies[:, None], weights[:, None], bands)
    skewness = (values * squares).mean(2) / (squares.mean(2) ** 1.5 + 1e-30)
    each = each + laws.shape_term(coefficients, skewness[:, None], shares)
    likelihoods = (each * weights[:, None]).sum(2) + laws.tail_term(
        coefficients, seen, weights, shares
    )

    boxes = seen.unflatten(2, patches.size)
    *drawing, step = fit_drawings(boxes, weights)
    facts = (
        level + unit * (weights * means[..., 0]).sum(1),
        lowest,
        (weights * (raw == lowest.view(-1, 1, 1)).float().mean(2)).sum(1),
        step * unit,
        drawn_shares(boxes, weights, contrast),
        (usable.sum(1) * raw.shape[2]).clamp(max=pictures[0].numel()),
    )
    found = to_host(unit, level, likelihoods, coefficients, grains, *drawing, *facts)
    return [_in_own_units(*one) for one in zip(*(field.tolist() for field in found), strict=True)]


def _in_own_units(
    unit: float,
    origin: float,
    likelihoods: list[float],
    coefficients: list[list[float]],
    grains: list[int],
    as_drawing: float,
    sigma: float,
    *facts: float,
) -> Fits:
    fits = {("drawing", False): Fit(as_drawing, (sigma * unit) ** 2, 0.0, 0)}
    for model, own, (a, b), grain in zip(MODELS, likelihoods, coefficients, grains, strict=True):
        scale = unit if "speckle" in model[0] else unit**2
        intercept = 0.0 if model[0] == "speckle" else (a - b * origin / unit) * scale
        fits[model] = Fit(own, intercept, b * scale / unit, grain)
    return Fits(fits, *facts)


class _Laws:
    """The laws as generalised linear models. Tensors are `(pictures, models, blocks)`."""

    def __init__(self, centred: Tensor, centre: Tensor, floor: Tensor) -> None:
        self.centred, self.centre, self.means, self.floor = centred, centre, centred + centre, floor
        names = [[law == name for law, _ in MODELS] for name, _ in MODELS[:6]]
        flags = upload([*names, [correlated for _, correlated in MODELS]], centred)[..., None] > 0
        self.none, _, self.photon, self.plain, self.offset, self.rician, self.correlated = flags
        self.speckle = self.plain | self.offset
        self.rice = upload(_rice_moments(), centred)
        sloped = centred * (self.photon | self.offset)
        self.second = self.means.where(self.plain, sloped)

    def first(self, coefficients: Tensor) -> Tensor:
        """Return the first regressor: one, or for Rician noise the share of sigma squared."""
        share = interpolate(self._in_sigmas(coefficients), self.rice[0], self.rice[1])
        return share.where(self.rician, 1) * ~(self.plain | self.none)

    def _in_sigmas(self, coefficients: Tensor) -> Tensor:
        return self.means / self._rice_sigma(coefficients)

    def _rice_sigma(self, coefficients: Tensor) -> Tensor:
        return coefficients[:, MODELS.index(("rician", False)), :1, None].maximum(self.floor).sqrt()

    def variances(self, coefficients: Tensor, first: Tensor) -> Tensor:
        """Return each block's noise variance. A line that nears zero is held above it."""
        line = coefficients[..., :1] * first + coefficients[..., 1:] * self.second
        line = line.maximum(0.003 * median(line, 2, keepdim=True).abs())
        return line.square().where(self.speckle, line).maximum(self.floor)

    def regress(self, first: Tensor, old: Tensor, ratios: Tensor, weights: Tensor) -> Tensor:
        """Return the coefficients that bring the variances `old` nearest to `old * ratios`."""
        line = old.sqrt().where(self.speckle, old)
        target = ((1 + ratios) / 2).where(self.speckle, ratios)
        unit = line.amin(2, keepdim=True)
        x, y = first * unit / line, self.second * unit / line
        xx, xy, yy, xt, yt = (
            (weights * product).sum(2) for product in (x * x, x * y, y * y, x * target, y * target)
        )
        xx, yy = xx + 1e-30, yy + 1e-30
        slope = ((yt - xy / xx * xt) / (yy - xy / xx * xy).maximum(1e-4 * yy)).clamp(min=0)
        return torch.stack([(xt - xy * slope) / xx, slope], 2) * unit

    def shape_term(self, coefficients: Tensor, skewness: Tensor, shares: Tensor) -> Tensor:
        """Return the log-likelihood ratio of each law to a Gaussian, by Edgeworth's expansion.

        `shares` is the noise's part of each block's power. The scene hides the rest of its shape.
        """
        variances = self.variances(coefficients, self.first(coefficients))
        slope, level = coefficients[..., 1:], self._in_sigmas(coefficients)
        expected = (slope / variances.sqrt()) * self.photon + 2 * slope * self.speckle
        expected = interpolate(level, self.rice[0], self.rice[2]).where(self.rician, expected)
        expected = expected.clamp(max=8) * shares**1.5
        gain = shares * expected * (2 * skewness - expected) / (12 * (1 + expected.square()))
        # No magnitude is darker than air on average.
        too_dark = (AIR - level).clamp(0, AIR).square() / (2 * (2 - AIR**2))
        return gain - too_dark * self.rician

    def tail_term(
        self, coefficients: Tensor, seen: Tensor, weights: Tensor, shares: Tensor
    ) -> Tensor:
        """Weigh whether the samples near zero are as many as Rice's law predicts.

        Air has the variance and the skewness of a few photons. But its tail follows from sigma,
        with no black level to adjust, so a match is evidence. The result is `(pictures, models)`.
        """
        level = self._in_sigmas(coefficients)
        signal = interpolate(level, self.rice[0], self.rice[3])
        # The scene spreads the signal within a block.
        spread = NEAR**2 + 1 / shares[:, MODELS.index(("rician", False)), None].clamp(min=0.1)
        expected = NEAR**2 * ((1 + NEAR**2) * spread).rsqrt() * (signal**2 / (-2 * spread)).exp()
        values = (seen + self.centre) / self._rice_sigma(coefficients)
        found = (values.square() / (-2 * NEAR**2)).clamp_(min=-30).exp_().mean(2)
        expected, found = ((weights * f).sum(1, True) + 1e-4 for f in (expected[:, 0], found))
        mismatch = (found / expected).log() / TAIL_TOLERANCE
        return expected.clamp(max=TAIL_EVIDENCE) * (1 - mismatch.square()) * self.rician[:, 0]


def _fitted(
    laws: _Laws, energies: Tensor, weights: Tensor, bands: Bands
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return coefficients and grains, and each block's log-likelihood and share of noise."""
    counts, some = bands.members.sum(0), slice(None, None, -(-weights.shape[2] // FIRST_BLOCKS))
    few = _Laws(laws.centred[..., some], laws.centre, laws.floor)
    # The start is too high, because noise that is set too low passes for a scene and stays so.
    fine = energies[..., len(counts) // 2 :].sum(3) / counts[len(counts) // 2 :].sum()
    typical = nanmedian(only(fine, weights > 0), 2, keepdim=True).nan_to_num(0)
    start = (weights * fine.minimum(10 * typical)).sum(2, keepdim=True).maximum(laws.floor)
    # A lamp starts with noise to match its brightness, or its leverage would flatten the line.
    growth = (few.centred / few.centred.abs().quantile(0.8, 2, True).clamp(min=1)).clamp(min=1)
    growth = growth.square().where(laws.speckle, growth.where(laws.photon, 1))
    variances = laws.floor.where(laws.none, start * growth)
    coefficients = start.expand(-1, len(MODELS), 2)
    grains = torch.zeros_like(coefficients[..., 0], dtype=torch.long)
    for index in range(ROUNDS):
        own, part = (few, some) if index < ROUNDS - 1 else (laws, slice(None))
        first = own.first(coefficients)
        variances = own.variances(coefficients, first) if index else variances
        seen, noise = energies[:, :, part] / variances[..., None], bands.grains[grains][:, :, None]
        chances, evidence, _ = _posterior(seen, total := noise + bands.scenes, bands)
        share = noise / total
        moments = chances @ torch.cat([share / total, share, share.square()], 3)
        slopes, shares, squares = (moments * (weights[:, :, part, None] / evidence)).chunk(3, 3)
        gradient, information = seen * slopes - counts * shares, counts * squares + 1e-12
        grains, factors = _nearest_grains(
            noise[:, :, 0], gradient.sum(2), information.sum(2), bands
        )
        grains, factors = grains * laws.correlated[:, 0], factors.where(laws.correlated, 1)
        ratios = (1 + gradient.sum(3) / (by_block := information.sum(3))).clamp(0.05, 4)
        coefficients = own.regress(first, variances * factors, ratios, by_block)
    variances = laws.variances(coefficients, laws.first(coefficients))
    total = (noise := bands.grains[grains][:, :, None]) + bands.scenes
    chances, evidence, best = _posterior(energies / variances[..., None], total, bands)
    each = (best + evidence.log())[..., 0] / counts.sum() - variances.log() / 2
    shares = (chances @ (noise @ counts / (total @ counts))[..., None] / evidence)[..., 0]
    return coefficients, grains, each.maximum(each[:, :1] - QUIET / counts.sum()), shares


def _posterior(seen: Tensor, total: Tensor, bands: Bands) -> tuple[Tensor, Tensor, Tensor]:
    """Return each scene's chance over the best one's, their sum, and the best one's log."""
    constants = bands.log_prior - total.log() @ bands.members.sum(0) / 2
    logs = (seen @ (-0.5 / total).mT).add_(constants[:, :, None])
    best = logs.amax(3, keepdim=True)
    chances = logs.sub_(best).clamp_(min=-30).exp_()
    return chances, chances.sum(3, keepdim=True), best


def _nearest_grains(
    old: Tensor, gradient: Tensor, information: Tensor, bands: Bands
) -> tuple[Tensor, Tensor]:
    """Return the spectrum that a step in each band leads to, and the factor that it needs."""
    overall = 1 + gradient.sum(2, keepdim=True) / information.sum(2, keepdim=True)
    wanted = old * (1 + gradient / information).clamp(0.02, 8) / overall.clamp(0.05, 4)
    gaps = wanted.log()[:, :, None] - bands.grains.log()
    weights = (information / information.sum(2, keepdim=True))[:, :, None]
    shifts = (weights * gaps).sum(3, keepdim=True)
    grains = (weights * (gaps - shifts).square()).sum(3).argmin(2)
    return grains, shifts[..., 0].gather(2, grains[..., None]).exp()


@cache
def _rice_moments() -> np.ndarray:
    """Return the mean, variance and skewness of Rice's law, and their signals, in sigmas."""
    signals, values = np.linspace(0, 12, 61)[:, None], np.linspace(0, 20, 801)
    scaled_bessel = np.i0(values * signals) * np.exp(-values * signals)
    density = values * np.exp(-((values - signals) ** 2) / 2) * scaled_bessel
    density /= density.sum(1, keepdims=True)
    gaps = values - (means := density @ values)[:, None]
    variances = (density * gaps**2).sum(1)
    return np.stack([means, variances, (density * gaps**3).sum(1) / variances**1.5, signals[:, 0]])
