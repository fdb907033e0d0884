"""Giving the result back what screening took from the reference, if another frame shows it too."""

from dataclasses import replace

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, with_more_variance
from torchpatch.engine.misfits import lacking, region_sums
from torchpatch.estimation.registration.warping import pixel_grid, warp_bilinear
from torchpatch.tasks.sequences.burst import Burst
from torchpatch.tasks.sequences.comparison import Relation
from torchpatch.tasks.sequences.roles import Roles

SPREAD = 2  # Warping spreads a point over this many pixels on each side.


def with_highlights(result: Restoration, burst: Burst, roles: Roles) -> Restoration:
    """Put back those of the reference's misfits that the next frame shows too, such as lamps."""
    given, misfits = burst.with_misfits(roles.reference.index)
    if misfits is None:
        return result
    given = given.to(result.image.dtype)
    if other := _witness(roles):
        frame = burst.in_common_units(burst.with_misfits(other.index)[0].detach())
        seen, valid = other.warp(frame, other.coordinates(pixel_grid(frame), burst.space))
        excess = ((given - result.image).detach() / burst.scale * misfits).float()
        alone = lacking(misfits[None], excess[None], seen[None], SPREAD)[0]
        misfits = misfits & ~(alone & (valid > 0))
    image = given.where(misfits, result.image)
    if result.variance is None:
        return replace(result, image=image)
    added = (image - result.image).square().to(result.variance.dtype)
    wider = with_more_variance(result, image, added)
    return replace(wider, noise=result.noise, diagnostics=result.diagnostics)


def shared_overlays(burst: Burst, roles: Roles) -> Tensor | None:
    """Return the reference's overlays and lamps that the next frame has too.

    It may have them at their place on the sensor, or in the scene. A bright trail has neither.
    """
    own, other = burst.passed(burst.reference), _witness(roles)
    if own is None or other is None:
        return own
    if (theirs := burst.passed(other.index)) is None:
        return torch.zeros_like(own)
    marks = theirs.any(0, keepdim=True).float()
    if (coordinates := other.coordinates(pixel_grid(marks), burst.space)) is not None:
        marks = marks.maximum(warp_bilinear(marks, *coordinates))
    return own & (region_sums(own.any(0)[None, None], marks[None] - 0.5)[0] > 0)


def _witness(roles: Roles) -> Relation | None:
    return next((one for one in (roles.anchor, *roles.others) if one is not roles.reference), None)
