"""A blurred long exposure, whose kernel the noisy short ones reveal."""

import logging
from dataclasses import replace

import torch
from torch import Tensor

from torchpatch.engine.burst.comparison import Relation, with_exposure
from torchpatch.engine.burst.frames import Frames, grey
from torchpatch.estimation.automatic import even_sigma
from torchpatch.estimation.frames.agreement import agreement
from torchpatch.estimation.frames.blur import kernel_between
from torchpatch.estimation.frames.homography import Aligner
from torchpatch.estimation.frames.warping import filtered, pixel_places, widened
from torchpatch.methods.progressive.bayes import ProgressiveBayes
from torchpatch.observation.noise.gaussian import Map
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.blur import Blur

KERNEL_ERROR = 0.05  # Of the detail that the blur removes: what an estimated kernel gets wrong.
IGNORED = 10.0  # The sigma, over the picture's contrast, of a pixel that says nothing.

log = logging.getLogger("torchpatch")


def long_exposure(
    frames: Frames, long: Relation, short: Observation, noise: Noise | None, align: bool
) -> Observation:
    """Return the long exposure as an observation of the scene that `short` shows."""
    frame = frames[long.index]
    pixels = pixel_places(frame)
    with torch.no_grad():
        pilot = ProgressiveBayes("fast").restore(short, variance=False).image
        pilot = ((pilot - frames.centre) / frames.scale).float()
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
        sample = frames.sample(frame)
        own = float(noise.sigma) / frames.scale if noise else even_sigma(sample, correlated=True)
        lost = filtered(filtered((pilot - blur(pilot)).square().mean(0, keepdim=True)))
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
    return blur, 1 - widened(1 - trusted)
