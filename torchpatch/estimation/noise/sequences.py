"""The noise of a sequence: few models for many frames, checked by the frames' differences."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpatch.backends.indexing import flat_index
from torchpatch.backends.interface import Shape
from torchpatch.estimation.noise.candidates import GAUSSIAN, selected_models
from torchpatch.estimation.noise.captures import SMOOTHING
from torchpatch.estimation.noise.flicker import flicker_sigmas
from torchpatch.estimation.noise.persistence import LEAST_FIXED, left_in_mean
from torchpatch.estimation.noise.stacks import Frame, core_of, typical_model, with_core
from torchpatch.estimation.registration.tracking import Tracks
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.layered import Layered
from torchpatch.observation.noise.measured import Measured
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.tones import Untouched
from torchpatch.ops.filters import box_mean
from torchpatch.ops.patches import Patches

SAME_SOURCE = 1.35  # Estimates of one camera's sigma lie within this factor of the typical one.
# With a smaller share of a frame's sigma in the differences, the rest is noise that frames share.
FRESH = 0.87
BEYOND_DOUBT = 1.2  # A scene's own changes seldom raise the flicker over the noise by this factor.
OF_FLICKER = 1.2  # The flicker is measured in the flattest blocks, where a codec leaves the least.
PAIRS = 3  # A cut or a flash spoils one pair of frames, and leaves the median alone.


def of_sequence(noises: Sequence[Noise], frames: Tensor, space: Shape) -> list[Noise]:
    """Return each frame's noise, given its own estimate, so that the strength does not flicker.

    Frames that agree share a model, and keep only their own impulses and patterns. Those of another
    shot, or far into a fade, get another model. The frames may be samples of larger ones.
    """
    noises = list(map(_at_least, noises, frames, flicker_sigmas(frames)))
    seen, shared = list(map(Frame.of, noises, frames)), list(noises)
    left = list(range(len(seen)))
    while left:
        typical = typical_model([seen[place] for place in left])
        alike = [place for place in left if _could_be(seen[place], typical)] or left[:1]
        common = _with_differences(typical, frames, alike, space)
        for place in alike:
            shared[place] = with_core(noises[place], common)
        left = [place for place in left if place not in alike]
    return shared


def _at_least(noise: Noise, frame: Tensor, flicker: float) -> Noise:
    """Replace an estimate that is clearly under what flickers, even where it is strongest."""
    if core_of(noise) is not noise or not flicker:  # Impulses and stripes flicker too.
        return noise
    strongest = Frame.of(noise, frame).sigmas(noise).flatten().sort().values
    too_low = flicker > BEYOND_DOUBT * strongest[int(0.9 * len(strongest))]
    return White(OF_FLICKER * flicker) if too_low else noise


def _could_be(frame: Frame, model: Noise) -> bool:
    own, other = _sigma(frame, frame.noise), _sigma(frame, model)
    return core_of(frame.noise) is model or own / SAME_SOURCE <= other <= own * SAME_SOURCE


def _sigma(frame: Frame, model: Noise) -> float:
    return float(frame.sigmas(model).square().nanmean().sqrt())


def _with_differences(model: Noise, frames: Tensor, places: list[int], space: Shape) -> Noise:
    """Measure Gaussian noise again where the scene's texture cancels, and so cannot pass for it."""
    if isinstance(model, Untouched):
        return model.around(_with_differences(model.inner[0], frames, places, space))
    pairs = [place for place in places if place + 1 in places]
    if isinstance(model, Layered) or not isinstance(model, White | Measured) or not pairs:
        return model
    pairs = pairs[len(pairs) // (2 * PAIRS) :: math.ceil(len(pairs) / PAIRS)]
    plain = torch.cat([_without_texture(frames[n : n + 2], float(model.sigma)) for n in pairs])
    found = sorted(selected_models(plain, space, GAUSSIAN), key=lambda one: float(one.sigma))
    fresh = found[(len(found) - 1) // 2]
    while isinstance(fresh, Untouched):
        fresh = fresh.inner[0]
    if not isinstance(fresh, White | Measured) or fresh.sigma < FRESH * model.sigma:
        return model
    # What the differences lack is texture, or else a fixed pattern, which the frames' mean shows.
    lacking = 1 - float(fresh.sigma / model.sigma) ** 2
    return model if left_in_mean(frames[places]) > lacking / 2 > LEAST_FIXED else fresh


def _without_texture(pair: Tensor, sigma: float) -> Tensor:
    """Return the first frame's shading, with its difference from the second as the only detail."""
    space, grey = tuple(pair.shape[2:]), pair.mean(1, keepdim=True)
    tracks = Tracks.of(grey, grey.new_full((), sigma**2), 2)
    pixels = Patches.of(pair[0], 1).grid(1).flatten(0, -2)
    moved = pixels + tracks.at(pixels, space, 2)[1][0, 1]
    moved = moved % (pixels[-1] + 1)  # Clamping at the borders would repeat samples.
    second = pair[1].flatten(1)[:, flat_index(moved, space)].view_as(pair[:1])
    box = (SMOOTHING[len(space)],) * len(space)
    return box_mean(box_mean((pair[:1] + second) / 2, box), box) + (pair[:1] - second) / 2**0.5
