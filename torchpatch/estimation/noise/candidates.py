"""From the score's ranking to noise models. Only the kind that is wanted is measured in full."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpatch.estimation.noise.blocks import BLOCK_SIDE, Blocks
from torchpatch.estimation.noise.clipping import DEMOSAICKED, with_clipping, with_mean_corrected
from torchpatch.estimation.noise.correlated import FEWEST_BLOCKS, REACH, correlated, spectra_of
from torchpatch.estimation.noise.enlargement import oversamplings
from torchpatch.estimation.noise.levels import AGREEMENT, refined, white_levels
from torchpatch.estimation.noise.likelihood import fit_laws
from torchpatch.estimation.noise.measuring import Measurement, measurable
from torchpatch.estimation.noise.pca import with_pairs
from torchpatch.estimation.noise.photon import are_counts, noise_curves, photon_model
from torchpatch.estimation.noise.rician import are_magnitudes, from_pca
from torchpatch.estimation.noise.score import ALL_KINDS, CORRELATION_COST, Candidate, ranking
from torchpatch.estimation.noise.series import series_noises, unequal_bands
from torchpatch.estimation.noise.spectra import GRAINS, grain_covariance
from torchpatch.estimation.noise.white import BLOCKS, white_sigmas
from torchpatch.observation.noise.correlated import Correlated
from torchpatch.observation.noise.enlarged import Enlarged
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.measured import COARSE, Measured
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.poisson import PoissonGaussian
from torchpatch.observation.noise.rician import Rician
from torchpatch.observation.noise.speckle import DARKEST, Speckle
from torchpatch.observation.noise.tones import Stabilised
from torchpatch.ops.batches import among, by_key, by_shape, in_turn, picked

Space = tuple[int, ...] | None

GAUSSIAN = ("white", "grain")
FEWEST_PIXELS = 16  # A smaller block has too few frequencies to tell a scene from noise.
SURELY_WHITE = 0.5  # Stabilised noise is seldom quite white, and then gains by the coarse scales.
ON_PAPER = 3.0  # Clipping at the paper's level lowers the logit of white noise, down to -4.
MAYBE_WHITE = -5.5  # The network's logit of white noise. Nine in ten simulated grains have less.
# Fine grain gains over this from its correlation in the real captures. White noise over a picture's
# own noise or texture gains about one.
CLEARLY_GRAIN = 1.7
# Grain and soft scenes look enlarged by less in the gauntlet, and stay coarse when reduced.
WIDEST_GRAIN = 2.3
MOSTLY_REMOVED = 4.0  # Enlarged noise must exceed what the smaller picture leaves out by this.


@dataclass(frozen=True)
class Chosen:
    """Pictures that sample `space`, a candidate for each, and the network's view if it has one."""

    pictures: Tensor
    candidates: list[Candidate]
    measurement: Measurement | None
    space: Space

    @classmethod
    def of(
        cls,
        pictures: Tensor,
        space: Space,
        kinds: Sequence[str] = ALL_KINDS,
        rank: int = 0,
        network: bool = True,
    ) -> "Chosen":
        """Take each picture's candidate of this `rank` among `kinds`, or else its best of all."""
        measurement, logits = None, [None] * len(pictures)
        if network and measurable(pictures[0]):
            measurement = Measurement.of(pictures)
            white = measurement.prediction.white + ON_PAPER * (measurement.paper_sigma > 0)
            logits = torch.stack([white, measurement.prediction.photons], 1).tolist()
        magnitudes = (
            with_pairs(pictures, are_magnitudes) if "rician" in kinds else [None] * len(pictures)
        )
        rankings = list(map(ranking, fit_laws(pictures), logits, magnitudes))
        wanted = [[one for one in own if one.kind in kinds] or own for own in rankings]
        return cls(pictures, [own[: rank + 1][-1] for own in wanted], measurement, space)

    def __len__(self) -> int:
        return len(self.pictures)

    def __getitem__(self, places: list[int]) -> "Chosen":
        measurement = self.measurement and picked(self.measurement, places)
        candidates = [self.candidates[place] for place in places]
        return Chosen(picked(self.pictures, places), candidates, measurement, self.space)

    def models(self) -> list[Noise]:
        """Measure each picture's model."""
        kinds = [candidate.kind for candidate in self.candidates]
        return by_key(kinds, lambda kind, places: MEASURES[kind](picked(self, places)))


def can_score(pictures: Tensor) -> bool:
    """Return whether the pictures are large enough for any choice."""
    side = BLOCK_SIDE[pictures.ndim - 2]
    return math.prod(min(length, side) for length in pictures.shape[2:]) >= FEWEST_PIXELS


def selected_models(
    pictures: Tensor, space: Space, kinds: Sequence[str] = ALL_KINDS, rank: int = 0
) -> list[Noise]:
    """Return each picture's model that has the best score among `kinds`, or the `rank` after it."""
    if not can_score(pictures):
        return in_turn(pictures, [series_noises], lambda left: list(map(White, white_sigmas(left))))
    return Chosen.of(pictures, space, kinds, rank).models()


def _none(chosen: Chosen) -> list[Noise]:
    # Related channels can show noise that a rough scene hides in each of them.
    return [noise or White(0.0) for noise in series_noises(chosen.pictures)]


def _white(chosen: Chosen) -> list[Noise]:
    if measurement := chosen.measurement:
        return with_clipping([White(sigma) for sigma in white_levels(measurement)], measurement)

    def from_blocks(left: Chosen) -> list[Noise]:
        pairs = zip(left.candidates, white_sigmas(left.pictures), strict=True)
        return [White(white_sigma_of(candidate, exact)) for candidate, exact in pairs]

    return in_turn(chosen, [lambda left: series_noises(left.pictures)], from_blocks)


def white_sigma_of(candidate: Candidate, measured: float) -> float:
    """Return a measured sigma, unless the likelihood leaves no room for it, as beside a tone."""
    fitted = math.sqrt(max(candidate.fit.intercept, 0))
    return min(measured, refined(fitted, measured))


def _drawing(chosen: Chosen) -> list[Noise]:
    noises = [drawing_noise(candidate) for candidate in chosen.candidates]
    return with_clipping(noises, chosen.measurement) if chosen.measurement else list(noises)


def drawing_noise(candidate: Candidate) -> White:
    """Return the noise between a drawing's edges. Under half a step, it is only rounding."""
    sigma = math.sqrt(candidate.fit.intercept)
    return White(sigma if sigma > 0.6 * candidate.fits.step else 0.0)


def _grain(chosen: Chosen) -> list[Noise]:
    if not (measurement := chosen.measurement):
        pairs = zip(series_noises(chosen.pictures), chosen.candidates, strict=True)
        return [noise or grain_model(one, chosen.pictures.ndim - 2) for noise, one in pairs]

    gains = [_gain_by_correlation(candidate, "gaussian") for candidate in chosen.candidates]
    # White noise over a fine texture looks like grain, and only the user can tell them apart.
    whites, tilts = measurement.prediction.white.tolist(), measurement.tilts()
    disputed = [
        gain > 0.5 and (white > MAYBE_WHITE or (gain < CLEARLY_GRAIN and tilt < COARSE))
        for gain, white, tilt in zip(gains, whites, tilts, strict=True)
    ]
    models = with_mean_corrected(measurement.models(chosen.space, disputed), measurement)
    enlarged = among([gain > 1 for gain in gains], chosen.pictures, _enlarged)
    return [small or model for small, model in zip(enlarged, models, strict=True)]


def grain_model(candidate: Candidate, ndim: int) -> Noise:
    """Return the correlated noise that a candidate describes."""
    if (variance := candidate.fit.intercept) <= 0:
        return White(0.0)
    lags = ((np.indices((2 * REACH + 1,) * ndim) - REACH) ** 2).sum(0)
    covariance = variance * grain_covariance(lags, *GRAINS[candidate.fit.grain])
    return Correlated(torch.from_numpy(covariance), ndim=ndim, rough=True)


def _gain_by_correlation(candidate: Candidate, law: str) -> float:
    """Return what a law's likelihood gains from correlation, in units of its cost."""
    white, coarse = (candidate.fits.of[law, flag].likelihood for flag in (False, True))
    return (coarse - white) / CORRELATION_COST


def correlated_or_white(pictures: Tensor) -> list[Noise]:
    """Return correlated noise, or white noise if there are too few blocks to tell."""
    blocks = Blocks.of(pictures, BLOCKS)
    enough = (blocks.usable.sum(1) >= FEWEST_BLOCKS) & can_score(pictures)
    found = among(enough, blocks, lambda own: list(map(correlated, spectra_of(own))))
    return in_turn(pictures, [lambda _: found], lambda left: list(map(White, white_sigmas(left))))


def _enlarged(pictures: Tensor) -> list[Noise | None]:
    found = dict[int, Noise]()
    excesses = {place: excess for place, excess in enumerate(oversamplings(pictures)) if excess}
    small = [Enlarged(e.factor, White(0.0)).split(pictures[n])[0].data for n, e in excesses.items()]
    inners = by_shape(small, lambda stack: selected_models(stack, None, ("none", *GAUSSIAN)))
    for (place, excess), inner in zip(excesses.items(), inners, strict=True):
        coarse = isinstance(inner, Measured) and inner.tilt() > DEMOSAICKED
        if coarse and excess.factor < WIDEST_GRAIN:
            continue
        if inner.sigma**2 > MOSTLY_REMOVED * excess.left_out:
            found[place] = Enlarged(excess.factor, inner)
    return [found.get(place) for place in range(len(pictures))]


def photon_models(chosen: Chosen) -> list[PoissonGaussian]:
    """Return the gain and the read noise of each picture."""
    fits = [candidate.fits for candidate in chosen.candidates]
    return list(map(photon_model, fits, noise_curves(chosen.pictures)))


def _photons(chosen: Chosen) -> list[Noise]:
    """Stabilise the variance by the generalised Anscombe transform, and measure again."""
    models = photon_models(chosen)
    layers = [Stabilised(model, White(1.0)) for model in models]
    stabilised = Stabilised._split_batch(layers, chosen.pictures)[0].data
    rests: Sequence[Noise | None]
    if chosen.measurement:
        again = Measurement.of(stabilised)
        white = (again.prediction.white > SURELY_WHITE).tolist()
        each = zip(again.models(chosen.space), white, chosen.candidates, strict=True)
        # The transform leaves sparse counts too far from Gaussian for the network.
        rests = [
            None
            if are_counts(one.fits) or (even and abs(math.log(rest.sigma)) < AGREEMENT)
            else rest
            for rest, even, one in each
        ]
    else:
        rests = among(
            [c.fit.grain > 0 for c in chosen.candidates],
            stabilised,
            partial(selected_models, space=None, kinds=GAUSSIAN),
        )
    return [Stabilised(m, rest) if rest else m for m, rest in zip(models, rests, strict=True)]


def told_photons(pictures: Tensor, space: Space) -> list[Noise]:
    """Return the photon noise of pictures that are known to have it, and may be correlated."""
    if not can_score(pictures):
        return [PoissonGaussian(0.0, sigma**2) for sigma in white_sigmas(pictures)]
    chosen = Chosen.of(pictures, space, ("photon", "grain"))
    coarse = [_gain_by_correlation(one, "photon") > 1 for one in chosen.candidates]
    return in_turn(chosen, [lambda own: among(coarse, own, _photons)], photon_models)


def speckle_model(candidate: Candidate) -> Speckle:
    """Return the speckle that a candidate describes, as if it were white."""
    fit, fits = candidate.fit, candidate.fits
    offset = -fit.intercept / fit.slope
    # Zeros of rounded data stand for anything under half a step.
    floor = max(DARKEST * (fits.level - offset), fits.step / 2)
    return Speckle(fit.slope, offset, level=fits.level, floor=floor)


def _speckle(chosen: Chosen) -> list[Noise]:
    layers = list(map(speckle_model, chosen.candidates))
    logs = Speckle._split_batch(layers, chosen.pictures)[0].data
    return list(map(Speckle.around, layers, selected_models(logs, chosen.space, GAUSSIAN)))


def told_speckle(pictures: Tensor, space: Space) -> list[Noise]:
    """Return the speckle of pictures that are known to have some."""
    if not can_score(pictures):
        raise ValueError(
            f"speckle needs at least {FEWEST_PIXELS} pixels, got shape {tuple(pictures.shape[2:])}"
        )
    chosen = Chosen.of(pictures, space, ("speckle",))
    for picture, candidate in zip(pictures, chosen.candidates, strict=True):
        if candidate.kind != "speckle":
            low, high = (float(value) for value in picture.detach().aminmax())
            if low < 0:
                raise ValueError(
                    f"speckle multiplies positive values, but some are negative, down to {low:g}: "
                    "give intensities or amplitudes, not decibels"
                )
            raise ValueError(f"speckle needs finite values with grain, got {low:g} to {high:g}")
    return chosen.models()


def _rician(chosen: Chosen) -> list[Rician]:
    pairs = zip(with_pairs(chosen.pictures, from_pca), chosen.candidates, strict=True)
    return [exact or Rician(math.sqrt(one.fit.intercept)) for exact, one in pairs]


MEASURES: dict[str, Callable[[Chosen], Sequence[Noise]]] = {
    "none": _none,
    "white": _white,
    "drawing": _drawing,
    "grain": _grain,
    "photon": partial(in_turn, steps=[lambda own: unequal_bands(own.pictures)], otherwise=_photons),
    "speckle": _speckle,
    "rician": _rician,
}
