"""Stage 5: the method solves a batch at once, or gets its entries one at a time."""

from contextlib import nullcontext

import torch

from torchpatch.aggregation.restoration import Restoration, batch_of_one, concatenate, in_order
from torchpatch.backends.modes import is_tracing
from torchpatch.backends.settings import for_own_code
from torchpatch.engine.algorithm import Algorithm
from torchpatch.engine.bundles import solve_with_precision
from torchpatch.engine.parts import LEARNING_SHARE
from torchpatch.engine.problem import Problem
from torchpatch.engine.stages.normalise import Normalised, Posed
from torchpatch.observation.fields import is_own
from torchpatch.ops.batches import picked
from torchpatch.reporting import share, steps


def solve(batch: Normalised, algorithm: Algorithm, variance: bool) -> list[Restoration]:
    """Return the solution of each part, in standard units."""
    solutions = []
    for part in steps(batch.parts):
        problem, count = part.problem, len(part.problem)
        # A graph must serve any values, so it solves every entry. `finish` puts settled ones back.
        settled = [False] * count if is_tracing() else part.evidence.settled.tolist()
        unsettled, others = ([n for n in range(count) if settled[n] == s] for s in (False, True))
        solved = []
        if unsettled and algorithm._takes_batch(problem):
            solved.append(algorithm._solve_batch(picked(problem, unsettled), variance))
        elif unsettled:
            with nullcontext() if is_own(type(algorithm)) else for_own_code(problem.data):
                solved.append(_one_at_a_time(part, unsettled, algorithm, variance))
        if others:
            data = picked(problem.data, others)
            unsure = variance and all(one.variance is not None for one in solved)
            solved.append(Restoration(data, torch.zeros_like(data) if unsure else None))
        solutions.append(in_order(solved, [unsettled, others]))
        if not is_tracing() and not solutions[-1].image.detach().sum().isfinite():
            raise ArithmeticError(
                f"{type(algorithm).__name__}'s result holds NaN or infinity, as when a covariance "
                "is not positive definite: check any prior that you gave it"
            )
    return solutions


def _one_at_a_time(
    part: Posed, places: list[int], algorithm: Algorithm, variance: bool
) -> Restoration:
    """The adapter for methods that learn a mixture for each picture, and for outsiders' methods."""
    name, solutions = type(algorithm).__name__, []
    learning = LEARNING_SHARE if algorithm._learns() and not part.fits else 0.0
    for place in steps(places):
        problem = Problem._of(picked(part.problem, [place]))
        with share(0, learning):
            prior = part.fits[place].prior if part.fits else algorithm._learn(problem)
        with share(learning, 1):
            solution = solve_with_precision(algorithm, problem, prior, variance)
        if not isinstance(solution, Restoration):
            raise TypeError(
                f"{name}.solve must return a tp.Restoration, got {type(solution).__name__}"
            )
        if solution.image.shape != problem.data.shape:
            raise ValueError(
                f"{name}.solve returned an image of shape {tuple(solution.image.shape)} for a "
                f"problem of {tuple(problem.data.shape)}"
            )
        solutions.append(batch_of_one(solution))
    return concatenate(solutions)
