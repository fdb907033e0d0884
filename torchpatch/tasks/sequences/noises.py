"""The noise of a burst's frames and of their mean: as it was given, or measured."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from torchpatch.engine.restorer import Restorer
from torchpatch.estimation.noise.captures import noise_beside
from torchpatch.estimation.noise.likelihood import fit_laws
from torchpatch.estimation.noise.named import report
from torchpatch.estimation.noise.photon import are_counts
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.periodic import Periodic
from torchpatch.observation.noise.poisson import PoissonGaussian
from torchpatch.observation.noise.tones import Clipped
from torchpatch.tasks.sequences.comparison import Relation
from torchpatch.tasks.sequences.merging import Merged
from torchpatch.tasks.sequences.roles import Roles

LEAST_VARIANCE = 1e-9  # A frame without noise gets this share of the noisiest frame's variance.


def with_given_variances(found: list[Relation], noises: Sequence[Noise]) -> list[Relation]:
    """Return the frames with the variances that the user gave, if each has its own."""
    if len(noises) <= 1:
        return found
    given = [(float(noises[one.index].sigma) * one.gain) ** 2 for one in found]
    shares = [max(v / max(given), LEAST_VARIANCE) if any(given) else 1.0 for v in given]
    return [replace(one, variance=v) for one, v in zip(found, shares, strict=True)]


def noise_of_merged(
    merged: Merged, roles: Roles, noises: Sequence[Noise], method: Restorer
) -> tuple[Noise, float]:
    """Return a model, and what turns `merged.variance()` into the mean's factor on it."""
    burst, variance, anchor = merged.burst, merged.variance(), roles.anchor
    if len(noises) > 1:
        return noises[anchor.index], anchor.gain**2 / anchor.variance
    if noises:
        return _for_mean(noises[0], 1 / roles.reference.variance, variance)

    def estimate(sample: Tensor) -> Noise:
        return method._estimate_noises(sample[None], burst.space)[0]

    if merged.resampled:
        # Interpolation correlates the noise, which then passes for a camera's grain.
        sample = burst.sample(burst.read(anchor.index)).detach().to(burst.centre.dtype)
        noise = estimate(sample)
        if _is_white(noise, sample) or (isinstance(noise, PoissonGaussian) and not anchor.exposure):
            report(noise, f"Estimated noise of {burst.names[anchor.index]}")
            noise = noise.inner[0] if isinstance(noise, Clipped) and anchor.exposure else noise
            return _for_mean(noise, anchor.gain**2 / anchor.variance, variance)

    mean, (difference, known) = burst.sample(merged.mean.detach()), merged.difference()
    factor = variance / variance.median()
    difference = burst.scale * known * difference / burst.sample(factor).sqrt()
    noise = noise_beside(burst.in_data_units(mean), difference, estimate)
    if merged.resampled and isinstance(noise, Periodic):  # A lattice that moved with the scene.
        noise = noise.inner[0]
    several = f"the mean of {1 + len(roles.others)} captures"
    report(noise, f"Estimated noise of {several if roles.others else burst.names[anchor.index]}")
    return noise, 1 / float(variance.median())


def _for_mean(noise: Noise, unit: float, variance: Tensor) -> tuple[Noise, float]:
    """Give photon noise the mean's gain. The transform for one frame would bias a mean of many."""
    if not isinstance(noise, PoissonGaussian):
        return noise, unit
    usual = float(variance.median())
    gain, read_variance = (unit * usual * one for one in (noise.gain, noise.read_variance))
    of_mean = PoissonGaussian(gain, read_variance, noise.black_level)
    of_mean.sigma = noise.sigma * (unit * usual) ** 0.5
    return of_mean, 1 / usual


def _is_white(noise: Noise, sample: Tensor) -> bool:
    if isinstance(noise, Clipped):  # In one faint frame, the zeros of counts pass for clipping.
        return isinstance(noise.inner[0], White) and not are_counts(fit_laws(sample[None])[0])
    return isinstance(noise, White)
