"""Fitting the constants of the denoising schedules, by gradient descent through their passes."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchpatch import backends
from torchpatch.engine.batch import Colours
from torchpatch.engine.capture import crop as cut
from torchpatch.methods.progressive.constants import ScheduleConstants
from torchpatch.methods.progressive.denoising import SCAN, Denoising
from torchpatch.methods.progressive.descent import Constants
from torchpatch.methods.progressive.multiscale import Link
from torchpatch.methods.progressive.schedule import Pass, Schedule
from torchpatch.reporting import share
from torchpatch.reporting import steps as each_step
from torchpatch.training.loop import Plan, descend
from torchpatch.training.recipes.resuming import fingerprint
from torchpatch.training.recipes.tables import Tables, chosen
from torchpatch.training.recipes.trials import (
    DENOISING,
    MULTISCALE,
    Trial,
    options_for,
    schedule_of,
    simulated,
)
from torchpatch.training.simulation.scenes import Picture, photographs

SLOPE_RATE = 0.35  # The slopes' learning rate, over the values'.
BORDER = 3  # The error of so many pixels at a crop's edge does not count.
# Added to the error, in noise variances, so that flat crops do not dominate. Measured noise is
# coarse, and more of it always stays.
FLAT_ERROR, FLAT_ERROR_MEASURED = 0.02, 0.05
# By size: the finest, second and fourth octaves' first weights.
FIRST_WEIGHTS = ((0.2, 0.45, 0.05), (0.0, 0.1, 0.35), (0.0, 0.0, 0.9))

log = logging.getLogger("torchpatch")


def fit(
    pictures: Sequence[Path],
    output: Path,
    seed: int,
    *,
    names: Sequence[str] | None,
    steps: int,
    rate: float,
    side: int,
    crop: int,
    start: Path | None = None,
) -> Path:
    """Raise the mean PSNR of random crops, and return a whole file of schedules.

    Args:
        pictures: Folders of clean photographs.
        output: The folder for the checkpoints and the result.
        seed: Of the crops and their noise.
        names: The schedules to fit. None is all.
        steps: Of gradient descent, for each.
        rate: The learning rate.
        side: Of the pictures whose noise is given. Each crop keeps its picture's units.
        crop: The side of the one crop in a step.
        start: A file of schedules to go on from. None starts from `first_tables`.
    """
    names, tables = chosen(names, [*DENOISING, *MULTISCALE]), Tables(start, output)
    if not 2 * BORDER < crop <= side:
        raise ValueError(f"crop must be from {2 * BORDER + 1} to side={side}, got {crop}")
    photos, source = photographs(*pictures), fingerprint(pictures, seed, rate, side, crop, start)
    for name in each_step(names):
        log.info("Fitting the schedule %s", name)
        first = first_tables(name)
        if start is not None:
            first = [tables.constants.table(name, one, n) for n, one in enumerate(first)]
        plan = Plan(steps, seed=seed, checkpoint=output / f"{name}.pt", identity=f"{name} {source}")
        fitted = _descended(name, first, photos, plan, rate, side, crop)
        tables.set(name, "constants", fitted if name in MULTISCALE else fitted[0], 3)
    return tables.write()


def first_tables(name: str) -> list[Tensor]:
    """Return a schedule's tables before any fit. No constant has a slope yet."""
    if name in DENOISING:
        return [_without_slopes(_first_passes(DENOISING[name].passes), 1)]
    schedule, tables = MULTISCALE[name], []
    for depth, (passes, weights) in enumerate(zip(schedule.passes, FIRST_WEIGHTS, strict=True)):
        nothing = dict.fromkeys(Link._fields, 0.0)
        luma = nothing | {"cleaned": 0.1, "piloted": 0.1, "strength": 0.3, "merged_low": 0.5}
        chroma = luma = luma | dict(zip(("finest", "fine", "coarsest"), weights, strict=True))
        if schedule.luma_only and not depth:
            chroma = nothing | {"finest": 0.3, "fine": 0.7, "softened": -0.6}
        tables += [_without_slopes(_first_passes(passes), 2), _without_slopes([luma, chroma], 2)]
    return tables


def _first_passes(passes: Sequence[Pass]) -> list[dict[str, float]]:
    """Return a ridge pilot, then noise that falls linearly to nothing, as in LIChI."""
    rows, left = [], 1.0
    for index in range(len(passes)):
        after = 0.8 * (1 - index / len(passes)) if index else 1.0
        row = dict.fromkeys(Constants._fields, 0.0) | {"taper": 0.5, "trust": 1.0}
        rows.append(row | {"ridge": 2 * math.log(left), "keep": after / left, "pilot_mean": 0.2})
        left = after
    rows[0] |= {"ridge": math.log(0.25), "stretch": math.log(5.3), "pilot_mean": 0.0}
    return rows


def _without_slopes(rows: Sequence[dict[str, float]], covariates: int) -> Tensor:
    values = torch.tensor([list(row.values()) for row in rows])
    return torch.stack([values, *[torch.zeros_like(values)] * covariates])


def _descended(
    name: str,
    first: Sequence[Tensor],
    photos: Sequence[Picture],
    plan: Plan,
    rate: float,
    side: int,
    crop: int,
) -> list[Tensor]:
    values = [table[:1].clone().requires_grad_() for table in first]
    slopes = [table[1:].clone().requires_grad_() for table in first]
    rates: list[dict[str, Any]] = [{"params": values}, {"params": slopes, "lr": SLOPE_RATE * rate}]
    constants = ScheduleConstants()

    def joined() -> list[Tensor]:
        return [torch.cat(pair) for pair in zip(values, slopes, strict=True)]

    def loss(rng: Generator) -> Tensor:
        for index, table in enumerate(joined()):
            setattr(constants, f"{name}_{index}", table)
        with share(0, 0):
            return log_error(
                name, _cropped(simulated(name, photos, rng, side), rng, crop), constants
            )

    descend(values + slopes, [torch.optim.Adam(rates, rate, (0.9, 0.98))], loss, plan)
    return joined()


def _cropped(trial: Trial, rng: Generator, side: int) -> Trial:
    """Return the more detailed of two crops. A signal's has as many samples.

    Scans, sequences and mosaics stay whole.
    """
    problem, space = trial.problem, trial.truth.shape[2:]
    if problem.ndim == 3 or problem.in_time or isinstance(problem.structure, Colours):
        return trial
    length = min(side**2 if problem.ndim == 1 else side, *space)
    starts = rng.integers(np.array(space) - length + 1, size=(2, len(space)))
    boxes = [tuple(slice(start, start + length) for start in corner) for corner in starts]
    box = max(boxes, key=lambda box: float(cut(trial.truth, box).std()))
    data, noise, truth, target = (
        cut(one, box) for one in (problem.data, problem.noise_variance, trial.truth, trial.target)
    )
    return Trial(replace(problem, data=data, noise_variance=noise), truth, target, trial.way_back)


def log_error(name: str, trial: Trial, constants: ScheduleConstants) -> Tensor:
    """Return the loss of one trial: the log of its squared error, over that of its data."""
    problem = replace(trial.problem, backend=backends.choose(None, *constants.buffers()))
    options = options_for(name, problem, constants)
    image = _sparser(schedule_of(name, problem)).run(problem, options).last.image
    border = (slice(BORDER, -BORDER),) * problem.ndim * (problem.ndim < 3)
    error = cut(trial.error(image), border).square().mean()
    flat = FLAT_ERROR_MEASURED if name in MULTISCALE else FLAT_ERROR
    return (error / (problem.data - trial.truth).square().mean() + flat).log()


def _sparser(schedule: Schedule) -> Schedule:
    """Fewer references cost less, and hardly move the best constants."""
    if not isinstance(schedule, Denoising) or schedule is SCAN:
        return schedule
    passes = (one._replace(stride=max(one.stride, one.size - 2)) for one in schedule.passes)
    return replace(schedule, passes=tuple(passes))
