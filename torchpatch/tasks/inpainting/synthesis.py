"""Filling a hole with patches from around it, from coarse to fine.

At each size, patches are matched and pasted in turn (Wexler, Shechtman and Irani). Two more
features, the local slopes across and down, keep grass from matching what is smooth (Newson et al.).
A smooth fill is the start, and a pasted patch takes on the mean colour of what it covers.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.ops.filters import box_mean, dilate
from torchpatch.ops.resampling import downsample
from torchpatch.reporting import steps
from torchpatch.solvers.initial_guess import smooth_fill
from torchpatch.tasks.inpainting.holes import box_around
from torchpatch.tasks.inpainting.matching import SIDE, Search, patches_at, touching
from torchpatch.tasks.inpainting.pasting import Canvas

# This folder's constants were chosen on train_cc0: by error and slopes in round holes, and by eye.
COARSEST_DEPTH = 12  # The hole is halved until no pixel is farther than this from its rim.
FEWEST_SOURCES = 64
ROUGHNESS = 4.0  # The weight of the slopes, beside the brightness.
# Trust in a pixel falls by e over this depth, at the coarsest size and at the others. So the rim
# decides, and its edges grow inwards round by round.
FIRST_REACH, REACH = 2.0, 8.0
EVENING, LATER = 0.5, 1.0
CHROMA = 2.0  # The weight of colour differences.


class Effort(NamedTuple):
    """How hard to search at one size.

    Attributes:
        rounds: How often to match and paste.
        jumps: In each round, how far away the neighbours are whose matches are tried, in turn.
        reaches: With each jump, one place is tried within each of these distances of the match.
    """

    rounds: int
    jumps: list[int]
    reaches: list[int]


FIRST = Effort(8, [4, 2, 1], [1, 2, 4, 8, 16, 32, 64])
SHAPING = FIRST._replace(rounds=3)
DETAILING = Effort(1, [1], [1, 2])
MANY_PIXELS = 20_000  # A hole of more has taken shape at the coarser sizes, and only needs detail.


class Scale(NamedTuple):
    """The picture at one size.

    Attributes:
        colours: `(channels, H, W)`.
        slopes: `(2, H, W)`, the full-size picture's mean absolute slopes.
        depths: Each pixel's distance from the hole's rim, and zero outside the hole.
        barred: The pixels that may not be copied, which include the hole.
    """

    colours: Tensor
    slopes: Tensor
    depths: Tensor
    barred: Tensor

    @property
    def hole(self) -> Tensor:
        """The pixels to fill."""
        return self.depths > 0

    def halved(self) -> "Scale":
        """Return the next coarser scale."""
        depths, barred = downsample(torch.stack([self.depths / 2, self.barred.float()]))
        return Scale(downsample(self.colours), downsample(self.slopes), depths, barred > 0)

    def has_sources(self) -> bool:
        """Return whether there are patches enough to copy."""
        return (
            min(self.depths.shape) >= SIDE and int((~touching(self.barred)).sum()) >= FEWEST_SOURCES
        )


def synthesise(smooth: Tensor, depths: Tensor, barred: Tensor) -> Tensor:
    """Return a picture whose hole has texture, or as it is if there is nothing to copy.

    Args:
        smooth: `(channels, H, W)` float32, with a smooth fill in the hole.
        depths: `(H, W)`, each pixel's distance from the hole's rim, and zero outside the hole.
        barred: The pixels that may not be copied, which include the hole.
    """
    scales = [Scale(_with_chroma(smooth, CHROMA), _slopes(smooth, barred), depths, barred)]
    if not scales[0].has_sources():
        return smooth
    while (
        scales[-1].depths.max() > COARSEST_DEPTH and (coarser := scales[-1].halved()).has_sources()
    ):
        scales.append(coarser)

    filled = None
    for scale in steps(scales[::-1]):
        filled = _fill(scale, filled, last=scale is scales[0])
    assert filled is not None
    return _with_chroma(filled.picture[..., :-2].movedim(-1, 0), 1 / CHROMA)


class _Filled(NamedTuple):
    picture: Tensor
    search: Search
    matches: Tensor


def _fill(scale: Scale, coarser: _Filled | None, last: bool) -> _Filled:
    """Fill the hole at one size, going on from the coarser one if there is any."""
    large = int(scale.hole.sum()) > MANY_PIXELS
    search = Search.over(scale.hole, ~touching(scale.barred), 4 if large else 2)
    picture = torch.stack([*scale.colours, *scale.slopes], -1)
    trust = (-scale.depths / (FIRST_REACH if coarser is None else REACH)).exp().clamp(min=1e-6)
    trust = patches_at(trust[..., None], search.targets)[..., 0]
    canvas = Canvas(picture, scale.hole, search.targets, trust.mean(1).square())
    if coarser is None:
        effort, trials = SHAPING if large else FIRST, search.anywhere(32)
        matches = search.best(picture, trust, trials[:, 0], trials)
    else:
        effort, matches = DETAILING if large else SHAPING, _doubled(coarser, search)
        canvas.start_from(coarser.picture, matches)

    evening = EVENING if coarser is None else LATER
    for left in reversed(range(effort.rounds)):
        for jump in effort.jumps:
            trials = search.near(matches, effort.reaches)
            trials = torch.cat([search.of_neighbours(matches, jump), trials], 1)
            matches = search.best(picture, trust, matches, trials)
        matches = search.best(picture, trust, matches, search.of_neighbours(matches, 1))
        if left:
            canvas.paste(matches, evening)
    canvas.finish(matches, evening, last)
    return _Filled(picture, search, matches)


def _with_chroma(picture: Tensor, factor: float) -> Tensor:
    return picture.mean(0, keepdim=True).lerp(picture, factor)


def _slopes(picture: Tensor, barred: Tensor) -> Tensor:
    """Return the local slopes across and down, continued smoothly from the rim into the holes."""
    across = functional.pad(picture.diff(1, 2).abs().mean(0), (0, 1))
    down = functional.pad(picture.diff(1, 1).abs().mean(0), (0, 0, 0, 1))
    slopes = box_mean(torch.stack([across, down]), (3, 3)) * (ROUGHNESS * len(picture) ** 0.5)
    box = box_around(barred.cpu().numpy(), SIDE)
    slopes[:, *box] = smooth_fill(slopes[:, *box], ~dilate(barred[box], 2)[None])
    return slopes


def _doubled(coarser: _Filled, search: Search) -> Tensor:
    """Return the matches that the coarser ones stand for, or any where those are not free."""
    offsets = coarser.matches - coarser.search.targets
    parent = coarser.search.target_at((search.targets - SIDE // 2) // 2)
    places = search.targets + 2 * offsets[parent]
    return search.where_free(places, 2 * coarser.matches[parent])
