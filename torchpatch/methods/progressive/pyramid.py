"""Denoising from coarse to fine, for noise whose strength varies with scale.

Blotches that are wider than a patch look like content. At a half and a quarter of the size they
are fine noise, so the passes run there first, and each size starts from what the last one found.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.interface import Backend
from torchpatch.engine.problem import Problem
from torchpatch.methods.progressive.denoising import (
    Descent,
    State,
    in_data_channels,
    noise_level,
    one_map,
)
from torchpatch.methods.progressive.passes import Trace
from torchpatch.methods.progressive.schedule import Pass
from torchpatch.observation.noise.measured import PIXEL_SHARES
from torchpatch.patches import box_mean
from torchpatch.reporting import share
from torchpatch.steps.colour import to_opponent
from torchpatch.steps.resizing import enlarge, halve

TILT_RANGE = (-0.3, 2.0)  # The tilts that the constants were fitted on.
SMALL_BOX, ACTIVITY_BOX, EXCESS_BOX = (3, 3), (5, 5), (11, 11)
LEAST_FOUND = 0.7  # Of the noise. A pass that finds less was held back by its constants.
MOST_CONTRAST = 30.0  # Beyond this an edge is an edge, however high.
MOST_CHROMA_RATIO = 30.0  # Bounds the rescaling of colour differences with almost no noise.


class Size(NamedTuple):
    """The passes at one size, and their fitted constants.

    Each table holds values, then their slopes with the noise's level, then with its tilt.

    Attributes:
        passes: The passes.
        pass_table: `(3, passes, Constants)`.
        link_table: `(3, luma and chroma, Link)`.
    """

    passes: Sequence[Pass]
    pass_table: Tensor
    link_table: Tensor


class Link(NamedTuple):
    """What ties one size to the noise model and to the next coarser size, for each channel.

    Attributes:
        strength: The log of a factor on the variance that the passes assume.
        finest: The finest octave's weight in the log of that variance.
        fine: The second octave's.
        coarsest: The fourth octave's. The third has the rest.
        activity: The variance's power of the local contrast over the noise. Luma's is used.
        cleaned: The share of the coarser size's noise that is taken from the data.
        piloted: The share of it that is taken from the first pilot.
        smoothed: The share of the finest detail that is taken from the first pilot.
        merged: The coarser estimate's share in the result's low frequencies.
        merged_low: Its further share in the lowest of them.
        softened: The share of the result's finest detail that is taken away.
        restored: The share of what was removed, less its finest detail, that is given back.
        restored_busy: Its rise where the picture is busy: weak texture goes with the noise.
        restored_excess: Its rise with the share of what was removed that is more than noise.
    """

    strength: Tensor
    finest: Tensor
    fine: Tensor
    coarsest: Tensor
    activity: Tensor
    cleaned: Tensor
    piloted: Tensor
    smoothed: Tensor
    merged: Tensor
    merged_low: Tensor
    softened: Tensor
    restored: Tensor
    restored_busy: Tensor
    restored_excess: Tensor


def denoise_by_scale(
    problem: Problem,
    sizes: Sequence[Size],
    aggregation: Aggregation | None = None,
    variance: bool = False,
) -> Trace:
    """Run `sizes`, which start with the full one. `aggregation` replaces the last pass's own."""
    assert problem.octaves is not None
    tilt = (problem.octaves[0, 2] / problem.octaves[0, 0]).log().div(2).clamp(*TILT_RANGE)
    traits = torch.stack([torch.ones_like(tilt), noise_level(problem), tilt - 1])
    noise = one_map(problem).expand_as(problem.data[:1])
    levels = [_Level(to_opponent(problem.data), noise, problem.octaves, 0, traits, problem.backend)]
    while len(levels) < len(sizes):
        levels.append(levels[-1].halved())

    coarser = None
    for depth in reversed(range(1, len(sizes))):
        with share(0 if coarser is None else 4.0 ** -(depth + 1), 4.0**-depth):
            coarser = levels[depth].denoise(sizes[depth], coarser).last.image
    with share(1 / 4, 1):
        return in_data_channels(levels[0].denoise(sizes[0], coarser, aggregation, variance))


@dataclass(frozen=True)
class _Level:
    """The problem at one size, in opponent channels.

    Attributes:
        observed: The noisy picture.
        noise: The map of the variance, to which `octaves` are factors.
        octaves: Those of the full size.
        depth: The number of halvings.
        traits: One, the noise's level and its tilt, which weigh the tables.
        backend: The hot loops.
    """

    observed: Tensor
    noise: Tensor
    octaves: Tensor
    depth: int
    traits: Tensor
    backend: Backend

    def halved(self) -> "_Level":
        """Return the next coarser level."""
        smaller = halve(self.observed)
        return replace(self, observed=smaller, noise=halve(self.noise) / 4, depth=self.depth + 1)

    def denoise(
        self,
        size: Size,
        coarser: Tensor | None,
        aggregation: Aggregation | None = None,
        variance: bool = False,
    ) -> Trace:
        """Run the passes from the coarser level's estimate, with all channels at equal noise."""
        observed = self.observed
        link = _link(torch.tensordot(self.traits, size.link_table, 1), len(observed))
        assumed = _assumed(self.octaves, link)
        balance = (assumed / assumed[0]).sqrt().clamp(1 / MOST_CHROMA_RATIO, MOST_CHROMA_RATIO)
        contrast = _contrast(observed, self.noise * assumed[0])
        # Cameras leave more noise on edges, and edges hide it.
        noise = self.noise * assumed[0] * contrast ** link.activity[0]
        residual = (_pixel_variance(self.octaves, self.depth) / assumed.flatten()).mean()
        descent = Descent(observed / balance, noise[0], self.backend, residual=residual)

        data, pilot = _start(observed, coarser, link)
        table = torch.tensordot(self.traits, size.pass_table, 1)
        state = State(data / balance, pilot / balance)
        trace = descent.run(size.passes, table, state, aggregation, variance)

        estimate = _merge(trace.last.image * balance, coarser, link)
        at_half = halve(self.noise) * _pixel_variance(self.octaves, self.depth + 1)[:, None, None]
        estimate = _polish(estimate, observed, contrast, at_half / 4, link)
        if trace.last.variance is None:
            return Trace(Restoration(estimate), noise[0], estimate)
        last = Restoration(estimate, trace.last.variance * balance.square())
        return Trace(last, noise[0], trace.halfway * balance)


def _link(table: Tensor, channels: int) -> Link:
    """Give each constant the shape `(channels, 1, 1)`."""
    rows = torch.cat([table[:1], table[1:].expand(channels - 1, -1)])
    return Link(*rows.T[..., None, None])


def _assumed(octaves: Tensor, link: Link) -> Tensor:
    """Return the white noise that stands for each channel's, as a factor on the map."""
    finest, fine, coarse, coarsest = octaves.log().T[..., None, None]
    mixed = link.finest * (finest - coarse) + link.fine * (fine - coarse)
    return (link.strength + coarse + mixed + link.coarsest * (coarsest - coarse)).exp()


def _pixel_variance(octaves: Tensor, depth: int) -> Tensor:
    """Return each channel's variance at a pixel after `depth` halvings, as a factor on the map."""
    shifted = torch.cat([octaves[:, depth:], octaves[:, -1:].expand(-1, depth)], 1)
    return shifted @ octaves.new_tensor(PIXEL_SHARES)


def _contrast(observed: Tensor, noise: Tensor) -> Tensor:
    """Return the local energy of middle frequencies over the noise's: about one where flat."""
    half = halve(observed[:1])
    detail = box_mean((half - box_mean(half, SMALL_BOX)).square(), ACTIVITY_BOX)
    return (enlarge(detail, observed.shape[1:]) * 4 / noise + 0.5).clamp(max=MOST_CONTRAST)


def _start(observed: Tensor, coarser: Tensor | None, link: Link) -> tuple[Tensor, Tensor]:
    """Return the first pass's data and pilot."""
    pilot = observed.lerp(box_mean(observed, SMALL_BOX), link.smoothed)
    if coarser is None:
        return observed, pilot
    found = enlarge(halve(observed) - coarser, observed.shape[1:])
    return observed - link.cleaned * found, pilot - link.piloted * found


def _merge(estimate: Tensor, coarser: Tensor | None, link: Link) -> Tensor:
    """Move an estimate's low frequencies towards those of the coarser one."""
    if coarser is None:
        return estimate
    gap = coarser - halve(estimate)
    shift = link.merged * gap + link.merged_low * box_mean(gap, SMALL_BOX)
    return estimate + enlarge(shift, estimate.shape[1:])


def _polish(
    estimate: Tensor, observed: Tensor, contrast: Tensor, noise_at_half: Tensor, link: Link
) -> Tensor:
    """Trade the finest detail, which is mostly left-over noise, for coarser lost texture."""
    found = halve(observed - estimate).square() / noise_at_half
    excess = 1 - 1 / box_mean(found, EXCESS_BOX).clamp(min=LEAST_FOUND)
    restored = link.restored + link.restored_busy * (1 - 1 / contrast)
    restored = restored + link.restored_excess * enlarge(excess, estimate.shape[1:])
    smooth = box_mean(estimate, SMALL_BOX)
    removed = box_mean(observed, SMALL_BOX) - smooth
    return estimate.lerp(smooth, link.softened) + restored * removed
