"""The `nn.Module` that every method extends."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchpatch import backends
from torchpatch.aggregation.restoration import Restoration, concatenate, map_pictures
from torchpatch.backends.threads import torch_on_one_thread
from torchpatch.engine import holes, lazy, tiling
from torchpatch.engine.capture import Capture, split_pictures
from torchpatch.engine.evidence import PixelEvidence, Units, noise_map
from torchpatch.engine.layers import Abilities, Peeled
from torchpatch.engine.mixing import MixedEvidence
from torchpatch.engine.precision import full_precision
from torchpatch.engine.problem import Problem, Task
from torchpatch.estimation.automatic import even_sigma
from torchpatch.estimation.named import real_parts, report
from torchpatch.estimation.white import white_sigma
from torchpatch.observation.layout import Layout, cast
from torchpatch.observation.noise.gaussian import White, as_noise
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.operator import Identity
from torchpatch.patches import per_axis
from torchpatch.reporting import share, steps

LEARNING_SHARE = 0.7  # Of the progress bar.


@dataclass(frozen=True)
class Survey:
    """What is worked out once for a whole picture, and holds for each of its tiles."""

    noises: tuple[Noise, ...]
    units: tuple[Units, ...]
    priors: tuple[Any, ...]
    blind: bool


class Restorer(nn.Module, ABC):
    """A restoration method. A subclass writes `_solve`, and the engine does the rest.

    Args:
        ndim: 1 for signals, 2 for pictures, 3 for volumes, unless a call says otherwise.
        backend: `"fused"`, `"tensor"`, or None for `fused` on a CPU without gradients.
        tile: The side of the tiles that a large picture is cut into. None picks about two
            million pixels.
    """

    _hardest: ClassVar[Task] = Task.DENOISING
    _correlated: ClassVar[bool] = False

    def __init__(
        self, *, ndim: int = 2, backend: str | None = None, tile: int | None = None
    ) -> None:
        super().__init__()
        if ndim not in tiling.HALO:
            raise ValueError(f"ndim must be 1, 2 or 3, got {ndim!r}")
        self.ndim, self.backend = ndim, backends.check_name(backend)
        self.tile = None if tile is None else per_axis(tile, 1, "tile")[0]

    def forward(
        self, y: Any, sigma: Any = None, *, ndim: int | None = None, channel_axis: int | None = None
    ) -> Any:
        """Denoise `y`. `sigma` is a number, one for each picture, a map, or None to estimate it."""
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self._denoise)(y, sigma, ndim, channel_axis)
        return self._denoise(y, sigma, ndim, channel_axis)

    def restore(self, seen: Observation, *more: Observation, variance: bool = True) -> Restoration:
        """Restore the picture behind one or more observations of it."""
        if torch.compiler.is_compiling():
            result: Restoration = torch.compiler.disable(self._restore)((seen, *more), variance)
            return result
        return self._restore((seen, *more), variance)

    @abstractmethod
    def _solve(self, problem: Problem, prior: Any, variance: bool) -> Restoration:
        """Restore one picture or tile in standard units, given what `_learn` returned."""

    def _learn(self, problem: Problem) -> Any:
        """Return what all tiles share, from the whole picture or a sample of it."""
        return None

    def _learns(self) -> bool:
        """Return whether `_learn` has anything to do."""
        return type(self)._learn is not Restorer._learn

    def _estimate_noise(self, picture: Tensor, space: tuple[int, ...]) -> Noise:
        """Return the noise of data that came without a model, from a sample of its `space`."""
        return White(even_sigma(picture))

    def _mostly_loops(self) -> bool:
        """Return whether the fused back end's loops do nearly all the work."""
        return False

    def _denoise(self, y: Any, sigma: Any, ndim: int | None, channel_axis: int | None) -> Any:
        ndim = self.ndim if ndim is None else ndim
        noise = as_noise(sigma, Layout.of(y, ndim, channel_axis))
        seen = Observation(y, noise=noise, ndim=ndim, channel_axis=channel_axis)
        return self._restore((seen,), False).image

    def _restore(self, seen: Sequence[Observation], variance: bool) -> Restoration:
        if any(lazy.is_lazy(getattr(one, "data", None)) for one in seen):
            return lazy.restore(
                seen, self.ndim, self.tile, self._survey, self._restore_picture, variance
            )
        with torch_on_one_thread():
            layout, pictures = split_pictures(seen, self.ndim)
        data = pictures[0][0].data
        serial = self._mostly_loops() and backends.choose(self.backend, data) == "fused"
        with full_precision(data.device), torch_on_one_thread() if serial else nullcontext():
            results = [self._restore_picture(captures, variance) for captures in steps(pictures)]
            batch = concatenate([map_pictures(r, lambda part: part[None]) for r in results])
        return map_pictures(batch, layout.restore)

    def _restore_picture(
        self, captures: Sequence[Capture], variance: bool, survey: Survey | None = None
    ) -> Restoration:
        space = tuple(captures[0].data.shape[1:])
        boxes = holes.hole_boxes(captures) if survey is None else None
        if boxes is not None:
            canvas = tiling.Canvas(space, lambda: holes.untouched(captures[0]))
            if variance:
                canvas.pictures["variance"] = torch.zeros_like(captures[0].values())
            for box in steps(boxes):
                part = self._survey_and_restore([captures[0].crop(box)], variance)
                canvas.paste(tiling.Tile(box, box), part)
            return replace(canvas.result(), noise=(White(0.0),))

        if survey is None:
            return self._survey_and_restore(captures, variance)
        pairs = zip(captures, survey.noises, strict=True)
        captures = [replace(capture, noise=capture.noise or noise) for capture, noise in pairs]
        side = self.tile or tiling.TILE_SIDE[len(space)]
        tiles = tiling.cut(
            tuple(slice(0, n) for n in space),
            space,
            side,
            tiling.halo([c.operator for c in captures], len(space)),
        )
        if len(tiles) == 1 or not tiling.can_tile(captures):
            result = self._restore_tile(captures, survey, variance)
        else:
            canvas = tiling.Canvas(space)
            for tile in steps(tiles):
                parts = [capture.crop(tile.extent) for capture in captures]
                canvas.paste(tile, self._restore_tile(parts, survey, variance))
            result = canvas.result()
        return replace(result, noise=tuple(c.noise for c in captures if c.noise))

    def _survey_and_restore(self, captures: Sequence[Capture], variance: bool) -> Restoration:
        learning = LEARNING_SHARE * self._learns()
        with share(0, learning):
            survey = self._survey(captures)
        with share(learning, 1):
            return self._restore_picture(captures, variance, survey)

    def _survey(self, captures: Sequence[Capture], space: tuple[int, ...] | None = None) -> Survey:
        space = space or tuple(captures[0].data.shape[1:])
        sampled = [tiling.sample(c) for c in captures] if tiling.can_tile(captures) else captures
        noises = tuple(capture.noise or self._noise_for(capture, space) for capture in sampled)
        gather = partial(tiling.gather, space=space)
        sampled = [
            replace(capture, noise=capture.noise or noise.map_fields(gather))
            for capture, noise in zip(sampled, noises, strict=True)
        ]
        units, priors = [], []
        for core in self._peel(sampled).cores():
            evidence = evidence_of(core)
            if evidence.empty:
                raise ValueError("nothing is known: every pixel is missing or has a gain of zero")
            units.append(evidence.units())
            learns = self._learns()
            priors.append(self._learn(self._problem(evidence, units[-1])) if learns else None)
        return Survey(noises, tuple(units), tuple(priors), captures[0].noise is None)

    def _peel(self, captures: Sequence[Capture]) -> Peeled:
        able = Abilities(self._hardest >= Task.MISSING_PIXELS, self._correlated)
        return Peeled.of(captures, able)

    def _noise_for(self, capture: Capture, space: tuple[int, ...]) -> Noise:
        picture = capture.operator.noise_sample(capture.values(torch.nan).detach())
        if picture.is_complex():
            picture = real_parts(picture)
            noise: Noise = White(max(white_sigma(picture), capture.operator.least_noise(picture)))
        elif isinstance(capture.operator, Identity):
            noise = self._estimate_noise(picture, space)
        else:
            sigma = even_sigma(picture, correlated=True)
            noise = White(max(sigma, capture.operator.least_noise(picture)))
        report(noise)
        layout = Layout((len(capture.data), *space), len(space), 0, numpy=False)
        return noise.arranged(layout).map_fields(lambda field: field[0].to(picture.device))

    def _problem(self, evidence: PixelEvidence | MixedEvidence, units: Units) -> Problem:
        name = backends.choose(self.backend, units.scale, units.centre, *evidence.inputs)
        dtype = torch.float32 if name == "fused" else units.scale.dtype
        problem = evidence.problem(units, backends.load(name), dtype)
        self._check(problem)
        return problem

    def _check(self, problem: Problem) -> None:
        """Refuse a problem that this method cannot handle."""
        if problem.correlation is not None and not self._correlated:
            name = type(self).__name__
            raise ValueError(f"{name} cannot handle correlated noise: use ProgressiveBayes")
        if problem.task > self._hardest:
            missing = problem.task == Task.MISSING_PIXELS
            raise ValueError(
                f"{type(self).__name__} cannot handle "
                + (
                    "missing pixels: use GMM, HBE, "
                    if missing
                    else "operators that mix pixels: use "
                )
                + "PLE or ProgressiveBayes"
            )

    def _restore_tile(
        self, captures: Sequence[Capture], survey: Survey, variance: bool
    ) -> Restoration:
        peeled = self._peel(captures)
        cores = list(zip(peeled.cores(), survey.units, survey.priors, strict=True))
        result = peeled.rebuild([self._restore_core(*core, variance) for core in steps(cores)])
        if variance and survey.blind and result.image.shape == captures[0].data.shape:
            result.maps["noise"] = noise_map(captures[0]).expand_as(result.variance)
        return replace(result, image=cast(result.image, captures[0].data.dtype))

    def _restore_core(
        self, captures: Sequence[Capture], units: Units, prior: Any, variance: bool
    ) -> Restoration:
        evidence = evidence_of(captures)
        problem = self._problem(evidence, units)
        result = evidence.settled()
        if result is None:
            result = units.leave(self._solve(problem, prior, variance))
        return evidence.finish(result if variance else Restoration(result.image))


def evidence_of(captures: Sequence[Capture]) -> PixelEvidence | MixedEvidence:
    """Return the captures merged pixel by pixel if they allow it, and else as equations."""
    apart = all(c.operator.pointwise and not c.data.is_complex() for c in captures)
    return PixelEvidence(captures) if apart else MixedEvidence(captures)
