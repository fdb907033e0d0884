"""Several small problems as one, so that each tensor operation serves them all."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchpatch.backends.chunks import slices
from torchpatch.engine.convolution import Convolution
from torchpatch.engine.problem import PULL_ROUNDS, Problem, Task
from torchpatch.engine.system import MARGIN_SHARE, LinearSystem
from torchpatch.ops.batches import places_by_key

LARGEST_FRAME = 2**15  # Pixels. A larger picture gains nothing from company.


@dataclass(frozen=True)
class Frames(Problem):
    """Problems of one kind: `data` is `(channels, frames, *space)`.

    No patch, window or mean reaches across frames. `noise_variance` has the axes of `data`, and
    `octaves` is `(channels, frames, octaves)`.

    Attributes:
        parts: Each frame's own problem. Plain denoising needs none.
    """

    parts: Sequence[Problem] = ()

    @classmethod
    def of(cls, problems: Sequence[Problem]) -> "Frames":
        """Stack problems of one shape and task, whose noise variances have one shape too."""
        first = problems[0]
        noises = [
            p.noise_variance[(None,) * (p.data.ndim - p.noise_variance.ndim)] for p in problems
        ]
        masks = [p.known.expand_as(p.data) for p in problems if p.known is not None]
        octaves = [p.octaves for p in problems if p.octaves is not None]
        return cls(
            torch.stack([problem.data for problem in problems], 1),
            torch.stack(noises, 1),
            first.backend,
            torch.stack(masks, 1) if masks else None,
            octaves=torch.stack(octaves, 1) if octaves else None,
            magnitudes=first.magnitudes,
            coarse_colour=first.coarse_colour,
            parts=problems,
        )

    @property
    def task(self) -> Task:
        """The kind of each frame's problem."""
        return self.parts[0].task if self.parts else Task.DENOISING

    @property
    def ndim(self) -> int:
        """The number of space axes of a frame."""
        return self.data.ndim - 2

    def typical_noise(self) -> Tensor:
        """Return each frame's mean noise variance, as `(frames, 1, ...)`."""
        axes = (0, *range(2, self.data.ndim))
        if self.known is None:
            return self.noise_variance.mean(axes, keepdim=True)[0]
        total = (self.noise_variance * self.known).sum(axes, keepdim=True)
        return (total / self.known.sum(axes, keepdim=True).clamp(min=1))[0]

    def pull(self, prior: Tensor, variance: Tensor | float, start: Tensor) -> Tensor:
        """See `Problem.pull`. Under an operator that mixes pixels, a frame has one variance."""
        if self.task != Task.ANY_OPERATOR:
            return super().pull(prior, variance, start)
        each = self._by_channel(torch.as_tensor(variance).to(prior))
        if self._blur:
            rounds = round(MARGIN_SHARE * PULL_ROUNDS)
            pulled = self._blur.pull(prior.flatten(0, 1), each, start.flatten(0, 1), rounds)
            return pulled.unflatten(0, prior.shape[:2])
        if self._joined:
            prior, start = (picture.transpose(0, 1).contiguous() for picture in (prior, start))
            pulled = self._joined.pull_each(prior, each[: len(prior), None], start, PULL_ROUNDS)
            return pulled.transpose(0, 1).contiguous()
        frames = zip(self.parts, prior.unbind(1), each, start.unbind(1), strict=False)
        return torch.stack([p.pull(a, v.reshape(()), b) for p, a, v, b in frames], 1)

    def _by_channel(self, values: Tensor) -> Tensor:
        """Return values by frame, or by channel and frame, as `(channels * frames, 1, ...)`."""
        return values.expand(*self.data.shape[:2], *[1] * self.ndim).flatten(0, 1)

    @cached_property
    def _joined(self) -> LinearSystem | None:
        return LinearSystem.joined([part.system for part in self.parts if part.system])

    @cached_property
    def _blur(self) -> Convolution | None:
        """The frames' blur, with the frames as further channels, if they all have the same one."""
        found = [part.system.convolution if part.system else None for part in self.parts]
        blurs = [blur for blur in found if blur is not None]
        if len(blurs) < len(found) or not all(_same_blur(blur, blurs[0]) for blur in blurs[1:]):
            return None
        one_each = (len(self.data), *[1] * self.ndim)
        noise = torch.stack([blur.noise_variance.expand(one_each) for blur in blurs], 1)
        data = torch.stack([blur.data for blur in blurs], 1).flatten(0, 1)
        return replace(blurs[0], data=data, noise_variance=self._by_channel(noise))


def _same_blur(one: Convolution, other: Convolution) -> bool:
    if one.spectrum.requires_grad or not one.spectrum.equal(other.spectrum):
        return False
    if one.seen is None or other.seen is None:
        return one.seen is other.seen
    return one.seen.equal(other.seen)


def parts_of(problem: Problem) -> Sequence[Problem]:
    """Return the frames' own problems, or a single picture's."""
    return problem.parts if isinstance(problem, Frames) else [problem]


def alike(
    problems: Sequence[Problem], kind_of: Callable[[Problem], Hashable]
) -> Iterator[list[int]]:
    """Yield the places of problems that can be `Frames` together, and each other one's alone.

    `kind_of` says which ones a method treats alike. For one that it takes only alone, it is None.
    """
    keys: list[Hashable] = []
    for place, problem in enumerate(problems):
        data, noise = problem.data, problem.noise_variance
        plain = problem.correlation is None and problem.floor is None
        small = type(problem) is Problem and data[0].numel() <= LARGEST_FRAME
        kind = kind_of(problem) if len(problems) > 1 and plain and small else None
        traits = (problem.octaves is None, problem.coarse_colour, problem.magnitudes)
        shared = (kind, problem.task, data.shape, noise.shape, traits, id(problem.backend))
        keys.append(place if kind is None else shared)
    for places in places_by_key(keys).values():
        data = problems[places[0]].data
        parts = slices(len(places), data[0].numel(), frame_budget(data.device))
        yield from (places[part] for part in parts)


def frame_budget(device: torch.device) -> int:
    """Return how many pixels of frames to solve at once: on a CPU, what its cache holds."""
    return 2**17 if device.type == "cpu" else 2**21
