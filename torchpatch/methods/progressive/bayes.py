"""The default method: the group filter, iterated down a schedule of noise levels.

It has no paper. Each pass minimises NL-Bayes's objective, or its transpose across a group's members
as in Herbreteau and Kervrann's LIChI, and hands part of the noise on. The constants minimise the
squared error on simulations. Each kind of problem has a `Schedule`, in a file of its own.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

from torch import Tensor

from torchpatch.aggregation.averages import with_precision
from torchpatch.aggregation.names import resolve
from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import Restoration, in_order
from torchpatch.backends.devices import upload
from torchpatch.backends.interface import Shape
from torchpatch.engine.batch import (
    NOISE_FLOOR,
    Correlation,
    Independent,
    PowerSpectrum,
    ProblemBatch,
    Task,
)
from torchpatch.engine.restorer import BatchRestorer, EngineOptions
from torchpatch.engine.settings import UNCHANGED, SearchSettings
from torchpatch.estimation.noise.automatic import automatic
from torchpatch.estimation.noise.pca import MANY_CHANNELS
from torchpatch.methods.progressive.calibration import calibrated_variance
from torchpatch.methods.progressive.deconvolution import deconvolution_schedules
from torchpatch.methods.progressive.denoising import denoising_schedule
from torchpatch.methods.progressive.inverse import splitting_schedules
from torchpatch.methods.progressive.low_rank import LowRank, has_low_rank
from torchpatch.methods.progressive.multiscale import multiscale_schedule
from torchpatch.methods.progressive.refinement import DESIGNS, refined
from torchpatch.methods.progressive.schedule import QUALITIES, Options, Schedule, Trace
from torchpatch.observation.noise.model import Noise
from torchpatch.ops.batches import picked, places_by_key
from torchpatch.ops.patches import Extent
from torchpatch.reporting import share, steps


class ProgressiveBayes(BatchRestorer):
    """Restores any observation, with a variance that is calibrated on true errors.

    Without a noise model it measures the noise, as `torchpatch.estimate_noise` does.

    Args:
        quality: `"fast"`, `"balanced"` or `"best"`.
        strength: In denoising, below 1 removes only that share of the noise, leaving even grain.
            Above 1 assumes that much more noise.
        aggregation: Replaces the last pass's tapered average; see `torchpatch.aggregation`.
        patch_size: Replaces the extent of each pass's patches, as for thick slices or video.
        window: Replaces the extent of each pass's search.
        **engine: `ndim`, `backend`, `tile` and `check`; see `Restorer`.

    Examples:
        >>> import torch, torchpatch as tp
        >>> noisy = 0.5 + 0.1 * torch.randn(24, 24)
        >>> bool(tp.ProgressiveBayes("fast")(noisy, 0.1).std() < 0.07)
        True
    """

    handles = "any operator"
    _correlated = True
    _corrected = True

    def __init__(
        self,
        quality: str = "balanced",
        *,
        strength: float = 1.0,
        aggregation: str | Aggregation | None = None,
        patch_size: Extent | None = None,
        window: Extent | None = None,
        **engine: Unpack[EngineOptions],
    ) -> None:
        super().__init__(**engine)
        if quality not in QUALITIES:
            raise ValueError(f"quality must be one of {', '.join(QUALITIES)}, got {quality!r}")
        if not 0 <= strength < float("inf"):
            raise ValueError(f"strength must be a number of at least 0, got {strength!r}")
        self.quality, self.strength = quality, strength
        self.aggregation = None if aggregation is None else resolve(aggregation)
        self._changes = SearchSettings.checked(patch_size, None, None, window)

    def extra_repr(self) -> str:
        """Show the quality when the module is printed."""
        return f"quality={self.quality!r}"

    def _estimate_noises(self, pictures: Tensor, space: Shape) -> list[Noise]:
        return automatic(pictures, space)

    def _assumes(self) -> float:
        return max(self.strength, 1) ** 2

    def _mostly_loops(self) -> bool:
        return self.aggregation is None or self.aggregation.averages

    def _traces(self, channels: int) -> bool:
        return channels < MANY_CHANNELS and self._may_batch(BatchRestorer)

    def _solve_batch(self, problem: ProblemBatch, variance: bool) -> Restoration:
        if problem.known is not None and isinstance(problem.structure, Correlation):
            return self._fill_then_denoise(problem, variance)
        assumed = problem
        if self.strength > 1:
            assumed = problem.with_noise(problem.noise_variance * self.strength**2)
        groups, results = places_by_key(schedules_for(assumed, self.quality)), []
        options = Options(variance, self.aggregation, self._changes)
        for schedule, places in steps(list(groups.items())):
            trace = schedule.run(picked(assumed, places), options)
            results.append(self._finish(picked(problem, places), schedule, trace, variance))
        return in_order(results, list(groups.values()))

    def _finish(
        self, problem: ProblemBatch, schedule: Schedule, trace: Trace, variance: bool
    ) -> Restoration:
        """Refine the passes' result, calibrate its variance, and leave the grain that is wanted."""
        image, spread = trace.last.image, None
        # The networks have learned the errors of a schedule's own passes only.
        own_passes = self.aggregation is None and self._changes == UNCHANGED
        if schedule.name in DESIGNS and problem.ndim == 2 and own_passes:
            image = refined(schedule.name, problem.data, trace, self.quality == "best")
        if variance:
            spread = calibrated_variance(problem, trace, upload(schedule.variance_weights, image))
        result = with_precision(image, spread)
        if self.strength >= 1 or problem.task != Task.DENOISING:
            return result
        grain = (1 - self.strength) * (problem.data - image)
        spread = None if spread is None else spread + grain.square()
        return replace(result, image=image + grain, variance=spread)

    def _fill_then_denoise(self, problem: ProblemBatch, variance: bool) -> Restoration:
        """Treat correlated noise as part of the picture in the gaps, and then remove it all."""
        assert problem.known is not None
        exact = replace(problem, structure=Independent.GAUSSIAN).with_noise(NOISE_FLOOR)
        with share(0, 0.8):
            filled = self._solve_batch(exact, variance)
        with share(0.8, 1):
            data = problem.data.where(problem.known, filled.image)
            noise = problem.noise_variance.where(problem.known, problem.typical_noise())
            whole = replace(problem, data=data, noise_variance=noise, known=None)
            result = self._solve_batch(whole, variance)
        if result.variance is None or filled.variance is None:
            return result
        return with_precision(result.image, result.variance + filled.variance)


def schedules_for(problem: ProblemBatch, quality: str) -> Sequence[Schedule]:
    """Return the schedule that suits each entry."""
    if problem.floor is not None:
        return deconvolution_schedules(problem, quality)
    if problem.task != Task.DENOISING:
        return splitting_schedules(problem, quality)
    if isinstance(problem.structure, PowerSpectrum):
        return [multiscale_schedule(problem.structure, quality)] * len(problem)
    schedule = denoising_schedule(problem, quality)
    return [LowRank("series", schedule) if has_low_rank(problem) else schedule] * len(problem)
