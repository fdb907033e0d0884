"""The default method: the group filter, iterated down a schedule of noise levels.

It has no paper. Each pass minimises NL-Bayes's objective, or its transpose across a group's members
as in Herbreteau and Kervrann's LIChI, and hands part of the noise on. The constants minimise the
squared error on simulations. `denoising`, `pyramid` and `annealing` hold the three loops.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Unpack

from torch import Tensor

from torchpatch.aggregation.names import resolve
from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.interface import Shape
from torchpatch.engine.framing import parts_of
from torchpatch.engine.problem import NOISE_FLOOR, Problem, Task
from torchpatch.engine.restorer import EngineOptions, Restorer
from torchpatch.engine.settings import UNCHANGED, SearchSettings
from torchpatch.estimation.noise.automatic import automatic
from torchpatch.estimation.noise.pca import MANY_CHANNELS
from torchpatch.methods.progressive.annealing import (
    Annealing,
    anneal,
    is_stiff,
    kind_of,
    pass_count,
)
from torchpatch.methods.progressive.calibration import calibrated_variance
from torchpatch.methods.progressive.deconvolution import deconvolve
from torchpatch.methods.progressive.denoising import denoise
from torchpatch.methods.progressive.passes import Trace
from torchpatch.methods.progressive.pyramid import Size, denoise_by_scale, sizes_for
from torchpatch.methods.progressive.schedule import (
    PASSES,
    SCHEDULES,
    SIZES,
    Pass,
    fitted,
    fitted_by_scale,
)
from torchpatch.methods.progressive.series import denoise_series, is_series
from torchpatch.methods.progressive.touch_up import DESIGNS, touched_up
from torchpatch.observation.noise.model import Noise
from torchpatch.ops.patches import Extent
from torchpatch.reporting import share

# Correlated noise and signals have one set of passes each, and quality sets only their strides.
STRIDE_CHANGES = {"fast": 2, "balanced": 0, "best": -2}


class ProgressiveBayes(Restorer):
    """Restores any observation, with a variance that is calibrated on true errors.

    Without a noise model it measures the noise, as `torchpatch.estimate_noise` does.

    Args:
        quality: `"fast"`, `"balanced"` or `"best"`.
        strength: In denoising, below 1 removes only that share of the noise, leaving even grain.
            Above 1 assumes that much more noise.
        aggregation: Replaces the last pass's tapered average; see `torchpatch.aggregation`.
        patch_size: Replaces the extent of each pass's patches, as for thick slices or video.
        window: Replaces the extent of each pass's search.
        **engine: `ndim`, `backend` and `tile`; see `Restorer`.

    Examples:
        >>> import torch, torchpatch as tp
        >>> noisy = 0.5 + 0.1 * torch.randn(24, 24)
        >>> bool(tp.ProgressiveBayes("fast")(noisy, 0.1).std() < 0.07)
        True
    """

    handles = "any operator"
    _correlated = True
    _keeps_flux = True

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
        if quality not in PASSES:
            raise ValueError(f"quality must be one of {', '.join(PASSES)}, got {quality!r}")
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

    def _mostly_loops(self) -> bool:
        return self.aggregation is None or self.aggregation.averages

    def _takes_frames(self, shape: Shape) -> bool:
        """A subclass may count on single pictures, and many channels have steps of their own."""
        own = type(self) is ProgressiveBayes and self.aggregation is None
        return own and shape[0] < MANY_CHANNELS

    def _kind_of_frame(self, problem: Problem) -> Hashable:
        if (shared := super()._kind_of_frame(problem)) in (None, Task.DENOISING):
            return shared
        if self.strength > 1:  # It would not reach the frames' own first guesses.
            return None
        kind = kind_of(problem)  # Around holes, each picture has its own places to work on.
        return None if kind == "gaps" else (kind, pass_count(problem), is_stiff(problem))

    def solve(self, problem: Problem, prior: None, variance: bool) -> Restoration:
        """See `Restorer.solve`."""
        if problem.known is not None and problem.correlation is not None:
            return self._fill_then_denoise(problem, variance)
        name, trace = self._trace(problem, variance)
        result = Restoration(trace.last.image)
        if name in DESIGNS and problem.ndim == 2 and self._has_own_passes():
            result = Restoration(touched_up(name, problem.data, trace, self.quality == "best"))
        if variance:
            weights = problem.data.new_tensor(fitted()[f"variance-{name}"])
            spread = calibrated_variance(problem, trace, weights)
            result = Restoration(result.image, spread, {"precision": 1 / spread})
        if self.strength < 1 and problem.task == Task.DENOISING:
            result = _with_grain(result, (1 - self.strength) * (problem.data - result.image))
        return result

    def _fill_then_denoise(self, problem: Problem, variance: bool) -> Restoration:
        """Treat correlated noise as part of the picture in the gaps, and then remove it all."""
        assert problem.known is not None
        exact = problem.noise_variance.new_full((), NOISE_FLOOR)
        with share(0, 0.8):
            filled = self.solve(
                replace(problem, noise_variance=exact, correlation=None), None, variance
            )
        with share(0.8, 1):
            data = problem.data.where(problem.known, filled.image)
            noise = problem.noise_variance.where(problem.known, problem.typical_noise())
            whole = replace(problem, data=data, noise_variance=noise, known=None)
            result = self.solve(whole, None, variance)
        if result.variance is None or filled.variance is None:
            return result
        spread = result.variance + filled.variance
        return Restoration(result.image, spread, {"precision": 1 / spread})

    def _trace(self, problem: Problem, variance: bool) -> tuple[str, Trace]:
        """Return the name of the constants that suit the problem, and their solution."""
        if self.strength > 1:
            problem = replace(problem, noise_variance=problem.noise_variance * self.strength**2)
        if problem.floor is not None:
            return "light", deconvolve(
                problem, self.quality, self._changes, self.aggregation, variance
            )
        if problem.task != Task.DENOISING:
            first = parts_of(problem)[0]
            name, count = kind_of(first), pass_count(first, self.quality)
            constants = Annealing(*fitted()[name])
            return name, anneal(
                problem, constants, count, self._changes, self.aggregation, variance
            )
        if problem.octaves is not None:
            name, sizes = self._sizes(problem)
            return f"scales-{name}", denoise_by_scale(problem, sizes, self.aggregation, variance)
        name, passes = self._schedule(problem)
        table = problem.data.new_tensor(fitted()[name])
        if is_series(problem):
            return "series", denoise_series(problem, passes, table, self.aggregation, variance)
        return name, denoise(problem, passes, table, self.aggregation, variance)

    def _has_own_passes(self) -> bool:
        """Return whether the passes are those whose errors the touch-up has learned."""
        return self.aggregation is None and self._changes == UNCHANGED

    def _schedule(self, problem: Problem) -> tuple[str, list[Pass]]:
        """Return the name of the constants for white or correlated noise, and the passes."""
        if problem.correlation is not None:
            name = "balanced-camera" if problem.rough_correlation else "balanced-correlated"
        elif problem.ndim == 1:
            name = "balanced-signal"
        elif _is_scan(problem) and self.quality != "fast":
            return "magnitude", self._passes("magnitude", STRIDE_CHANGES[self.quality])
        else:
            return self.quality + "-colour" * (len(problem.data) > 1), self._passes(self.quality)
        return name, self._passes("balanced", STRIDE_CHANGES[self.quality])

    def _passes(self, quality: str, stride_change: int = 0) -> list[Pass]:
        return self._adjusted(SCHEDULES[quality], stride_change)

    def _adjusted(self, passes: Sequence[Pass], stride_change: int) -> list[Pass]:
        return [
            step._replace(stride=step.stride + stride_change, changes=self._changes)
            for step in passes
        ]

    def _sizes(self, problem: Problem) -> tuple[str, list[Size]]:
        """Return the name of the constants for measured noise, and the passes at each size."""
        quality = "fast" if self.quality == "fast" else "balanced"
        name = quality + "-colour" * (len(problem.data) > 1)
        if problem.coarse_colour:
            name = f"{quality}-luma"
        change = STRIDE_CHANGES["best"] if self.quality == "best" else 0
        tables = [
            problem.data.new_tensor(table) for size in fitted_by_scale()[name] for table in size
        ]
        return name, sizes_for(name, [self._adjusted(p, change) for p in SIZES[name]], tables)


def _is_scan(problem: Problem) -> bool:
    """Return whether this is one volume of magnitudes, which has a schedule of its own."""
    return problem.magnitudes and problem.ndim == 3 and len(problem.data) == 1


def _with_grain(result: Restoration, grain: Tensor) -> Restoration:
    variance = None if result.variance is None else result.variance + grain.square()
    return replace(result, image=result.image + grain, variance=variance)
