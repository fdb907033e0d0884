"""The `nn.Module` that every method extends."""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Literal, TypedDict

import torch
from torch import Tensor, nn

from torchpatch import backends
from torchpatch.aggregation.names import fusion_in
from torchpatch.aggregation.restoration import Restoration, map_pictures
from torchpatch.backends.devices import Device, usable
from torchpatch.backends.interface import Shape
from torchpatch.engine import joint, lazy, masked, pipeline, tiling
from torchpatch.engine.bundles import Solve, with_fused_precision
from torchpatch.engine.framing import Frames, alike
from torchpatch.engine.method import Method
from torchpatch.engine.problem import Problem, Task
from torchpatch.estimation.noise.levels import scalar_sigmas
from torchpatch.estimation.noise.pca import MANY_CHANNELS
from torchpatch.models.fusion.joint import JointGaussian
from torchpatch.observation.layout import Data, Layout
from torchpatch.observation.noise.gaussian import Sigma, White, as_noise
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.observation import Observation
from torchpatch.ops.dct import cosine_basis
from torchpatch.ops.patches import per_axis
from torchpatch.reporting import steps

Handles = Literal["noise", "missing pixels", "any operator"]

_TASKS = {
    "noise": Task.DENOISING,
    "missing pixels": Task.MISSING_PIXELS,
    "any operator": Task.ANY_OPERATOR,
}


class EngineOptions(TypedDict, total=False):
    """The arguments of `Restorer`, which each method hands on."""

    ndim: int
    backend: str | None
    tile: int | None


class Restorer(nn.Module):
    """A restoration method. A subclass writes `solve`, and the engine does the rest.

    Args:
        ndim: 1 for signals, 2 for pictures, 3 for volumes, unless a call says otherwise.
        backend: `"fused"`, `"tensor"`, or None for `fused` on a CPU without gradients.
        tile: The side of the tiles that a large picture is cut into. None picks one or two
            million pixels, and fewer beyond eight channels.

    Attributes:
        handles: The hardest kind of problem that `solve` takes: `"noise"`, `"missing pixels"` or
            `"any operator"`. The engine refuses harder ones.

    Examples:
        >>> import torch, torchpatch as tp
        >>> class Shrink(tp.Restorer):
        ...     def solve(self, problem, prior, variance):
        ...         return tp.Restoration(problem.data / (1 + problem.noise_variance))
        >>> Shrink()(torch.tensor([[0.0, 4.0]]), 2.0).tolist()
        [[1.0, 3.0]]
    """

    handles: ClassVar[Handles] = "noise"
    _hardest: ClassVar[Task | None] = None  # The older name of `handles`, which it overrules.
    _correlated: ClassVar[bool] = False
    _keeps_flux: ClassVar[bool] = False  # Whether the engine gives faint spots their flux back.
    _opponent: ClassVar[bool] = True  # Whether its patches are in opponent channels.

    def __init__(
        self, *, ndim: int = 2, backend: str | None = None, tile: int | None = None
    ) -> None:
        super().__init__()
        name = type(self).__name__
        if not self._overrides("solve", "_solve"):
            raise TypeError(f"{name} is abstract: a subclass of Restorer must write solve")
        if self._hardest is None and self.handles not in _TASKS:
            raise ValueError(f"{name}.handles must be one of {list(_TASKS)}, got {self.handles!r}")
        if ndim not in tiling.HALO:
            raise ValueError(f"ndim must be 1, 2 or 3, got {ndim!r}")
        self.ndim = ndim
        self.backend = backends.check_name(backend)
        self.tile = None if tile is None else per_axis(tile, 1, "tile")[0]

    def forward(
        self,
        y: Data,
        sigma: Sigma = None,
        *,
        ndim: int | None = None,
        channel_axis: int | None = None,
    ) -> Data:
        """Denoise `y`, as `torchpatch.denoise` does.

        Args:
            y: `(H, W)`, `(C, H, W)` or `(B, C, H, W)`.
            sigma: In the data's units: a number, one for each picture, a map, a noise model, or
                None to estimate it.
            ndim: The number of space axes. None is the method's own.
            channel_axis: The channels' axis, if they do not come before space.

        Returns:
            The estimate, in the container, shape, dtype and device of `y`.
        """
        run = torch.compiler.disable(self._denoise) if _compiling() else self._denoise
        return run(y, sigma, self.ndim if ndim is None else ndim, channel_axis)

    def restore(
        self,
        seen: Observation[Data],
        *more: Observation[Data],
        variance: bool = True,
        device: Device = None,
    ) -> Restoration[Data]:
        """Restore the picture behind one or more observations of it, as `torchpatch.restore` does.

        Args:
            seen: The observation whose container, dtype and device the result gets.
            *more: Further observations of the same picture.
            variance: Whether to work out the variance and the maps.
            device: Where to compute. None is where the data is.
        """
        run = torch.compiler.disable(self._restore) if _compiling() else self._restore
        return run((seen, *more), variance, device)

    def joint(
        self, seen: Observation[Data], *more: Observation[Data], device: Device = None
    ) -> JointGaussian[Data]:
        """Return the product of the patch posteriors: one Gaussian over the whole picture.

        Its mean is the restoration under the method's own `Fusion`, or else under the default one.
        It counts each pixel's data once for each patch, so its variance is far too small for error
        bars: take those from `restore`. The picture is not cut into tiles.

        Args:
            seen: The observation whose units, layout, container and device the Gaussian gets. Its
                operator may drop or scale pixels, but not mix them.
            *more: Further observations of the same picture.
            device: Where to compute. None is where the data is.

        Examples:
            >>> import torch, torchpatch as tp
            >>> seen = tp.Observation(torch.randn(24, 24), noise=tp.noise.White(1.0))
            >>> tp.NLBayes().joint(seen).sample(3).shape
            torch.Size([3, 24, 24])
        """
        if not hasattr(self, "aggregation"):
            raise TypeError(
                f"{type(self).__name__} has no patch posteriors to fuse: use a method that takes "
                "an aggregation, such as NLBayes"
            )
        fusing = copy.copy(self)
        vars(fusing)["aggregation"] = fusion_in(getattr(self, "aggregation", None))
        method = replace(fusing._as_method(), solve=fusing._solve_many)
        run = torch.compiler.disable(joint.joint) if _compiling() else joint.joint
        return run((seen, *more), method, self._patch_axes, usable(device))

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

    def _solve_many(
        self, problems: Sequence[Problem], priors: Sequence[object], variance: bool
    ) -> list[Restoration]:
        """Solve a load of problems: as one those that are small and of one kind."""
        solved: dict[int, Restoration] = {}
        for places in steps(list(alike(problems, self._kind_of_frame))):
            if len(places) == 1:
                solved[places[0]] = self._solve(problems[places[0]], priors[places[0]], variance)
                continue
            result = self.solve(Frames.of([problems[place] for place in places]), None, variance)
            for frame, place in enumerate(places):
                solved[place] = map_pictures(result, partial(torch.select, dim=1, index=frame))
        return [solved[place] for place in range(len(problems))]

    def _learns(self) -> bool:
        """Return whether `learn` has anything to do."""
        return self._overrides("learn", "_learn")

    def _estimate_noises(self, pictures: Tensor, space: Shape) -> Sequence[Noise]:
        """Return the noise of each picture that came without a model, from samples of `space`."""
        return list(map(White, scalar_sigmas(pictures)))

    def _takes_frames(self, shape: Shape) -> bool:
        """Return whether `solve` takes `Frames` whose pictures are of this `(channels, *space)`."""
        return False

    def _kind_of_frame(self, problem: Problem) -> Hashable:
        """Return what problems must share to be solved together, or None for one that cannot be."""
        return problem.task if self._takes_frames(tuple(problem.data.shape)) else None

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

    def _overrides(self, *names: str) -> bool:
        return any(getattr(type(self), name) is not getattr(Restorer, name) for name in names)

    def _as_method(self) -> Method:
        solve: Solve = self._solve_many
        if getattr(getattr(self, "aggregation", None), "fuses", False):
            solve = with_fused_precision(solve, self._patch_axes)
        return Method(
            name=type(self).__name__,
            ndim=self.ndim,
            backend=self.backend,
            tile=self.tile,
            hardest=_TASKS[self.handles] if self._hardest is None else self._hardest,
            correlated=self._correlated,
            keeps_flux=self._keeps_flux,
            mostly_loops=self._mostly_loops(),
            takes_frames=self._takes_frames,
            estimate_noises=self._estimate_noises,
            learn=self._learn if self._learns() else None,
            solve=solve,
        )

    def _denoise(self, y: Data, sigma: Sigma, ndim: int, channel_axis: int | None) -> Data:
        noise = as_noise(sigma, Layout.of(y, ndim, channel_axis))
        seen = Observation(y, noise=noise, ndim=ndim, channel_axis=channel_axis)
        return self._restore((seen,), False, None).image

    def _restore(
        self, seen: Sequence[Observation[Data]], variance: bool, device: Device
    ) -> Restoration[Data]:
        method, target = self._as_method(), usable(device)
        if any(lazy.is_lazy(getattr(one, "data", None)) for one in seen):
            return lazy.restore(seen, method, variance, target)
        ndim = getattr(seen[0], "ndim", None) or self.ndim
        inpaints = method.hardest >= Task.MISSING_PIXELS
        plain = [masked.unmasked(one, ndim, len(seen) == 1, inpaints) for one in seen]
        return masked.masked_like(pipeline.restore(plain, method, variance, target), seen, ndim)


def _compiling() -> bool:
    """Return whether `torch.compile` is tracing: it cannot follow the engine, and need not."""
    return torch.compiler.is_compiling()
