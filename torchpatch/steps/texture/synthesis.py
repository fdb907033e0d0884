"""Filling a hole with patches from around it, from coarse to fine.

At each size, patches are matched and pasted in turn (Wexler, Shechtman and Irani). Two more
features, the local slopes across and down, keep grass from matching what is smooth (Newson et al.).
A smooth fill is the start, and a pasted patch takes on the mean colour of what it covers.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.backends.chunks import chunks
from torchpatch.backends.devices import add_at
from torchpatch.backends.indexing import box_offsets, flat_index
from torchpatch.patches import box_mean
from torchpatch.reporting import steps
from torchpatch.steps.filling import smooth_fill
from torchpatch.steps.resizing import enlarge, halve
from torchpatch.steps.texture.matching import SIDE, Search, patches_at, touching

# These were chosen on train_cc0, by the error and the slopes in round holes, and by eye.
COARSEST_DEPTH = 10  # The hole is halved until no pixel is farther than this from its rim.
FEWEST_SOURCES = 64
ROUGHNESS = 3.0  # The weight of the slopes beside the colours.
EVENING = 0.7  # How far a pasted patch's mean colour moves to that of what it covers.
BLENDING, LAST_BLENDING = 2.0, 1.0  # The width in pixels of a pasted patch's bell of weights.
MANY_PIXELS = 20_000  # A hole of more is past taking shape, and only gets its detail.


class Scale(NamedTuple):
    """The picture at one size.

    Attributes:
        colours: `(channels, H, W)`.
        slopes: `(2, H, W)`, the full-size picture's mean absolute slopes.
        hole: The pixels to fill.
        barred: The pixels that may not be copied, which include those.
    """

    colours: Tensor
    slopes: Tensor
    hole: Tensor
    barred: Tensor

    def halved(self) -> "Scale":
        """Return the next coarser scale."""
        hole, barred = halve(torch.stack([self.hole, self.barred]).float()) > 0
        return Scale(halve(self.colours), halve(self.slopes), hole, barred)

    def has_sources(self) -> bool:
        """Return whether there are patches enough to copy."""
        return min(self.hole.shape) >= SIDE and int((~touching(self.barred)).sum()) >= FEWEST_SOURCES


def synthesise(smooth: Tensor, hole: Tensor, barred: Tensor, depth: float) -> Tensor:
    """Return a picture whose hole has texture, or as it is if there is nothing to copy.

    Args:
        smooth: `(channels, H, W)` float32, with a smooth fill in the hole.
        hole: `(H, W)`, the pixels to fill.
        barred: The pixels that may not be copied, which include the hole.
        depth: The greatest distance from a pixel of the hole to its rim.
    """
    scales = [Scale(smooth, _slopes(smooth), hole, barred)]
    if not scales[0].has_sources():
        return smooth
    while depth > COARSEST_DEPTH and (coarser := scales[-1].halved()).has_sources():
        scales.append(coarser)
        depth /= 2

    filled = None
    for scale in steps(scales[::-1]):
        filled = _fill(scale, filled, last=scale is scales[0])
    assert filled is not None
    return filled.picture[..., :-2].movedim(-1, 0)


class _Filled(NamedTuple):
    picture: Tensor
    search: Search
    matches: Tensor


def _fill(scale: Scale, coarser: _Filled | None, last: bool) -> _Filled:
    """Fill the hole at one size, going on from the coarser one if there is any."""
    large = int(scale.hole.sum()) > MANY_PIXELS
    search = Search.over(scale.hole, ~touching(scale.barred), 4 if large or last else 2)
    slopes = scale.slopes
    if coarser is None:
        slopes = smooth_fill(slopes, ~touching_rim(scale.barred)[None])
    picture = torch.cat([scale.colours, slopes]).movedim(0, -1).contiguous()
    canvas = _Canvas(picture, scale.hole, search)
    if coarser is None:
        trials = search.anywhere(32)
        matches, _ = search.best(picture, trials[:, 0], trials)
    else:
        matches = _doubled(coarser, search)
        canvas.start_from(coarser.picture, matches)

    rounds = 8 if coarser is None else 1 if large else 3
    reaches = [1, 2] if large else [1, 2, 4, 8, 16, 32, 64]
    for index in range(rounds):
        for jump in (1,) if large else (4, 2, 1):
            trials = torch.cat([search.of_neighbours(matches, jump), search.near(matches, reaches)], 1)
            matches, _ = search.best(picture, matches, trials)
        matches, distances = search.best(picture, matches, search.of_neighbours(matches, 1))
        canvas.paste(matches, LAST_BLENDING if last and index == rounds - 1 else BLENDING)
    return _Filled(picture, search, matches)


def touching_rim(flags: Tensor) -> Tensor:
    """Grow a mask by two pixels."""
    return box_mean(flags[None].float(), (5, 5))[0] > 1e-3


def _slopes(picture: Tensor) -> Tensor:
    across = functional.pad(picture.diff(1, 2).abs().mean(0), (0, 1))
    down = functional.pad(picture.diff(1, 1).abs().mean(0), (0, 0, 0, 1))
    return box_mean(torch.stack([across, down]), (3, 3)) * (ROUGHNESS * len(picture) ** 0.5)


def _doubled(coarser: _Filled, search: Search) -> Tensor:
    """Return the matches that the coarser ones stand for, or any where those are not free."""
    offsets = coarser.matches - coarser.search.targets
    parent = coarser.search.target_at((search.targets - SIDE // 2) // 2)
    places = search.targets + 2 * offsets[parent]
    return search.where_free(places, 2 * coarser.matches[parent])


class _Canvas:
    """Pastes patches into the hole of an `(H, W, features)` picture, in place."""

    def __init__(self, picture: Tensor, hole: Tensor, search: Search) -> None:
        self.picture, self.targets = picture, search.targets
        # Even corners let the box line up with the coarser picture.
        first, end = self.targets.amin(0) // 2 * 2, self.targets.amax(0) + SIDE
        self.box = tuple(map(slice, first.tolist(), end.tolist()))
        self.hole = hole[self.box]
        self.corners = flat_index(self.targets - first, tuple(self.hole.shape))

    def paste(self, matches: Tensor, blending: float) -> None:
        """Replace the hole by the blend of the matched patches."""
        self._put(self._blend(matches, blending, EVENING))

    def start_from(self, coarser: Tensor, matches: Tensor) -> None:
        """Fill the hole with the coarser picture, and the detail of the matched patches."""
        blend = self._blend(matches, BLENDING, 0)
        box = tuple(slice(span.start // 2, (span.stop + 1) // 2) for span in self.box)
        self._put(blend + enlarge(coarser[box].movedim(-1, 0) - halve(blend), self.hole.shape))

    def _put(self, values: Tensor) -> None:
        self.picture[self.box] = values.movedim(0, -1).where(
            self.hole[..., None], self.picture[self.box]
        )

    def _blend(self, matches: Tensor, blending: float, evening: float) -> Tensor:
        """Return the box as `(features, H, W)`, with the matches' weighted mean in the hole."""
        picture, space, device = self.picture, tuple(self.hole.shape), self.picture.device
        features = picture.shape[-1]
        line = ((torch.arange(SIDE, device=device) - (SIDE - 1) / 2) / blending).square() / 2
        bell = (-line - line[:, None]).exp().flatten()
        offsets = box_offsets((SIDE, SIDE), space, device)
        sums = picture.new_zeros(features + 1, self.hole.numel())
        for part in chunks(len(matches), SIDE**2 * features, device):
            patches = patches_at(picture, matches[part])
            if evening:
                gaps = (patches_at(picture, self.targets[part]) - patches).mean(1, keepdim=True)
                patches[..., :-2] += evening * gaps[..., :-2]
            pixels = (self.corners[part, None] + offsets).flatten()
            planes = [*(patches.movedim(-1, 0) * bell), bell.expand(len(patches), -1)]
            for total, plane in zip(sums, planes, strict=True):
                add_at(total, pixels, plane.flatten())
        blend = (sums[:-1] / sums[-1]).view(features, *space)
        return blend.where(self.hole, picture[self.box].movedim(-1, 0))
