"""The second pass over a burst: a running weighted mean, which each next frame is held against."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpatch.estimation.registration.agreement import agreement
from torchpatch.estimation.registration.blur import lost_detail
from torchpatch.estimation.registration.flow import local_flow
from torchpatch.estimation.registration.homography import places_of
from torchpatch.estimation.registration.warping import inside, pixel_places, read_linear
from torchpatch.ops.filters import binomial_filter
from torchpatch.ops.resampling import downsample, upsample
from torchpatch.reporting import steps
from torchpatch.tasks.sequences.comparison import Relation
from torchpatch.tasks.sequences.frames import Frames, grey

FILLER = 1e-3  # The weight of a blurred reference, which then counts only where it is alone.
WINDOW_CELL = 4  # Pixels. A misfit is measured over five such cells.
STILL = 0.99  # The share of a frame that agrees as it is.
SHARP_ENOUGH, BLUR_POWER = 0.92, 4  # Below this sharpness, a frame's weight falls as this power.


class Merged:
    """The weighted mean of the frames so far, in the frames' common units.

    Attributes:
        mean: `(channels, H, W)`.
        anchor: The mean before any other frame was added.
        agreed: For each frame's index, the share of its pixels that counted.
        resampled: Whether the camera moved, so that frames were read between their pixels.
    """

    def __init__(self, frames: Frames, like: Tensor) -> None:
        self.frames, self.mean, self.resampled = frames, torch.zeros_like(like), False
        self.anchor = self.mean
        self._weight, self._noise = torch.zeros_like(like[:1]), torch.zeros_like(like[:1])
        self._signed = torch.zeros_like(frames.sample(like))
        self._signs = torch.zeros_like(self._signed[:1])
        self.agreed: dict[int, float] = {}

    def add(self, seen: Tensor, weight: Tensor, variance: float) -> None:
        """Take in an aligned frame."""
        self._weight = self._weight + weight
        self._noise += weight.square() * variance
        self.mean = self.mean.lerp(seen, weight / self._weight.clamp(min=1e-30))
        signed = self.frames.sample(weight)
        signed = signed * (1 - 2 * (self._signs > 0).float())
        self._signed += signed * self.frames.sample(seen.detach())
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
        weight = self.frames.sample(self._weight)
        left = 1 - (self._signs / weight).square()
        gap = (self._signed - self._signs * self.frames.sample(self.mean.detach())) / weight
        return gap / left.clamp(min=1e-3).sqrt(), left > 0.01


def precision_of(relation: Relation, anchor: Relation) -> float:
    """Return a frame's weight where it agrees, over the anchor's."""
    sharpness = min(relation.sharpness / anchor.sharpness / SHARP_ENOUGH, 1)
    precision = anchor.variance / relation.variance
    # However clean a soft frame is, it must not outweigh a sharp one.
    return precision if sharpness == 1 else min(precision, 1) * sharpness**BLUR_POWER


def merge(
    frames: Frames, reference: Relation, anchor: Relation, others: Sequence[Relation], align: bool
) -> Merged:
    """Start from the anchor in the reference's view, and add the others where they agree."""
    frame = frames[reference.index]
    merged, pixels = Merged(frames, frame.detach()), pixel_places(frame)
    if anchor is reference:
        merged.add(frame, torch.ones_like(frame[:1]), anchor.variance)
    else:
        seen, valid = anchor.view(frames[anchor.index], anchor.places(pixels, frames.space))
        merged.add(frame, FILLER * (1 - valid), anchor.variance)
        merged.add(seen, valid, anchor.variance)
        merged.resampled = anchor.motion is not None
    merged.anchor = merged.mean
    for relation in steps(others):
        seen, weight = _weighed(frames[relation.index], relation, merged, pixels, align)
        merged.add(seen, weight * precision_of(relation, anchor), relation.variance)
        merged.agreed[relation.index] = float(weight.mean())
        merged.resampled |= relation.motion is not None
    if merged.resampled and others:
        merged.sharpen()
    return merged


def _weighed(
    frame: Tensor, relation: Relation, merged: Merged, pixels: Tensor, align: bool
) -> tuple[Tensor, Tensor]:
    """Return a frame in the reference's view, and how well it agrees with the mean so far."""
    expected = merged.variance() + relation.variance

    def at(places: Tensor | None) -> tuple[Tensor, Tensor]:
        seen, valid = relation.view(frame, places)
        return seen, agreement(merged.mean.detach(), seen.detach(), valid, expected)

    places = relation.places(pixels, frame.shape[1:])
    if places is not None:
        return at(_refined(places, relation, frame.detach(), merged, pixels))
    # On a tripod, flow is looked for only if much has changed: else it would follow the noise.
    seen, weight = at(None)
    if align and weight.mean() < STILL:
        places = _refined(None, relation, frame.detach(), merged, pixels)
    moved = None if places is None else at(places)
    return moved if moved and moved[1].mean() > weight.mean() else (seen, weight)


def _refined(
    places: Tensor | None, relation: Relation, frame: Tensor, merged: Merged, pixels: Tensor
) -> Tensor | None:
    """Add the local flow to the places that the homography gives."""
    seen = grey(relation.exposure(frame) if relation.exposure else frame)
    valid = inside(pixels if places is None else places, frame.shape[1:])
    flow = local_flow(
        grey(merged.mean), seen if places is None else read_linear(seen, *places), valid
    )
    if flow is None:
        return places
    moved = pixels + flow
    return moved if relation.motion is None else places_of(relation.motion, moved, frame.shape[1:])
