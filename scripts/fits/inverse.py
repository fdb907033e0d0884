"""Fit the constants of inverse problems by a derivative-free search, from the stored ones.

python scripts/fits/inverse.py FOLDER gaps scattered mosaic mixed blur
"""

import argparse
import random
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import minimize
from training import at_three_sizes, inside, random_box, simulate, standard_problem, store, stored

from torchpatch.experiments import datasets
from torchpatch.methods.progressive.inverse import Constants, splitting_schedules
from torchpatch.methods.progressive.schedule import Options

FIXED = {"gaps": ["chroma"], "mosaic": ["chroma", "members"], "mixed": ["chroma"]}  # No effect.
FIXED |= {"scattered": ["chroma"], "blur": ["chroma"]}
FACTORS = Constants(2.5, 3.0, 1.8, 1.25, 1.4, 1.8, 2.5, 1.8, 2.0)


def fit(kind: str, pictures: list[torch.Tensor], arguments: argparse.Namespace) -> Constants:
    """Raise the mean PSNR of a few crops."""
    examples = []
    for variant, picture in enumerate(random.sample(pictures, arguments.crops)):
        crop = picture[random_box(picture, arguments.side)]
        clean = crop if kind == "mosaic" else datasets.grey(crop)
        examples.append(standard_problem(*simulate(kind, clean, variant)))

    def score(constants: Constants) -> float:
        results = [
            (splitting_schedules(p, "balanced")[0].run(p, Options(), constants).last.image, x)
            for p, x in examples
        ]
        errors = torch.stack([(inside(image, x) - x).square().mean() for image, x in results])
        return float(-10 * (errors + 1e-4).log10().mean())

    start, factors = np.array(stored(kind)), np.array(FACTORS)
    fixed = FIXED[kind] + arguments.keep
    free = np.array([name not in fixed for name in Constants._fields])

    def constants_at(steps: np.ndarray) -> Constants:
        values = start.copy()
        values[free] *= factors[free] ** steps
        return Constants(*values.tolist())

    options = {"maxfev": arguments.trials, "final_tr_radius": 0.05}
    origin = np.zeros(free.sum())
    found = minimize(lambda x: -score(constants_at(x)), origin, method="COBYQA", options=options)
    print(f"{kind}: from {score(constants_at(origin)):.2f} to {-found.fun:.2f} dB")
    return constants_at(found.x)


def main() -> None:
    """Fit each named kind of problem."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="clean colour pictures")
    parser.add_argument("kinds", nargs="+", choices=FIXED)
    parser.add_argument("--keep", nargs="+", default=[], choices=Constants._fields)
    parser.add_argument("--trials", type=int, default=70)
    parser.add_argument("--crops", type=int, default=14)
    parser.add_argument("--side", type=int, default=112)
    arguments = parser.parse_args()
    random.seed(0)
    torch.manual_seed(0)
    pictures = at_three_sizes(arguments.folder)
    pictures = [picture for picture in pictures if picture.diff().abs().mean() > 3]
    for kind in arguments.kinds:
        store(kind, torch.tensor(fit(kind, pictures, arguments)))


if __name__ == "__main__":
    main()
