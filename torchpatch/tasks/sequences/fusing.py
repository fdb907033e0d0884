"""Burst fusion: register the frames, merge them robustly, and denoise the mean."""

import logging
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.batch import Task
from torchpatch.engine.restorer import Restorer
from torchpatch.observation.layout import cast
from torchpatch.observation.noise.model import Noise, variance_at
from torchpatch.observation.noise.uneven import uneven
from torchpatch.observation.observation import Observation
from torchpatch.reporting import share
from torchpatch.tasks.sequences.burst import Burst
from torchpatch.tasks.sequences.consensus import FEWEST_VOTERS
from torchpatch.tasks.sequences.fallback import (
    blended,
    share_of_reference,
    typical_sigma,
    unhelped,
    unreported,
)
from torchpatch.tasks.sequences.highlights import shared_overlays, with_highlights
from torchpatch.tasks.sequences.long_exposures import long_exposure, with_hidden_blur
from torchpatch.tasks.sequences.merging import STILL, merge, merge_consensus
from torchpatch.tasks.sequences.noises import noise_of_merged, with_given_variances
from torchpatch.tasks.sequences.roles import Roles, assign, matching, name_weak_frames
from torchpatch.tasks.sequences.still_scenes import as_their_mean

# The steps end at these shares of the progress bar.
COMPARED, MERGED, KERNEL_FOUND, DENOISED = 0.2, 0.45, 0.5, 0.75
ROUNDING = 0.5  # Rounding adds a third to noise of this sigma, and swamps weaker noise.

log = logging.getLogger("torchpatch")


@dataclass(frozen=True)
class Fusing:
    """What the user asks of a fusion. `tp.fuse` describes the fields."""

    method: Restorer
    align: bool = True
    variance: bool = False
    moving: str = "keep"
    denoise: bool = True
    nonnegative: bool | None = None

    def __post_init__(self) -> None:
        if self.moving not in ("keep", "remove"):
            raise ValueError(f"moving must be 'keep' or 'remove', got {self.moving!r}")


class Fused(NamedTuple):
    """The scene in the container and dtype of one frame, and the number of frames that went in."""

    result: Restoration
    frames: int


class _Mean(NamedTuple):
    """The merged frames, in the data's units.

    Attributes:
        picture: `(channels, H, W)`.
        noise: Its noise, but for the `factor`.
        factor: On the noise's variance, at each pixel.
        frames: How many usual frames each pixel is worth.
        anchor_share: The anchor's share in each pixel.
        anchor_sigma: The noise of the anchor alone.
        may_be_biased: Whether frames were warped or disagreed.
    """

    picture: Tensor
    noise: Noise
    factor: Tensor
    frames: Tensor
    anchor_share: Tensor
    anchor_sigma: float
    may_be_biased: bool


def fuse_burst(burst: Burst, noises: Sequence[Noise], asked: Fusing) -> Fused:
    """Return the scene in the reference's view. `noises` are none, its own, or each frame's."""
    with share(0, COMPARED):
        found = with_given_variances(matching(burst, asked.align), noises)
        with share(1, 1):
            found = with_hidden_blur(burst, found)
    roles = assign(found, burst.space, asked.denoise and asked.method._can_solve(Task.ANY_OPERATOR))
    if asked.moving == "remove" and not _can_vote(roles):
        asked = replace(asked, moving="keep")
    with share(COMPARED, MERGED):
        mean = _merged(burst, roles, noises, asked)
    result = _denoised(mean, burst, roles, noises, asked) if asked.denoise else _plain(mean, burst)
    if not burst.chosen:
        result = as_their_mean(result, burst, roles)
    result = result if asked.variance else replace(result, variance=None, maps={})
    result = with_highlights(result, burst, roles)
    removes = asked.moving == "remove"
    shown = shared_overlays(burst, roles) if removes else burst.passed(burst.reference)
    result = replace(result, image=cast(result.image, burst.dtype))
    return Fused(burst.as_given(result, shown), len(found))


def _can_vote(roles: Roles) -> bool:
    if 1 < (count := 1 + len(roles.others)) < FEWEST_VOTERS:
        log.warning("%d frames cannot outvote what moved, so the reference's stays", count)
    return count >= FEWEST_VOTERS


def _merged(burst: Burst, roles: Roles, noises: Sequence[Noise], asked: Fusing) -> _Mean:
    keeps = asked.moving == "keep"
    merged = (merge if keeps else merge_consensus)(burst, *roles[:3], asked.align)
    name_weak_frames(roles, agreed := merged.agreed(), burst.names)
    if keeps and asked.denoise and roles.others and merged.resampled:
        merged.sharpen()
    noise, unit = noise_of_merged(merged, roles, noises, asked.method)
    usual = statistics.median_high(one.variance for one in [roles.anchor, *roles.others])
    picture, variance = burst.in_data_units(merged.mean), merged.variance()
    return _Mean(
        picture,
        noise,
        unit * variance,
        (usual / variance).expand_as(picture).to(picture.dtype),
        merged.anchor_share(),
        typical_sigma(noise.sigma) * (unit * roles.anchor.variance) ** 0.5,
        bool(agreed) and (merged.resampled or min(agreed.values()) < STILL),
    )


def _plain(mean: _Mean, burst: Burst) -> Restoration:
    variance = (variance_at(mean.noise, mean.picture) * mean.factor).expand_as(mean.picture)
    if not burst.dtype.is_floating_point and 0 < variance.median() < ROUNDING**2:
        log.warning("Whole numbers are too coarse for this stack: ask for the dtype float32")
    return Restoration(mean.picture, variance.to(mean.picture.dtype), {"frames": mean.frames})


def _denoised(
    mean: _Mean, burst: Burst, roles: Roles, noises: Sequence[Noise], asked: Fusing
) -> Restoration:
    """Restore the mean, with any long exposure, and fall back on the reference where that wins."""
    noise = mean.noise if (mean.factor - 1).abs().max() < 1e-3 else uneven(mean.noise, mean.factor)
    seen = [
        Observation(
            mean.picture, noise=noise, ndim=2, channel_axis=0, nonnegative=asked.nonnegative
        )
    ]
    if roles.long:
        given = noises[roles.long.index] if len(noises) > 1 else None
        with share(MERGED, KERNEL_FOUND):
            seen.append(long_exposure(burst, roles.long, seen[0], given, asked.align))
    # A blurred reference is no standard, and a deblurring's variance is too rough to compare with.
    checks = mean.may_be_biased and roles.anchor is roles.reference and not roles.long
    part, keeps = unhelped(mean.anchor_share), asked.moving == "keep"
    checks = checks and (keeps or bool(part.any()))
    with share(KERNEL_FOUND, DENOISED if checks else 1):
        result = asked.method.restore(*seen, variance=asked.variance or mean.may_be_biased)
    result = replace(result, maps=result.maps | {"frames": mean.frames})
    if not checks:
        return result
    index = roles.reference.index
    data = burst.read(index).to(mean.picture.dtype)
    given = noises[index if len(noises) > 1 else 0] if noises else None
    with share(DENOISED, 1), unreported():
        alone = asked.method.restore(replace(seen[0], data=data, noise=given))
    alone = replace(alone, maps=alone.maps | {"frames": mean.frames.clamp(max=1)})
    if keeps:  # Else the reference's own trails would pass for the others' bias.
        part = part.maximum(share_of_reference(result, alone, data, mean.anchor_sigma))
    return blended(result, alone, part)
