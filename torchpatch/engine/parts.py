"""The problems that a batch poses: one for each part that its noise's layers split it into."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from torchpatch import backends
from torchpatch.engine.algorithm import Algorithm
from torchpatch.engine.batch import Correlation, ProblemBatch, Task
from torchpatch.engine.capture import Capture
from torchpatch.engine.evidence import PixelEvidence, Units
from torchpatch.engine.layers import Peeled
from torchpatch.engine.mixing import MixedEvidence, as_equations, evidence_of
from torchpatch.engine.problem import Problem
from torchpatch.reporting import steps

Evidence = PixelEvidence | MixedEvidence
LEARNING_SHARE = 0.7  # Of the progress bar, for a method that learns a prior.

_REFUSALS = {
    Task.MISSING_PIXELS: "missing pixels: use GMM, HBE, PLE or ProgressiveBayes",
    Task.ANY_OPERATOR: "operators that mix pixels: use PLE or ProgressiveBayes",
}


class Fit(NamedTuple):
    """What all tiles of a scene share for one part: its units, and the prior that was learned."""

    units: Units
    prior: object


def peel(captures: Sequence[Capture], algorithm: Algorithm) -> Peeled:
    """Return the captures as noise that this method handles."""
    return Peeled.of(captures, algorithm._can_solve(Task.MISSING_PIXELS), algorithm._correlated)


def units_of(evidence: Evidence) -> Units:
    """Return the standard units of whole scenes, or refuse one of which nothing is known."""
    if evidence.empty:
        raise ValueError("nothing is known: every pixel is missing or has a gain of zero")
    return evidence.units()


def pose(evidence: Evidence, units: Units, algorithm: Algorithm) -> ProblemBatch:
    """Return the evidence in standard units, or refuse what this method cannot handle."""
    inputs = units.scale, units.centre, *evidence.inputs
    backend = backends.choose(algorithm.backend, *inputs, parameters=algorithm.parameters())
    dtype = torch.float32 if backend.name == "fused" else units.scale.dtype
    problem, name = evidence.problem(units, backend, dtype), type(algorithm).__name__
    if isinstance(problem.structure, Correlation) and not algorithm._correlated:
        raise ValueError(f"{name} cannot handle correlated noise: use ProgressiveBayes")
    if not algorithm._can_solve(problem.task):
        raise ValueError(f"{name} cannot handle {_REFUSALS[problem.task]}")
    if evidence.interleaved and algorithm._can_solve(Task.ANY_OPERATOR):
        return as_equations(problem)
    return problem


def fit_scene(sample: Sequence[Capture], algorithm: Algorithm) -> list[Fit]:
    """Return a fit for each part of a scene that is cut into tiles, from a batch of its sample."""
    fits = []
    for core in steps(peel(sample, algorithm).cores()):
        evidence, prior = evidence_of(core), None
        units = units_of(evidence)
        if algorithm._learns():
            prior = algorithm._learn(Problem._of(pose(evidence, units, algorithm)))
        fits.append(Fit(units, prior))
    return fits
