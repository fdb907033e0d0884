"""The schedules for white and for correlated noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from torchpatch.engine.batch import Colours, Correlation, Independent, ProblemBatch
from torchpatch.methods.progressive.descent import (
    Descent,
    State,
    at_covariates,
    in_data_channels,
    noise_level,
)
from torchpatch.methods.progressive.mosaics import Sensor
from torchpatch.methods.progressive.schedule import Options, Pass, Schedule, Trace
from torchpatch.ops.colour import to_opponent

WORTH_ADAPTING = 4  # With fewer passes, finding the flat places costs more than it saves.
# Some kinds of data have one set of passes, and quality sets only their strides.
STRIDE_CHANGES = {"fast": 2, "balanced": 0, "best": -2}

BALANCED = (
    Pass("members", 13, 16, 7, 16),
    Pass("pixels", 7, 56, 7, 40),
    Pass("members", 7, 24, 7, 32),
    Pass("pixels", 6, 40, 6, 40),
    Pass("members", 7, 24, 6, 24),
    Pass("pixels", 4, 48, 4, 24),
)
FAST = (
    Pass("members", 8, 20, 8, 24),
    Pass("members", 8, 8, 8, 16),
    Pass("pixels", 5, 24, 5, 8),
)
BEST = (
    Pass("members", 13, 20, 5, 32),
    Pass("pixels", 8, 80, 5, 48),
    Pass("members", 10, 40, 5, 48),
    Pass("pixels", 7, 72, 4, 48),
    Pass("members", 6, 48, 4, 48),
    Pass("pixels", 6, 64, 3, 48),
    Pass("members", 12, 24, 4, 48),
    Pass("pixels", 7, 64, 4, 48),
    Pass("members", 7, 32, 3, 48),
    Pass("pixels", 5, 56, 3, 40),
)
# Fitted on simulated scans, these beat the passes for pictures there, in a quarter of the time.
MAGNITUDE = (
    Pass("members", 12, 16, 10, 24),
    Pass("pixels", 5, 24, 5, 24),
    Pass("members", 8, 16, 8, 24),
    Pass("pixels", 5, 24, 5, 24),
)
BAYER = (
    Pass("members", 9, 16, 7, 16, view="planes"),
    Pass("pixels", 6, 56, 6, 32, view="planes"),
    Pass("members", 10, 16, 8, 24),
    Pass("pixels", 5, 48, 5, 24, view="planes"),
    Pass("pixels", 6, 40, 6, 32),
    Pass("pixels", 5, 48, 5, 16, view="planes"),
)
BAYER_FAST = (
    Pass("members", 7, 16, 7, 16, view="planes"),
    Pass("members", 8, 8, 8, 16),
    Pass("pixels", 5, 32, 5, 16, view="planes"),
)
# For X-Trans and any other pattern.
CELLS = (
    Pass("members", 12, 16, 9, 16),
    Pass("members", 7, 16, 6, 16, view="cells"),
    Pass("pixels", 7, 48, 7, 32),
    Pass("pixels", 6, 48, 4, 24, view="cells"),
    Pass("members", 8, 24, 7, 24),
    Pass("pixels", 5, 40, 4, 24, view="cells"),
    Pass("pixels", 5, 40, 5, 24),
)


@dataclass(frozen=True)
class Denoising(Schedule):
    """Passes at one size. The constants are values, and their slopes with the noise level.

    Attributes:
        passes: In order.
        borrows: The name of another schedule, whose constants it uses.
    """

    passes: tuple[Pass, ...]
    borrows: str = ""

    def run(self, problem: ProblemBatch, options: Options) -> Trace:
        """See `Schedule.run`."""
        correlation = None
        if isinstance(problem.structure, Correlation):
            correlation = to_opponent(to_opponent(problem.structure.lags).transpose(0, 1))
            correlation = correlation.transpose(0, 1)
        adaptive = len(self.passes) >= WORTH_ADAPTING and problem.ndim == 2
        adaptive = adaptive and correlation is None and options.may_adapt
        observed, noise = to_opponent(problem.data), problem.channel_noise()
        colours = problem.structure
        sensor = Sensor(colours, observed) if isinstance(colours, Colours) else None
        descent = Descent(observed, noise, problem.backend, correlation, 1.0, adaptive, sensor)
        table, start = self.constants_for(problem, options), State(observed, observed)
        return in_data_channels(descent.run(self.passes, table, start, options))

    def constants_for(self, problem: ProblemBatch, options: Options) -> Tensor:
        """Return the passes' constants at each entry's noise level."""
        table = options.constants.table(self.borrows or self.name, problem.data)
        return at_covariates(table, noise_level(problem))


GREY = {
    "fast": Denoising("fast", FAST),
    "balanced": Denoising("balanced", BALANCED),
    "best": Denoising("best", BEST),
}
COLOUR = {
    "fast": Denoising("fast-colour", FAST),
    "balanced": Denoising("balanced-colour", BALANCED),
    "best": Denoising("best-colour", BEST),
}
# By channels. Before the large network, the passes of `best` gain 0.03 dB for six times the time.
BEFORE_NETWORK = {
    1: Denoising("best-refined", BALANCED, "balanced"),
    3: Denoising("best-refined-colour", BALANCED, "balanced-colour"),
}
GIVEN_CORRELATION = Denoising("balanced-correlated", BALANCED)
ESTIMATED_CORRELATION = Denoising("balanced-camera", BALANCED)
SIGNAL = Denoising("balanced-signal", BALANCED)
SCAN = Denoising("magnitude", MAGNITUDE)
MOSAICS = {
    "fast": Denoising("fast-bayer", BAYER_FAST),
    "bayer": Denoising("balanced-bayer", BAYER),
    "other": Denoising("balanced-cells", CELLS),
}


def denoising_schedule(problem: ProblemBatch, quality: str) -> Denoising:
    """Return the schedule for a batch with white or correlated noise."""
    structure, grey = problem.structure, problem.channels == 1
    if isinstance(structure, Correlation):
        schedule = ESTIMATED_CORRELATION if structure.estimated else GIVEN_CORRELATION
    elif isinstance(structure, Colours):
        if structure.array.is_bayer and quality == "fast":
            return MOSAICS["fast"]
        schedule = MOSAICS["bayer" if structure.array.is_bayer else "other"]
    elif problem.ndim == 1:
        schedule = SIGNAL
    elif structure is Independent.RICIAN and problem.ndim == 3 and grey and quality != "fast":
        schedule = SCAN
    else:
        return (GREY if grey else COLOUR)[quality]
    return replace(schedule, passes=with_strides(schedule.passes, quality))


def with_strides(passes: Sequence[Pass], quality: str) -> tuple[Pass, ...]:
    """Return passes that were set for `"balanced"` at another quality."""
    return tuple(step._replace(stride=step.stride + STRIDE_CHANGES[quality]) for step in passes)
