"""Non-negative deconvolution, for flux through a microscope or a telescope.

This is plug-and-play half-quadratic splitting. Its proximal step is multiplicative, as in
Richardson-Lucy and with the same fixed point, but with momentum. So it converges on bright spots,
where conjugate gradients ring. The group filter works on the square root, which stabilises the
variance of photon noise.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.aggregation.averages import Tapered
from torchpatch.aggregation.restoration import Restoration, from_opponent
from torchpatch.engine.batch import ProblemBatch
from torchpatch.engine.system import LinearSystem
from torchpatch.methods.progressive.inverse import CYCLE, EFFORT
from torchpatch.methods.progressive.passes import GroupFilter, PassNoise
from torchpatch.methods.progressive.schedule import Options, Schedule, Trace
from torchpatch.ops.colour import to_opponent
from torchpatch.solvers.richardson_lucy import LEAST_SHARE, richardson_lucy
from torchpatch.solvers.splitting import Iterate, geometric_levels, half_quadratic_splitting

# All chosen on simulated spots, filaments and photographs of 20 to 2000 photons.
PASSES = 12
WARMING = (2, 4, 8)  # Rounds between the first updates of the weights.
FIRST_LEVEL, LAST_LEVEL = 300.0, 2.0  # The noise that the filter assumes, over the data's.
DATA_SHARE = 2.0  # The variance that a proximal step gives the estimate, over the level.
ROUNDS, MOMENTUM = 14, 0.6  # Multiplicative steps in a proximal step; the splitting's momentum.
ACROSS_MEMBERS = 0.27  # The factor on the level in passes across members.
# Gathering flux from more pixels takes longer, and leaves more noise in each. So levels and rounds
# grow as this power of the kernel's spread, over that of a Gaussian of sigma 2.
HARDER, USUAL_SPREAD, MOST_SPREAD = 0.3, 50.0, 3000.0


class _Stabiliser(NamedTuple):
    """The variance-stabilising transform for a noise variance of `slope * flux + dark`."""

    slope: Tensor
    dark: Tensor

    @classmethod
    def of(cls, system: LinearSystem, floor: Tensor) -> "_Stabiliser":
        """Find how the best-measured pattern's variance grows with the flux above the floor."""
        dark = 1 / system.at(floor).highest_precision()
        if all(source.growth is None for source in system.sources):
            return cls(torch.zeros_like(dark), dark)
        bright = 1 / system.at(floor + 1).highest_precision()
        return cls((bright - dark).clamp(min=0).detach(), dark.detach())

    def variance(self, flux: Tensor) -> Tensor:
        return self.slope * flux + self.dark

    def forward(self, flux: Tensor) -> Tensor:
        return 2 * flux / (self.variance(flux).sqrt() + self.dark.sqrt())

    def inverse(self, root: Tensor) -> Tensor:
        root = root.clamp(min=0)
        return root * (self.dark.sqrt() + self.slope * root / 4)


@dataclass(frozen=True)
class Deconvolution(Schedule):
    """So many `passes` for problems that have a floor, with `rounds` in each proximal step."""

    passes: int
    rounds: int

    def run(self, problem: ProblemBatch, options: Options) -> Trace:
        """See `Schedule.run`."""
        system, floor = _equations(problem)
        root = _Stabiliser.of(system, floor)
        flux = (problem.data - floor).mean(problem.axes[1:], keepdim=True)
        flux = flux.maximum(root.dark.sqrt()).expand_as(floor)
        for rounds in WARMING:
            flux = richardson_lucy(system, floor, flux, rounds)
        by_channel = flux.new_full((1, problem.channels, *[1] * problem.ndim), ACROSS_MEMBERS)

        def proximal(prior: Tensor, level: Tensor, start: Tensor) -> Tensor:
            precision = 1 / (DATA_SHARE * level * root.variance(prior))
            return richardson_lucy(system, floor, start, self.rounds, prior, precision)

        def denoise(now: Iterate[Tensor]) -> Restoration:
            _, variance, aggregation, changes, _ = options.for_pass(now.last)
            data = to_opponent(root.forward(now.consistent))
            pilot = to_opponent(root.forward(now.ahead)).lerp(data, 0.5)
            step, phase = CYCLE[now.number % len(CYCLE)], now.number * 5 // 4
            groups = GroupFilter.matched(step, changes, pilot, problem.backend, phase)
            noise, average = PassNoise(now.level, by_channel), aggregation or Tapered(0.4, 0.5)
            result = from_opponent(groups(data, pilot, noise, average, 0.0, variance))
            return Restoration(root.inverse(result.image), result.variance)

        effort = _effort(problem)
        levels = geometric_levels(FIRST_LEVEL * effort, LAST_LEVEL * effort, self.passes)
        split = half_quadratic_splitting(flux, levels, proximal, denoise, MOMENTUM, LEAST_SHARE)
        flux, spread = split.result.image, split.result.variance
        power = root.variance(flux)
        last = Restoration(floor + flux, None if spread is None else spread * power)
        return Trace(last, levels[-1] * power, floor + split.halfway)


def deconvolution_schedules(problem: ProblemBatch, quality: str) -> list[Deconvolution]:
    """Return each entry's schedule."""
    passes = max(round(PASSES * EFFORT[quality] / len(CYCLE)), 1) * len(CYCLE)
    rounds = [max(round(ROUNDS * own), ROUNDS // 2) for own in _effort(problem).flatten().tolist()]
    return [Deconvolution("light", passes, own) for own in rounds]


def _equations(problem: ProblemBatch) -> tuple[LinearSystem, Tensor]:
    assert problem.system is not None and problem.floor is not None
    return problem.system, problem.floor.expand_as(problem.data)


def _effort(problem: ProblemBatch) -> Tensor:
    system, floor = _equations(problem)
    return (system.at(floor).spread().clamp(max=MOST_SPREAD) / USUAL_SPREAD) ** HARDER
