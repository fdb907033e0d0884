"""A blurred long exposure, whose kernel the noisy short ones reveal."""

import logging
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.estimation.noise.captures import one_cameras_sigmas
from torchpatch.estimation.noise.levels import scalar_sigma
from torchpatch.estimation.registration.agreement import agreement
from torchpatch.estimation.registration.blur import kernel_between
from torchpatch.estimation.registration.homography import LEAST_SIDE, Aligner
from torchpatch.estimation.registration.warping import pixel_places
from torchpatch.methods.progressive.bayes import ProgressiveBayes
from torchpatch.observation.noise.gaussian import Map
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.blur import Blur
from torchpatch.ops.filters import binomial_filter, dilate
from torchpatch.tasks.sequences.comparison import Relation, with_exposure
from torchpatch.tasks.sequences.frames import Frames, grey
from torchpatch.tasks.sequences.merging import SHARP_ENOUGH

DOMINANT = 0.25  # Of the next frame's variance.
LEAST_CORE = 0.85  # Of a sharp frame's kernel, in 3 x 3 pixels.
MOST_LEFT = 0.6  # Of the misfit, which a real blur must explain.
KERNEL_ERROR = 0.05  # Of the detail that the blur removes: what an estimated kernel gets wrong.
IGNORED = 10.0  # The sigma, over the picture's contrast, of a pixel that says nothing.

log = logging.getLogger("torchpatch")


@torch.no_grad()
def with_hidden_blur(frames: Frames, found: list[Relation]) -> list[Relation]:
    """Look again at a clean frame that seems sharp, since it would outweigh all the others.

    Their noise may have hidden its blur. A kernel from a denoised one shows it.
    """
    clean, *rest = sorted(found, key=lambda one: one.variance)
    if not rest or min(frames.space) < LEAST_SIDE or clean.variance > DOMINANT * rest[0].variance:
        return found
    if clean.sharpness < SHARP_ENOUGH * max(one.sharpness for one in rest):
        return found
    pixels = frames.sample(pixel_places(frames[clean.index]))
    (seen, valid), (noisy, covered) = (
        one.view(
            frames[one.index], pixels if one.motion is None else one.places(pixels, frames.space)
        )
        for one in (clean, rest[0])
    )
    noisy = grey(noisy)
    pilot = ProgressiveBayes("fast")(noisy, scalar_sigma(noisy, correlated=True))
    seen, valid = grey(seen), valid * covered
    kernel = kernel_between(pilot, seen, valid)
    before, after = (
        float(((x - seen) * valid).square().sum()) for x in (pilot, Blur(kernel)(pilot))
    )
    core = float(
        functional.avg_pool2d(functional.pad(kernel[None], [1] * 4), 3, 1, divisor_override=1).max()
    )
    if core > LEAST_CORE or after > MOST_LEFT * before:
        return found
    blurred = replace(clean, sharpness=core * rest[0].sharpness)
    return [blurred if one is clean else one for one in found]


def long_exposure(
    frames: Frames, long: Relation, short: Observation, noise: Noise | None, align: bool
) -> Observation:
    """Return the long exposure as an observation of the scene that `short` shows."""
    frame = frames[long.index]
    pixels = pixel_places(frame)
    with torch.no_grad():
        pilot = frames.in_common_units(
            ProgressiveBayes("fast").restore(short, variance=False).image
        )
        seen, valid = long.view(frame, long.places(pixels, frames.space))
        blur, trusted = _blur_between(pilot, seen, valid, valid)
        # Blur passes for a shift and for less contrast. Pictures of one blur compare more exactly.
        alike = blur(pilot)
        if align and long.motion is not None:
            long = replace(long, motion=Aligner(grey(alike)).find(grey(frame)))
        long = replace(long, exposure=None, ceiling=None)
        seen, valid = long.view(frame, long.places(pixels, frames.space))
        long = with_exposure(long, *map(frames.sample, (alike, seen, valid, frame)))
    seen, valid = long.view(frame, long.places(pixels, frames.space))
    with torch.no_grad():
        blur, trusted = _blur_between(pilot, seen, valid, trusted * valid)
        samples = [frames.sample(one) for one in (frame, frames.in_common_units(short.data))]
        own = float(noise.sigma) / frames.scale if noise else one_cameras_sigmas(samples)[0]
        lost = binomial_filter(
            binomial_filter((pilot - blur(pilot)).square().mean(0, keepdim=True))
        )
        variance = (own * long.gain) ** 2 + KERNEL_ERROR**2 * lost
        sigma = (variance / trusted.square().clamp(min=1e-12)).sqrt().clamp(max=IGNORED)
    name, side = frames.names[long.index], len(blur.kernel)
    log.info(
        "%s is blurred but clean: it is used with an estimated kernel of %d pixels", name, side
    )
    data = frames.in_data_units(pilot.lerp(seen, valid))
    return replace(short, data=data, operator=blur, noise=Map(frames.scale * sigma))


def _blur_between(
    pilot: Tensor, seen: Tensor, valid: Tensor, weight: Tensor
) -> tuple[Blur, Tensor]:
    """Return the blur, and where it explains the long exposure: not where something moved."""
    blur = Blur(kernel_between(grey(pilot), grey(seen), weight))
    trusted = agreement(blur(pilot), seen, valid, torch.ones_like(valid))
    return blur, 1 - dilate(1 - trusted)
