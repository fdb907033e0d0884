"""Stage 4: from pieces in the data's units to problems of variance one, a load at a time."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torchpatch.engine.evidence import Units
from torchpatch.engine.layers import Peeled
from torchpatch.engine.method import Evidence, Method, evidence_of
from torchpatch.engine.problem import Problem
from torchpatch.engine.stages.cut import Piece
from torchpatch.reporting import steps


class Posed(NamedTuple):
    """A problem, what was learned for it, and the way back from its solution."""

    problem: Problem
    prior: object
    evidence: Evidence
    units: Units


class Standardised(NamedTuple):
    """A piece, with one problem for each of `peeled.cores()`."""

    piece: Piece
    peeled: Peeled
    posed: list[Posed]


def standardise(loads: Sequence[Sequence[Piece]], method: Method) -> Iterator[list[Standardised]]:
    """Yield each load's problems when they are needed, so that memory holds one load only."""
    for load in steps(loads):
        yield [_standardise(piece, method) for piece in load]


def _standardise(piece: Piece, method: Method) -> Standardised:
    peeled, findings = method.peel(piece.captures()), piece.findings
    posed = []
    for core, units, prior in zip(peeled.cores(), findings.units, findings.priors, strict=True):
        evidence = evidence_of(core)
        posed.append(Posed(method.problem(evidence, units), prior, evidence, units))
    return Standardised(piece, peeled, posed)
