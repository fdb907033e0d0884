"""Denoising from coarse to fine, for noise whose strength varies with scale.

Blotches that are wider than a patch look like content. At a half and a quarter of the size they
are fine noise, so the passes run there first, and each size starts from what the last one found.
Cameras leave little fine noise in colour differences, so there the full size may filter luma alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import Restoration, concatenate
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
from torchpatch.methods.progressive.thinning import flat_at_half, may_thin
from torchpatch.observation.noise.measured import PIXEL_SHARES
from torchpatch.ops.filters import box_mean
from torchpatch.ops.resampling import downsample, upsample
from torchpatch.reporting import share
from torchpatch.solvers.colour import to_opponent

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
        luma_only: Whether colour differences come from the coarser size, and skip the passes.
    """

    passes: Sequence[Pass]
    pass_table: Tensor
    link_table: Tensor
    luma_only: bool = False


def sizes_for(name: str, passes: Sequence[Sequence[Pass]], tables: Sequence[Tensor]) -> list[Size]:
    """Return the schedule of this name in `SIZES`, given two tables for each size."""
    full, *smaller = (Size(*each) for each in zip(passes, tables[::2], tables[1::2], strict=True))
    return [full._replace(luma_only=name.endswith("luma")), *smaller]


class Link(NamedTuple):
    """What ties one size to the noise model and to the next coarser size, for each channel.

    Colour differences that skip the passes use the first four, `softened` and `restored`.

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
    octaves, level = problem.octaves.movedim(-1, 0)[..., None, None], noise_level(problem)
    tilt = (octaves[2, 0] / octaves[0, 0]).log().div(2).clamp(*TILT_RANGE).view_as(level)
    traits = torch.stack([torch.ones_like(tilt), level, tilt - 1])
    noise = one_map(problem).expand_as(problem.data[:1])
    thins = may_thin(problem) and aggregation is None
    observed = to_opponent(problem.data)
    full = _Level(observed, noise, octaves, 0, traits, problem.backend, thins)
    return in_data_channels(full.denoise(sizes, aggregation, variance))


@dataclass(frozen=True)
class _Level:
    """The problem at one size, in opponent channels.

    Attributes:
        observed: The noisy picture, or `(channels, frames, H, W)`.
        noise: The map of the variance, to which `octaves` are factors.
        octaves: Those of the full size, `(octaves, channels, ...)`. Each broadcasts to `observed`.
        depth: The number of halvings.
        traits: One, the noise's level and its tilt, which weigh the tables: `(3,)`, or
            `(3, frames, 1, 1)`.
        backend: The hot loops.
        thins: Whether flat places get fewer references.
    """

    observed: Tensor
    noise: Tensor
    octaves: Tensor
    depth: int
    traits: Tensor
    backend: Backend
    thins: bool

    @cached_property
    def half(self) -> "_Level":
        """The next coarser level."""
        observed, noise = downsample(self.observed), downsample(self.noise) / 4
        return replace(self, observed=observed, noise=noise, depth=self.depth + 1)

    def denoise(
        self, sizes: Sequence[Size], aggregation: Aggregation | None = None, variance: bool = False
    ) -> Trace:
        """Run the coarser sizes, and then the first."""
        size, coarser, middle = sizes[0], None, 0.0
        if len(sizes) > 1:
            with share(0, middle := 1 / 2 if size.luma_only else 1 / 4):
                coarser = self.half.denoise(sizes[1:], None, variance and size.luma_only)
        link = _link(self._weighed(size.link_table), len(self.observed))
        filtered = slice(1 if size.luma_only else None)
        start = None if coarser is None else coarser.last.image[filtered]
        with share(middle, 1):
            trace = self._filter(filtered, size, link, start, aggregation, variance)
        if coarser is None or not size.luma_only:
            return trace
        chroma = self._chroma(coarser, Link(*(constant[1:] for constant in link)))
        last = concatenate([trace.last, chroma.last])
        halfway = torch.cat([trace.halfway, chroma.halfway]) if variance else last.image
        return Trace(last, trace.noise_variance, halfway)

    def _weighed(self, table: Tensor) -> Tensor:
        return torch.tensordot(table, self.traits, ([0], [0]))

    def _filter(
        self,
        channels: slice,
        size: Size,
        link: Link,
        coarser: Tensor | None,
        aggregation: Aggregation | None,
        variance: bool,
    ) -> Trace:
        """Run the passes from the coarser level's estimate, with all channels at equal noise."""
        observed, halved = self.observed[channels], self.half.observed[channels]
        octaves, link = self.octaves[:, channels], Link(*(constant[channels] for constant in link))
        assumed = _assumed(octaves, link)
        balance = (assumed / assumed[0]).sqrt().clamp(1 / MOST_CHROMA_RATIO, MOST_CHROMA_RATIO)
        contrast = _contrast(halved, self.half.noise * assumed[0])
        # Cameras leave more noise on edges, and edges hide it.
        factor = (contrast.log() * link.activity[0]).exp() * assumed[0]
        noise = (self.noise * upsample(factor, observed.shape[-2:]))[0]
        residual = (_pixel_variance(octaves, self.depth) / assumed).mean(0)

        def balanced(picture: Tensor) -> Tensor:
            return picture / balance if len(picture) > 1 else picture

        blurred = box_mean(observed, SMALL_BOX)
        data, pilot = _start(observed, blurred, None if coarser is None else halved - coarser, link)
        flat = None
        if self.thins and coarser is not None:
            flat = flat_at_half(balanced(coarser), noise)
        framed = observed.ndim == 4
        descent = Descent(
            balanced(observed), noise, self.backend, None, residual, framed, self.thins
        )
        table, state = self._weighed(size.pass_table), State(balanced(data), balanced(pilot))
        trace = descent.run(size.passes, table, state, aggregation, variance, flat)

        estimate = _merge(trace.last.image * balance, coarser, link)
        at_half = self.half.noise * _pixel_variance(octaves, self.depth + 1)
        found = (halved - downsample(estimate)).square() / at_half
        estimate = _polish(estimate, blurred, contrast, found, link)
        if trace.last.variance is None:
            return Trace(Restoration(estimate), noise, estimate)
        last = Restoration(estimate, trace.last.variance * balance.square())
        return Trace(last, noise, trace.halfway * balance)

    def _chroma(self, coarser: Trace, link: Link) -> Trace:
        """Enlarge the coarser colour differences, and keep the data's finer detail near edges."""
        space, estimate = self.observed.shape[-2:], coarser.last.image[1:]
        energy = box_mean((estimate - box_mean(estimate, SMALL_BOX)).square(), SMALL_BOX)
        noise = self.half.noise * _assumed(self.octaves[:, 1:], link)
        dropped = noise / (energy + noise) * (1 - link.restored)
        # The data's share is taken out here, and comes back at the full size with its detail.
        rest = estimate - (1 - dropped) * self.half.observed[1:]
        rest = rest.lerp(box_mean(rest, SMALL_BOX), link.softened)
        kept = upsample(1 - dropped, space)
        image = upsample(rest, space).addcmul(kept, self.observed[1:])
        if coarser.last.variance is None:
            return Trace(Restoration(image), self.noise, image)
        finest = self.noise * self.octaves[0, 1:] * PIXEL_SHARES[0]
        variance = upsample(coarser.last.variance[1:], space) + kept.square() * finest
        halfway = image + upsample(coarser.halfway[1:] - estimate, space)
        return Trace(Restoration(image, variance), self.noise, halfway)


def _link(table: Tensor, channels: int) -> Link:
    """Give each constant the shape `(channels, 1, 1)`, or `(channels, frames, 1, 1)`."""
    rows = torch.cat([table[:1], *[table[1:]] * (channels - 1)]).transpose(0, 1)
    return Link(*(rows[..., None, None] if rows.ndim == 2 else rows))


def _assumed(octaves: Tensor, link: Link) -> Tensor:
    """Return the white noise that stands for each channel's, as a factor on the map."""
    finest, fine, coarse, coarsest = octaves.log()
    mixed = link.finest * (finest - coarse) + link.fine * (fine - coarse)
    return (link.strength + coarse + mixed + link.coarsest * (coarsest - coarse)).exp()


def _pixel_variance(octaves: Tensor, depth: int) -> Tensor:
    """Return each channel's variance at a pixel after `depth` halvings, as a factor on the map."""
    shifted = torch.cat([octaves[depth:], *[octaves[-1:]] * depth])
    return torch.tensordot(octaves.new_tensor(PIXEL_SHARES), shifted, 1)


def _contrast(halved: Tensor, noise: Tensor) -> Tensor:
    """Return the local energy of luma's detail over the noise's: about one where flat."""
    luma = halved[:1]
    detail = box_mean((luma - box_mean(luma, SMALL_BOX)).square(), ACTIVITY_BOX)
    return (detail / noise + 0.5).clamp(max=MOST_CONTRAST)


def _start(
    observed: Tensor, blurred: Tensor, coarse_noise: Tensor | None, link: Link
) -> tuple[Tensor, Tensor]:
    """Return the first pass's data and pilot."""
    pilot = observed.lerp(blurred, link.smoothed)
    if coarse_noise is None:
        return observed, pilot
    found = upsample(coarse_noise, observed.shape[-2:])
    return observed.addcmul(found, -link.cleaned), pilot.addcmul_(found, -link.piloted)


def _merge(estimate: Tensor, coarser: Tensor | None, link: Link) -> Tensor:
    """Move an estimate's low frequencies towards those of the coarser one."""
    if coarser is None:
        return estimate
    gap = coarser - downsample(estimate)
    shift = link.merged * gap + link.merged_low * box_mean(gap, SMALL_BOX)
    return estimate + upsample(shift, estimate.shape[-2:])


def _polish(
    estimate: Tensor, blurred: Tensor, contrast: Tensor, found: Tensor, link: Link
) -> Tensor:
    """Trade the finest detail, which is mostly left-over noise, for coarser lost texture.

    `contrast` and `found`, the energy that was removed over the noise's, are at half the size.
    """
    excess = 1 - 1 / box_mean(found, EXCESS_BOX).clamp(min=LEAST_FOUND)
    restored = link.restored + link.restored_busy * (1 - 1 / contrast)
    restored = upsample(restored + link.restored_excess * excess, estimate.shape[-2:])
    smooth = box_mean(estimate, SMALL_BOX)
    return estimate.lerp(smooth, link.softened).addcmul_(restored, blurred - smooth)
