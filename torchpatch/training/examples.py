"""Examples for the refinement network: what the passes make of a picture, and the right answer."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.devices import upload
from torchpatch.engine.batch import PowerSpectrum, ProblemBatch
from torchpatch.engine.mixing import evidence_of
from torchpatch.engine.parts import peel
from torchpatch.engine.stages.estimate import estimate
from torchpatch.engine.stages.normalise import Normalised, normalise
from torchpatch.engine.stages.tile import Entry
from torchpatch.engine.stages.validate import validate
from torchpatch.methods.progressive.bayes import (
    ProgressiveBayes,
    default_method,
    is_refinable,
)
from torchpatch.methods.progressive.refinement_features import Scene
from torchpatch.methods.progressive.schedule import Options
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.observation import Observation

PILOT_SHARE = 0.5  # Of a picture's error before refinement. It is added to that of each crop.
NOISE_SHARE = 0.005  # Of the noise's variance, added too, so that flat pictures do not dominate.


class Example(NamedTuple):
    """One picture, as a batch of one in standard units.

    Attributes:
        scene: The network's input.
        target: The correction that would be right, or on average so.
        floor: What is added to a crop's squared error, before its log is taken as the loss.
        measured: Whether the noise has a measured spectrum, and is not white.
        weight: A factor on each value's error, with a mean square of about one, or None for one.
    """

    scene: Scene
    target: Tensor
    floor: Tensor
    measured: bool
    weight: Tensor | None = None

    @classmethod
    def of(
        cls, scene: Scene, target: Tensor, measured: bool, weight: Tensor | None = None
    ) -> "Example":
        """Work out the floor."""
        error = (target if weight is None else target * weight).square().mean()
        floor = PILOT_SHARE * error + NOISE_SHARE * scene.sigma.square().mean()
        return cls(scene, target, floor.view(1), measured, weight)


def from_pair(noisy: Tensor, clean: Tensor, noise: Noise | None, quality: str) -> list[Example]:
    """Return an example for each part of a `(channels, H, W)` picture that a network can refine."""
    method = default_method(quality)
    given = validate([Observation(noisy, noise=noise)], 2, None).captures
    (batch,) = normalise([Entry(0, None)], estimate(given, method).captures, method)
    problems = [part.problem for part in batch.parts]
    if not all(map(is_refinable, problems)):
        return []
    pilots = [pilot_of(one, method) for one in problems]
    # The way back from standard units corrects biases of its own, which the network must leave.
    result = in_data_units(list(map(Restoration, pilots)), batch)
    reached = in_standard_units(result.image, batch, method)
    wanted = in_standard_units(clean[None], batch, method)
    return [
        Example.of(
            Scene.of(problem, pilot), right - now, isinstance(problem.structure, PowerSpectrum)
        )
        for problem, pilot, right, now in zip(problems, pilots, wanted, reached, strict=True)
    ]


def pilot_of(problem: ProblemBatch, method: ProgressiveBayes) -> Tensor:
    """Return what the passes make of a batch of one."""
    schedule = method._schedules_for(problem)[0]
    return schedule.run(problem, Options(method.schedules)).last.image


def in_data_units(solutions: Sequence[Restoration], batch: Normalised) -> Restoration:
    """Take a solution for each of a batch's problems the way back to the picture."""
    ends = zip(batch.parts, solutions, strict=True)
    return batch.peeled.rebuild([part.evidence.finish(part.units.leave(one)) for part, one in ends])


def in_standard_units(picture: Tensor, batch: Normalised, method: ProgressiveBayes) -> list[Tensor]:
    """Take another picture the way that a batch of one took to its problems."""
    cores = peel([replace(batch.captures[0], data=picture)], method).cores()
    return [
        evidence_of(core).problem(part.units, part.problem.backend, torch.float32).data
        for core, part in zip(cores, batch.parts, strict=True)
    ]


def crops(examples: Sequence[Example], rng: Generator, count: int, side: int) -> Example:
    """Return a batch of random crops, turned and mirrored, of examples with as many channels.

    All of them have weights, or none.
    """
    pieces = [_crop(examples[n], rng, side) for n in rng.integers(len(examples), size=count)]
    data, pilot, sigma, spectrum, limits, target, floor, *weight = (
        torch.cat(own) for own in zip(*pieces, strict=True)
    )
    return Example(Scene(data, pilot, sigma, spectrum, limits), target, floor, False, *weight)


def _crop(example: Example, rng: Generator, side: int) -> list[Tensor]:
    data, pilot, sigma, spectrum, limits = example.scene
    top, left = (rng.integers(length - side + 1) for length in data.shape[2:])
    axes, turned = [axis for axis in (2, 3) if rng.random() < 0.5], rng.random() < 0.5

    def cut(pictures: Tensor) -> Tensor:
        piece = pictures.expand(-1, -1, *data.shape[2:])[..., top : top + side, left : left + side]
        return (piece.mT if turned else piece).flip(axes)

    if limits is None:
        limits = upload([-torch.inf, torch.inf], data).view(1, 2, 1, 1, 1)
    limits = limits.expand(-1, -1, data.shape[1], -1, -1)
    scene = [*map(cut, (data, pilot, sigma)), spectrum, limits]
    weight = [] if example.weight is None else [cut(example.weight)]
    return [*scene, cut(example.target), example.floor, *weight]


def log_error(correction: Tensor, batch: Example) -> Tensor:
    """Return the loss of a batch of crops: the mean log of their errors, as PSNR counts them."""
    errors = [batch.target, correction - batch.target]
    errors = errors if batch.weight is None else [error * batch.weight for error in errors]
    before, after = (error.square().mean((1, 2, 3)) for error in errors)
    return ((after + batch.floor) / (before + batch.floor)).log().mean()
