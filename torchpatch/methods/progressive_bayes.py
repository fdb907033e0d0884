"""The default method: the group filter, iterated down a schedule of noise levels."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from torchpatch.aggregation.names import resolve
from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.problem import Problem, Task
from torchpatch.engine.restorer import Restorer
from torchpatch.estimation.automatic import automatic
from torchpatch.methods.annealing import Annealing, anneal, kind_of, pass_count
from torchpatch.methods.calibration import calibrated_variance
from torchpatch.methods.passes import Trace
from torchpatch.methods.progressive_denoising import denoise
from torchpatch.methods.pyramid import Size, denoise_by_scale
from torchpatch.methods.schedule import PASSES, SIZES, fitted, fitted_by_scale
from torchpatch.methods.settings import SearchSettings
from torchpatch.observation.noise.model import Noise
from torchpatch.patches.geometry import Extent

# Correlated noise and signals have one set of passes each, and quality sets only their strides.
STRIDE_CHANGES = {"fast": 2, "balanced": 0, "best": -2}


class ProgressiveBayes(Restorer):
    """Restores any observation, with a variance that is calibrated on true errors.

    Without a noise model it finds out whether the noise is white, photon noise or correlated.

    Args:
        quality: `"fast"`, `"balanced"` or `"best"`.
        strength: In denoising, below 1 removes only that share of the noise, leaving even grain.
            Above 1 assumes that much more noise.
        aggregation: Replaces the last pass's tapered average; see `torchpatch.aggregation`.
        patch_size: Replaces the extent of each pass's patches, as for thick slices or video.
        window: Replaces the extent of each pass's search.
        **engine: `ndim`, `backend` and `tile`; see `Restorer`.
    """

    _hardest = Task.ANY_OPERATOR
    _correlated = True

    def __init__(
        self,
        quality: str = "balanced",
        *,
        strength: float = 1.0,
        aggregation: str | Aggregation | None = None,
        patch_size: Extent | None = None,
        window: Extent | None = None,
        **engine: Any,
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

    def _estimate_noise(self, picture: Tensor, space: tuple[int, ...]) -> Noise:
        return automatic(picture, space)

    def _mostly_loops(self) -> bool:
        return self.aggregation is None or self.aggregation.averages

    def _solve(self, problem: Problem, prior: None, variance: bool) -> Restoration:
        name, trace = self._trace(problem, variance)
        image = trace.last.image
        spread, maps = None, {}
        if variance:
            weights = image.new_tensor(fitted()[f"variance-{name}"])
            spread = calibrated_variance(problem, trace, weights)
            maps = {"precision": 1 / spread}
        if self.strength < 1 and problem.task == Task.DENOISING:
            grain = (1 - self.strength) * (problem.data - image)
            image, spread = image + grain, None if spread is None else spread + grain.square()
        return Restoration(image, spread, maps)

    def _trace(self, problem: Problem, variance: bool) -> tuple[str, Trace]:
        """Return the name of the constants that suit the problem, and their solution."""
        if self.strength > 1:
            problem = replace(problem, noise_variance=problem.noise_variance * self.strength**2)
        if problem.task != Task.DENOISING:
            name = kind_of(problem)
            count = pass_count(problem, self.quality)
            constants = Annealing(*fitted()[name])
            return name, anneal(
                problem, constants, count, self._changes, self.aggregation, variance
            )

        if problem.octaves is not None:
            name, sizes = self._sizes(problem)
            return f"scales-{name}", denoise_by_scale(problem, sizes, self.aggregation, variance)

        name, passes = self.quality + "-colour" * (len(problem.data) > 1), PASSES[self.quality]
        if problem.correlation is not None or problem.ndim == 1:
            correlated = "camera" if problem.rough_correlation else "correlated"
            name = f"balanced-{'signal' if problem.correlation is None else correlated}"
            change = STRIDE_CHANGES[self.quality]
            passes = tuple(
                step._replace(stride=step.stride + change) for step in PASSES["balanced"]
            )
        passes = tuple(step._replace(changes=self._changes) for step in passes)
        table = problem.data.new_tensor(fitted()[name])
        return name, denoise(problem, passes, table, self.aggregation, variance)

    def _sizes(self, problem: Problem) -> tuple[str, list[Size]]:
        """Return the name of the constants for measured noise, and the passes at each size."""
        quality = "fast" if self.quality == "fast" else "balanced"
        name, sizes = quality + "-colour" * (len(problem.data) > 1), []
        change = STRIDE_CHANGES["best"] * (self.quality == "best")
        for passes, tables in zip(SIZES[quality], fitted_by_scale()[name], strict=True):
            steps = [
                step._replace(stride=step.stride + change, changes=self._changes)
                for step in PASSES[passes]
            ]
            sizes.append(Size(steps, *map(problem.data.new_tensor, tables)))
        return name, sizes
