"""The second pass over a burst: robust merging into a running mean, with deghosting."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpatch.estimation.registration.deghosting import deghosting_weight
from torchpatch.estimation.registration.homography import apply_homography
from torchpatch.estimation.registration.optical_flow import optical_flow
from torchpatch.estimation.registration.sharpness import lost_detail
from torchpatch.estimation.registration.warping import inside, pixel_grid, warp_bilinear
from torchpatch.ops.filters import binomial_filter
from torchpatch.ops.resampling import downsample, upsample
from torchpatch.reporting import steps
from torchpatch.tasks.sequences.burst import Burst, grey
from torchpatch.tasks.sequences.comparison import Relation

# A blurred reference gets this weight, so it counts only where no other frame has data.
FILLER = 1e-3
WINDOW_CELL = 4  # A misfit is measured over five cells of this many pixels a side.
STILL = 0.99  # If this share of a frame agrees without warping, no optical flow is looked for.
SHARP_ENOUGH, BLUR_POWER = 0.92, 4  # Below this sharpness, a frame's weight falls as this power.


class Merged:
    """The weighted mean of the frames so far, in the frames' common units.

    Attributes:
        mean: `(channels, H, W)`.
        anchor: The mean before any other frame was added.
        agreed: For each frame's index, the share of its pixels that counted.
        resampled: Whether the camera moved, so that frames were warped.
    """

    def __init__(self, burst: Burst, like: Tensor) -> None:
        self.burst, self.mean, self.resampled = burst, torch.zeros_like(like), False
        self.anchor = self.mean
        self._weight, self._noise = torch.zeros_like(like[:1]), torch.zeros_like(like[:1])
        self._signed = torch.zeros_like(burst.sample(like))
        self._signs = torch.zeros_like(self._signed[:1])
        self.agreed: dict[int, float] = {}

    def add(self, seen: Tensor, weight: Tensor, variance: float) -> None:
        """Take in a registered frame."""
        self._weight = self._weight + weight
        self._noise += weight.square() * variance
        self.mean = self.mean.lerp(seen, weight / self._weight.clamp(min=1e-30))
        signed = self.burst.sample(weight)
        signed = signed * (1 - 2 * (self._signs > 0).float())
        self._signed += signed * self.burst.sample(seen.detach())
        self._signs += signed

    def sharpen(self) -> None:
        """Give back the fine detail that the anchor, whose weight was one, has over the mean."""
        others = (1 - 1 / self._weight).clamp(min=0)
        self.mean = self.mean + lost_detail(self.mean, self.anchor, others)

    def lean_on_anchor(self, anchor_variance: float, unit: float) -> None:
        """Move towards the anchor where the mean differs from it by more than their noise.

        Detail near the pixel's size does not survive interpolation. In clean frames, that costs
        more than averaging gains.

        Args:
            anchor_variance: The anchor's `Relation.variance`.
            unit: The most noise, in common units, that a `Relation.variance` of one may stand for.
        """
        gained = (anchor_variance - self.variance()).clamp(min=0)
        misfit = (self.mean - self.anchor).detach().square().mean(0, keepdim=True)
        noise, misfit = binomial_filter(
            downsample(torch.cat([unit * gained, misfit]), WINDOW_CELL)
        ).split(1)
        share = (1 - noise / (misfit + 1e-20)).clamp(min=0)
        share = upsample(share, gained.shape[1:], WINDOW_CELL)
        self.mean = self.mean.lerp(self.anchor, share)
        self._noise += share.square() * gained * self._weight.square()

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
    frame = burst[reference.index]
    merged, pixels = Merged(burst, frame.detach()), pixel_grid(frame)
    if anchor is reference:
        merged.add(frame, torch.ones_like(frame[:1]), anchor.variance)
    else:
        seen, valid = anchor.warp(burst[anchor.index], anchor.coordinates(pixels, burst.space))
        merged.add(frame, FILLER * (1 - valid), anchor.variance)
        merged.add(seen, valid, anchor.variance)
        merged.resampled = anchor.motion is not None
    merged.anchor, agreed = merged.mean, {}
    for relation in steps(others):
        seen, weight = _warped_and_weighted(burst[relation.index], relation, merged, pixels, align)
        merged.add(seen, weight * precision_of(relation, anchor), relation.variance)
        agreed[relation.index] = weight.mean()
        merged.resampled |= relation.motion is not None
    if others:
        merged.agreed = dict(zip(agreed, torch.stack([*agreed.values()]).tolist(), strict=True))
    if merged.resampled and others:
        merged.sharpen()
    return merged


def _warped_and_weighted(
    frame: Tensor, relation: Relation, merged: Merged, pixels: Tensor, align: bool
) -> tuple[Tensor, Tensor]:
    """Return a frame in the reference's view, and how well it agrees with the mean so far."""
    expected = merged.variance() + relation.variance

    def at(coordinates: Tensor | None) -> tuple[Tensor, Tensor]:
        seen, valid = relation.warp(frame, coordinates)
        return seen, deghosting_weight(merged.mean.detach(), seen.detach(), valid, expected)

    coordinates = relation.coordinates(pixels, frame.shape[1:])
    if coordinates is not None:
        return at(_with_flow(coordinates, relation, frame.detach(), merged, pixels))
    # On a tripod, flow is looked for only if much has changed: else it would follow the noise.
    seen, weight = at(None)
    if align and weight.mean() < STILL:
        coordinates = _with_flow(None, relation, frame.detach(), merged, pixels)
    moved = None if coordinates is None else at(coordinates)
    return moved if moved and moved[1].mean() > weight.mean() else (seen, weight)


def _with_flow(
    coordinates: Tensor | None, relation: Relation, frame: Tensor, merged: Merged, pixels: Tensor
) -> Tensor | None:
    """Add the optical flow to the coordinates that the homography gives."""
    seen = grey(relation.exposure(frame) if relation.exposure else frame)
    valid = inside(pixels if coordinates is None else coordinates, frame.shape[1:])
    seen = seen if coordinates is None else warp_bilinear(seen, *coordinates)
    if (flow := optical_flow(grey(merged.mean), seen, valid)) is None:
        return coordinates
    if relation.motion is None:
        return pixels + flow
    return apply_homography(relation.motion, pixels + flow, frame.shape[1:])
