"""Repeated captures from a still camera, whose light flickers and whose stage jitters.

No single one has the true brightness or position, and a measurement wants their mean. So the result
gets their mean exposure and position, as their plain mean has.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, rescale
from torchpatch.estimation.registration.exposure import Exposure
from torchpatch.estimation.registration.homography import apply_homography, largest_shift
from torchpatch.estimation.registration.warping import pixel_grid, warp_spline
from torchpatch.tasks.sequences.burst import Burst
from torchpatch.tasks.sequences.roles import Roles

FLICKER = 1.5  # Exposures that differ by more than this factor were meant to.
STILL = 1.0  # A camera that moves by fewer pixels than this stands still.
ROUNDS = 3


def as_their_mean(result: Restoration, burst: Burst, roles: Roles) -> Restoration:
    """Return a result in the frames' mean tones and position, if they are such captures."""
    used = [roles.anchor, *roles.others]
    motions = [one.motion for one in used if one.motion is not None]
    exposures = [one.exposure for one in used if one.exposure]
    if not (motions or exposures) or any(not 1 / FLICKER < one.gain < FLICKER for one in used):
        return result
    if motions and torch.stack([largest_shift(m, burst.space) for m in motions]).max() > STILL:
        return result
    image = burst.in_common_units(result.image)
    if motions and result.variance is not None:
        pixels = pixel_grid(image)
        shift = sum(apply_homography(matrix, pixels, burst.space) - pixels for matrix in motions)
        moved = warp_spline(image, pixels - shift / len(used))
        # The result must also stay a picture of the reference's view, within its own error.
        if (moved - image).square().mean() * burst.scale**2 < result.variance.mean():
            image = moved
    change = sum(_undone(exposure, image) - image for exposure in exposures)
    result = replace(result, image=burst.in_data_units(image + change / len(used)))
    return rescale(result, image.new_full((), sum(1 / one.gain for one in used) / len(used)))


def _undone(exposure: Exposure, picture: Tensor) -> Tensor:
    """Return a picture in a frame's own tones, by fixed-point steps: the curve is nearly a line."""
    own = picture
    for _ in range(ROUNDS):
        own = own + (picture - exposure(own)) / exposure.gain
    return own
