"""The default method: the group filter, iterated down a schedule of noise levels.

It has no paper. Each pass minimises NL-Bayes's objective, or its transpose across a group's members
as in Herbreteau and Kervrann's LIChI, and hands part of the noise on. The constants minimise the
squared error on simulations. Each kind of problem has a `Schedule`, in a file of its own.
"""

import logging
import os
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Unpack

import torch
from torch import Tensor, nn

from torchpatch.aggregation.averages import with_precision
from torchpatch.aggregation.names import resolve
from torchpatch.aggregation.posteriors import Aggregation
from torchpatch.aggregation.restoration import Restoration, in_order
from torchpatch.backends.interface import Shape
from torchpatch.backends.modes import is_tracing
from torchpatch.backends.settings import mixed_precision
from torchpatch.backends.threads import torch_on_all_threads
from torchpatch.engine.batch import (
    NOISE_FLOOR,
    Colours,
    Correlation,
    Independent,
    PowerSpectrum,
    ProblemBatch,
    Task,
)
from torchpatch.engine.restorer import BatchRestorer, EngineOptions
from torchpatch.engine.settings import UNCHANGED, SearchSettings
from torchpatch.estimation.noise.automatic import automatic, ranked_models
from torchpatch.estimation.noise.pca import MANY_CHANNELS
from torchpatch.estimation.registration.tracking import Tracks
from torchpatch.estimation.weights import placed
from torchpatch.methods.progressive import adapted
from torchpatch.methods.progressive.calibration import calibrated_variance
from torchpatch.methods.progressive.deconvolution import deconvolution_schedules
from torchpatch.methods.progressive.denoising import BEFORE_NETWORK, denoising_schedule
from torchpatch.methods.progressive.fitted import FittedRestorer
from torchpatch.methods.progressive.inverse import splitting_schedules
from torchpatch.methods.progressive.low_rank import LowRank, has_low_rank
from torchpatch.methods.progressive.mosaics import Sensor
from torchpatch.methods.progressive.multiscale import multiscale_schedule
from torchpatch.methods.progressive.refinement import Refinement
from torchpatch.methods.progressive.refinement_features import Scene
from torchpatch.methods.progressive.schedule import QUALITIES, Options, Schedule
from torchpatch.methods.progressive.sequence import sequence_schedule, solve_sequence
from torchpatch.methods.progressive.strength import (
    Colour,
    Strength,
    checked,
    of_channels,
    pair,
    with_grain,
)
from torchpatch.observation.noise.model import Noise
from torchpatch.ops.batches import picked, places_by_key
from torchpatch.ops.filters import compiled_filters
from torchpatch.ops.patches import Extent
from torchpatch.reporting import share, steps
from torchpatch.storing import replacing

# The size of the refinement network for white noise, and for noise with a measured spectrum.
NETWORKS = {"fast": (None, "small"), "balanced": (None, "medium"), "best": ("large", "medium")}
VIEWS = {"fast": 1, "balanced": 1, "best": 3}
# From so many pixels on, the network is a quarter of a long wait. In bfloat16 it takes a third less
# time, and its correction changes by a hundredth.
LARGE = 2**19

log = logging.getLogger("torchpatch")


class ProgressiveBayes(FittedRestorer):
    """Restores any observation, with a variance that is calibrated on true errors.

    Without a noise model it measures the noise, as `torchpatch.estimate_noise` does.

    Args:
        quality: `"fast"`, `"balanced"` or `"best"`.
        strength: In denoising, below 1 removes only that share of the noise, leaving even grain.
            Above 1 assumes that much more noise. A pair, such as `(0.6, 1)`, sets brightness and
            colour apart.
        aggregation: Replaces the last pass's tapered average; see `torchpatch.aggregation`.
        patch_size: Replaces the extent of each pass's patches, as for thick slices or video.
        window: Replaces the extent of each pass's search.
        refine: Whether a network corrects the passes' result, in denoising grey and RGB pictures.
        weights: A file from `torchpatch.train`, whose network replaces the shipped ones.
        trainable: Whether the schedules' constants and the refinement networks are parameters.
        **engine: `ndim`, `backend`, `tile`, `check` and `sigma`; see `Restorer`.

    Examples:
        >>> import torch, torchpatch as tp
        >>> noisy = 0.5 + 0.1 * torch.randn(24, 24)
        >>> bool(tp.ProgressiveBayes("fast")(noisy, 0.1).std() < 0.07)
        True
    """

    handles = "any operator"
    _correlated = True
    _corrected = True
    refine = True  # For restorers that were pickled before they had this setting.

    def __init__(
        self,
        quality: str = "balanced",
        *,
        strength: Strength = 1.0,
        aggregation: str | Aggregation | None = None,
        patch_size: Extent | None = None,
        window: Extent | None = None,
        refine: bool = True,
        weights: str | os.PathLike[str] | None = None,
        trainable: bool = False,
        **engine: Unpack[EngineOptions],
    ) -> None:
        super().__init__(**engine)
        if quality not in QUALITIES:
            raise ValueError(f"quality must be one of {', '.join(QUALITIES)}, got {quality!r}")
        self.quality, self.strength = quality, checked(strength)
        self.aggregation = None if aggregation is None else resolve(aggregation)
        self._changes = SearchSettings.checked(patch_size, None, None, window)
        for name, flag in {"refine": refine, "trainable": trainable}.items():
            if not isinstance(flag, bool):
                raise TypeError(f"{name} must be True or False, got {flag!r}")
        self.refine = refine
        self._add_shipped()
        if weights is not None:
            if not self._refines():
                raise ValueError(
                    f"the weights in {weights} would not be used: they need refine=True, and no "
                    "aggregation, patch_size or window"
                )
            self._adapt(adapted.load(weights))
        if trainable:
            self._make_trainable()

    def save_weights(self, path: str | os.PathLike[str]) -> None:
        """Store the network that `torchpatch.train` made, as a file for `weights=`."""
        if "adapted" not in self.refinements:
            raise ValueError(
                "this method has no network from tp.train: store its state_dict() instead"
            )
        with replacing(Path(path)) as unfinished:
            unfinished.write_bytes(adapted.to_bytes(self.refinements["adapted"]))  # type: ignore[arg-type]

    def _make_trainable(self) -> None:
        """The noise network stays a buffer, because no gradient passes through an estimate."""
        others = [quality for quality in QUALITIES if quality not in (self.quality, "balanced")]
        tables = self.schedules.named_buffers("schedules")
        self._keep({k: nn.Parameter(v) for k, v in tables if not any(q in k for q in others)})
        self._keep(dict(self.noise_network.named_buffers("noise_network")))
        for name in filter(None, {self._network_name(measured) for measured in (False, True)}):
            self._train_network(name)

    def _refines(self) -> bool:
        """The networks have learned the errors of a schedule's own passes only."""
        return self.refine and self.aggregation is None and self._changes == UNCHANGED

    def _network_name(self, measured: bool) -> str | None:
        if not self._refines():
            return None
        return "adapted" if "adapted" in self.refinements else NETWORKS[self.quality][measured]

    def _network_for(self, problem: ProblemBatch, alone: bool = True) -> Refinement | None:
        """Return the network that follows the passes, if any. All know single pictures only."""
        measured = isinstance(problem.structure, PowerSpectrum)
        if alone and is_refinable(problem) and (name := self._network_name(measured)):
            return self.refinements[name]  # type: ignore[return-value]
        if "adapted" in self.refinements and not is_tracing():
            log.warning(
                "The weights are not used: they serve for denoising single grey and RGB pictures"
            )
        return None

    def extra_repr(self) -> str:
        """Show the quality when the module is printed."""
        return f"quality={self.quality!r}"

    def _estimate_noises(self, pictures: Tensor, space: Shape) -> list[Noise]:
        return automatic(pictures, space)

    def _candidate_noises(self, pictures: Tensor, space: Shape) -> list[list[Noise]]:
        return ranked_models(pictures, space)

    def _assumes(self) -> float:
        return max(pair(self.strength)[0], 1) ** 2

    def _mostly_loops(self) -> bool:
        return self.aggregation is None or self.aggregation.averages

    def _follows_time(self) -> bool:
        return self._may_batch(BatchRestorer)

    def _knows_mosaics(self) -> bool:
        return self._may_batch(BatchRestorer)

    def _changes_nothing(self) -> bool:
        return self.strength == 0

    def _traces(self, channels: int) -> bool:
        return channels < MANY_CHANNELS and self._may_batch(BatchRestorer)

    def _solve_batch(self, problem: ProblemBatch, variance: bool) -> Restoration:
        in_time = problem.in_time and len(problem) > 1
        if problem.known is not None and (in_time or isinstance(problem.structure, Correlation)):
            return self._fill_then_denoise(problem, variance)

        def solver(strength: float) -> Callable[[ProblemBatch], Restoration]:
            solve = partial(self._solved, variance=variance, strength=strength)
            return partial(solve_sequence, quality=self.quality, solve=solve) if in_time else solve

        brightness, chroma = (max(one, 1) for one in pair(self.strength))
        colour: Colour = of_channels
        if isinstance(problem.structure, Colours) and isinstance(self.strength, tuple):
            colour = Sensor(problem.structure, problem.data).colour
        result = solver(brightness)(problem)
        if chroma != brightness and (problem.channels > 1 or colour is not of_channels):
            with share(1, 1):
                other = solver(chroma)(problem).image
            result = replace(result, image=result.image + colour(other - result.image))
        if min(pair(self.strength)) >= 1 or problem.task != Task.DENOISING:
            return result
        image = with_grain(problem.data, result.image, self.strength, colour)
        if result.variance is None:
            return replace(result, image=image)
        return replace(
            result, image=image, variance=result.variance + (image - result.image).square()
        )

    def _solved(
        self,
        problem: ProblemBatch,
        tracks: Tracks | None = None,
        *,
        variance: bool,
        strength: float,
    ) -> Restoration:
        """Run each entry's schedule and the network, and calibrate the variance."""
        assumed = problem
        if strength > 1:
            assumed = problem.with_noise(problem.noise_variance * strength**2)
        network = self._network_for(problem, alone=not tracks)
        groups, results = places_by_key(self._schedules_for(assumed, tracks)), []
        options = Options(self.schedules, variance, self.aggregation, self._changes, tracks)
        for schedule, places in steps(list(groups.items())):
            trace = schedule.run(own := picked(assumed, places), options)
            image, spread = trace.last.image, None
            if network is not None:
                image = image + self._correction(network, own, image)
            if variance:
                weights = self.schedules.table(schedule.name, image, "variance")
                spread = calibrated_variance(picked(problem, places), trace, weights)
            results.append(with_precision(image, spread))
        return in_order(results, list(groups.values()))

    def _schedules_for(
        self, problem: ProblemBatch, tracks: Tracks | None = None
    ) -> Sequence[Schedule]:
        if tracks:
            return [sequence_schedule(problem, self.quality)] * len(problem)
        white = not isinstance(problem.structure, PowerSpectrum)
        if self.quality == "best" and white and self._refines() and is_refinable(problem):
            return [BEFORE_NETWORK[problem.channels]] * len(problem)
        return schedules_for(problem, self.quality)

    def _correction(self, network: Refinement, problem: ProblemBatch, pilot: Tensor) -> Tensor:
        scene = Scene.of(problem, pilot)
        if isinstance(network, adapted.Adapted) and not is_tracing():
            network.warn_if_unlike(scene)
        long = pilot[0, 0].numel() >= LARGE and pilot.dtype == torch.float32 and not is_tracing()
        precision = mixed_precision(pilot.device) if long else nullcontext()
        with (
            torch_on_all_threads(),
            precision,
            compiled_filters(long and problem.backend.name == "fused"),
        ):
            return placed(network, pilot)(scene, VIEWS[self.quality])

    def _fill_then_denoise(self, problem: ProblemBatch, variance: bool) -> Restoration:
        """Fill the gaps as if the noise were part of the picture, and then remove it all."""
        assert problem.known is not None
        exact = replace(problem, structure=Independent.GAUSSIAN, in_time=False)
        with share(0, 0.8):
            filled = self._solve_batch(exact.with_noise(NOISE_FLOOR), variance)
        with share(0.8, 1):
            data = problem.data.where(problem.known, filled.image)
            noise = problem.noise_variance.where(problem.known, problem.typical_noise())
            whole = replace(problem, data=data, noise_variance=noise, known=None)
            result = self._solve_batch(whole, variance)
        if result.variance is None or filled.variance is None:
            return result
        return with_precision(result.image, result.variance + filled.variance)


@lru_cache(8)
def default_method(quality: str, strength: Strength = 1.0, check: bool = True) -> ProgressiveBayes:
    """Return the method of a task that was given none. It is shared, and must not be changed."""
    return ProgressiveBayes(quality, strength=strength, check=check)


def is_refinable(problem: ProblemBatch) -> bool:
    """Return whether these are problems of the kind that the refinement networks know."""
    known = isinstance(problem.structure, Independent | PowerSpectrum)
    plain = problem.task == Task.DENOISING and known
    return plain and problem.ndim == 2 and problem.channels in (1, 3)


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
