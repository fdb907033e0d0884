"""One score for every kind of noise: its likelihood, less its cost, plus the network's opinion.

All are in nats for each sample.
"""

import math
from typing import NamedTuple

from torchpatch.estimation.noise.likelihood import Fit, Fits
from torchpatch.estimation.noise.photon import are_counts
from torchpatch.estimation.noise.spectra import GRAINS

# What a law must gain over no noise. Each cost lies between what the law gains on the gauntlet's
# tuning seeds where it is false, and where missing it matters. So the simpler wins a tie, and
# Rician noise, whose removal moves the mean, needs more evidence than photons do.
COSTS = {"none": 0, "gaussian": 0.002, "photon": 0.005, "speckle": 0.009}
COSTS |= {"rician": 0.0065, "offset speckle": 0.03}  # A photomultiplier gains 0.025 as that.
COSTS |= {"drawing": 0.15}  # Text gains over 0.5, and pictures that JPEG has flattened under 0.1.
# Texture passes for correlation. With white noise, photographs gain up to the first from it, and
# volumes and signals up to the second, where the network cannot speak against it.
CORRELATION_COST, UNAIDED_CORRELATION_COST = 0.016, 0.04
CHANCE = 4.0  # In nats for the whole sample, for each coefficient: Schwarz's penalty at 3000.
# The network's logit at which a simpler model serves as well as its own, and the worth of one unit
# more. That lets the likelihood of sparse counts overrule it, but not that of a clean photograph.
EVEN_ODDS, LOGIT = -0.5, 0.01
SURE = 4.0  # The largest gap between logits that counts: odds of 50 to 1.
MOSTLY_DRAWN = 0.5  # Beyond this share, each drawn block counts against all noise by two nats.
LEAST_DRAWN = 0.1  # A drawing without noise has at least this share of drawn blocks.
# Rounding at a sigma of two leaves this share of air's samples at zero. Counts leave more.
MOST_ZEROS = 0.02
FAINTEST_SPECKLE = 0.055  # Amplitudes of 50 looks have 0.07. A fainter fit only mimics other laws.
# Principal components show noise without the scene, so they overrule the blocks of single channels.
RELATED = 1.0

ALL_KINDS = ("none", "white", "drawing", "grain", "photon", "speckle", "rician")


class Candidate(NamedTuple):
    """A kind of noise for one picture, with the fit that speaks for it."""

    score: float
    kind: str
    fit: Fit
    fits: Fits


def ranking(
    fits: Fits, logits: tuple[float, float] | None = None, magnitudes: bool | None = None
) -> list[Candidate]:
    """Return the best candidate of each possible kind, by falling score.

    `logits` are the network's for white and for photon noise, where it takes the picture.
    `magnitudes` is whether the principal components of many channels show Rician noise.
    """
    priors, best = _priors(fits, logits), dict[str, Candidate]()
    priors["rician"] = priors.get("rician", 0) + RELATED * bool(magnitudes)
    correlation = CORRELATION_COST if logits else UNAIDED_CORRELATION_COST
    for (law, correlated), fit in fits.of.items():
        if not (math.isfinite(fit.likelihood) and _is_possible(law, fit, fits)):
            continue
        if not logits and GRAINS[fit.grain][0] == GRAINS[-1][0]:
            continue  # The fit ran into the widest grain, so it has found a soft scene.
        coefficients = (law != "none") + (law in ("photon", "offset speckle")) + 2 * correlated
        cost = COSTS[law] + correlation * correlated + CHANCE * coefficients / max(fits.samples, 1)
        kinds = ["grain" if correlated else "white"] if law == "gaussian" else [law.split()[-1]]
        if logits and correlated and law == "photon" and not are_counts(fits):
            kinds.append("grain")  # The network's own model follows the brightness too.
        for kind in kinds:
            score = fit.likelihood - cost + priors.get(kind, 0)
            score -= kind == "speckle" and fit.slope < FAINTEST_SPECKLE
            if kind not in best or score > best[kind].score:
                best[kind] = Candidate(score, kind, fit, fits)
    return sorted(best.values(), key=lambda candidate: -candidate.score)


def _priors(fits: Fits, logits: tuple[float, float] | None) -> dict[str, float]:
    priors = {"none": 2 * max(fits.drawn - MOSTLY_DRAWN, 0)}
    if logits:
        odds = {"white": logits[0], "photon": logits[1], "grain": EVEN_ODDS}
        priors |= {kind: LOGIT * max(o - max(odds.values()), -SURE) for kind, o in odds.items()}
        # The network knows neither of these, and takes them for one of its own kinds.
        nearest = max(priors["white"], priors["photon"], priors["grain"] - CORRELATION_COST)
        priors["speckle"] = nearest
        priors["rician"] = nearest - LOGIT * max(logits[1] - SURE, 0)  # Air's logit stays under.
        priors["none"] -= LOGIT * SURE  # The network's own model can be as weak as it likes.
    return priors


def _is_possible(law: str, fit: Fit, fits: Fits) -> bool:
    """Return whether the data lies where a law can put it."""
    if (
        law == "drawing" and fit.intercept < fits.step**2
    ):  # JPEG flattens shadows without a drawing.
        return fits.drawn > LEAST_DRAWN
    if law == "rician":
        if are_counts(fits) or fit.intercept < fits.step**2:  # Rounding would hide the law.
            return False
        return fits.lowest > 0 or (fits.lowest == 0 and fits.at_lowest < MOST_ZEROS)
    if "speckle" in law:  # Other noise may push a sample a little under the level of no signal.
        sigma = fit.intercept + fit.slope * fits.level
        lowest = fit.intercept + fit.slope * fits.lowest
        # With an offset far under zero, speckle would be free to mimic any other law.
        return (
            3 * max(fit.intercept, 0) < fit.slope * fits.level
            and sigma > 0
            and lowest > -0.1 * sigma
        )
    return law != "photon" or fit.slope > 0
