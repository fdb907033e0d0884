"""Fitting the weights of the calibrated variance to true errors. It comes after any other fit."""

import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchpatch.methods.progressive.bayes import default_method
from torchpatch.methods.progressive.calibration import error_features
from torchpatch.methods.progressive.constants import ScheduleConstants
from torchpatch.methods.progressive.inverse import EXACT
from torchpatch.reporting import share
from torchpatch.reporting import steps as each_step
from torchpatch.training.loop import Plan, descend
from torchpatch.training.recipes import trials
from torchpatch.training.recipes.resuming import fingerprint, kept
from torchpatch.training.recipes.tables import Tables, chosen
from torchpatch.training.simulation.observations import randn
from torchpatch.training.simulation.scenes import Picture, photographs

COVERAGE, NORMAL_QUANTILE = 0.9, 1.6449
# How far one exposure's brightness, and its position in pixels, differ from the mean. Lamps
# flicker, dyes bleach and tripods shake.
DRIFTS = {"camera": (0.025, 0.1), "grain": (0.0, 0.0), "phone": (0.025, 0.1)}
DRIFTS |= {"photons": (0.08, 0.1), "stabilised": (0.04, 0.1)}
FAINT_DETAIL = 0.35  # In sigmas, at most: what a specimen holds that is too faint to be seen.
SAMPLES_EACH, BATCH = 1500, 16384  # The pixels that are kept of a trial, and those in a step.
RATE, WEIGHT_DECAY = 0.05, 1e-4

log = logging.getLogger("torchpatch")


def fit(
    pictures: Sequence[Path],
    output: Path,
    seed: int,
    *,
    names: Sequence[str] | None,
    crops: int,
    side: int,
    steps: int,
    start: Path | None = None,
) -> Path:
    """Solve simulated problems, regress their errors, and return a whole file of schedules.

    Args:
        pictures: Folders of clean photographs.
        output: The folder for the samples and the result.
        seed: Of the problems and the batches.
        names: The schedules to calibrate. None is all.
        crops: How many problems each solves.
        side: Of those whose noise is given.
        steps: Of gradient descent.
        start: The file with the schedules' constants. None is the shipped one.
    """
    names, tables, photos = (
        chosen(names, trials.NAMES),
        Tables(start, output),
        photographs(*pictures),
    )
    # Samples go stale when a network or a constant changes.
    source = fingerprint(pictures, seed, crops, side, tables.constants, default_method("balanced"))
    for name in each_step(names):
        make = partial(samples, name, photos, tables.constants, seed, crops, side)
        with share(0, 0.9):
            found = kept(output / f"samples-{name}-{source}.safetensors", make)
        with share(0.9, 1):
            weights = regressed(found["features"], found["errors"], Plan(steps, seed=seed))
        shares = (
            coverage(found["features"], found["errors"], own)
            for own in (tables.constants.table(name, weights, "variance"), weights)
        )
        log.info("%s: the 90%% intervals held %.3f of the errors, and now hold %.3f", name, *shares)
        tables.set(name, "variance", weights, 3)
    return tables.write()


def samples(
    name: str,
    photos: Sequence[Picture],
    constants: ScheduleConstants,
    seed: int,
    crops: int,
    side: int,
) -> dict[str, Tensor]:
    """Return some pixels' `"features"`, and their squared `"errors"` over the reference noise."""
    features, errors = [], []
    for number in each_step(range(crops)):
        rng = np.random.default_rng([seed, 1, number])
        trial = trials.simulated(name, photos, rng, side, refined=True)
        with share(0, 0):
            own, squares = solved(name, trial, constants, rng)
        problem = trial.problem
        places = torch.arange(len(squares))
        if problem.known is not None and problem.noise_variance.max() < EXACT:
            places = places[~problem.known.expand_as(trial.truth).flatten()]  # The rest is exact.
        places = places[rng.integers(len(places), size=SAMPLES_EACH)]
        features.append(own[places])
        errors.append(squares[places])
    return {"features": torch.cat(features), "errors": torch.cat(errors)}


@torch.no_grad()
def solved(
    name: str, trial: trials.Trial, constants: ScheduleConstants, rng: Generator
) -> tuple[Tensor, Tensor]:
    """Return `(pixels, features)`, and each pixel's squared error over the reference noise."""
    problem, method = trial.problem, default_method(trials.quality_of(name))
    options = trials.options_for(name, problem, constants)._replace(variance=True)
    trace = trials.schedule_of(name, problem).run(problem, options)
    pilot = trace.last.image
    if name not in trials.REFINED or (network := method._network_for(problem)) is None:
        error = trial.inside(pilot) - trial.truth
    else:
        error = trial.error(pilot) + method._correction(network, problem, pilot)
    if trial.kind:
        error = error - _drift(trial, rng)
    squares = error.square() / trial.inside(trace.noise_variance.expand_as(pilot))
    return trial.inside(error_features(problem, trace)).flatten(1).T, squares.flatten()


def _drift(trial: trials.Trial, rng: Generator) -> Tensor:
    """Return how the scene's mean over time differs from one exposure, beyond the noise."""
    (exposure, shake), truth = DRIFTS[trial.kind], trial.target
    drift = exposure * rng.normal() * (truth - truth.min())
    for axis in (2, 3):
        drift += shake * rng.normal() * (truth.roll(1, axis) - truth.roll(-1, axis)) / 2
    if trial.kind in ("photons", "stabilised"):
        faint = rng.uniform(0, FAINT_DETAIL) * trial.problem.noise_variance.sqrt()
        drift += faint * randn(rng, *truth.shape)
    return drift


def regressed(features: Tensor, errors: Tensor, plan: Plan) -> Tensor:
    """Regress the 90% quantile of the log error, which is where the intervals must hold."""
    first = torch.zeros(2, features.shape[1])
    first[0, 0] = first[1, 4] = 1  # The posterior variance, and the detail.
    # The features are nearly collinear, and Adam converges only on whitened ones.
    powers, axes = torch.linalg.eigh(features.double().T @ features.double() / len(features))
    whitening = (axes * (powers + 0.01).rsqrt() @ axes.T).float()
    change = torch.zeros_like(first, requires_grad=True)
    target = (errors / NORMAL_QUANTILE**2 + 1e-12).log()

    def loss(rng: Generator) -> Tensor:
        rows = torch.from_numpy(rng.integers(len(features), size=min(BATCH, len(features))))
        weights = first + change @ whitening
        gap = target[rows] - torch.logaddexp(*(weights @ features.index_select(0, rows).T))
        pinball = gap.clamp(min=0) - (1 - COVERAGE) * gap
        return pinball.mean() + WEIGHT_DECAY * weights.square().sum()

    descend([change], [torch.optim.Adam([change], RATE)], loss, plan)
    return first + change.detach() @ whitening


def coverage(features: Tensor, errors: Tensor, weights: Tensor) -> float:
    """Return the share of the errors that lie within their 90% interval."""
    variance = (features @ weights.T).exp().sum(1)
    return float((errors <= NORMAL_QUANTILE**2 * variance).float().mean())
