"""Inverse problems: plug-and-play half-quadratic splitting, with the group filter as the prior."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.aggregation.averages import Tapered
from torchpatch.aggregation.restoration import Restoration, from_opponent, in_order
from torchpatch.engine.batch import ProblemBatch
from torchpatch.methods.progressive.passes import GroupFilter, PassNoise
from torchpatch.methods.progressive.schedule import Options, Pass, Schedule, Trace
from torchpatch.ops.batches import picked, places_by_key
from torchpatch.ops.colour import to_opponent
from torchpatch.ops.filters import box_mean
from torchpatch.ops.resampling import downsample, upsample
from torchpatch.reporting import share
from torchpatch.solvers.biharmonic import with_smooth_holes
from torchpatch.solvers.initial_guess import are_mosaics, first_guesses
from torchpatch.solvers.splitting import Iterate, geometric_levels, half_quadratic_splitting

CYCLE = (
    Pass("members", 12, 24, 8, 32),
    Pass("pixels", 6, 48, 6, 32),
    Pass("members", 8, 32, 7, 32),
    Pass("pixels", 7, 56, 7, 32),
)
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
EFFORT = {"fast": 0.3, "balanced": 1.0, "best": 2.5}
OF_START = 0.2  # The first guess's share in missing pixels: the two errors partly cancel.
EXACT = 1e-8  # A noise variance that counts as none.
NEARLY_EXACT = 1e-4  # Below this, the result is made to agree with mixed measurements.
HOLE_SIDE = {1: 48, 2: 12, 3: 6}  # A gap that holds a box this large is first filled at half size.
# Signals have small groups, which let amplified noise through. So a blurred one is restored as if
# its noise variance were this much higher. Chosen on the gauntlet's signals.
SIGNAL_CAUTION = 2.0
HOLE_LEVEL = 10.0  # The first level's factor for holes and scratches, which edges must cross.


class Constants(NamedTuple):
    """What is fitted for each kind of problem, all positive.

    Attributes:
        first: The first level, a noise variance that the filter assumes. Among scattered gaps, it
            is multiplied by the number of missing pixels for each known one.
        least: The last level, without noise in the data.
        of_noise: What the last level gains, over the data's noise variance.
        data_share: The variance that the proximal step gives the estimate, over the level. Among
            gaps it is divided by the root of the share of known pixels.
        lag: One less the momentum.
        pilot_noise: The proximal step's share in the pilot.
        chroma: The factor on the level for colour differences.
        members: The factor on the level in passes across members.
        taper: See `Tapered`.
    """

    first: Tensor
    least: Tensor
    of_noise: Tensor
    data_share: Tensor
    lag: Tensor
    pilot_noise: Tensor
    chroma: Tensor
    members: Tensor
    taper: Tensor


class Gaps(NamedTuple):
    """How a picture's missing pixels lie.

    Attributes:
        mosaic: Whether most measured pixels lack some of their channels.
        sparse: Whether over a tenth of the pixels lack all of them.
        scattered: Whether much is missing close to known pixels.
        holes: Whether some pixel is far from any that is known.
        exact: Whether the known pixels have no noise.
    """

    mosaic: bool
    sparse: bool
    scattered: bool
    holes: bool
    exact: bool

    @classmethod
    def of(cls, problem: ProblemBatch) -> list["Gaps"]:
        """Describe each entry, with one wait for the device."""
        known = problem.known
        assert known is not None
        near, axes = _known_nearby(known) > 0, problem.axes
        traits = [
            are_mosaics(known),
            known.any(1, True).float().mean(axes) < 0.9,
            (near & ~known).float().mean(axes) > 0.3,
            ~near.all(axes),
            problem.noise_variance.amax(axes) < EXACT,
        ]
        return [cls(*own) for own in torch.stack(traits, 1).tolist()]


@dataclass(frozen=True)
class Splitting(Schedule):
    """The work that a kind of inverse problem gets.

    Attributes:
        cycle: The passes, which take turns. Every second one is across pixels, as the last must be.
        passes: How many are run. They are rounded up to a multiple of four.
        matchings: How often in a run each pass forms its groups anew. None is every time.
        guess: The effort on the first guess.
        runs_ahead: Whether the pilot has the estimate's momentum.
        gaps: How the missing pixels lie, if there are any.
        stiff: Whether mixed measurements are so exact that the result is made to agree with them.
    """

    cycle: tuple[Pass, ...]
    passes: int
    matchings: int | None = None
    guess: float = 1.0
    runs_ahead: bool = True
    gaps: Gaps | None = None
    stiff: bool = False

    def run(
        self, problem: ProblemBatch, options: Options, constants: Constants | None = None
    ) -> Trace:
        """See `Schedule.run`. `constants` replace its own."""
        constants = constants or Constants(*options.constants.table(self.name, problem.data).exp())
        trace = self._split(problem, options, constants)
        if self.name != GAPS.name:
            return trace

        def by_patches(own: ProblemBatch) -> Tensor:
            with share(1, 1):
                return self._split(own, options.for_pass(False), constants).last.image

        image = with_smooth_holes(problem, trace.last.image, by_patches)
        return trace._replace(last=replace(trace.last, image=image))

    def _split(self, problem: ProblemBatch, options: Options, constants: Constants) -> Trace:
        count = -(-self.passes // 4) * 4
        with share(0, 0):
            start, first = self._start(problem, options, constants)
        caution = SIGNAL_CAUTION if problem.ndim == 1 and problem.system is not None else 1.0
        last = constants.least + caution * constants.of_noise * problem.typical_noise()
        levels = geometric_levels(first.maximum(2 * last), last, count)
        known = None if self.gaps is None or self.gaps.mosaic else problem.known
        data_share = constants.data_share / caution
        if known is not None:  # Where it is dense, the data would else feed its own noise back.
            density = box_mean(known.to(start.dtype), (HOLE_SIDE[problem.ndim],) * problem.ndim)
            data_share = data_share / density.clamp(min=0.05).sqrt()

        def proximal(prior: Tensor, level: Tensor, warm: Tensor) -> Tensor:
            return problem.proximal(prior, data_share * level, warm)

        denoise = _Denoiser(self, problem, options, constants, count)
        split = half_quadratic_splitting(start, levels, proximal, denoise, 1 - constants.lag)
        image = split.result.image
        if known is not None:
            image = image.where(known, image.lerp(start, OF_START))
        if self.stiff:
            image = proximal(image, last, split.consistent)
        return Trace(replace(split.result, image=image), last, split.halfway)

    def _start(
        self, problem: ProblemBatch, options: Options, constants: Constants
    ) -> tuple[Tensor, Tensor]:
        """Return the first estimate and level. Holes come from the same problem at half size."""
        guess, known, gaps = (
            first_guesses(problem, 1.0 if self.stiff else self.guess),
            problem.known,
            self.gaps,
        )
        level, space = constants.first, guess.shape[2:]
        if known is not None and self.name == SCATTERED.name:  # Edges have wider gaps to cross.
            return guess, level * (1 / known.to(guess.dtype).mean(problem.axes, True) - 1)
        if known is None or gaps is None or min(space) < 2 * HOLE_SIDE[problem.ndim]:
            return guess, level
        level = level * (1 if gaps.scattered else HOLE_LEVEL)
        if not gaps.holes:
            return guess, level
        data, share_known = (downsample(x.to(guess.dtype), 2, len(space)) for x in (guess, known))
        half = replace(problem, data=data, known=share_known > 0).with_noise(
            problem.typical_noise()
        )
        groups, coarse = places_by_key(Gaps.of(half)), []
        for own, places in groups.items():  # The constants suit no quicker schedule.
            schedule = replace(MOSAIC if own.mosaic else GAPS, passes=self.passes, gaps=own)
            coarse.append(
                schedule.run(picked(half, places), options.for_pass(False), constants).last
            )
        # The coarse estimate takes over where known pixels are scarce.
        scarce = (1 - 4 * _known_nearby(known)).clamp(min=0).to(guess)
        filled = guess.lerp(upsample(in_order(coarse, list(groups.values())).image, space), scarce)
        return guess.where(known, filled), level


GAPS = Splitting("gaps", CYCLE, 56)
SCATTERED = Splitting("scattered", _LIGHT_CYCLE, 40, matchings=2, guess=0.6, runs_ahead=False)
# Passes across members see each channel apart, which costs a mosaic 2.5 dB on train_cc0.
MOSAIC = Splitting("mosaic", CYCLE[1::2], 12)
MIXED = Splitting("mixed", CYCLE, 20)
BLUR = Splitting("blur", _LIGHT_CYCLE, 16, matchings=2, guess=0.4)
# Channels fill each other's gaps sooner, and their joint patches need larger groups.
IN_COLOUR = {
    SCATTERED: replace(SCATTERED, passes=32),
    BLUR: replace(BLUR, cycle=CYCLE, runs_ahead=False),
}


def splitting_schedules(problem: ProblemBatch, quality: str) -> list[Splitting]:
    """Return each entry's schedule.

    Pictures have quicker ones for a plain blur, and for many small gaps without a hole. A mosaic
    with gaps of its own, as in HDR, takes three times the passes.
    """

    def scaled(schedule: Splitting, factor: int = 1) -> Splitting:
        schedule = IN_COLOUR.get(schedule, schedule) if problem.channels > 1 else schedule
        return replace(schedule, passes=round(schedule.passes * EFFORT[quality] * factor))

    def for_gaps(gaps: Gaps) -> Splitting:
        if gaps.mosaic:
            return replace(scaled(MOSAIC, 3 if gaps.sparse else 1), gaps=gaps)
        quick = problem.ndim == 2 and gaps.scattered and not gaps.holes
        return replace(scaled(SCATTERED if quick else GAPS), gaps=gaps._replace(sparse=True))

    if problem.system is None:
        return list(map(for_gaps, Gaps.of(problem)))
    schedule = scaled(BLUR if problem.ndim == 2 and problem.system.convolution else MIXED)
    stiff = (problem.typical_noise() < NEARLY_EXACT).flatten().tolist()
    return [replace(schedule, stiff=own) for own in stiff]


def _known_nearby(known: Tensor) -> Tensor:
    """Return the share of the pixels around each that have a measurement."""
    ndim = known.ndim - 2
    return box_mean(known.any(1, keepdim=True).float(), (HOLE_SIDE[ndim],) * ndim)


class _Denoiser:
    """The passes of one run, which keep their groups from one cycle to the next."""

    def __init__(
        self,
        schedule: Splitting,
        problem: ProblemBatch,
        options: Options,
        constants: Constants,
        count: int,
    ) -> None:
        self.schedule, self.problem, self.options, self.constants = (
            schedule,
            problem,
            options,
            constants,
        )
        self.groups: dict[int, GroupFilter] = {}
        self.lifetime = -(-count // (len(schedule.cycle) * (schedule.matchings or count)))
        shape = (1, problem.channels, *[1] * problem.ndim)
        is_luma = torch.arange(problem.channels, device=problem.data.device).view(shape) == 0
        self.by_channel = constants.members * constants.chroma.masked_fill(is_luma, 1)
        self.wanted = None  # The pixels that need work, if the others are exact.
        exact = schedule.name == GAPS.name and schedule.gaps and schedule.gaps.exact
        if exact and problem.known is not None and options.aggregation is None:
            self.wanted = ~problem.known.all(1, keepdim=True)

    def __call__(self, now: Iterate[Tensor]) -> Restoration:
        """Denoise the proximal step's result, as if it had noise of this level."""
        _, variance, aggregation, changes, _ = self.options.for_pass(now.last)
        data = pilot = to_opponent(now.consistent)
        if self.wanted is None:
            model = now.ahead if self.schedule.runs_ahead else now.estimate
            pilot = to_opponent(model.lerp(now.consistent, self.constants.pilot_noise))
        turn, place = divmod(now.number, len(self.schedule.cycle))
        step, phase = self.schedule.cycle[place], now.number * 5 // 4
        groups = self.groups.pop(place, None) or GroupFilter.matched(
            step, changes, pilot, self.problem.backend, phase, self.wanted
        )
        if (turn + 1) % self.lifetime:
            self.groups[place] = groups
        average = aggregation or Tapered(self.constants.taper, 0.5)
        noise = PassNoise(now.level, self.by_channel)
        result = from_opponent(groups(data, pilot, noise, average, 0.0, variance))
        if self.wanted is None:
            return result
        return replace(result, image=result.image.where(self.wanted, self.problem.data))
