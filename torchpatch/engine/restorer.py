"""The `nn.Module` that every method extends."""

import copy
from dataclasses import replace
from typing import Any, TypedDict

import torch

from torchpatch.aggregation.averages import is_average
from torchpatch.aggregation.names import fusion_in
from torchpatch.aggregation.restoration import Restoration, entry_of
from torchpatch.backends.devices import Device, usable
from torchpatch.backends.modes import refuse_unsupported_transforms
from torchpatch.backends.settings import front_door, standard_settings
from torchpatch.engine import joint, lazy, masked, mosaics, pipeline, sequence
from torchpatch.engine.algorithm import Algorithm
from torchpatch.engine.batch import ProblemBatch, Task
from torchpatch.engine.problem import Problem
from torchpatch.engine.stages.validate import validate
from torchpatch.models.fusion.joint import JointGaussian
from torchpatch.observation.layout import Data, Layout
from torchpatch.observation.noise.gaussian import Sigma, as_noise
from torchpatch.observation.observation import Observation


class EngineOptions(TypedDict, total=False):
    """The arguments of `Restorer`, which each method hands on."""

    ndim: int
    backend: str | None
    tile: int | None
    check: bool
    sigma: Sigma


class Restorer(Algorithm):
    """A restoration method. A subclass writes `solve`, and the engine does the rest.

    Args:
        ndim: 1 for signals, 2 for pictures, 3 for volumes, unless a call says otherwise.
        backend: `"fused"` for a CPU, `"triton"` for CUDA or ROCm, `"tensor"` for any device, or
            None for the fastest that serves.
        tile: The side of the tiles that a large picture is cut into. None picks one or two
            million pixels, and fewer beyond eight channels.
        check: Whether to look for invalid pixels before the work, and to check the result against
            the data after it. False saves that time in inner loops.
        sigma: The noise of data that comes without any, as inside `nn.Sequential`. An
            `nn.Parameter` is learned. None estimates it.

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
                None for the constructor's, or else to estimate it.
            ndim: The number of space axes. None is the method's own.
            channel_axis: The channels' axis, if they do not come before space.

        Returns:
            The estimate, in the container, shape, dtype and device of `y`.
        """
        ndim = self.ndim if ndim is None else ndim
        sigma = self._own_sigma() if sigma is None else sigma
        if not torch.compiler.is_dynamo_compiling():
            return self._denoise(y, sigma, ndim, channel_axis)
        from torchpatch.engine import compiled

        return compiled.denoise(self, y, sigma, ndim, channel_axis)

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
        if torch.compiler.is_dynamo_compiling():
            from torchpatch.engine import compiled

            return compiled.untraced(
                Restorer.restore, self, seen, *more, variance=variance, device=device
            )
        every, target = tuple(map(self._with_noise, (seen, *more))), usable(device)
        for field, driver in (("pattern", mosaics), ("time_axis", sequence)):
            if any(getattr(one, field, None) is not None for one in every):
                if more:
                    raise ValueError(f"{field} takes one observation, got {len(every)}")
                return driver.restore(every[0], self, variance, target)  # type: ignore[no-any-return]
        if any(lazy.is_lazy(getattr(one, "data", None)) for one in every):
            return lazy.restore(every, self, variance, target)
        ndim = getattr(seen, "ndim", None) or self.ndim
        inpaints = self._can_solve(Task.MISSING_PIXELS)
        with standard_settings():
            given = validate(
                [masked.unmasked(one, ndim, not more, inpaints) for one in every], ndim, target
            )
            result = pipeline.restore(given.captures, self, variance)
            return masked.masked_like(given.as_given(result), every, ndim)

    @front_door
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
        if torch.compiler.is_dynamo_compiling():
            from torchpatch.engine import compiled

            return compiled.untraced(Restorer.joint, self, seen, *more, device=device)
        fusing = copy.copy(self)
        vars(fusing).update(
            aggregation=fusion_in(vars(self).get("aggregation")), tile=joint.NO_TILES
        )
        return joint.joint(tuple(map(self._with_noise, (seen, *more))), fusing, usable(device))

    def _with_noise(self, seen: Observation[Data]) -> Observation[Data]:
        if not self._has_sigma or not isinstance(seen, Observation) or seen.noise is not None:
            return seen
        layout = Layout.of(seen.data, seen.ndim or self.ndim, seen.channel_axis, seen.time_axis)
        return replace(seen, noise=as_noise(self._own_sigma(), layout))

    def _may_batch(self, parent: type) -> bool:
        """A subclass's own `solve` counts on single pictures, and so does a fusion."""
        aggregation = getattr(self, "aggregation", None)
        averages = aggregation is None or is_average(aggregation)
        return averages and not self._overrides(parent, "solve", "_solve", "learn", "_learn")

    def _denoise(self, y: Data, sigma: Sigma, ndim: int, channel_axis: int | None) -> Data:
        refuse_unsupported_transforms(y, sigma)
        noise = as_noise(sigma, Layout.of(y, ndim, channel_axis))
        seen = Observation(y, noise=noise, ndim=ndim, channel_axis=channel_axis)
        return Restorer.restore(self, seen, variance=False).image


class BatchRestorer(Restorer):
    """A method that writes `_solve_batch`, for which one picture is a batch of one."""

    def solve(self, problem: Problem, prior: Any, variance: bool) -> Restoration:
        """See `Restorer.solve`."""
        return entry_of(self._solve_batch(problem._as_batch(), variance), 0)

    def _takes_batch(self, problem: ProblemBatch) -> bool:
        return self._may_batch(BatchRestorer)
