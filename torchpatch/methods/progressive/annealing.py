"""Inverse problems: the group filter down a schedule of noise levels, with a data step between."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.framing import Frames, parts_of
from torchpatch.engine.problem import Problem
from torchpatch.engine.settings import UNCHANGED, SearchSettings
from torchpatch.methods.progressive.passes import GroupFilter, PassNoise, Tapered, Trace
from torchpatch.methods.progressive.schedule import Pass
from torchpatch.ops.filters import box_mean
from torchpatch.ops.resampling import downsample, upsample
from torchpatch.reporting import steps
from torchpatch.solvers.colour import from_opponent, to_opponent
from torchpatch.solvers.initial_guess import first_guess, is_mosaic

CYCLE = (
    Pass("members", 12, 24, 8, 32),
    Pass("pixels", 6, 48, 6, 32),
    Pass("members", 8, 32, 7, 32),
    Pass("pixels", 7, 56, 7, 32),
)
EFFORT = {"fast": 0.3, "balanced": 1.0, "best": 2.5}
GAPS = ("gaps", "scattered")
OF_START = 0.2  # The first guess's share in missing pixels: the two errors partly cancel.
EXACT = 1e-8  # A noise variance that counts as none.
NEARLY_EXACT = 1e-4  # Below this, the result is made to agree with mixed measurements.
HOLE_SIDE = {1: 48, 2: 12, 3: 6}  # A gap that holds a box this large is first filled at half size.
HOLE_LEVEL = 10.0  # The first level's factor for holes and scratches, which edges must cross.


class Plan(NamedTuple):
    """The work that a kind of problem gets.

    Attributes:
        cycle: The passes, which take turns. Every second one is across pixels, as the last must be.
        passes: How many are run, at `"balanced"`.
        matchings: How often in a run each pass forms its groups anew. None is every time.
        guess: The effort on the first guess.
        runs_ahead: Whether the pilot has the estimate's momentum.
    """

    cycle: tuple[Pass, ...]
    passes: int
    matchings: int | None = None
    guess: float = 1.0
    runs_ahead: bool = True


# Scattered gaps gain from many passes of many sizes, and hardly from larger or fresher groups.
_LIGHT_CYCLE = (
    Pass("members", 12, 16, 12, 32),
    Pass("pixels", 4, 20, 4, 32),
    Pass("members", 8, 16, 8, 32),
    Pass("pixels", 7, 36, 7, 40),
    Pass("members", 18, 16, 18, 32),
    Pass("pixels", 6, 32, 6, 32),
    Pass("members", 5, 16, 5, 24),
    Pass("pixels", 5, 40, 5, 32),
)
PLANS = {
    "gaps": Plan(CYCLE, 56),
    "scattered": Plan(_LIGHT_CYCLE, 40, matchings=2, guess=0.7, runs_ahead=False),
    # Passes across members see each channel apart, which costs a mosaic 2.5 dB on train_cc0.
    "mosaic": Plan(CYCLE[1::2], 12),
    "mixed": Plan(CYCLE, 20),
    "blur": Plan(_LIGHT_CYCLE, 16, matchings=2, guess=0.4),
}
# Channels fill each other's gaps sooner, and their joint patches need larger groups.
COLOUR_PLANS = PLANS | {
    "scattered": PLANS["scattered"]._replace(passes=32, guess=0.6),
    "blur": PLANS["blur"]._replace(cycle=CYCLE, runs_ahead=False),
}


class Annealing(NamedTuple):
    """The constants that `scripts/fits/annealing.py` fits, all positive.

    Attributes:
        first: The first level, a noise variance that the filter assumes. Among scattered gaps, it
            is multiplied by the number of missing pixels for each known one.
        least: The last level, without noise in the data.
        of_noise: What the last level gains, over the data's noise variance.
        data_share: The variance that the data step gives the estimate, over the level. Among
            gaps it is divided by the root of the share of known pixels.
        lag: One less the momentum.
        pilot_noise: The data step's share in the pilot.
        chroma: The factor on the level for colour differences.
        members: The factor on the level in passes across members.
        taper: See `Tapered`.
    """

    first: float
    least: float
    of_noise: float
    data_share: float
    lag: float
    pilot_noise: float
    chroma: float
    members: float
    taper: float


def kind_of(problem: Problem) -> str:
    """Name the plan and constants for a problem: pixels are missing whole, in part, or are mixed.

    Pictures have quicker plans for a plain blur, and for many small gaps without a hole.
    """
    flat = problem.ndim == 2
    if problem.known is None:
        plain = problem.system is not None and problem.system.convolution is not None
        return "blur" if flat and plain else "mixed"
    if is_mosaic(problem.known):
        return "mosaic"
    nearby, scattered = _surroundings(problem.known)
    return "scattered" if flat and scattered & (nearby > 0).all() else "gaps"


def is_stiff(problem: Problem) -> bool:
    """Return whether mixed measurements are so exact that the result is made to agree with them."""
    return problem.system is not None and bool(problem.typical_noise() < NEARLY_EXACT)


def _plan(problem: Problem, kind: str) -> Plan:
    return (PLANS if len(problem.data) == 1 else COLOUR_PLANS)[kind]


def _surroundings(known: Tensor) -> tuple[Tensor, Tensor]:
    """Return the share of known pixels around each, and whether much is missing among them."""
    ndim = known.ndim - 1
    nearby = box_mean(known.any(0, keepdim=True).float(), (HOLE_SIDE[ndim],) * ndim)
    return nearby, ((nearby > 0) & ~known).sum() > 0.3 * known.numel()


def pass_count(problem: Problem, quality: str = "balanced") -> int:
    """Return the number of passes. A mosaic with gaps of its own, as in HDR, takes more."""
    kind, known = kind_of(problem), problem.known
    gappy = kind == "mosaic" and known is not None and known.any(0).float().mean() < 0.9
    return round(_plan(problem, kind).passes * EFFORT[quality] * (3 if gappy else 1))


def anneal(
    problem: Problem,
    constants: Annealing,
    count: int,
    changes: SearchSettings = UNCHANGED,
    aggregation: Aggregation | None = None,
    variance: bool = False,
    kind: str | None = None,
) -> Trace:
    """Run `count` passes, rounded up to a multiple of four. `aggregation` is for the last one."""
    parts = parts_of(problem)
    count, kind = -(-count // 4) * 4, kind or kind_of(parts[0])
    plan, stiff = _plan(problem, kind), is_stiff(parts[0])
    starts, levels = zip(*(_start(p, kind, constants, count, changes) for p in parts), strict=True)
    start, first_level = starts[0], levels[0]
    if isinstance(problem, Frames):
        start, first_level = (
            torch.stack(starts, 1),
            torch.stack(levels).view(-1, *[1] * problem.ndim),
        )
    rounds = _Rounds.of(problem, kind, constants, count, changes, skips=aggregation is None)
    last_level = constants.least + constants.of_noise * problem.typical_noise()
    ratio = (first_level / last_level).clamp(min=2)

    estimate = previous = pulled = halfway = start
    for index in steps(range(count)):
        level = last_level * ratio ** (1 - index / (count - 1))
        ahead = estimate.lerp(previous, constants.lag - 1)
        pulled = problem.pull(ahead, rounds.data_share * level, pulled)
        model = ahead if plan.runs_ahead else estimate
        if index < count - 1:
            result = rounds.filter(index, model, pulled, level)
        else:
            result = rounds.filter(index, model, pulled, level, aggregation, variance)
        previous, estimate = estimate, result.image
        if index == count // 2:
            halfway = estimate

    if kind in GAPS and problem.known is not None:
        estimate = estimate.where(problem.known, estimate.lerp(start, OF_START))
    if stiff:
        estimate = problem.pull(estimate, constants.data_share * last_level, pulled)
    return Trace(replace(result, image=estimate), last_level, halfway)


def _start(
    problem: Problem, kind: str, constants: Annealing, count: int, changes: SearchSettings
) -> tuple[Tensor, Tensor]:
    """Return one picture's first estimate and level."""
    start = first_guess(problem, 1.0 if is_stiff(problem) else _plan(problem, kind).guess)
    level = constants.first
    if kind in ("gaps", "mosaic"):
        start, level = _across_holes(problem, start, constants, count, changes)
    if kind == "scattered" and problem.known is not None:  # Edges have wider gaps to cross.
        return start, level * (1 / problem.known.to(start.dtype).mean() - 1)
    return start, start.new_full((), level)


@dataclass(frozen=True)
class _Rounds:
    """What all rounds of one annealing share.

    Attributes:
        problem: The problem.
        constants: Its constants.
        cycle: The passes, which take turns.
        by_channel: The factor on the level for each opponent channel, in passes across members.
        data_share: The variance that the data step gives the estimate, over the level.
        wanted: The pixels that need work, if the others are exact.
        lifetime: For how many cycles a pass keeps its groups.
        groups: Those that are kept, by place in the cycle.
    """

    problem: Problem
    constants: Annealing
    cycle: list[Pass]
    by_channel: Tensor
    data_share: Tensor | float
    wanted: Tensor | None
    lifetime: int
    groups: dict[int, GroupFilter] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        problem: Problem,
        kind: str,
        constants: Annealing,
        count: int,
        changes: SearchSettings,
        skips: bool,
    ) -> "_Rounds":
        """Set up the rounds. With `skips`, patches far from any gap may be left out."""
        plan, data = _plan(problem, kind), problem.data
        by_channel = data.new_full((len(data),), constants.members * constants.chroma)
        by_channel[0] = constants.members
        data_share: Tensor | float = constants.data_share
        wanted = None
        if kind in GAPS and problem.known is not None:
            # Dense data would else feed its own noise back.
            box = (HOLE_SIDE[problem.ndim],) * problem.ndim
            density = box_mean(problem.known.to(data.dtype), box)
            data_share = data_share / density.clamp(min=0.05).sqrt()
            if skips and kind == "gaps" and problem.noise_variance.max() < EXACT:
                wanted = ~problem.known.all(0)
        passes = [step._replace(changes=changes) for step in plan.cycle]
        lifetime = -(-count // (len(passes) * (plan.matchings or count)))
        return cls(problem, constants, passes, by_channel, data_share, wanted, lifetime)

    def filter(
        self,
        index: int,
        estimate: Tensor,
        pulled: Tensor,
        level: Tensor,
        aggregation: Aggregation | None = None,
        variance: bool = False,
    ) -> Restoration:
        """Denoise the data step's result, `pulled`, as if it had noise of this level."""
        data = pilot = to_opponent(pulled)
        if self.constants.pilot_noise < 1 and self.wanted is None:
            pilot = to_opponent(estimate.lerp(pulled, self.constants.pilot_noise))
        (turn, place), framed = divmod(index, len(self.cycle)), isinstance(self.problem, Frames)
        groups = self.groups.pop(place, None) or GroupFilter.matched(
            self.cycle[place], pilot, self.problem.backend, index * 5 // 4, self.wanted, framed
        )
        if (turn + 1) % self.lifetime:
            self.groups[place] = groups
        combine = aggregation or Tapered(self.constants.taper, 0.5)
        noise = PassNoise(level.expand_as(data[0]) if framed else level, self.by_channel)
        result = from_opponent(groups(data, pilot, noise, combine, 0.0, variance))
        if self.wanted is None:
            return result
        return replace(result, image=result.image.where(self.wanted, self.problem.data))


def _across_holes(
    problem: Problem, guess: Tensor, constants: Annealing, count: int, changes: SearchSettings
) -> tuple[Tensor, float]:
    """Return the first estimate and level. Holes come from the same problem at half size."""
    space = problem.data.shape[1:]
    if problem.known is None or min(space) < 2 * HOLE_SIDE[problem.ndim]:
        return guess, constants.first
    nearby, scattered = _surroundings(problem.known)
    first_level = constants.first * (1 if scattered else HOLE_LEVEL)
    if (nearby > 0).all():
        return guess, first_level
    known = downsample(problem.known.to(guess.dtype), 2, problem.ndim) > 0
    half = replace(
        problem,
        data=downsample(guess, 2, problem.ndim),
        known=known,
        noise_variance=problem.typical_noise(),
    )
    kind = "mosaic" if is_mosaic(known) else "gaps"  # The constants suit no quicker plan.
    coarse = anneal(half, constants, count, changes, kind=kind).last.image
    # The coarse estimate takes over where known pixels are scarce.
    coarse = guess.lerp(upsample(coarse, space), (1 - 4 * nearby).clamp(min=0).to(guess))
    return guess.where(problem.known, coarse), first_level
