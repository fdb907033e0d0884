"""Train a network that ends a schedule, on that schedule's errors. Run it after their own fits.

python scripts/fits/refinement.py FOLDER best
python scripts/fits/refinement.py FOLDER scales-fast-luma --count 2600 --steps 80000
"""

import argparse
import random
from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import torch
from multiscale import measured_example
from safetensors.torch import load_file, save_file
from scenes import photographs
from schedule import white_example
from torch import Tensor
from training import at_three_sizes, traced

from torchpatch.backends import fused
from torchpatch.engine.batch import ProblemBatch
from torchpatch.experiments import datasets
from torchpatch.methods.progressive import refinement
from torchpatch.ops.colour import to_opponent

SIDE, CELLS, BATCH = 144, 18, 10
FLAT_ERROR = 0.04  # Added to the error, in noise variances, so that flat crops do not dominate.


def shots(name: str, folder: Path) -> Iterator[tuple[ProblemBatch, Tensor]]:
    """Yield the problems that the named schedule serves, each with its truth."""
    if name.startswith("scales"):
        photos, rng = photographs(folder), np.random.default_rng(0)
        while True:
            yield measured_example(photos, rng, name)[:2]
    for picture in cycle([datasets.grey(picture) for picture in at_three_sizes(folder)]):
        problem, truth = white_example(picture, SIDE)
        yield replace(problem, backend=fused), truth


def example(name: str, problem: ProblemBatch, truth: Tensor) -> Tensor:
    """Return the data, the estimate, the one halfway, the truth and sigma, along the channels."""
    trace = traced(problem, name.removeprefix("scales-").split("-")[0])
    planes = map(to_opponent, (problem.data, trace.last.image, trace.halfway, truth[None]))
    return torch.cat([*planes, trace.noise_variance.sqrt().expand_as(problem.data[:, :1])], 1)[0]


def piece(whole: Tensor, side: int) -> Tensor:
    """Return a random crop, turned, mirrored and negated at random."""
    top, left = (random.randrange(length - side + 1) for length in whole.shape[1:])
    crop = whole[:, top : top + side, left : left + side]
    crop = crop.flip([axis for axis in (1, 2) if random.random() < 0.5])
    crop[:-1] *= random.choice([1, -1])
    return crop.mT if random.random() < 0.5 else crop


def weight(whole: Tensor) -> Tensor:
    """Return the weight under which squared errors add up as decibels do."""
    data, image, _, truth = whole[:-1].chunk(4)
    return 1 / ((image - truth).square().mean() + FLAT_ERROR * (data - truth).square().mean())


def train(network: refinement.Refinement, examples: Tensor, steps: int, rate: float) -> None:
    """Lower the weighted squared error with AdamW."""
    optimiser = torch.optim.AdamW(network.parameters(), rate, (0.9, 0.99), weight_decay=0.05)
    rates = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, rate, steps, pct_start=0.05, cycle_momentum=False
    )
    weights, sums = torch.stack([weight(whole) for whole in examples]), torch.zeros(2)
    for step in range(1, steps + 1):
        chosen = random.choices(range(len(examples)), k=BATCH)
        crops = torch.stack([piece(examples[i], CELLS * network.design.cell) for i in chosen])
        data, image, halfway, truth = crops[:, :-1].chunk(4, 1)
        results = (image, image + network(data, image, crops[:, -1:], halfway))
        errors = [(result - truth)[..., 2:-2, 2:-2].square().mean((1, 2, 3)) for result in results]
        before, after = ((error * weights[chosen]).mean() for error in errors)
        optimiser.zero_grad()
        after.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        rates.step()
        sums += torch.stack([before, after.detach()])
        if step % 500 == 0:
            print(f"{step}: {10 * (sums[0] / sums[1]).log10():.3f} dB gained", flush=True)
            sums.zero_()


def main() -> None:
    """Make the examples unless they are stored, and train from the shipped weights, if any."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="clean colour pictures")
    parser.add_argument("name", choices=refinement.DESIGNS)
    parser.add_argument("--examples", type=Path, default=Path("runs"), help="where to keep them")
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--steps", type=int, default=5000)
    parser.add_argument("--rate", type=float, default=2e-3)
    arguments = parser.parse_args()
    random.seed(0)
    torch.manual_seed(0)
    name, kept = arguments.name, arguments.examples / f"refinement-{arguments.name}.pt"
    if not kept.exists():
        some = islice(shots(name, arguments.folder), arguments.count)
        kept.parent.mkdir(parents=True, exist_ok=True)
        torch.save(torch.stack([example(name, *shot) for shot in some]), kept)
    network = refinement.Refinement(refinement.DESIGNS[name])
    if (path := refinement.FOLDER / f"{name}.safetensors").exists():
        network.load_state_dict(load_file(path))
    train(network, torch.load(kept), arguments.steps, arguments.rate)
    halves = {key: value.half().contiguous() for key, value in network.state_dict().items()}
    save_file(halves, path, {"format": refinement.FORMAT, "version": refinement.VERSION})


if __name__ == "__main__":
    main()
