"""The half of a `Restorer` that the stages call: its settings, its abilities, and `solve`."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar, Literal

from torch import Tensor, nn

from torchpatch import backends
from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.interface import Shape
from torchpatch.engine.batch import ProblemBatch, Task
from torchpatch.engine.problem import Problem
from torchpatch.engine.tiling import HALO
from torchpatch.estimation.noise.levels import scalar_sigmas
from torchpatch.estimation.noise.pca import MANY_CHANNELS
from torchpatch.observation.fields import finite
from torchpatch.observation.noise.gaussian import Sigma, White
from torchpatch.observation.noise.model import Noise
from torchpatch.ops.dct import cosine_basis
from torchpatch.ops.patches import per_axis

Handles = Literal["noise", "missing pixels", "any operator"]
_TASKS = {
    "noise": Task.DENOISING,
    "missing pixels": Task.MISSING_PIXELS,
    "any operator": Task.ANY_OPERATOR,
}


class Algorithm(nn.Module):
    """See `Restorer`, which adds the calls that users make."""

    handles: ClassVar[Handles] = "noise"
    _hardest: ClassVar[Task | None] = None  # The older name of `handles`, which it overrules.
    _correlated: ClassVar[bool] = False  # Whether it follows noise that is not white.
    # Whether the engine may correct its results. Published methods' stay as their papers have them.
    _corrected: ClassVar[bool] = False
    _opponent: ClassVar[bool] = True  # Whether its patches are in opponent channels.
    check = True  # For restorers that were pickled before they had this setting.
    _has_sigma = False
    sigma: Any

    def __init__(
        self,
        *,
        ndim: int = 2,
        backend: str | None = None,
        tile: int | None = None,
        check: bool = True,
        sigma: Sigma = None,
    ) -> None:
        super().__init__()
        name = type(self).__name__
        if not self._overrides(Algorithm, "solve", "_solve"):
            raise TypeError(f"{name} is abstract: a subclass of Restorer must write solve")
        if self._hardest is None and self.handles not in _TASKS:
            raise ValueError(f"{name}.handles must be one of {list(_TASKS)}, got {self.handles!r}")
        if ndim not in HALO:
            raise ValueError(f"ndim must be 1, 2 or 3, got {ndim!r}")
        if not isinstance(check, bool):
            raise TypeError(f"check must be True or False, got {check!r}")
        self.ndim, self.check = ndim, check
        self.backend = backends.check_name(backend)
        self.tile = None if tile is None else per_axis(tile, 1, "tile")[0]
        if sigma is not None:
            self._keep_sigma(sigma)

    def _keep_sigma(self, sigma: Sigma) -> None:
        if not isinstance(sigma, Noise):
            finite(sigma, "sigma", at_least=0)
        self._has_sigma = True
        if isinstance(sigma, Tensor) and not isinstance(sigma, nn.Parameter):
            self.register_buffer("sigma", sigma, persistent=False)
        else:
            self.sigma = sigma

    def solve(self, problem: Problem, prior: Any, variance: bool) -> Restoration:
        """Restore one picture or tile. A subclass writes this.

        Args:
            problem: What is known, centred and scaled to a variance of about one.
            prior: What `learn` returned.
            variance: Whether the caller wants a variance and maps.

        Returns:
            An image shaped like `problem.data`, and its variance, in the problem's units.
        """
        return self._solve(problem, prior, variance)

    def learn(self, problem: Problem) -> object:
        """Return what all tiles share, from the whole picture or a sample of it. Optional."""
        return None

    def _solve(self, problem: Problem, prior: Any, variance: bool) -> Restoration:
        """The older name of `solve`. The engine calls this one, so that either may be written."""
        return self.solve(problem, prior, variance)

    def _learn(self, problem: Problem) -> object:
        """The older name of `learn`."""
        return self.learn(problem)

    def _takes_batch(self, problem: ProblemBatch) -> bool:
        """Return whether `_solve_batch` serves for these problems, in place of `solve`."""
        return False

    def _solve_batch(self, problem: ProblemBatch, variance: bool) -> Restoration:
        """Restore all entries at once, each as if it were alone."""
        raise NotImplementedError

    def _follows_time(self) -> bool:
        """Return whether `_solve_batch` lets the frames of a sequence help each other."""
        return False

    def _knows_mosaics(self) -> bool:
        """Return whether `_solve_batch` takes a structure of `Colours`."""
        return False

    def _changes_nothing(self) -> bool:
        """Return whether the user has asked for a strength of zero."""
        return False

    def _traces(self, channels: int) -> bool:
        """Return whether denoising white noise reads no value, so that a graph can hold it."""
        return False

    def _can_solve(self, task: Task) -> bool:
        """Return whether this kind of problem is within what the method `handles`."""
        return task <= (_TASKS[self.handles] if self._hardest is None else self._hardest)

    def _learns(self) -> bool:
        """Return whether `learn` has anything to do."""
        return self._overrides(Algorithm, "learn", "_learn")

    def _estimate_noises(self, pictures: Tensor, space: Shape) -> Sequence[Noise]:
        """Return the noise of each picture that came without a model, from samples of `space`."""
        return list(map(White, scalar_sigmas(pictures)))

    def _candidate_noises(self, pictures: Tensor, space: Shape) -> Sequence[Sequence[Noise]]:
        """Return each picture's noise models, the best first, for when that one fails the check."""
        return [[noise] for noise in self._estimate_noises(pictures, space)]

    def _at_work(self) -> AbstractContextManager[None]:
        """Return the context in which the stages run."""
        return nullcontext()

    def _own_sigma(self) -> Sigma:
        """Return the constructor's `sigma`. A step of training may have changed its sign."""
        if not self._has_sigma:  # A subclass may have an attribute of that name for itself.
            return None
        return self.sigma.abs() if isinstance(self.sigma, nn.Parameter) else self.sigma

    def _assumes(self) -> float:
        """Return the factor on the noise's variance that the user has asked it to assume."""
        return 1.0

    def _mostly_loops(self) -> bool:
        """Return whether the fused back end's loops do nearly all the work."""
        return False

    def _patch_axes(self, problem: Problem) -> Tensor | None:
        """Return the channels that patches are fused in, as rows over the problem's channels.

        None means that they depend on the picture: a method that follows correlated noise weighs
        colours by their noise at each scale, and takes many channels by principal components.
        """
        channels = len(problem.data)
        by_scale = channels > 1 and problem.octaves is not None
        if self._correlated and (by_scale or channels >= MANY_CHANNELS):
            return None
        if self._opponent:
            return cosine_basis(channels, problem.data)
        return problem.data.new_ones(channels).diag()

    def _overrides(self, parent: type, *names: str) -> bool:
        """Return whether a subclass, or this instance, replaces one of a parent's methods."""
        for name in names:
            if name in self.__dict__ or getattr(type(self), name) is not getattr(parent, name):
                return True
        return False
