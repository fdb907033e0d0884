"""Stage 8: the verdict on each picture. This is the only way back: to the next noise model."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from torchpatch.aggregation.diagnostics import Diagnostics
from torchpatch.aggregation.restoration import Restoration, concatenate, in_order, map_pictures
from torchpatch.engine.algorithm import Algorithm
from torchpatch.engine.capture import Capture, sampled
from torchpatch.engine.residuals import NEGLIGIBLE, overshoot
from torchpatch.engine.stages.assemble import Assembled, Findings
from torchpatch.engine.stages.estimate import lined_up
from torchpatch.observation.noise.correlated import Correlated
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.poisson import PoissonGaussian
from torchpatch.ops.sampling import sample_mosaic
from torchpatch.reporting import share

# With the true model, the gauntlet's cases and the real captures stay well within these bounds.
MOST_VARIANCE, LEAST_HEADROOM, MOST_BIAS, MOST_OUTLIERS = 2.0, 0.5, 0.5, 0.02
# True kernels leave up to 0.13 on simulated scenes, and those half too wide 0.14 to 0.7.
MOST_OVERSHOOT = 0.15
LEAST_OF_GRAIN = 0.12  # True grain leaves over 0.2 in the gauntlet, and a soft scene under 0.09.
RUINED = 1.0  # Under an estimated noise, a result that overshoots by this is not returned.
RETRIES = 2

Run = Callable[[Sequence[Capture]], Assembled]

log = logging.getLogger("torchpatch")


def verify(
    first: Assembled, captures: Sequence[Capture], algorithm: Algorithm, run: Run | None
) -> Restoration:
    """Return the result with its diagnostics, after trying other models where the first failed.

    Args:
        first: The outcome of `run`.
        captures: What was run, without the estimates.
        algorithm: The method.
        run: Restores captures. None tries no other model.
    """
    given = bool(captures[0].noises) and not captures[0].estimated
    blind = len(captures) == 1 and not given and algorithm._corrected
    result, ringing = first.result, _ringing(first)
    found = [_judged(first, place, blind, ringing[place]) for place in range(len(captures[0]))]
    result = replace(result, diagnostics=tuple(found))
    if run and (failed := [n for n in range(len(found)) if blind and _misfit(first, n)]):
        with share(1, 1):
            again = [_retried(first, n, captures[0][[n]], algorithm, run) for n in failed]
        held = [place for place in range(len(found)) if place not in failed]
        result = in_order([*(_entry(result, n) for n in held), *again], [held, failed])
    if algorithm._corrected and not given and max(ringing) > RUINED:
        each = [_entry(result, place) for place in range(len(found))]
        result = concatenate(
            [
                _unchanged(one, captures[0][[n]])
                if ringing[n] > RUINED and one.diagnostics[0].cause
                else one
                for n, one in enumerate(each)
            ]
        )
    _warn(result.diagnostics, first.findings, algorithm)
    return result


def _entry(result: Restoration, place: int) -> Restoration:
    own, one = map_pictures(result, lambda pictures: pictures[place, None]), slice(place, place + 1)
    return replace(own, noise=result.noise[one], diagnostics=result.diagnostics[one])


def _misfit(outcome: Assembled, place: int) -> str:
    """Return how a residual contradicts the noise model, or nothing."""
    figures, noise = outcome.findings[place].figures, outcome.captures[0].noises[place]
    # Under a few photons, the Anscombe transform leaves far less variance than it promises.
    sparse = isinstance(noise, PoissonGaussian) and noise.sigma < 2 * noise.gain
    if figures.headroom < LEAST_HEADROOM and not sparse:
        return f"the data varies by only {math.sqrt(figures.headroom):.0%} of that noise"
    # A soft scene can pass for correlated noise. The passes then find hardly any of that noise.
    if isinstance(noise, Correlated) and noise.rough and figures.variance_ratio < LEAST_OF_GRAIN:
        return f"the residual is only {math.sqrt(figures.variance_ratio):.0%} of that noise"
    if figures.variance_ratio > MOST_VARIANCE:
        return f"the residual is {math.sqrt(figures.variance_ratio):.2g} times that noise"
    if abs(figures.bias) > MOST_BIAS:
        return f"the result is off the data's mean by {-figures.bias:+.2g} sigma"
    if figures.outliers > MOST_OUTLIERS:
        return f"{figures.outliers:.1%} of the residual is far beyond that noise"
    return ""


def _judged(outcome: Assembled, place: int, blind: bool, ringing: float = 0.0) -> Diagnostics:
    capture, findings, cause = outcome.captures[0], outcome.findings[place], ""
    blur = capture.operator._blur()
    kernel = blur and f"the kernel of {' x '.join(map(str, blur))} pixels"
    if ringing > MOST_OVERSHOOT:
        cause = (
            f"it rings, by {ringing:.0%} of the local contrast, as when {kernel} is wider than the "
            "true blur: check the kernel, its pixel size and the boundary, or raise sigma"
        )
    elif misfit := _misfit(outcome, place):
        model = (
            f"{'estimated' if capture.estimated else 'given'} {capture.noises[place].describe()}"
        )
        remedy = "give sigma or a noise model" if blind else "leave out sigma to have it measured"
        cause = f"under the {model}, {misfit}: {f'check {kernel}, or ' if kernel else ''}{remedy}"
    figures = findings.figures
    return Diagnostics(
        "unexplained" if cause else "explained",
        cause,
        figures.variance_ratio,
        figures.bias,
        figures.outliers,
        findings.recovered,
    )


def _ringing(outcome: Assembled) -> list[float]:
    capture, image = outcome.captures[0], outcome.result.image
    blur = capture.operator._blur()
    if (
        not blur
        or len(outcome.captures) > 1
        or image.is_complex()
        or image.shape != capture.data.shape
    ):
        return [0.0] * len(capture)
    (sample,) = sampled([capture])
    data, image = sample.values().detach(), image.detach()
    image = image if sample is capture else sample_mosaic(image, capture.space)
    image, measured = image.to(data.dtype), sample.operator.measured()
    data = data if measured is None else data.where(measured, image)
    return overshoot(data, image, max(*blur, 2) // 2).tolist()


def _retried(
    first: Assembled, place: int, given: Capture, algorithm: Algorithm, run: Run
) -> Restoration:
    """Return one picture under the next model that holds, or else the most cautious result."""
    capture, findings = first.captures[0][[place]], first.findings[place]
    for noise in _alternatives(capture, findings, algorithm)[:RETRIES]:
        noises = lined_up([noise], given.data, given.space)
        outcome = run([replace(given, noises=noises, estimated=True)])
        if not _misfit(outcome, 0):
            log.info("That model does not explain the data, and this does: %s", noise.describe())
            found = _judged(outcome, 0, True, _ringing(outcome)[0])
            return replace(outcome.result, diagnostics=(found,))
    own = replace(_entry(first.result, place), diagnostics=(_judged(first, place, True),))
    return _unchanged(own, given) if capture.plain else own


def _unchanged(failed: Restoration, given: Capture) -> Restoration:
    """Return one picture's data, with what the failed result would have changed as its error."""
    change = (given.values() - failed.image.to(given.values().dtype)).detach().square()
    variance = (
        None if failed.variance is None else failed.variance + change.to(failed.variance.dtype)
    )
    found = replace(failed.diagnostics[0], verdict="unchanged")
    return Restoration(given.data.clone(), variance, {}, failed.noise, (found,))


def _alternatives(capture: Capture, findings: Findings, algorithm: Algorithm) -> Sequence[Noise]:
    if capture.plain:
        sample = sampled([capture])[0].values().detach()
        return algorithm._candidate_noises(sample, capture.space)[0][1:]
    # The error of an operator acts as more noise, under which the result is milder.
    noise, ratio = capture.noises[0], findings.figures.variance_ratio
    factors = [ratio, 4 * ratio] if ratio > 1 else []
    if photons := noise.photons():
        gain, read, black = photons.gain, photons.read_variance, photons.black_level
        level = float(capture.values().mean())
        return [PoissonGaussian(f * gain, f * read, black, level=level) for f in factors]
    least = NEGLIGIBLE * float(capture.values().var())  # The ratio is over that and the noise.
    return [White(math.sqrt(factor * (float(noise.sigma) ** 2 + least))) for factor in factors]


def _warn(found: Sequence[Diagnostics], findings: Sequence[Findings], algorithm: Algorithm) -> None:
    """Warn once for a batch, of each kind of trouble."""

    def among(places: list[int]) -> str:
        return f" ({len(places)} of {len(found)} pictures, the first number {places[0]})" * (
            len(found) > 1
        )

    whose = "The" if algorithm._corrected else f"{type(algorithm).__name__}'s"
    for verdict, words in (
        ("unexplained", f"{whose} result does not explain the data"),
        ("unchanged", "No model holds, so the data is returned as it is"),
    ):
        if places := [place for place, one in enumerate(found) if one.verdict == verdict]:
            log.warning("%s%s: %s", words, among(places), found[places[0]].cause)
    if places := [place for place, one in enumerate(findings) if one.spoilt_by_rounding]:
        log.warning(
            "Rounding to whole numbers undoes much of the work%s: ask for floats, with "
            "dtype='float32' or --dtype float32",
            among(places),
        )
