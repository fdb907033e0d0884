"""Repeated captures of a still scene, whose light flickers or bleaches, get their mean exposure.

No single one of them has the true brightness, and a measurement wants their mean.
"""

from dataclasses import replace

import torch

from torchpatch.aggregation.restoration import Restoration, rescale
from torchpatch.estimation.registration.homography import largest_shift
from torchpatch.tasks.sequences.burst import Burst
from torchpatch.tasks.sequences.comparison import Relation, with_exposure
from torchpatch.tasks.sequences.roles import Roles

FLICKER = 1.5  # Exposures that differ by more than this factor were meant to.
STILL = 1.5  # A camera that moves by fewer pixels than this stands still.


def at_mean_exposure(result: Restoration, burst: Burst, roles: Roles) -> Restoration:
    """Return a result in the reference's tones in those of the frames' mean, if that applies."""
    used = [roles.anchor, *roles.others]
    if not any(one.exposure for one in used) or any(
        not 1 / FLICKER < one.gain < FLICKER for one in used
    ):
        return result
    moved = [largest_shift(one.motion, burst.space) for one in used if one.motion is not None]
    if moved and torch.stack(moved).max() > STILL:
        return result
    image = burst.in_common_units(result.image)
    with torch.no_grad():
        own = burst.sample(image)
        mean = torch.zeros_like(own)
        for one in used:
            mean += burst.sample(burst[one.index]) / len(used)
        exposure = with_exposure(Relation(0), mean, own, torch.ones_like(own[:1]), own).exposure
    if exposure is None:
        return result
    result = replace(result, image=burst.in_data_units(exposure(image)))
    return rescale(result, image.new_full((), exposure.gain))
