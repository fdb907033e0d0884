"""Denoising by passes of the group filter, each of which leaves less noise for the next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch import backends
from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.indexing import strides
from torchpatch.backends.interface import Backend, Shape
from torchpatch.engine.framing import Frames
from torchpatch.engine.problem import Problem
from torchpatch.methods.progressive.passes import (
    GroupFilter,
    PassNoise,
    Tapered,
    Trace,
    patch_correlation,
)
from torchpatch.methods.progressive.schedule import Constants, Pass
from torchpatch.methods.progressive.thinning import flat_at_half, may_thin
from torchpatch.ops.filters import box_mean
from torchpatch.ops.resampling import downsample
from torchpatch.ops.wavelets import wavelet_wiener
from torchpatch.reporting import steps
from torchpatch.solvers.colour import from_opponent, to_channels, to_opponent

RESIDUAL_BOX = {1: 49, 2: 7, 3: 4}
LEVEL_RANGE = (-2.2, 1.2)  # The noise levels that the constants were fitted on.
BLOTCH_WIDTH, WHITE_SHARE, BLOTCH_SHARE = 3.0, 0.3, 0.05  # Where the fit starts.
WORTH_THINNING = 4  # With fewer passes, finding the flat places costs more than it saves.
COARSE_SHARE = 0.7  # Filters across members see mostly the coarse part of correlated noise.


def noise_level(problem: Problem) -> Tensor:
    """Return the log of sigma over half the picture's contrast: zero for typical benchmarks."""
    noise = problem.typical_noise()
    return (4 * noise / (1 - noise).clamp(min=0.05)).log().div(2).clamp(*LEVEL_RANGE)


class State(NamedTuple):
    """What one pass hands to the next, in opponent channels.

    Attributes:
        data: The picture with the noise that is still to be removed.
        pilot: The picture that gives the groups and their Gaussians.
        estimate: The best picture so far, or None before the first pass.
        unexplained: One less the share of the noise's variance that was found, near each pixel.
    """

    data: Tensor
    pilot: Tensor
    estimate: Tensor | None = None
    unexplained: Tensor | float = 0.0


@dataclass(frozen=True)
class Descent:
    """A picture in opponent channels, and the noise that passes are to take from it.

    Attributes:
        observed: The noisy picture.
        noise: Its variance, 0-d or a map.
        backend: The hot loops.
        correlation: The noise's correlations, if it has any.
        residual: The variance that a perfect estimate leaves at a pixel, over `noise`.
        framed: Whether the first axis of space holds separate pictures. Each constant then has the
            shape `(frames, 1, ...)`.
        thins: Whether flat places get fewer references.
    """

    observed: Tensor
    noise: Tensor
    backend: Backend
    correlation: Tensor | None = None
    residual: Tensor | float = 1.0
    framed: bool = False
    thins: bool = False

    @cached_property
    def _left_by_perfect(self) -> Tensor:
        """The energy of a perfect estimate's residual, over all channels."""
        return self.noise * (self.residual * len(self.observed))

    def run(
        self,
        passes: Sequence[Pass],
        table: Tensor,
        state: State,
        aggregation: Aggregation | None = None,
        variance: bool = False,
        flat: Tensor | None = None,
    ) -> Trace:
        """Run the passes, each with its row of `table`. `aggregation` replaces the last's own.

        If the `flat` places are not known yet, the first pass finds them.
        """
        halfway = self.observed
        for index, step in enumerate(steps(passes)):
            constants, last = Constants(*table[index]), index == len(passes) - 1
            if self.thins and flat is None and state.estimate is not None:
                flat = flat_at_half(downsample(state.estimate), self.noise)
            groups = GroupFilter.matched(
                step, state.pilot, self.backend, 3 * index, framed=self.framed, flat=flat
            )
            result = self._filter(
                groups, state, constants, aggregation if last else None, variance and last
            )
            estimate = _blend(state, result.image, constants)
            if not last:
                del groups, result  # Their memory serves the next pass.
                state = self._hand_on(state, estimate, constants)
                if index == (len(passes) - 1) // 2:
                    halfway = estimate
        return Trace(Restoration(estimate, result.variance), self.noise, halfway)

    def _filter(
        self,
        groups: GroupFilter,
        state: State,
        constants: Constants,
        aggregation: Aggregation | None,
        variance: bool,
    ) -> Restoration:
        """Filter the data under the noise that this pass assumes."""
        by_channel, hedged = None, None
        if len(state.data) > 1 or self.correlation is not None:
            is_chroma = torch.arange(len(state.data), device=state.data.device) > 0
            by_channel = (constants.chroma * is_chroma.view(-1, *[1] * constants.chroma.ndim)).exp()
            if self.correlation is not None:
                hedged = _hedged(self.correlation, constants)
                by_channel = by_channel * _as_white(hedged)
        noise = PassNoise(self._assumed(state, constants, groups.size), by_channel, hedged)
        combine = aggregation or Tapered(constants.taper, constants.trust.sigmoid())
        result = groups(state.data, state.pilot, noise, combine, constants.pilot_mean, variance)
        image = result.image.clone() if aggregation else result.image  # `_blend` writes to it.
        if result.variance is None:
            return Restoration(image)
        return Restoration(image, result.variance / _ridge(state, constants))

    def _spare(self, picture: Tensor | float) -> Tensor | None:
        """Offer a picture that is done with as `out`, unless gradients may need it.

        A new picture costs more than its arithmetic, because fresh pages are slow.
        """
        return picture if backends.is_fused(self.backend) and isinstance(picture, Tensor) else None

    def _assumed(self, state: State, constants: Constants, size: Shape) -> Tensor:
        """Return the variance for a pass. Each patch's corner holds the value at its centre."""
        shape = self.observed.shape[1:]
        to_centre = sum(n // 2 * step for n, step in zip(size, strides(shape), strict=True))
        if self._spare(state.unexplained) is None:
            assumed = self.noise * _ridge(state, constants)
            return assumed.roll(-to_centre) if assumed.ndim else assumed
        flat = self.observed.new_empty(shape.numel() + to_centre)
        _ridge(state, constants, flat[: shape.numel()].view(shape)).mul_(self.noise)
        flat[shape.numel() :] = flat[:to_centre]
        return flat[to_centre:].view(shape)

    def _hand_on(self, state: State, estimate: Tensor, constants: Constants) -> State:
        """Put part of the removed noise back, for the next pass to judge again."""
        own = state.estimate is not None  # The first pass's pictures are the caller's.
        residual = torch.sub(self.observed, estimate, out=self._spare(state.pilot) if own else None)
        power = torch.mul(residual[0], residual[0], out=self._spare(state.unexplained))
        for channel in residual[1:]:
            power.addcmul_(channel, channel)
        ndim = residual.ndim - 1 - self.framed
        found = box_mean(power.div_(self._left_by_perfect), (RESIDUAL_BOX[ndim],) * ndim)
        unexplained = found.neg_().add_(1).clamp_(min=-1)

        kept = torch.mul(unexplained, constants.keep_slope, out=self._spare(power))
        left = torch.sub(state.data, estimate, out=self._spare(state.data) if own else None)
        left.mul_(kept.add_(constants.keep)).addcmul_(residual, constants.reinject)
        pilot = torch.addcmul(estimate, left, constants.pilot_noise, out=self._spare(residual))
        if state.estimate is not None:
            pilot.addcmul_(estimate, constants.momentum).addcmul_(
                state.estimate, -constants.momentum
            )
        return State(torch.add(estimate, left, out=self._spare(left)), pilot, estimate, unexplained)


def _ridge(state: State, constants: Constants, out: Tensor | None = None) -> Tensor:
    """Return the noise variance that a pass assumes, over the data's."""
    return torch.mul(constants.ridge_slope, state.unexplained, out=out).add_(constants.ridge).exp_()


def _blend(state: State, filtered: Tensor, constants: Constants) -> Tensor:
    """Stretch the filter's correction, and mix the last estimate in, in place."""
    stretched = filtered.lerp_(state.data, -constants.stretch.expm1())
    if state.estimate is None:
        return stretched
    return stretched.lerp_(state.estimate, constants.inertia)


def denoise(
    problem: Problem,
    passes: Sequence[Pass],
    constants: Tensor,
    aggregation: Aggregation | None = None,
    variance: bool = False,
) -> Trace:
    """Run a schedule on white or correlated noise. `aggregation` replaces the last pass's own."""
    observed, correlation = to_opponent(problem.data), problem.correlation
    if correlation is not None:
        correlation = to_opponent(to_opponent(correlation).transpose(0, 1)).transpose(0, 1)
    thins = len(passes) >= WORTH_THINNING and correlation is None and aggregation is None
    descent = Descent(
        observed,
        one_map(problem),
        problem.backend,
        correlation,
        framed=isinstance(problem, Frames),
        thins=thins and may_thin(problem),
    )
    return in_data_channels(descend(descent, problem, passes, constants, aggregation, variance))


def descend(
    descent: Descent,
    problem: Problem,
    passes: Sequence[Pass],
    constants: Tensor,
    aggregation: Aggregation | None,
    variance: bool,
) -> Trace:
    """Run a schedule at the problem's noise level, in the channels that `descent` holds."""
    observed = descent.observed
    level = noise_level(problem)
    table = constants[(..., *[None] * level.ndim)]
    table = table[0] + level * table[1]
    trace = descent.run(passes, table, State(observed, observed), aggregation, variance)
    if problem.ndim == 1 and descent.correlation is None:
        averaged = wavelet_wiener(observed, trace.last.image, descent.noise)
        trace = trace._replace(last=replace(trace.last, image=averaged))
    return trace


def one_map(problem: Problem) -> Tensor:
    """Return the noise variance for all channels together: 0-d, or a map."""
    noise = problem.noise_variance
    return noise.mean(0).expand(problem.data.shape[1:]) if noise.ndim else noise


def in_data_channels(trace: Trace) -> Trace:
    """Turn a trace from opponent channels back. In colour, only a variance needs `halfway`."""
    last = from_opponent(trace.last)
    if last.variance is None and len(last.image) > 1:
        return Trace(last, trace.noise_variance, last.image)
    return Trace(last, trace.noise_variance, to_channels(trace.halfway))


def _hedged(correlation: Tensor, constants: Constants) -> Tensor:
    """Add white and coarse noise to a model, which one picture shows only roughly."""
    lags = correlation.shape[2:]
    axes = [torch.arange(n, device=correlation.device) - n // 2 for n in lags]
    gaps = torch.stack(torch.meshgrid(*axes, indexing="ij")).square().sum(0).to(correlation.dtype)
    # Tapering by a triangle keeps the bell positive definite, however few the lags.
    reach = torch.stack(
        torch.meshgrid(*(1 - 2 * a.abs() / (len(a) + 1) for a in axes), indexing="ij")
    )
    blotch = (-gaps / (2 * BLOTCH_WIDTH**2)).exp() * reach.prod(0)
    added = WHITE_SHARE * constants.white.exp() * (gaps == 0)
    added = added + BLOTCH_SHARE * constants.blotchy.exp() * blotch
    apart = torch.eye(len(correlation), device=gaps.device)[(..., *[None] * len(lags))]
    return constants.shaped.exp() * correlation + apart * added


def _as_white(correlation: Tensor) -> Tensor:
    """Return each channel's equivalent white variance."""
    channels, box = len(correlation), (3,) * (correlation.ndim - 2)
    blocks = patch_correlation(correlation, box).view(channels, -1, channels, 3 ** len(box))
    own = blocks.diagonal(dim1=0, dim2=2)
    fine, coarse = own[0, 0], own.sum(1).mean(0).clamp(min=1e-3)
    return fine ** (1 - COARSE_SHARE) * coarse**COARSE_SHARE
