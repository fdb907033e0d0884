"""What the stages know of a method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpatch import backends
from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.interface import Shape
from torchpatch.engine.capture import Capture
from torchpatch.engine.evidence import PixelEvidence, Units
from torchpatch.engine.layers import Peeled
from torchpatch.engine.mixing import MixedEvidence, as_equations
from torchpatch.engine.problem import Problem, Task
from torchpatch.observation.noise.model import Noise

Evidence = PixelEvidence | MixedEvidence

_REFUSALS = {
    Task.MISSING_PIXELS: "missing pixels: use GMM, HBE, PLE or ProgressiveBayes",
    Task.ANY_OPERATOR: "operators that mix pixels: use PLE or ProgressiveBayes",
}


@dataclass(frozen=True)
class Method:
    """A `Restorer`'s settings and abilities. That class documents them."""

    name: str
    ndim: int
    backend: str | None
    tile: int | None
    hardest: Task
    correlated: bool
    keeps_flux: bool
    mostly_loops: bool
    takes_frames: Callable[[Shape], bool]
    estimate_noises: Callable[[Tensor, Shape], Sequence[Noise]]
    learn: Callable[[Problem], object] | None
    solve: Callable[[Sequence[Problem], Sequence[object], bool], list[Restoration]]

    def peel(self, captures: Sequence[Capture]) -> Peeled:
        """Return the captures as noise that this method handles."""
        return Peeled.of(captures, self.hardest >= Task.MISSING_PIXELS, self.correlated)

    def problem(self, evidence: Evidence, units: Units) -> Problem:
        """Return the evidence in standard units, or refuse what this method cannot handle."""
        name = backends.choose(self.backend, units.scale, units.centre, *evidence.inputs)
        dtype = torch.float32 if name == "fused" else units.scale.dtype
        problem = evidence.problem(units, backends.load(name), dtype)
        if problem.correlation is not None and not self.correlated:
            raise ValueError(f"{self.name} cannot handle correlated noise: use ProgressiveBayes")
        if problem.task > self.hardest:
            raise ValueError(f"{self.name} cannot handle {_REFUSALS[problem.task]}")
        takes_equations = self.hardest == Task.ANY_OPERATOR
        if takes_equations and isinstance(evidence, PixelEvidence) and evidence.interleaved:
            return as_equations(problem)
        return problem


def evidence_of(captures: Sequence[Capture]) -> Evidence:
    """Return the captures merged pixel by pixel if they allow it, and else as equations."""
    apart = all(c.operator.pointwise and not c.data.is_complex() for c in captures)
    return PixelEvidence(captures) if apart else MixedEvidence(captures)
