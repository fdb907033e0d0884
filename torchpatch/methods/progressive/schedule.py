"""What the schedules of `ProgressiveBayes` have in common. `scripts/fits/` fits their constants."""

import json
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal, NamedTuple

from torch import Tensor

from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.batch import ProblemBatch
from torchpatch.engine.settings import UNCHANGED, SearchSettings
from torchpatch.ops.block_matching import Search

FITTED = Path(__file__).with_name("schedules.json")
QUALITIES = ("fast", "balanced", "best")


class Pass(NamedTuple):
    """One run of the group filter, as it is set for a grey picture."""

    across: Literal["pixels", "members"]
    size: int
    members: int
    stride: int
    window: int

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
    """What is asked of a run: the `variance`, a last `aggregation`, and `changes` to searches."""

    variance: bool = False
    aggregation: Aggregation | None = None
    changes: SearchSettings = UNCHANGED

    def for_pass(self, last: bool) -> "Options":
        """Return the options of one pass. Only the last gets the aggregation and the variance."""
        return self if last else Options(changes=self.changes)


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

    @property
    def constants(self) -> Any:
        """The fitted constants of its passes."""
        return _fitted()[self.name]["constants"]

    @property
    def variance_weights(self) -> list[list[float]]:
        """The fitted weights of its calibrated variance."""
        return _fitted()[self.name]["variance"]


@cache
def _fitted() -> dict[str, Any]:
    return json.loads(FITTED.read_text())
