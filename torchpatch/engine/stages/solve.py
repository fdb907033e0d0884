"""Stage 5: the method solves all the problems of a load in one call."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch

from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.method import Method
from torchpatch.engine.problem import Problem
from torchpatch.engine.stages.standardise import Standardised


class Solved(NamedTuple):
    """A piece, and each problem's solution. None stands for one that needs no method."""

    standardised: Standardised
    solutions: list[Restoration | None]


def solve(loads: Iterable[list[Standardised]], method: Method, variance: bool) -> Iterator[Solved]:
    """Yield each piece with its solutions, in standard units."""
    for load in loads:
        yield from _solve_load(load, method, variance)
        load.clear()  # The next load is made while this name still holds the last.


def _solve_load(load: list[Standardised], method: Method, variance: bool) -> list[Solved]:
    unsettled = [posed for piece in load for posed in piece.posed if not posed.evidence.settled]
    problems = [posed.problem for posed in unsettled]
    solutions = method.solve(problems, [posed.prior for posed in unsettled], variance)
    check_solutions(solutions, problems, method.name)
    answers = iter(solutions)
    return [
        Solved(piece, [None if posed.evidence.settled else next(answers) for posed in piece.posed])
        for piece in load
    ]


def check_solutions(solutions: list[Restoration], problems: list[Problem], name: str) -> None:
    """Refuse what would else be a wrong answer given quietly."""
    for solution, problem in zip(solutions, problems, strict=True):
        if not isinstance(solution, Restoration):
            raise TypeError(
                f"{name}.solve must return a tp.Restoration, got {type(solution).__name__}"
            )
        if solution.image.shape != problem.data.shape:
            raise ValueError(
                f"{name}.solve returned an image of shape {tuple(solution.image.shape)} for a "
                f"problem of {tuple(problem.data.shape)}"
            )
    if solutions and not torch.stack([s.image.detach().sum() for s in solutions]).isfinite().all():
        raise ArithmeticError(
            f"{name}'s result holds NaN or infinity, as when a covariance is not positive "
            "definite: check any prior that you gave it"
        )
