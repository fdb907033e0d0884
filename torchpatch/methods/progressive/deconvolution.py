"""Pictures that cannot be negative, such as light through a microscope or a telescope.

The data step is multiplicative, as in Richardson-Lucy and with the same fixed point, but with
momentum. So it converges on bright spots, where conjugate gradients ring. Between data steps the
group filter works on the square root, where photon noise is even.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.problem import Problem
from torchpatch.engine.settings import SearchSettings
from torchpatch.engine.system import LinearSystem
from torchpatch.methods.progressive.annealing import CYCLE, EFFORT
from torchpatch.methods.progressive.passes import GroupFilter, PassNoise, Tapered, Trace
from torchpatch.reporting import steps
from torchpatch.solvers.colour import from_opponent, to_opponent

PASSES = 12
WARMING = (2, 4, 8)  # Rounds between the first updates of the weights.
SHRINK = 0.25  # A step leaves at least this share of a pixel, which can then still recover.
USUAL_SPREAD, MOST_SPREAD = 50.0, 3000.0  # In pixels. The first is that of a Gaussian of sigma 2.
TINY = 1e-7  # Of the picture's standard deviation.


class Deconvolution(NamedTuple):
    """Constants, chosen on simulated spots, filaments and photographs of 20 to 2000 photons.

    Attributes:
        first: The first level: the noise that the filter assumes, in the data's noise variances.
        last: The last level.
        data_share: The variance that a data step gives the estimate, over the level.
        rounds: Multiplicative steps in a data step.
        momentum: How far the estimate runs ahead between passes.
        members: The factor on the level in passes across members.
        harder: The power of the kernel's spread, over a usual one, on the levels and the rounds.
    """

    first: float = 300.0
    last: float = 2.0
    data_share: float = 2.0
    rounds: int = 14
    momentum: float = 0.6
    members: float = 0.27
    harder: float = 0.3


CONSTANTS = Deconvolution()


@dataclass(frozen=True)
class _Root:
    """Evens out a noise variance of `slope * light + dark`. Without a slope it only scales."""

    slope: Tensor
    dark: Tensor

    def sigma(self, light: Tensor) -> Tensor:
        return (self.slope * light + self.dark).sqrt()

    def forward(self, light: Tensor) -> Tensor:
        return 2 * light / (self.sigma(light) + self.dark.sqrt())

    def inverse(self, root: Tensor) -> Tensor:
        root = root.clamp(min=0)
        return root * (self.dark.sqrt() + self.slope * root / 4)


def deconvolve(
    problem: Problem,
    quality: str,
    changes: SearchSettings,
    aggregation: Aggregation | None = None,
    variance: bool = False,
) -> Trace:
    """Restore a problem that has a `floor`. `aggregation` replaces the last pass's own."""
    system, floor, constants = problem.system, problem.floor, CONSTANTS
    assert system is not None and floor is not None
    count = max(round(PASSES * EFFORT[quality] / len(CYCLE)), 1) * len(CYCLE)
    root = _root_of(problem, system, floor)
    light = (problem.data - floor).mean(tuple(range(1, problem.data.ndim)), keepdim=True)
    light = light.maximum(root.dark.sqrt()).expand_as(problem.data)
    for rounds in WARMING:
        light = _data_step(system, floor, light, rounds)
    # Gathering light from more pixels takes longer, and leaves more noise in each.
    effort = (
        min(system.at(floor.expand_as(light)).spread(), MOST_SPREAD) / USUAL_SPREAD
    ) ** constants.harder
    rounds = max(round(constants.rounds * effort), constants.rounds // 2)

    estimate = previous = pulled = halfway = light
    for index in steps(range(count)):
        last = index == count - 1
        level = constants.first * (constants.last / constants.first) ** (index / (count - 1))
        level = level * effort
        ahead = estimate.lerp(previous, -constants.momentum).maximum(SHRINK * estimate)
        tie = 1 / (constants.data_share * level * root.sigma(ahead).square())
        pulled = _data_step(system, floor, pulled, rounds, ahead, tie)

        data = to_opponent(root.forward(pulled))
        pilot = to_opponent(root.forward(ahead)).lerp(data, 0.5)
        step = CYCLE[index % len(CYCLE)]._replace(changes=changes)
        groups = GroupFilter.matched(step, pilot, problem.backend, index * 5 // 4)
        noise = PassNoise(data.new_tensor(level), data.new_full((len(data),), constants.members))
        combine = aggregation if last and aggregation else Tapered(0.4, 0.5)
        result = from_opponent(groups(data, pilot, noise, combine, 0.0, variance and last))
        previous, estimate = estimate, root.inverse(result.image)
        if index == count // 2:
            halfway = estimate

    power = root.sigma(estimate).square()
    spread = None if result.variance is None else result.variance * power
    return Trace(Restoration(floor + estimate, spread), level * power, floor + halfway)


def _root_of(problem: Problem, system: LinearSystem, floor: Tensor) -> _Root:
    """Return how the variance of the best-measured pattern grows with the light above the floor."""
    dark = 1 / system.at(floor.expand_as(problem.data)).highest_precision()
    growths = [source.growth for source in system.sources if source.growth is not None]
    if not growths:
        return _Root(torch.zeros_like(dark), dark)
    bright = 1 / system.at(floor + torch.ones_like(problem.data)).highest_precision()
    return _Root((bright - dark).clamp(min=0).detach(), dark.detach())


def _data_step(
    system: LinearSystem,
    floor: Tensor,
    light: Tensor,
    rounds: int,
    prior: Tensor | float = 0.0,
    tie: Tensor | float = 0.0,
) -> Tensor:
    """Approach the light above the floor that fits the data, tied to `prior` by that precision."""
    system = system.at(floor + light)
    wanted = system.information - system.precision_times(floor.expand_as(light)) + tie * prior
    previous = light
    for index in range(rounds):
        ahead = light.lerp(previous, -index / (index + 3)).maximum(SHRINK * light)
        found = system.precision_times(ahead) + tie * ahead
        # Nothing sees the corners of a margin, where rounding is all that is left of `found`.
        least = 1e-6 * found.detach().amax()
        ratio = (wanted + least) / (found.clamp(min=0) + least)
        previous, light = light, (ahead * ratio.clamp(min=SHRINK)).clamp(min=TINY)
    return light
