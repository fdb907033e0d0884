"""Burst fusion: register the frames, merge them robustly, and denoise the mean."""

import statistics
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, with_more_variance
from torchpatch.engine.batch import Task
from torchpatch.engine.misfits import lacking
from torchpatch.engine.restorer import Restorer
from torchpatch.estimation.noise.captures import noise_beside
from torchpatch.estimation.noise.named import report
from torchpatch.estimation.registration.warping import pixel_grid
from torchpatch.observation.layout import cast
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.tones import Clipped
from torchpatch.observation.noise.uneven import uneven
from torchpatch.observation.observation import Observation
from torchpatch.reporting import share
from torchpatch.tasks.sequences.burst import Burst
from torchpatch.tasks.sequences.comparison import Relation
from torchpatch.tasks.sequences.long_exposures import long_exposure, with_hidden_blur
from torchpatch.tasks.sequences.merging import Merged, merge
from torchpatch.tasks.sequences.roles import Roles, assign, matching, name_weak_frames

COMPARED, MERGED, KERNEL_FOUND = 0.2, 0.5, 0.6  # The steps end at these shares of the progress bar.
# A misfit within these multiples of the usual variance is noise. Real noise varies with the light.
WHITE_MARGIN, MARGIN = 1.3, 3.0
SPREAD = 2  # Warping spreads a point over this many pixels on each side.
LEAST_VARIANCE = 1e-9  # A frame without noise gets this share of the noisiest frame's variance.


def fuse_burst(
    burst: Burst,
    method: Restorer,
    noises: Sequence[Noise],
    align: bool,
    variance: bool,
    nonnegative: bool | None = None,
) -> Restoration:
    """Return the scene in the reference's view, in the container and dtype of one frame.

    Args:
        burst: The frames.
        method: Restores the mean.
        noises: No noise model, the reference's, or each frame's.
        align: Whether to look for motion.
        variance: Whether to work out the variance and the maps.
        nonnegative: As in `Observation`.
    """
    with share(0, COMPARED):
        found = _with_given_variances(matching(burst, align), noises)
        with share(1, 1):
            found = with_hidden_blur(burst, found)
    roles = assign(found, burst.space, method._can_solve(Task.ANY_OPERATOR))
    with share(COMPARED, MERGED):
        merged = merge(burst, roles.reference, roles.anchor, roles.others, align)
    name_weak_frames(roles, merged.agreed, burst.names)

    noise, unit = _noise_of(merged, roles, noises, method)
    if merged.resampled and roles.others:
        margin = WHITE_MARGIN if _is_white(noise) else MARGIN
        most = margin * float(torch.as_tensor(noise.sigma, device="cpu").max()) ** 2
        merged.lean_on_anchor(roles.anchor.variance, unit * most / burst.scale**2)
    mean, factor = burst.in_data_units(merged.mean), unit * merged.variance()
    noise = noise if (factor - 1).abs().max() < 1e-3 else uneven(noise, factor)
    seen = [Observation(mean, noise=noise, ndim=2, channel_axis=0, nonnegative=nonnegative)]
    usual = statistics.median_high(one.variance for one in [roles.anchor, *roles.others])
    count = usual / merged.variance()
    del merged
    if roles.long:
        given = noises[roles.long.index] if len(noises) > 1 else None
        with share(MERGED, KERNEL_FOUND):
            seen.append(long_exposure(burst, roles.long, seen[0], given, align))
    with share(KERNEL_FOUND, 1):
        result = method.restore(*seen, variance=variance)
    result = _with_highlights(result, burst, roles)
    maps = result.maps | {"frames": count.expand_as(mean).to(mean.dtype)} if variance else {}
    return burst.as_given(replace(result, image=cast(result.image, burst.dtype), maps=maps))


def _with_highlights(result: Restoration, burst: Burst, roles: Roles) -> Restoration:
    """Put back those of the reference's misfits that the next frame shows too, such as lamps."""
    capture, misfits = burst.with_misfits(roles.reference.index)
    if misfits is None:
        return result
    (given,) = capture.values()
    for other in [one for one in (roles.anchor, *roles.others) if one is not roles.reference][:1]:
        frame = burst.in_common_units(burst.with_misfits(other.index)[0].data[0].detach())
        seen, valid = other.warp(frame, other.coordinates(pixel_grid(frame), burst.space))
        excess = ((given - result.image).detach() / burst.scale * misfits).float()
        misfits = misfits & ~(lacking(misfits, excess, seen[None], SPREAD) & (valid > 0))
    image = given.to(result.image.dtype).where(misfits[0], result.image)
    if result.variance is None:
        return replace(result, image=image)
    added = (image - result.image).square().to(result.variance.dtype)
    wider = with_more_variance(result, image, added)
    return replace(wider, noise=result.noise, diagnostics=result.diagnostics)


def _with_given_variances(found: list[Relation], noises: Sequence[Noise]) -> list[Relation]:
    if len(noises) <= 1:
        return found
    given = [(float(noises[one.index].sigma) * one.gain) ** 2 for one in found]
    shares = [max(v / max(given), LEAST_VARIANCE) if any(given) else 1.0 for v in given]
    return [replace(one, variance=v) for one, v in zip(found, shares, strict=True)]


def _noise_of(
    merged: Merged, roles: Roles, noises: Sequence[Noise], method: Restorer
) -> tuple[Noise, float]:
    """Return a model, and what turns `merged.variance()` into the mean's factor on it."""
    burst, variance, anchor = merged.burst, merged.variance(), roles.anchor
    if len(noises) > 1:
        return noises[anchor.index], anchor.gain**2 / anchor.variance
    if noises:
        return noises[0], 1 / roles.reference.variance

    def estimate(sample: Tensor) -> Noise:
        return method._estimate_noises(sample[None], burst.space)[0]

    if merged.resampled:
        # Interpolation correlates white noise, which then passes for a camera's grain.
        noise = estimate(burst.sample(burst.read(anchor.index)).detach().to(burst.centre.dtype))
        if _is_white(noise):
            report(noise, f"Estimated noise of {burst.names[anchor.index]}")
            noise = noise.inner[0] if isinstance(noise, Clipped) and anchor.exposure else noise
            return noise, anchor.gain**2 / anchor.variance

    mean, (difference, known) = burst.sample(merged.mean.detach()), merged.difference()
    factor = variance / variance.median()
    difference = burst.scale * known * difference / burst.sample(factor).sqrt()
    noise = noise_beside(burst.in_data_units(mean), difference, estimate)
    several = f"the mean of {1 + len(roles.others)} captures"
    report(noise, f"Estimated noise of {several if roles.others else burst.names[anchor.index]}")
    return noise, 1 / float(variance.median())


def _is_white(noise: Noise) -> bool:
    return isinstance(noise.inner[0] if isinstance(noise, Clipped) else noise, White)
