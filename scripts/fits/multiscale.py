"""Fit the constants for measured noise by autograd, through the estimate's errors and the filter.

    python scripts/fits/multiscale.py FOLDER scales-balanced-colour scales-balanced-luma

FOLDER is the gb82 image set. A fit goes on from the stored constants, and stores as it goes.
"""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import torch
from numpy.random import Generator
from scenes import Picture, photographs
from simulator import shoot
from torch import Tensor
from training import BACKEND, standard_problem, store, stored

import torchpatch as tp
from torchpatch.engine.batch import ProblemBatch
from torchpatch.estimation.noise.measuring import Measurement
from torchpatch.methods.progressive import denoising
from torchpatch.methods.progressive.multiscale import COLOUR, GREY, LUMA, Link
from torchpatch.methods.progressive.schedule import Options
from torchpatch.observation.noise.measured import Measured

SCHEDULES = {one.name: one for family in (GREY, COLOUR, LUMA) for one in family.values()}
COLOUR_KINDS = ("camera", "phone", "grain")
GREY_KINDS = ("camera", "grain", "stabilised", "stabilised", "photons")
SHOT_SIDE, GRAIN_SHARE = 192, 0.3
UNSEEN_ERROR = 0.18  # In logs of sigma.
FLAT_ERROR = 0.05  # Added to the error, in noise variances, so that flat crops do not dominate.
SLOPE_RATE = 0.4  # The slopes' learning rate, over the values'.
# By size: the finest, second and fourth octaves' first weights.
FIRST_WEIGHTS = ((0.2, 0.45, 0.05), (0.0, 0.1, 0.35), (0.0, 0.0, 0.9))


class Example(NamedTuple):
    """A shot as the method sees it, the truth in the same units, and the kind of shot."""

    problem: ProblemBatch
    truth: Tensor
    kind: str


def measured_example(photos: Sequence[Picture], rng: Generator, name: str) -> Example:
    """Return a simulated shot of the kind that the named schedule serves."""
    # Plain grain seldom has coarse colour, and without more of it the fits come to harm it.
    kinds = ["grain"] if name.endswith("luma") and rng.random() < GRAIN_SHARE else COLOUR_KINDS
    while True:
        example = _any_example(photos, rng, kinds if name.endswith(("colour", "luma")) else ())
        if example.problem.structure.coarse_colour or not name.endswith("luma"):
            return example


def _any_example(photos: Sequence[Picture], rng: Generator, in_colour: Sequence[str]) -> Example:
    """Return a simulated shot with the network's estimate of its noise, and its truth."""
    colour, kinds = bool(in_colour), in_colour or [str(rng.choice(GREY_KINDS))]
    while True:
        shot = shoot(photos, rng, SHOT_SIDE, kinds)
        if (len(shot.noisy) > 1) == colour and (shot.noisy - shot.truth).std() > 1.5 / 255:
            break
    noise = Measurement.of(shot.noisy[None]).models((SHOT_SIDE,) * 2)[0]
    if colour:  # The network errs more on cameras that it has not seen.
        luma, chroma = np.exp(2 * UNSEEN_ERROR * (rng.normal() + rng.normal(0, 0.5, 2)))
        spectrum = noise.spectrum * torch.tensor([luma, chroma, chroma])[:, None]
        noise = Measured(spectrum, noise.profile, noise.place)
    seen = [tp.Observation(shot.noisy, noise=noise)]
    return Example(*standard_problem(seen, shot.truth), shot.kind)


def cropped(
    whole: ProblemBatch, truth: Tensor, rng: Generator, side: int
) -> tuple[ProblemBatch, Tensor]:
    """Return the more detailed of two random crops."""
    starts = rng.integers(SHOT_SIDE - side + 1, size=(2, 2))
    boxes = [(..., *(slice(start, start + side) for start in pair)) for pair in starts]
    box = max(boxes, key=lambda box: float(truth[box].std()))
    data, noise = whole.data[box], whole.noise_variance[box]
    return replace(whole, data=data, noise_variance=noise, backend=BACKEND), truth[box]


def first_tables(name: str) -> list[Tensor]:
    """Return each size's two tables: stored ones, or those for white noise with loose links."""
    if name.endswith("luma") and not stored(name):
        return first_luma_tables(name)
    if known := stored(name) or stored(f"{name}-colour"):
        return [torch.tensor(table) for table in known]
    tables = []
    for passes, weights in zip(SCHEDULES[name].passes, FIRST_WEIGHTS, strict=True):
        quality = next(key for key, one in denoising.GREY.items() if len(one.passes) == len(passes))
        white = torch.tensor(stored(quality + "-colour" * name.endswith("colour")))
        link = dict.fromkeys(Link._fields, 0.0) | {"cleaned": 0.1, "piloted": 0.1}
        link |= dict(zip(("finest", "fine", "coarsest"), weights, strict=True))
        link |= {"strength": 0.3, "merged_low": 0.5}
        links = torch.tensor([list(link.values())] * 2)
        tables += [torch.cat([white, 0 * white[:1]]), torch.stack([links, 0 * links, 0 * links])]
    return tables


def first_luma_tables(name: str) -> list[Tensor]:
    """Start from the grey tables at the full size, and from the colour ones at the others."""
    quality = name.removesuffix("-luma")
    tables = first_tables(quality)[:2] + first_tables(f"{quality}-colour")[2:]
    for size, (own, known) in enumerate(
        zip(SCHEDULES[name].passes, SCHEDULES[quality].passes, strict=True)
    ):
        if own != known:
            tables[2 * size] = tables[2 * size][:, [known.index(step) for step in own]]
    chroma = dict.fromkeys(Link._fields, 0.0) | {"finest": 0.3, "fine": 0.7, "softened": -0.6}
    tables[1][:, 1] = 0
    tables[1][0, 1] = torch.tensor(list(chroma.values()))
    return tables


def fit(name: str, photos: Sequence[Picture], arguments: argparse.Namespace) -> None:
    """Raise the mean PSNR of random crops with Adam."""
    rng, tables = np.random.default_rng(arguments.seed), first_tables(name)
    values = [table[:1].clone().requires_grad_() for table in tables]
    slopes = [table[1:].clone().requires_grad_() for table in tables]
    rates = [{"params": values}, {"params": slopes, "lr": SLOPE_RATE * arguments.rate}]
    optimiser = torch.optim.Adam(rates, arguments.rate, betas=(0.9, 0.98))
    decay = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0.03, arguments.steps)
    for step in range(arguments.steps):
        example = measured_example(photos, rng, name)
        problem, truth = cropped(example.problem, example.truth, rng, arguments.side)
        tables = [torch.cat(pair) for pair in zip(values, slopes, strict=True)]
        image = SCHEDULES[name].run(problem, Options(), tables).last.image
        error = (image - truth)[..., 2:-2, 2:-2].square().mean()
        optimiser.zero_grad()
        (error + FLAT_ERROR * (problem.data - truth).square().mean()).log().backward()
        if torch.nn.utils.clip_grad_norm_(values + slopes, 1.0).isfinite():
            optimiser.step()
        decay.step()
        if (step + 1) % 50 == 0:
            store(name, [table.round(decimals=3) for table in tables])
            print(name, step + 1, flush=True)


def main() -> None:
    """Fit each named schedule."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="clean colour pictures")
    parser.add_argument("names", nargs="+", choices=SCHEDULES)
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--rate", type=float, default=0.015)
    parser.add_argument("--side", type=int, default=72)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    cv2.setNumThreads(1)
    photos = photographs(arguments.folder)
    for name in arguments.names:
        fit(name, photos, arguments)


if __name__ == "__main__":
    main()
