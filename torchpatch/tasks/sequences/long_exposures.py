"""A blurred long exposure, whose kernel the noisy short ones reveal."""

import logging
from dataclasses import replace

import torch
from torch import Tensor

from torchpatch.backends.devices import move
from torchpatch.estimation.blur.kernels import core_share
from torchpatch.estimation.blur.pairs import kernel_between
from torchpatch.estimation.noise.captures import one_cameras_sigmas
from torchpatch.estimation.noise.levels import scalar_sigma
from torchpatch.estimation.registration.deghosting import deghosting_weight
from torchpatch.estimation.registration.homography import LEAST_SIDE, Registration
from torchpatch.estimation.registration.warping import pixel_grid
from torchpatch.methods.progressive.bayes import default_method
from torchpatch.observation.noise.gaussian import Map
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.blur import Blur
from torchpatch.ops.filters import binomial_filter, dilate
from torchpatch.tasks.sequences.burst import Burst, grey
from torchpatch.tasks.sequences.comparison import Relation, with_exposure
from torchpatch.tasks.sequences.merging import SHARP_ENOUGH

DOMINANT = 0.25  # A frame with less than this share of the next one's variance dominates the mean.
LEAST_CORE = 0.85  # A sharp frame's kernel has at least this share of its sum in 3 x 3 pixels.
MOST_LEFT = 0.6  # A real blur leaves at most this share of the misfit unexplained.
KERNEL_ERROR = 0.05  # An estimated kernel gets this share of the detail that it removes wrong.
# A pixel that says nothing gets this multiple of the picture's contrast as its sigma.
IGNORED = 10.0

log = logging.getLogger("torchpatch")


@torch.no_grad()
def with_hidden_blur(burst: Burst, found: list[Relation]) -> list[Relation]:
    """Look again at a clean frame that seems sharp, since it would outweigh all the others.

    Their noise may have hidden its blur. A kernel from a denoised one shows it.
    """
    clean, *rest = sorted(found, key=lambda one: one.variance)
    if not rest or min(burst.space) < LEAST_SIDE or clean.variance > DOMINANT * rest[0].variance:
        return found
    if clean.sharpness < SHARP_ENOUGH * max(one.sharpness for one in rest):
        return found
    pixels = burst.sample(pixel_grid(burst[clean.index]))
    (seen, valid), (noisy, covered) = (
        one.warp(
            burst[one.index],
            pixels if one.motion is None else one.coordinates(pixels, burst.space),
        )
        for one in (clean, rest[0])
    )
    noisy = grey(noisy)
    pilot = default_method("fast")(noisy, scalar_sigma(noisy, correlated=True))
    seen, valid = grey(seen), valid * covered
    kernel = kernel_between(pilot, seen, valid)
    before, after = (
        float(((x - seen) * valid).square().sum())
        for x in (pilot, Blur(move(kernel, seen.device))(pilot))
    )
    core = core_share(kernel)
    if core > LEAST_CORE or after > MOST_LEFT * before:
        return found
    blurred = replace(clean, sharpness=core * rest[0].sharpness)
    return [blurred if one is clean else one for one in found]


def long_exposure(
    burst: Burst, long: Relation, short: Observation, noise: Noise | None, align: bool
) -> Observation:
    """Return the long exposure as an observation of the scene that `short` shows."""
    frame = burst[long.index]
    pixels = pixel_grid(frame)
    with torch.no_grad():
        pilot = burst.in_common_units(default_method("fast").restore(short, variance=False).image)
        seen, valid = long.warp(frame, long.coordinates(pixels, burst.space))
        blur, trusted = _blur_between(pilot, seen, valid, valid)
        # Blur passes for a shift and for less contrast. Pictures of one blur compare more exactly.
        alike = blur(pilot)
        if align and long.motion is not None:
            long = replace(long, motion=Registration(grey(alike)).find(grey(frame)))
        long = replace(long, exposure=None, ceiling=None)
        seen, valid = long.warp(frame, long.coordinates(pixels, burst.space))
        long = with_exposure(long, *map(burst.sample, (alike, seen, valid, frame)))
    seen, valid = long.warp(frame, long.coordinates(pixels, burst.space))
    with torch.no_grad():
        blur, trusted = _blur_between(pilot, seen, valid, trusted * valid)
        samples = [burst.sample(one) for one in (frame, burst.in_common_units(short.data))]
        own = float(noise.sigma) / burst.scale if noise else one_cameras_sigmas(samples)[0]
        lost = binomial_filter(
            binomial_filter((pilot - blur(pilot)).square().mean(0, keepdim=True))
        )
        variance = (own * long.gain) ** 2 + KERNEL_ERROR**2 * lost
        sigma = (variance / trusted.square().clamp(min=1e-12)).sqrt().clamp(max=IGNORED)
    name, side = burst.names[long.index], len(blur.kernel)
    log.info(
        "%s is blurred but clean: it is used with an estimated kernel of %d pixels", name, side
    )
    data = burst.in_data_units(pilot.lerp(seen, valid))
    return replace(short, data=data, operator=blur, noise=Map(burst.scale * sigma))


def _blur_between(
    pilot: Tensor, seen: Tensor, valid: Tensor, weight: Tensor
) -> tuple[Blur, Tensor]:
    """Return the blur, and where it explains the long exposure: not where something moved."""
    blur = Blur(move(kernel_between(grey(pilot), grey(seen), weight), seen.device))
    trusted = deghosting_weight(blur(pilot), seen, valid, torch.ones_like(valid))
    return blur, 1 - dilate(1 - trusted)
