"""Fit a denoising schedule's constants by autograd, through the tensor back end.

The shipped ones come from, in this order, with FOLDER the gb82 image set:

    python scripts/fits/schedule.py FOLDER fast balanced best
    python scripts/fits/schedule.py FOLDER fast-colour balanced-colour best-colour balanced-camera
    python scripts/fits/schedule.py FOLDER balanced-correlated balanced-signal
"""

import argparse
import math
import random
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor
from training import (
    BACKEND,
    at_three_sizes,
    random_box,
    simulate,
    standard_problem,
    store,
    stored,
    trace,
    white_problem,
)

from torchpatch.engine.batch import ProblemBatch
from torchpatch.experiments import datasets
from torchpatch.methods.progressive import denoising, descent, schedule

OTHERS = denoising.GIVEN_CORRELATION, denoising.ESTIMATED_CORRELATION, denoising.SIGNAL
SCHEDULES = {
    one.name: one for one in (*denoising.GREY.values(), *denoising.COLOUR.values(), *OTHERS)
}
CORRELATED = ("camera", "correlated")
SIGMAS = (7.0, 70.0)
FLAT_ERROR = 0.02  # Added to the error, in noise variances, so that flat crops do not dominate.
SLOPE_RATE = 0.3  # The slopes' learning rate, over the values'.


def first_constants(passes: tuple[schedule.Pass, ...]) -> Tensor:
    """Return a ridge pilot, then noise that falls linearly to nothing, as in LIChI."""
    rows, left = [], 1.0
    for index in range(len(passes)):
        after = 0.8 * (1 - index / len(passes)) if index else 1.0
        row = dict.fromkeys(descent.Constants._fields, 0.0)
        row |= {"ridge": 2 * math.log(left), "keep": after / left, "taper": 0.5, "trust": 1.0}
        rows.append(row | {"pilot_mean": 0.2})
        left = after
    rows[0] |= {"ridge": math.log(0.25), "stretch": math.log(5.3), "pilot_mean": 0.0}
    values = torch.tensor([list(row.values()) for row in rows])
    return torch.stack([values, torch.zeros_like(values)])


def white_example(clean: Tensor, side: int) -> tuple[ProblemBatch, Tensor]:
    """Return a crop with white noise, in the units of its whole picture."""
    sigma = math.exp(random.triangular(*map(math.log, SIGMAS)))
    variance, mean = torch.var_mean(clean, tuple(range(1, clean.ndim)), keepdim=True)
    scale = (variance.mean() + sigma**2).sqrt()
    truth = (clean - mean)[random_box(clean, side)] / scale
    noisy = truth + sigma / scale * torch.randn_like(truth)
    return white_problem(noisy, (sigma / scale) ** 2), truth


def camera_example(whole: ProblemBatch, truth: Tensor, side: int) -> tuple[ProblemBatch, Tensor]:
    """Return a crop of a picture with correlated noise."""
    box, noise = random_box(truth, side), whole.noise_variance
    noise = noise[box] if noise.shape[-1] > 1 else noise
    return replace(whole, data=whole.data[box], noise_variance=noise, backend=BACKEND), truth[box]


def fit(name: str, pictures: list[Tensor], start: Tensor, arguments: argparse.Namespace) -> Tensor:
    """Raise the mean PSNR of random crops with Adam."""
    kind = name.partition("-")[2]
    # Sparser references cost less, and hardly move the best constants.
    passes = [p._replace(stride=max(p.stride, p.size - 2)) for p in SCHEDULES[name].passes]
    sparser = denoising.Denoising(name, tuple(passes))
    pictures = pictures if kind else [datasets.grey(picture) for picture in pictures]
    sources = 2 * pictures if kind in CORRELATED else []
    photographs = [standard_problem(*simulate(kind, picture, 0)) for picture in sources]
    values, slopes = (part.clone().requires_grad_() for part in start)
    rates = [{"params": [values]}, {"params": [slopes], "lr": SLOPE_RATE * arguments.rate}]
    optimiser = torch.optim.Adam(rates, arguments.rate, betas=(0.9, 0.98))
    decay = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0.03, arguments.steps)
    for _ in range(arguments.steps):
        if photographs:
            problem, truth = camera_example(*random.choice(photographs), arguments.side)
        elif kind == "signal":
            length = 2 * arguments.side**2
            problem, truth = white_example(trace(random.choice(pictures), length), length)
        else:
            problem, truth = white_example(random.choice(pictures), arguments.side)
        result = sparser.run(problem, schedule.Options(), torch.stack([values, slopes])).last
        error = (result.image - truth)[..., *[slice(3, -3)] * problem.ndim].square().mean()
        optimiser.zero_grad()
        (error + FLAT_ERROR * problem.typical_noise()).log().backward()
        if torch.nn.utils.clip_grad_norm_([values, slopes], 1.0).isfinite():
            optimiser.step()
        decay.step()
    return torch.stack([values, slopes]).detach()


def main() -> None:
    """Fit each named schedule, from its stored constants or else from its nearest relative's."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="clean colour pictures")
    parser.add_argument("names", nargs="+", choices=SCHEDULES)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--rate", type=float, default=0.02)
    parser.add_argument("--side", type=int, default=56)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    random.seed(arguments.seed)
    torch.manual_seed(arguments.seed)
    pictures = at_three_sizes(arguments.folder)
    for name in arguments.names:
        quality = name.partition("-")[0]
        relatives = [name, *[f"{quality}-colour"] * name.endswith(CORRELATED), quality]
        known = [torch.tensor(stored(key)) for key in relatives if stored(key)]
        start = known[0] if known else first_constants(SCHEDULES[name].passes)
        store(name, fit(name, pictures, start, arguments).round(decimals=3))


if __name__ == "__main__":
    main()
