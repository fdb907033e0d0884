"""Filling a hole with patches from around it, from coarse to fine.

At each size, patches are matched and pasted in turn (Wexler, Shechtman and Irani). Two more
features, the local slopes across and down, keep grass from matching what is smooth (Newson et al.).
A smooth fill is the start, and a pasted patch takes on the mean colour of what it covers.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.patches import box_mean
from torchpatch.reporting import steps
from torchpatch.steps.filling import smooth_fill
from torchpatch.steps.resizing import halve
from torchpatch.steps.texture.holes import box_around
from torchpatch.steps.texture.matching import SIDE, Search, touching
from torchpatch.steps.texture.pasting import Canvas, grown

# This folder's constants were chosen on train_cc0: by error and slopes in round holes, and by eye.
COARSEST_DEPTH = 12  # The hole is halved until no pixel is farther than this from its rim.
FEWEST_SOURCES = 64
ROUGHNESS = 4.0  # The weight of the slopes, beside the brightness.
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
        return (
            min(self.hole.shape) >= SIDE and int((~touching(self.barred)).sum()) >= FEWEST_SOURCES
        )


def synthesise(smooth: Tensor, hole: Tensor, barred: Tensor, depth: float) -> Tensor:
    """Return a picture whose hole has texture, or as it is if there is nothing to copy.

    Args:
        smooth: `(channels, H, W)` float32, with a smooth fill in the hole.
        hole: `(H, W)`, the pixels to fill.
        barred: The pixels that may not be copied, which include the hole.
        depth: The greatest distance from a pixel of the hole to its rim.
    """
    scales = [Scale(_with_chroma(smooth, CHROMA), _slopes(smooth, barred), hole, barred)]
    if not scales[0].has_sources():
        return smooth
    while depth > COARSEST_DEPTH and (coarser := scales[-1].halved()).has_sources():
        scales.append(coarser)
        depth /= 2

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
    search = Search.over(scale.hole, ~touching(scale.barred), 4 if large or last else 2)
    picture = torch.stack([*scale.colours, *scale.slopes], -1)
    canvas = Canvas(picture, scale.hole, search.targets)
    if coarser is None:
        effort, trials = SHAPING if large else FIRST, search.anywhere(32)
        matches = search.best(picture, trials[:, 0], trials)
    else:
        effort, matches = DETAILING if large else SHAPING, _doubled(coarser, search)
        canvas.start_from(coarser.picture, matches)

    for left in reversed(range(effort.rounds)):
        for jump in effort.jumps:
            trials = search.near(matches, effort.reaches)
            trials = torch.cat([search.of_neighbours(matches, jump), trials], 1)
            matches = search.best(picture, matches, trials)
        matches = search.best(picture, matches, search.of_neighbours(matches, 1))
        (canvas.finish if last and not left else canvas.paste)(matches)
    return _Filled(picture, search, matches)


def _with_chroma(picture: Tensor, factor: float) -> Tensor:
    return picture.mean(0, keepdim=True).lerp(picture, factor)


def _slopes(picture: Tensor, barred: Tensor) -> Tensor:
    """Return the local slopes across and down, continued smoothly from the rim into the holes."""
    across = functional.pad(picture.diff(1, 2).abs().mean(0), (0, 1))
    down = functional.pad(picture.diff(1, 1).abs().mean(0), (0, 0, 0, 1))
    slopes = box_mean(torch.stack([across, down]), (3, 3)) * (ROUGHNESS * len(picture) ** 0.5)
    box = box_around(barred.cpu().numpy(), SIDE)
    slopes[:, *box] = smooth_fill(slopes[:, *box], ~grown(barred[box], 2)[None])
    return slopes


def _doubled(coarser: _Filled, search: Search) -> Tensor:
    """Return the matches that the coarser ones stand for, or any where those are not free."""
    offsets = coarser.matches - coarser.search.targets
    parent = coarser.search.target_at((search.targets - SIDE // 2) // 2)
    places = search.targets + 2 * offsets[parent]
    return search.where_free(places, 2 * coarser.matches[parent])
