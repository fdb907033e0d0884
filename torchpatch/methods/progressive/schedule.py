"""What the schedules of `ProgressiveBayes` have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal, NamedTuple

from torch import Tensor

from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.batch import ProblemBatch
from torchpatch.engine.settings import UNCHANGED, SearchSettings
from torchpatch.estimation.registration.tracking import Tracks
from torchpatch.methods.progressive.constants import ScheduleConstants
from torchpatch.ops.block_matching import Search

QUALITIES = ("fast", "balanced", "best")


class Pass(NamedTuple):
    """One run of the group filter, as it is set for a grey picture.

    In a sequence it searches so many `frames`. With a `window` of zero it searches nothing: a group
    is then the patches on one track. In a mosaic it takes a `view`; see `mosaics.py`.
    """

    across: Literal["pixels", "members"]
    size: int
    members: int
    stride: int
    window: int
    frames: int = 7
    view: Literal["grey", "planes", "cells"] = "grey"

    def search(self, ndim: int, channels: int) -> Search:
        """Return a search of about the same cost and patch volume, for any kind of data."""
        joint = channels > 1 and self.across == "pixels"
        size = round((self.size**2 / (min(channels, 3) ** 0.9 if joint else 1)) ** (1 / ndim))
        if ndim == 1:  # A signal has few patches that are alike, so it takes a wide search.
            size = max(round(size * self.size / 9), 4) if self.across == "pixels" else size // 2
            stride = max(size * self.stride // self.size // 4, 1)
            return Search(size, 3 * self.members // 2, stride, 4 * self.window**2)
        stride = max(round(size * min(self.stride / self.size * (1.2 if joint else 1), 1)), 1)
        return Search(size, self.members, stride, self.window if ndim == 2 else (7, 9, 8))


class Options(NamedTuple):
    """A run's `constants`, and whether it has a `variance`, a last `aggregation` or `changes`.

    With `tracks`, the batch is a sequence, and groups follow those across its frames.
    """

    constants: ScheduleConstants
    variance: bool = False
    aggregation: Aggregation | None = None
    changes: SearchSettings = UNCHANGED
    tracks: Tracks | None = None

    @property
    def may_adapt(self) -> bool:
        """Whether flat places may get fewer references."""
        return self.aggregation is None and self.tracks is None

    def for_pass(self, last: bool) -> "Options":
        """Return the options of one pass. Only the last gets the aggregation and the variance."""
        return self if last else self._replace(variance=False, aggregation=None)


class Trace(NamedTuple):
    """A solution, with what its variance is calibrated from.

    Attributes:
        last: The estimate, with the last pass's own variance.
        noise_variance: The noise level that this variance refers to.
        halfway: The estimate halfway through the passes.
    """

    last: Restoration
    noise_variance: Tensor
    halfway: Tensor


@dataclass(frozen=True)
class Schedule(ABC):
    """A way to solve one kind of problem. Entries whose schedules are equal are solved together.

    Attributes:
        name: Under which its fitted numbers are stored.
    """

    name: str

    @abstractmethod
    def run(self, problem: ProblemBatch, options: Options) -> Trace:
        """Solve a batch."""
