"""What the check of a result against its data found."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

Verdict = Literal["explained", "unexplained", "unchanged"]


@dataclass(frozen=True)
class Diagnostics:
    """How well one restored picture explains its data, under the noise model and the operator.

    The residual is the data less what the result predicts for it, in standard deviations of the
    noise.

    Attributes:
        verdict: `"explained"`; `"unexplained"`, with a warning; or `"unchanged"`, if no noise
            model held, and the data was returned as it is.
        cause: Why the check failed, and what would help. Empty if it held.
        variance_ratio: The residual's typical variance. It is near one, and lower where the
            result keeps some of the noise.
        bias: The residual's mean.
        outliers: The share of the residual that is beyond five.
        recovered: The share of the samples at which structure in the residual was put back.
        invalid: The share of the samples that were no measurement of the scene.
    """

    verdict: Verdict = "explained"
    cause: str = ""
    variance_ratio: float = 0.0
    bias: float = 0.0
    outliers: float = 0.0
    recovered: float = 0.0
    invalid: float = 0.0
    _risk: Callable[[], float] | None = field(default=None, repr=False, compare=False)

    @cached_property
    def squared_error(self) -> float | None:
        """An estimate of the result's mean squared error, by which to compare settings.

        In denoising it is Stein's unbiased risk estimate, which restores a sample of the picture
        twice more on first use. An error in the noise model shifts it by the same amount for all
        settings, maybe below zero. Elsewhere it is the mean of the variance. It is None if no
        variance was asked for.
        """
        return self._risk() if self._risk else None

    def describe(self) -> str:
        """Return the verdict and its figures in one line."""
        words = {
            "explained": "the result explains the data",
            "unexplained": "the result does not explain the data",
            "unchanged": "no model holds, so the data is unchanged",
        }
        parts = [words[self.verdict]]
        if self.verdict != "unchanged":
            parts.append(f"its residual has {self.variance_ratio:.2f} of the noise's variance")
        if self.recovered:
            parts.append(f"structure was put back in {100 * self.recovered:.2g}% of it")
        if self.invalid:
            parts.append(f"{100 * self.invalid:.2g}% of the samples were invalid")
        return "; ".join(parts)

    def __getstate__(self) -> dict[str, Any]:
        """Keep the estimate of the error in a pickle, and not the data and the method behind it."""
        return vars(self) | {"squared_error": self.squared_error, "_risk": None}
