"""Robust merging of a burst into a running mean, with deghosting."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchpatch.estimation.registration.deghosting import deghosting_weight
from torchpatch.estimation.registration.homography import apply_homography
from torchpatch.estimation.registration.local_motion import local_motion
from torchpatch.estimation.registration.sharpness import lost_detail
from torchpatch.estimation.registration.warping import inside, pixel_grid, warp_bilinear
from torchpatch.reporting import share, steps
from torchpatch.tasks.sequences.burst import Burst, grey
from torchpatch.tasks.sequences.comparison import Relation
from torchpatch.tasks.sequences.consensus import Consensus, voters

# A blurred reference gets this weight, so it counts only where no other frame has data.
FILLER = 1e-3
STILL = 0.99  # If this share of a frame agrees without warping, no optical flow is looked for.
SHARP_ENOUGH, BLUR_POWER = 0.92, 4  # Below this sharpness, a frame's weight falls as this power.
VOTED = 0.3  # The consensus takes this share of the merge's progress bar.

Weigh = Callable[[Tensor, Tensor], Tensor]  # Takes a registered frame, and where it has data.


class Merged:
    """The weighted mean of the frames so far, in the frames' common units.

    Attributes:
        mean: `(channels, H, W)`.
        anchor: The mean before any other frame was added.
        resampled: Whether the camera moved, so that frames were warped.
    """

    def __init__(self, burst: Burst, like: Tensor) -> None:
        self.burst, self.mean, self.resampled = burst, torch.zeros_like(like), False
        self.anchor = self.mean
        self._weight, self._noise = torch.zeros_like(like[:1]), torch.zeros_like(like[:1])
        self._signed = torch.zeros_like(burst.sample(like))
        self._signs = torch.zeros_like(self._signed[:1])
        self._anchors = torch.ones_like(self._weight)
        self._agreed: dict[int, Tensor] = {}

    def add(self, seen: Tensor, weight: Tensor, variance: float) -> None:
        """Take in a registered picture."""
        self._weight = self._weight + weight
        self._noise += weight.square() * variance
        self.mean = self.mean.lerp(seen, weight / self._weight.clamp(min=1e-30))
        signed = self.burst.sample(weight)
        signed = signed * (1 - 2 * (self._signs > 0).float())
        self._signed += signed * self.burst.sample(seen.detach())
        self._signs += signed

    def add_frame(self, frame: Relation, anchor: Relation, seen: Tensor, agreed: Tensor) -> None:
        """Take in a registered frame as far as it agrees, with the weight that its noise gives."""
        self.add(seen, agreed * precision_of(frame, anchor), frame.variance)
        self._agreed[frame.index] = agreed.mean()
        if frame is anchor:
            self._anchors = agreed
        self.resampled |= frame.motion is not None

    def agreed(self) -> dict[int, float]:
        """Return for each added frame's index the share of its pixels that counted."""
        shares = torch.stack([*self._agreed.values()]).tolist() if self._agreed else []
        return dict(zip(self._agreed, shares, strict=True))

    def sharpen(self) -> None:
        """Give back the fine detail that the anchor, whose weight was one, has over the mean."""
        others = (1 - 1 / self._weight).clamp(min=0)
        self.mean = self.mean + lost_detail(self.mean, self.anchor, others)

    def anchor_share(self) -> Tensor:
        """Return the anchor's share in the mean at each pixel."""
        return self._anchors / self._weight

    def variance(self) -> Tensor:
        """Return the mean's noise at each pixel, in the unit of `Relation.variance`."""
        return self._noise / self._weight.square()

    def difference(self) -> tuple[Tensor, Tensor]:
        """Return a sample of noise like the mean's, without the scene, and where that holds."""
        weight = self.burst.sample(self._weight)
        left = 1 - (self._signs / weight).square()
        gap = (self._signed - self._signs * self.burst.sample(self.mean.detach())) / weight
        return gap / left.clamp(min=1e-3).sqrt(), left > 0.01


def precision_of(relation: Relation, anchor: Relation) -> float:
    """Return a frame's weight where it agrees, over the anchor's."""
    sharpness = min(relation.sharpness / anchor.sharpness / SHARP_ENOUGH, 1)
    precision = anchor.variance / relation.variance
    # However clean a soft frame is, it must not outweigh a sharp one.
    return precision if sharpness == 1 else min(precision, 1) * sharpness**BLUR_POWER


def merge(
    burst: Burst, reference: Relation, anchor: Relation, others: Sequence[Relation], align: bool
) -> Merged:
    """Start from the anchor in the reference's view, and add the others where they agree."""
    merged = _started(burst, reference, anchor)
    for relation in steps(others):
        weigh = _against(merged.mean, merged.variance() + relation.variance, burst)
        seen, weight = _registered(burst[relation.index], relation, merged.mean, weigh, align)
        merged.add_frame(relation, anchor, seen, weight)
    return merged


def merge_consensus(
    burst: Burst, reference: Relation, anchor: Relation, others: Sequence[Relation], align: bool
) -> Merged:
    """Add each frame, the anchor too, where it agrees with the median of some of them."""
    with torch.no_grad(), share(0, VOTED):
        first = _started(burst, reference, anchor).mean
        votes = [first]
        for relation in steps(voters(sorted(others, key=lambda one: one.index))):
            frame = burst[relation.index]
            seen, valid = _registered(frame, relation, first, lambda _, valid: valid, align)
            votes.append(seen.where(valid > 0, torch.nan))
        consensus = Consensus.of(torch.stack(votes), burst.step)
        del votes
    merged, weigh = Merged(burst, first), partial(consensus.weight, step=burst.step)
    merged.add(consensus.picture, torch.full_like(first[:1], FILLER), anchor.variance)
    with share(VOTED, 1):
        for relation in steps([anchor, *others]):
            follows = align and relation is not reference  # The reference defines the view.
            frame = burst[relation.index]
            seen, weight = _registered(frame, relation, consensus.picture, weigh, follows)
            merged.add_frame(relation, anchor, seen, weight)
    return merged


def _started(burst: Burst, reference: Relation, anchor: Relation) -> Merged:
    """Return the mean of the anchor alone, in the reference's view."""
    frame = burst[reference.index]
    merged = Merged(burst, frame.detach())
    if anchor is reference:
        merged.add(frame, torch.ones_like(frame[:1]), anchor.variance)
    else:
        at = anchor.coordinates(pixel_grid(frame), burst.space)
        seen, valid = anchor.warp(burst[anchor.index], at)
        merged.add(frame, FILLER * (1 - valid), anchor.variance)
        merged.add(seen, valid, anchor.variance)
        merged.resampled = anchor.motion is not None
    merged.anchor = merged.mean
    return merged


def _against(template: Tensor, variance: Tensor, burst: Burst) -> Weigh:
    return partial(deghosting_weight, template.detach(), variance=variance, step=burst.step)


def _registered(
    frame: Tensor,
    relation: Relation,
    template: Tensor,
    weigh: Weigh,
    align: bool,
) -> tuple[Tensor, Tensor]:
    """Return a frame in the template's view, and how well it agrees with that."""
    pixels = pixel_grid(frame)

    def at(coordinates: Tensor | None) -> tuple[Tensor, Tensor]:
        seen, valid = relation.warp(frame, coordinates)
        return seen, weigh(seen.detach(), valid)

    coordinates = relation.coordinates(pixels, frame.shape[1:])
    if coordinates is not None:
        return at(_with_flow(coordinates, relation, frame.detach(), template, pixels))
    # On a tripod, flow is looked for only if much has changed: else it would follow the noise.
    seen, weight = at(None)
    if align and weight.mean() < STILL:
        coordinates = _with_flow(None, relation, frame.detach(), template, pixels)
    moved = None if coordinates is None else at(coordinates)
    return moved if moved and moved[1].mean() > weight.mean() else (seen, weight)


def _with_flow(
    coordinates: Tensor | None, relation: Relation, frame: Tensor, template: Tensor, pixels: Tensor
) -> Tensor | None:
    """Add the optical flow to the coordinates that the homography gives."""
    seen = grey(relation.exposure(frame) if relation.exposure else frame)
    valid = inside(pixels if coordinates is None else coordinates, frame.shape[1:])
    seen = seen if coordinates is None else warp_bilinear(seen, *coordinates)
    if (flow := local_motion(grey(template), seen, valid)) is None:
        return coordinates
    if relation.motion is None:
        return pixels + flow
    return apply_homography(relation.motion, pixels + flow, frame.shape[1:])
