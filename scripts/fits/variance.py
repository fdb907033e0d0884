"""Fit the weights of the calibrated variance. Run it after any other fit.

python scripts/fits/variance.py FOLDER
"""

import argparse
import random
from pathlib import Path

import numpy as np
import torch
from multiscale import SCHEDULES, measured_example
from scenes import photographs
from torch import Tensor
from training import (
    any_blur,
    at_three_sizes,
    inside,
    random_box,
    simulate,
    standard_problem,
    store,
    traced,
)

from torchpatch.experiments import datasets
from torchpatch.methods.progressive.calibration import error_features
from torchpatch.methods.progressive.schedule import QUALITIES, Options

NAMES = [*QUALITIES, *(f"{quality}-colour" for quality in QUALITIES)]
NAMES += ["balanced-camera", "balanced-correlated", "balanced-signal", "gaps", "mosaic", "mixed"]
NAMES += ["scattered", "blur", "light"]
NAMES += list(SCHEDULES)
COVERAGE, NORMAL_QUANTILE = 0.9, 1.6449
# How far one exposure's brightness, and its position in pixels, differ from the mean. Lamps
# flicker, dyes bleach and tripods shake.
DRIFTS = {"camera": (0.025, 0.1), "grain": (0.0, 0.0), "phone": (0.025, 0.1)}
DRIFTS |= {"photons": (0.08, 0.1), "stabilised": (0.04, 0.1)}
FAINT_DETAIL = 0.35  # In sigmas, at most: what a specimen holds that is too faint to be seen.
SAMPLES_EACH = 1500


def examples(name: str, pictures: list[Tensor], count: int) -> tuple[Tensor, Tensor]:
    """Return `(pixels, features)`, and the squared errors over the reference noise."""
    first, _, kind = name.partition("-")
    quality = first if first in QUALITIES else "balanced"
    features, errors = [], []
    for variant, picture in enumerate(random.choices(pictures, k=count)):
        crop = picture[random_box(picture, 192 if kind == "camera" else 96)]
        clean = crop if kind or name == "mosaic" else datasets.grey(crop)
        seen, truth = simulate(kind or name, picture if kind == "signal" else clean, variant)
        if name in ("mixed", "blur") and variant % 3 == 0:
            seen = [any_blur(clean)]
        problem, truth = standard_problem(seen, truth)
        trace = traced(problem, quality)
        error = inside(trace.last.image, truth) - truth
        error = error.square() / inside(trace.noise_variance.expand_as(trace.last.image), truth)
        exact = problem.known is not None and seen[0].noise.sigma == 0
        uncertain = (
            (~problem.known.expand_as(error) if exact else torch.ones_like(error))
            .flatten()
            .nonzero()[:, 0]
        )
        chosen = uncertain[torch.randint(len(uncertain), (SAMPLES_EACH,))]
        features.append(inside(error_features(problem, trace), truth).flatten(1).T[chosen])
        errors.append(error.flatten()[chosen])
    return torch.cat(features).double(), torch.cat(errors).double()


def drifted(truth: Tensor, kind: str, rng: np.random.Generator) -> Tensor:
    """Return the scene's mean over time, from which one exposure differs by more than noise."""
    exposure, shake = DRIFTS[kind]
    light = truth - truth.min()
    moved = [(truth.roll(1, axis) - truth.roll(-1, axis)) / 2 for axis in (1, 2)]
    return truth + exposure * rng.normal() * light + shake * sum(rng.normal() * m for m in moved)


def measured_examples(name: str, folder: Path, count: int) -> tuple[Tensor, Tensor]:
    """Do as `examples` does for simulated cameras, with the noise estimate's own errors."""
    photos, rng, features, errors = photographs(folder), np.random.default_rng(0), [], []
    for _ in range(count):
        problem, truth, kind = measured_example(photos, rng, name)
        trace = SCHEDULES[name].run(problem, Options(variance=True))
        truth = drifted(truth, kind, rng)
        if kind in ("photons", "stabilised"):
            faint = rng.uniform(0, FAINT_DETAIL) * problem.noise_variance[0].sqrt()
            truth = truth + faint * torch.randn_like(truth)
        chosen = torch.randint(truth.numel(), (SAMPLES_EACH,))
        features.append(error_features(problem, trace).flatten(1).T[chosen])
        errors.append(((trace.last.image - truth).square() / trace.noise_variance).take(chosen))
    return torch.cat(features).double(), torch.cat(errors).double()


def fit(features: Tensor, errors: Tensor) -> Tensor:
    """Regress the 90% quantile of the log error, which is where the intervals must hold."""
    weights = torch.zeros(2, features.shape[1], dtype=torch.float64)
    weights[0, 0] = weights[1, 4] = 1  # The posterior variance, and the detail.
    weights.requires_grad_()
    target = (errors / NORMAL_QUANTILE**2 + 1e-12).log()
    optimiser = torch.optim.LBFGS([weights], max_iter=300, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        gap = target - (features @ weights.T).logsumexp(1)
        value = (gap.clamp(min=0) - (1 - COVERAGE) * gap).mean() + 1e-4 * weights.square().sum()
        value.backward()
        return value

    optimiser.step(loss)
    return weights.detach()


def main() -> None:
    """Fit the weights for each schedule."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="clean colour pictures")
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--crops", type=int, default=150)
    arguments = parser.parse_args()
    random.seed(0)
    torch.manual_seed(0)
    pictures = at_three_sizes(arguments.folder)
    for name in arguments.names:
        if name.startswith("scales"):
            found = measured_examples(name, arguments.folder, arguments.crops)
        else:
            found = examples(name, pictures, arguments.crops)
        store(name, fit(*found).round(decimals=3), "variance")


if __name__ == "__main__":
    main()
