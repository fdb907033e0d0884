"""The one pass of a batch through the engine."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch

from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.modes import UNTRACED, is_tracing
from torchpatch.engine.algorithm import Algorithm
from torchpatch.engine.anchoring import anchored
from torchpatch.engine.capture import Capture
from torchpatch.engine.parts import Fit
from torchpatch.engine.precision import arithmetic_for
from torchpatch.engine.risk import with_risk
from torchpatch.engine.robust import without_misfits
from torchpatch.engine.stages.assemble import Assembled, Assembly
from torchpatch.engine.stages.estimate import estimate
from torchpatch.engine.stages.examine import Examined, examine
from torchpatch.engine.stages.normalise import Normalised, normalise
from torchpatch.engine.stages.screen import screen
from torchpatch.engine.stages.solve import solve
from torchpatch.engine.stages.tile import tile
from torchpatch.engine.stages.verify import verify
from torchpatch.estimation.noise.readout import without_readout
from torchpatch.observation.filter_array import FilterArray
from torchpatch.observation.layout import cast
from torchpatch.observation.noise.gaussian import Map
from torchpatch.observation.operators.sampling import Mosaic
from torchpatch.reporting import reached, share, steps

Solve = Callable[[Normalised, Algorithm, bool], list[Restoration]]


def restore(
    captures: Sequence[Capture], algorithm: Algorithm, variance: bool, fits: Sequence[Fit] = ()
) -> Restoration:
    """Restore what is valid in the captures, and check the result against it.

    See `run_stages` for the arguments. A Dask block keeps its scene's noise model in any case.
    """
    again = None if fits else partial(run_stages, algorithm=algorithm, variance=variance)
    probe = partial(_result, algorithm=algorithm, variance=False)
    with arithmetic_for(algorithm, captures[0].data):
        if algorithm.check and not is_tracing():
            captures = list(map(_without_readout, captures))
        screening, results = screen(captures, algorithm), []
        for valid in steps(screening.parts):
            weighted, own = without_misfits(valid, algorithm), []
            for part in steps(weighted.parts):
                outcome = run_stages(part, algorithm, variance, fits)
                if not algorithm.check or is_tracing():
                    return outcome.result
                own.append(
                    with_risk(verify(outcome, part, algorithm, again), outcome.captures, probe)
                )
            results.append(weighted.put_back(own))
        return screening.put_back(results)


def _without_readout(capture: Capture) -> Capture:
    """Take banding and unequal greens off a mosaic, where demosaicking would make mazes of them."""
    if not isinstance(capture.operator, Mosaic):
        return capture
    array, given = FilterArray(capture.operator.pattern), capture.values()[:, 0].unbind()
    even = [without_readout(mosaic, array) for mosaic in given]
    if all(map(operator.is_, even, given)) or capture.data.shape[1] > 1:
        return capture
    return replace(capture, data=cast(torch.stack(even)[:, None], capture.data.dtype))


def _result(captures: Sequence[Capture], algorithm: Algorithm, variance: bool) -> Restoration:
    return run_stages(captures, algorithm, variance).result


def run_stages(
    captures: Sequence[Capture],
    algorithm: Algorithm,
    variance: bool,
    fits: Sequence[Fit] = (),
    solve_stage: Solve = solve,
) -> Assembled:
    """Take validated captures through the stages once. Memory holds the work of one load at a time.

    Args:
        captures: A batch for each observation.
        algorithm: The method.
        variance: Whether to work out the variance and the maps.
        fits: For a block of a Dask array, what it shares with the other blocks.
        solve_stage: Lets `joint` watch the method. Its solutions are taken as they are.
    """
    if is_tracing() and not _can_trace(captures, algorithm):
        raise NotImplementedError(UNTRACED)
    dtype = captures[0].data.dtype
    with arithmetic_for(algorithm, captures[0].data):
        captures, noises = estimate(captures, algorithm)
        loads, exact, learned = tile(captures, algorithm, fits)
        assembly = Assembly(captures[0], exact, dtype, variance)
        with share(learned, 1):
            for load in steps(loads):
                for batch in steps(normalise(load, captures, algorithm)):
                    solutions = solve_stage(batch, algorithm, variance)
                    examined = list[Examined]()
                    if algorithm.check and solve_stage is solve and not is_tracing():
                        solutions, examined = examine(batch, solutions, algorithm)
                    if len(captures) > 1 and solve_stage is solve:
                        alone = partial(_result, algorithm=algorithm, variance=variance)
                        solutions = [anchored(batch, solutions[0], algorithm, alone)]
                    assembly.add(batch, solutions, examined, algorithm)
                del batch, solutions  # Else they would stay in memory beside the next load.
        reached(1)
    return assembly.result(captures, noises)


def _can_trace(captures: Sequence[Capture], algorithm: Algorithm) -> bool:
    first = captures[0]
    white = bool(first.noises) and all(isinstance(noise, Map) for noise in first.noises)
    return len(captures) == 1 and first.plain and white and algorithm._traces(first.data.shape[1])
