"""Denoising from coarse to fine, for noise whose strength varies with scale.

Blotches that are wider than a patch look like content. At a half and a quarter of the size they
are fine noise, so the passes run there first, and each size starts from what the last one found.
Cameras leave little fine noise in colour differences, so there the full size may filter luma alone.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, concatenate
from torchpatch.backends.devices import upload
from torchpatch.engine.batch import PowerSpectrum, ProblemBatch
from torchpatch.methods.progressive.adaptive_stride import flat_places
from torchpatch.methods.progressive.denoising import BALANCED, FAST, with_strides
from torchpatch.methods.progressive.descent import (
    Descent,
    State,
    at_covariates,
    in_data_channels,
    noise_level,
)
from torchpatch.methods.progressive.schedule import Options, Pass, Schedule, Trace
from torchpatch.observation.noise.measured import PIXEL_SHARES
from torchpatch.ops.colour import to_opponent
from torchpatch.ops.filters import box_mean
from torchpatch.ops.resampling import downsample, upsample
from torchpatch.reporting import share

TILT_RANGE = (-0.3, 2.0)  # The spectral tilts that the constants were fitted on.
SMALL_BOX, ACTIVITY_BOX, EXCESS_BOX = (3, 3), (5, 5), (11, 11)
LEAST_FOUND = 0.7  # Of the noise. A pass that finds less was held back by its constants.
MOST_CONTRAST = 30.0  # Beyond this an edge is an edge, however high.
MOST_LEFT = 6.0  # In sigmas. Fine detail beyond this is no noise that was left, and stays.
MOST_CHROMA_RATIO = 30.0  # Bounds the rescaling of colour differences with almost no noise.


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


@dataclass(frozen=True)
class Multiscale(Schedule):
    """Passes at the full size, a half and a quarter of it.

    Each size has a table of `Constants` and one of `Link`s for luma and chroma. A table holds
    values, their slopes with the noise's level, and their slopes with its spectrum's tilt.

    Attributes:
        passes: For each size, the full one first.
        luma_only: Whether colour differences come from the half size, and skip the full one.
    """

    passes: tuple[tuple[Pass, ...], ...]
    luma_only: bool = False

    def run(self, problem: ProblemBatch, options: Options) -> Trace:
        """See `Schedule.run`."""
        assert isinstance(problem.structure, PowerSpectrum)
        tables = [options.constants.table(self.name, problem.data, n) for n in range(6)]
        octaves = problem.structure.octaves.movedim(-1, 0)[..., None, None]
        tilt = (octaves[2, :, :1] / octaves[0, :, :1]).log().div(2).clamp(*TILT_RANGE)
        covariates = noise_level(problem), problem.shared(tilt) - 1
        noise = problem.channel_noise().expand_as(problem.data[:, :1])
        levels = [_Level(to_opponent(problem.data), noise, octaves)]
        levels += [levels[0].half, levels[0].half.half]
        ends = (1.0, 1 / 2, 1 / 8, 0.0) if self.luma_only else (1.0, 1 / 4, 1 / 16, 0.0)
        coarser, adaptive = None, options.may_adapt
        for depth, level in reversed(list(enumerate(levels))):
            table, links = (at_covariates(one, *covariates) for one in tables[2 * depth :][:2])
            link = Link(*torch.cat([links[0], *[links[1]] * (problem.channels - 1)], 2))
            luma_only = self.luma_only and not depth
            own = options.for_pass(not depth)
            own = own._replace(variance=options.variance and depth <= self.luma_only)
            size = _Size(level, link, coarser, slice(1 if luma_only else None))
            descent, state, flat = size.start(problem, adaptive)
            with share(ends[depth + 1], ends[depth]):
                trace = size.finish(descent.run(self.passes[depth], table, state, own, flat))
            if luma_only and coarser is not None:
                trace = level.with_chroma(trace, coarser, Link(*(one[:, 1:] for one in link)))
            coarser = trace
        return in_data_channels(trace)


_QUICK = (Pass("members", 8, 12, 8, 16), Pass("members", 8, 12, 8, 16), FAST[-1])
# A camera's noise is coarse, so the half size leaves little for the full one to do.
_FINE_LUMA = (
    Pass("members", 12, 16, 12, 16),
    Pass("pixels", 6, 40, 6, 24),
    Pass("pixels", 4, 32, 4, 16),
)
GREY = {
    "fast": Multiscale("scales-fast", (_QUICK,) * 3),
    "balanced": Multiscale("scales-balanced", (BALANCED, BALANCED, _QUICK)),
}
COLOUR = {
    "fast": Multiscale("scales-fast-colour", (_QUICK,) * 3),
    "balanced": Multiscale("scales-balanced-colour", (BALANCED, BALANCED, _QUICK)),
}
LUMA = {
    "fast": Multiscale("scales-fast-luma", (_QUICK[:1], _QUICK[::2], _QUICK), True),
    "balanced": Multiscale("scales-balanced-luma", (_FINE_LUMA, BALANCED, _QUICK), True),
}


def multiscale_schedule(spectrum: PowerSpectrum, quality: str) -> Multiscale:
    """Return the schedule for a batch whose noise has this spectrum."""
    family = LUMA if spectrum.coarse_colour else GREY if spectrum.octaves.shape[1] == 1 else COLOUR
    if quality in family:
        return family[quality]
    schedule = family["balanced"]
    return replace(schedule, passes=tuple(with_strides(own, quality) for own in schedule.passes))


@dataclass(frozen=True)
class _Level:
    """A level of the pyramid, in opponent channels.

    Attributes:
        observed: The noisy pictures.
        noise: The map of the variance, to which `octaves` are factors.
        octaves: The full size's power spectrum, `(octaves, batch, channels, 1, 1)`.
        depth: The number of halvings.
    """

    observed: Tensor
    noise: Tensor
    octaves: Tensor
    depth: int = 0

    @cached_property
    def half(self) -> "_Level":
        """The next coarser level."""
        observed, noise = downsample(self.observed), downsample(self.noise) / 4
        return _Level(observed, noise, self.octaves, self.depth + 1)

    def with_chroma(self, luma: Trace, coarser: Trace, link: Link) -> Trace:
        """Upsample the coarser colour differences, and keep the data's finer detail near edges."""
        space, estimate = self.observed.shape[2:], coarser.last.image[:, 1:]
        energy = box_mean((estimate - box_mean(estimate, SMALL_BOX)).square(), SMALL_BOX)
        noise = self.half.noise * _assumed(self.octaves[:, :, 1:], link)
        dropped = noise / (energy + noise) * (1 - link.restored)
        # The data's share is taken out here, and comes back at the full size with its detail.
        rest = estimate - (1 - dropped) * self.half.observed[:, 1:]
        rest = rest.lerp(box_mean(rest, SMALL_BOX), link.softened)
        kept = upsample(1 - dropped, space)
        image = upsample(rest, space).addcmul(kept, self.observed[:, 1:])
        if coarser.last.variance is None:
            last = concatenate([luma.last, Restoration(image)], 1)
            return Trace(last, luma.noise_variance, last.image)
        finest = self.noise * self.octaves[0, :, 1:] * PIXEL_SHARES[0]
        variance = upsample(coarser.last.variance[:, 1:], space) + kept.square() * finest
        halfway = image + upsample(coarser.halfway[:, 1:] - estimate, space)
        last = concatenate([luma.last, Restoration(image, variance)], 1)
        return Trace(last, luma.noise_variance, torch.cat([luma.halfway, halfway], 1))


class _Size:
    """The channels that one level filters, before and after its passes."""

    def __init__(self, level: _Level, link: Link, coarser: Trace | None, channels: slice) -> None:
        self.level, self.link = level, Link(*(constant[:, channels] for constant in link))
        self.observed, self.halved = level.observed[:, channels], level.half.observed[:, channels]
        self.coarser = None if coarser is None else coarser.last.image[:, channels]
        self.octaves, self.blurred = (
            level.octaves[:, :, channels],
            box_mean(self.observed, SMALL_BOX),
        )
        self.assumed = _assumed(self.octaves, self.link)
        balance = (self.assumed / self.assumed[:, :1]).sqrt()
        self.balance = balance.clamp(1 / MOST_CHROMA_RATIO, MOST_CHROMA_RATIO)
        self.contrast = _contrast(self.halved, level.half.noise * self.assumed[:, :1])

    def start(self, problem: ProblemBatch, adaptive: bool) -> tuple[Descent, State, Tensor | None]:
        """Start from the coarser estimate, with all channels scaled to equal noise."""
        observed, coarser = self.observed, self.coarser
        # Cameras leave more noise on edges, and edges hide it.
        factor = (self.contrast.log() * self.link.activity[:, :1]).exp() * self.assumed[:, :1]
        noise = self.level.noise * upsample(factor, observed.shape[2:])
        residual = (_pixel_variance(self.octaves, self.level.depth) / self.assumed).mean(1, True)

        def balanced(pictures: Tensor) -> Tensor:
            return pictures / self.balance if pictures.shape[1] > 1 else pictures

        coarse_noise = None if coarser is None else self.halved - coarser
        state = State(*map(balanced, _first_state(observed, self.blurred, coarse_noise, self.link)))
        flat = flat_places(balanced(coarser), noise) if adaptive and coarser is not None else None
        return (
            Descent(balanced(observed), noise, problem.backend, None, residual, adaptive),
            state,
            flat,
        )

    def finish(self, trace: Trace) -> Trace:
        """Undo the scaling, and blend in the coarser estimate and the detail that was lost."""
        estimate = _merge(trace.last.image * self.balance, self.coarser, self.link)
        at_half = self.level.half.noise * _pixel_variance(self.octaves, self.level.depth + 1)
        found = (self.halved - downsample(estimate)).square() / at_half
        sigma = self.level.noise.sqrt() * _pixel_variance(self.octaves, self.level.depth).sqrt()
        estimate = _polish(estimate, self.blurred, self.contrast, found, sigma, self.link)
        if trace.last.variance is None:
            return Trace(Restoration(estimate), trace.noise_variance, estimate)
        last = Restoration(estimate, trace.last.variance * self.balance.square())
        return Trace(last, trace.noise_variance, trace.halfway * self.balance)


def _assumed(octaves: Tensor, link: Link) -> Tensor:
    """Return the white noise that stands for each channel's, as a factor on the map."""
    finest, fine, coarse, coarsest = octaves.log()
    mixed = link.finest * (finest - coarse) + link.fine * (fine - coarse)
    return (link.strength + coarse + mixed + link.coarsest * (coarsest - coarse)).exp()


def _pixel_variance(octaves: Tensor, depth: int) -> Tensor:
    """Return each channel's variance at a pixel after `depth` halvings, as a factor on the map."""
    shifted = torch.cat([octaves[depth:], *[octaves[-1:]] * depth])
    return torch.tensordot(upload(PIXEL_SHARES, octaves), shifted, 1)


def _contrast(halved: Tensor, noise: Tensor) -> Tensor:
    """Return the local energy of luma's detail over the noise's: about one where flat."""
    luma = halved[:, :1]
    detail = box_mean((luma - box_mean(luma, SMALL_BOX)).square(), ACTIVITY_BOX)
    return (detail / noise + 0.5).clamp(max=MOST_CONTRAST)


def _first_state(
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
    estimate: Tensor, blurred: Tensor, contrast: Tensor, found: Tensor, sigma: Tensor, link: Link
) -> Tensor:
    """Trade the finest detail, which is mostly left-over noise, for coarser lost texture.

    `contrast` and `found`, the energy that was removed over the noise's, are at half the size.
    """
    excess = 1 - 1 / box_mean(found, EXCESS_BOX).clamp(min=LEAST_FOUND)
    restored = link.restored + link.restored_busy * (1 - 1 / contrast)
    restored = upsample(restored + link.restored_excess * excess, estimate.shape[-2:])
    smooth = box_mean(estimate, SMALL_BOX)
    reach = MOST_LEFT * sigma
    left = (estimate - smooth).clamp(-reach, reach)
    return estimate.addcmul(left, -link.softened).addcmul_(restored, blurred - smooth)
