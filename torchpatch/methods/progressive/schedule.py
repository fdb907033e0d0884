"""The passes of `ProgressiveBayes`, and the constants that `scripts/fits/schedule.py` fits."""

import json
from functools import cache
from pathlib import Path
from typing import Any, Literal, NamedTuple

from torch import Tensor

from torchpatch.engine.settings import UNCHANGED, SearchSettings
from torchpatch.ops.block_matching import Search

FITTED = Path(__file__).with_name("schedules.json")
BY_SCALE = FITTED.with_name("by_scale.json")


class Pass(NamedTuple):
    """One run of the group filter, as it is set for a grey picture."""

    across: Literal["pixels", "members"]
    size: int
    members: int
    stride: int
    window: int
    changes: SearchSettings = UNCHANGED

    def search(self, ndim: int, channels: int) -> Search:
        """Return the search for this data, with the user's changes."""
        return self.changes.over(self._own_search(ndim, channels))

    def _own_search(self, ndim: int, channels: int) -> Search:
        """Return a search of about the same cost and patch volume, for any kind of data."""
        joint = channels > 1 and self.across == "pixels"
        size = round((self.size**2 / (min(channels, 3) ** 0.9 if joint else 1)) ** (1 / ndim))
        if ndim == 1:  # A signal has few patches that are alike, so it takes a wide search.
            size = max(round(size * self.size / 9), 4) if self.across == "pixels" else size // 2
            stride = max(size * self.stride // self.size // 4, 1)
            return Search(size, 3 * self.members // 2, stride, 4 * self.window**2)
        stride = max(round(size * min(self.stride / self.size * (1.2 if joint else 1), 1)), 1)
        return Search(size, self.members, stride, self.window if ndim == 2 else (7, 9, 8))


class Constants(NamedTuple):
    """What is fitted for each pass. `unexplained` is one less the residual's local variance share.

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


_BALANCED = (
    Pass("members", 13, 16, 7, 16),
    Pass("pixels", 7, 56, 7, 40),
    Pass("members", 7, 24, 7, 32),
    Pass("pixels", 6, 40, 6, 40),
    Pass("members", 7, 24, 6, 24),
    Pass("pixels", 4, 48, 4, 24),
)
PASSES = {
    "fast": (
        Pass("members", 8, 20, 8, 24),
        Pass("members", 8, 8, 8, 16),
        Pass("pixels", 5, 24, 5, 8),
    ),
    "balanced": _BALANCED,
    "best": (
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
    ),
}
# Fitted on simulated scans, these beat the passes for pictures there, in a quarter of the time.
_MAGNITUDE = (
    Pass("members", 12, 16, 10, 24),
    Pass("pixels", 5, 24, 5, 24),
    Pass("members", 8, 16, 8, 24),
    Pass("pixels", 5, 24, 5, 24),
)
SCHEDULES = PASSES | {"magnitude": _MAGNITUDE}
# For measured noise: the passes at full, half and a quarter of the size.
# Those named `luma` are for coarse colour noise, and filter luma alone at the full size.
_FAST = (Pass("members", 8, 12, 8, 16), Pass("members", 8, 12, 8, 16), PASSES["fast"][-1])
SIZES = {
    "fast": (_FAST, _FAST, _FAST),
    "fast-colour": (_FAST, _FAST, _FAST),
    "fast-luma": (_FAST[:1], _FAST[::2], _FAST),
    "balanced": (_BALANCED, _BALANCED, _FAST),
    "balanced-colour": (_BALANCED, _BALANCED, _FAST),
    "balanced-luma": (_BALANCED, _BALANCED, _FAST),
}


@cache
def fitted_by_scale() -> dict[str, Any]:
    """Return the two tables of each `pyramid.Size`, which `scripts/fits/pyramid.py` fits."""
    return json.loads(BY_SCALE.read_text())


@cache
def fitted() -> dict[str, Any]:
    """Return all fitted constants. A schedule's are its values, then their slopes with noise."""
    return json.loads(FITTED.read_text())
