"""Blending matched patches into a hole."""

import torch
from torch import Tensor

from torchpatch.backends.chunks import chunks
from torchpatch.backends.devices import add_at
from torchpatch.backends.indexing import box_offsets, flat_index
from torchpatch.ops.filters import dilate
from torchpatch.ops.resampling import downsample, upsample
from torchpatch.solvers.initial_guess import smooth_fill
from torchpatch.tasks.inpainting.matching import SIDE, patches_at

ANCHOR = 0.2  # How far the pasted slopes move back to the rim's. Else the fill drifts to smooth.
BLENDING, CRISP = 1.5, 0.9  # The width in pixels of a patch's Gaussian window, and the last one's.


class Canvas:
    """Pastes patches into the hole of an `(H, W, features)` picture, in place.

    The patch for each of the `targets` counts as much as its entry in `votes`.
    """

    def __init__(self, picture: Tensor, hole: Tensor, targets: Tensor, votes: Tensor) -> None:
        self.picture, self.targets, self.votes = picture, targets, votes
        # An even corner lets the box line up with the coarser picture.
        first, end = targets.amin(0) // 2 * 2, targets.amax(0) + SIDE
        self.box = tuple(map(slice, first.tolist(), end.tolist()))
        self.hole = hole[self.box]
        self.planes = picture[self.box].movedim(-1, 0)
        self.first_slopes = self.planes[-2:].clone()
        self.corners = flat_index(targets - first, tuple(self.hole.shape))

    def start_from(self, coarser: Tensor, matches: Tensor) -> None:
        """Fill the hole with the coarser picture, and the detail of the matched patches."""
        blend = self._blend(matches, BLENDING, 0).where(self.hole, self.planes)
        box = tuple(slice(span.start // 2, (span.stop + 1) // 2) for span in self.box)
        self._put(
            blend + upsample(coarser[box].movedim(-1, 0) - downsample(blend), self.hole.shape)
        )

    def paste(self, matches: Tensor, evening: float) -> None:
        """Replace the hole by the blend of the matched patches.

        Each one's mean colour moves by the share `evening` to that of what it covers.
        """
        blend = self._blend(matches, BLENDING, evening)
        blend[-2:] = blend[-2:].lerp(self.first_slopes, ANCHOR)
        self._put(blend)

    def finish(self, matches: Tensor, evening: float, last: bool) -> None:
        """Paste, and spread the step at the rim smoothly over the hole."""
        blend = self._blend(matches, CRISP if last else BLENDING, evening)
        rim = dilate(self.hole, 1) & ~self.hole
        blend[:-2] += smooth_fill((self.planes - blend)[:-2], rim[None])
        self._put(blend)

    def _put(self, values: Tensor) -> None:
        self.planes.copy_(values.where(self.hole, self.planes))

    def _blend(self, matches: Tensor, width: float, evening: float) -> Tensor:
        """Return the box as `(features, H, W)`, with the matches' weighted mean where they lie."""
        picture, space, device = self.picture, tuple(self.hole.shape), self.picture.device
        features = picture.shape[-1]
        line = ((torch.arange(SIDE, device=device) - (SIDE - 1) / 2) / width).square() / 2
        window = (-line - line[:, None]).exp().flatten().float()
        offsets = box_offsets((SIDE, SIDE), space, device)
        sums = picture.new_zeros(features + 1, self.hole.numel())
        for part in chunks(len(matches), SIDE**2 * features, device):
            patches = patches_at(picture, matches[part])
            if evening:
                gaps = (patches_at(picture, self.targets[part]) - patches).mean(1, keepdim=True)
                patches[..., :-2] += evening * gaps[..., :-2]
            pixels = (self.corners[part, None] + offsets).flatten()
            weights = self.votes[part, None] * window
            planes = [*(patches.movedim(-1, 0) * weights), weights]
            for total, plane in zip(sums, planes, strict=True):
                add_at(total, pixels, plane.flatten())
        sums = sums.view(-1, *space)
        return (sums[:-1] / sums[-1]).where(sums[-1] > 0, self.planes)
