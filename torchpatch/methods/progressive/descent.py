"""Passes of the group filter, each of which leaves less noise for the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.aggregation.averages import Tapered
from torchpatch.aggregation.restoration import Restoration, from_opponent
from torchpatch.backends.indexing import strides
from torchpatch.backends.interface import Backend, Shape
from torchpatch.engine.batch import ProblemBatch
from torchpatch.methods.progressive.adaptive_stride import flat_places
from torchpatch.methods.progressive.mosaics import FilterInMosaic, Sensor
from torchpatch.methods.progressive.passes import (
    FilterInTime,
    GroupFilter,
    PassNoise,
    patch_correlation,
)
from torchpatch.methods.progressive.reinjection import Reinjection, reinjected
from torchpatch.methods.progressive.schedule import Options, Pass, Trace
from torchpatch.ops.colour import to_channels
from torchpatch.ops.resampling import downsample
from torchpatch.ops.wavelets import wavelet_wiener
from torchpatch.reporting import steps

LEVEL_RANGE = (-2.2, 1.2)  # The noise levels that the constants were fitted on.
BLOTCH_WIDTH, WHITE_SHARE, BLOTCH_SHARE = 3.0, 0.3, 0.05  # Where the fit starts.
COARSE_SHARE = 0.7  # Filters across members see mostly the coarse part of correlated noise.


class Constants(NamedTuple):
    """What is fitted for each pass, with a value for each entry.

    `unexplained` is one less the share of the noise's variance that was found near a pixel.

    Attributes:
        ridge: The log of the noise variance that the filter assumes, over the data's.
        ridge_slope: Its change with `unexplained`.
        chroma: Its change for colour differences, in passes that filter each channel apart.
        stretch: The log of the factor on the noise that the filter finds.
        pilot_mean: See `Groups`.
        trust: The logit of `Weighting.trust`.
        taper: How fast the aggregation window falls from a patch's centre.
        inertia: The last estimate's share in the new one.
        keep: The share of what the pass removed that the next one sees again.
        keep_slope: Its change with `unexplained`.
        reinject: The share of the whole residual that the next pass sees again.
        pilot_noise: The share of the next pass's noise that is in its pilot.
        momentum: How far the next pilot runs ahead of the estimate.
        white: For correlated noise, the log of the white noise that is assumed beside it.
        shaped: For correlated noise, the log of the factor on its own covariance.
        blotchy: For correlated noise, the log of the share that is assumed to be coarser than a
            block, which the estimate cannot see.
    """

    ridge: Tensor
    ridge_slope: Tensor
    chroma: Tensor
    stretch: Tensor
    pilot_mean: Tensor
    trust: Tensor
    taper: Tensor
    inertia: Tensor
    keep: Tensor
    keep_slope: Tensor
    reinject: Tensor
    pilot_noise: Tensor
    momentum: Tensor
    white: Tensor
    shaped: Tensor
    blotchy: Tensor


class State(NamedTuple):
    """What one pass hands to the next, in opponent channels.

    Attributes:
        data: The pictures with the noise that is still to be removed.
        pilot: The pictures that give the groups and their Gaussians.
        estimate: The best pictures so far, or None before the first pass.
    """

    data: Tensor
    pilot: Tensor
    estimate: Tensor | None = None


@dataclass(frozen=True)
class Descent:
    """A batch in opponent channels, and the noise that passes are to take from it.

    Attributes:
        observed: The noisy pictures.
        noise: Their variance, for all channels together.
        backend: The hot loops.
        correlation: The noise's correlations, if it has any.
        residual: The variance that a perfect estimate leaves at a pixel, over `noise`.
        adaptive: Whether flat places get fewer references.
        sensor: The colours, if the pictures are mosaics.
    """

    observed: Tensor
    noise: Tensor
    backend: Backend
    correlation: Tensor | None = None
    residual: Tensor | float = 1.0
    adaptive: bool = False
    sensor: Sensor | None = None

    def run(
        self,
        passes: Sequence[Pass],
        table: Tensor,
        state: State,
        options: Options,
        flat: Tensor | None = None,
    ) -> Trace:
        """Run the passes, each with its `Constants` from `table`.

        If the `flat` places are not known yet, the first pass finds them.
        """
        halfway = self.observed
        between = self._between(Constants(*table.unbind(1)))
        assumed = self.noise * Constants(*table[0]).ridge.exp()
        for index, step in enumerate(steps(passes)):
            constants, last = Constants(*table[index]), index == len(passes) - 1
            _, variance, aggregation, changes, tracks = options.for_pass(last)
            if self.adaptive and flat is None and state.estimate is not None:
                flat = flat_places(downsample(state.estimate), self.noise)
            search = step, changes, state.pilot, self.backend, 3 * index
            groups: GroupFilter | FilterInTime | FilterInMosaic
            if self.sensor:
                groups = FilterInMosaic.matched(*search, self.sensor, flat)
            elif tracks:
                groups = FilterInTime.matched(*search, tracks)
            else:
                groups = GroupFilter.matched(*search, flat=flat)
            noise = self._assumed(assumed, constants, groups.size)
            average = aggregation or Tapered(constants.taper, constants.trust.sigmoid())
            result = groups(state.data, state.pilot, noise, average, constants.pilot_mean, variance)
            del groups, noise  # Their memory serves the next pass.
            if not last:
                before = state.data if state.estimate is None else state.estimate
                *fields, assumed = reinjected(
                    self.backend.name,
                    between[index],
                    self.noise,
                    self.observed,
                    state.data,
                    result.image,
                    before,
                )
                state, result = State(*fields), Restoration(fields[-1])  # So does the result's.
                halfway = result.image if index == (len(passes) - 1) // 2 else halfway
                del before
        estimate = result.image.lerp(state.data, -constants.stretch.expm1())
        if state.estimate is not None:
            estimate.lerp_(state.estimate, constants.inertia)
        if estimate.ndim == 3 and self.correlation is None:  # A signal has few similar patches.
            estimate = wavelet_wiener(self.observed, estimate, self.noise)
        spread = None if result.variance is None else result.variance * (self.noise / assumed)
        return Trace(Restoration(estimate, spread), self.noise, halfway)

    def _between(self, each: Constants) -> Tensor:
        """Return the numbers of the step after each pass, with a `Reinjection` on the last axis."""
        # The first pass has no estimate to lean on, or to run ahead of.
        inertia, momentum = (torch.cat([0 * c[:1], c[1:]]) for c in (each.inertia, each.momentum))
        numbers = Reinjection(
            -each.stretch.expm1(),
            inertia,
            torch.ones_like(inertia) * (self.residual * self.observed.shape[1]),
            each.keep,
            each.keep_slope,
            each.reinject,
            each.pilot_noise,
            momentum,
            each.ridge.exp().roll(-1, 0),
            each.ridge_slope.roll(-1, 0),
        )
        return torch.cat(torch.broadcast_tensors(*numbers), -1)

    def _assumed(self, variance: Tensor, constants: Constants, size: Shape) -> PassNoise:
        """Return the noise for a pass. Each patch's corner holds the variance at its centre."""
        channels = self.observed.shape[1]
        if variance.numel() > len(variance):
            steps_and_sides = zip(strides(variance.shape[2:]), size, strict=True)
            variance = variance.roll(-sum(step * (side // 2) for step, side in steps_and_sides))
        if channels == 1 and self.correlation is None:
            return PassNoise(variance, constants.chroma.exp() if self.sensor else None)
        is_chroma = torch.arange(channels, device=variance.device).view(-1, *[1] * len(size)) > 0
        by_channel = (constants.chroma * is_chroma).exp()
        if self.correlation is None:
            return PassNoise(variance, by_channel)
        hedged = _hedged(self.correlation, constants)
        return PassNoise(variance, by_channel * _as_white(hedged).view_as(by_channel), hedged)


def noise_level(problem: ProblemBatch) -> Tensor:
    """Return the log of sigma over half the picture's contrast: zero for typical benchmarks."""
    noise = problem.shared(problem.typical_noise())
    return (4 * noise / (1 - noise).clamp(min=0.05)).log().div(2).clamp(*LEVEL_RANGE)


def at_covariates(table: Tensor, *covariates: Tensor) -> Tensor:
    """Return each entry's constants, from a table of values and their slopes in each covariate."""
    values, *slopes = table[(..., *[None] * covariates[0].ndim)]
    for slope, covariate in zip(slopes, covariates, strict=True):
        values = values + slope * covariate
    return values


def in_data_channels(trace: Trace) -> Trace:
    """Turn a trace from opponent channels back. In colour, only a variance needs `halfway`."""
    last = from_opponent(trace.last)
    if last.variance is None and last.image.shape[1] > 1:
        return Trace(last, trace.noise_variance, last.image)
    return Trace(last, trace.noise_variance, to_channels(trace.halfway))


def _hedged(correlation: Tensor, constants: Constants) -> Tensor:
    """Add white and coarse noise to a model, which one picture shows only roughly."""
    lags = correlation.shape[2:]
    axes = [torch.arange(n, device=correlation.device) - n // 2 for n in lags]
    gaps = torch.stack(torch.meshgrid(*axes, indexing="ij")).square().sum(0).to(correlation.dtype)
    # Tapering by a triangle keeps the Gaussian positive definite, however few the lags.
    reach = torch.stack(
        torch.meshgrid(*(1 - 2 * a.abs() / (len(a) + 1) for a in axes), indexing="ij")
    )
    blotch = (-gaps / (2 * BLOTCH_WIDTH**2)).exp() * reach.prod(0)
    added = WHITE_SHARE * constants.white.exp() * (gaps == 0)
    added = added + BLOTCH_SHARE * constants.blotchy.exp() * blotch
    apart = torch.eye(len(correlation), device=gaps.device)[(..., *[None] * len(lags))]
    return constants.shaped.exp()[:, None] * correlation + apart * added[:, None]


def _as_white(correlation: Tensor) -> Tensor:
    """Return the equivalent white variance of each entry's channels."""
    (batch, channels), box = correlation.shape[:2], (3,) * (correlation.ndim - 3)
    blocks = patch_correlation(correlation, box).view(batch, channels, -1, channels, 3 ** len(box))
    own = blocks.diagonal(dim1=1, dim2=3)
    fine, coarse = own[:, 0, 0], own.sum(2).mean(1).clamp(min=1e-3)
    return fine ** (1 - COARSE_SHARE) * coarse**COARSE_SHARE
