"""Train the network that ends `best`, on the errors of its passes. Run it after `schedule.py`.

python scripts/fits/touch_up.py FOLDER
"""

import argparse
import random
from dataclasses import replace
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file
from schedule import white_example
from torch import Tensor
from training import at_three_sizes, stored

from torchpatch.backends import fused
from torchpatch.experiments import datasets
from torchpatch.methods.progressive import denoising, touch_up
from torchpatch.methods.progressive.schedule import PASSES

SIDE, CROP, BATCH = 144, 40, 12
FLAT_ERROR = 0.03  # Added to the error, in noise variances, so that flat crops do not dominate.


def example(clean: Tensor) -> Tensor:
    """Return the signs of one denoised crop, and then its error in sigmas."""
    problem, truth = white_example(clean, SIDE)
    table = torch.tensor(stored()["best"])
    trace = denoising.denoise(replace(problem, backend=fused), PASSES["best"], table, variance=True)
    error = (truth - trace.last.image) / trace.noise_variance.sqrt()
    return torch.cat([touch_up.signs_of(problem.data, trace), error]).half()


def piece(examples: Tensor) -> tuple[Tensor, Tensor]:
    """Return a random crop, turned, mirrored and negated at random, and its example's weight."""
    whole = random.choice(examples)
    top, left = (random.randrange(SIDE - CROP + 1) for _ in range(2))
    crop = whole[:, top : top + CROP, left : left + CROP].float()
    crop = crop.flip([axis for axis in (1, 2) if random.random() < 0.5]) * random.choice([1, -1])
    weight = 1 / (whole[-1].float().square().mean() + FLAT_ERROR)
    return crop.mT if random.random() < 0.5 else crop, weight


def main() -> None:
    """Make the examples unless they are stored, and train from the shipped weights, if any."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="clean colour pictures")
    parser.add_argument("--examples", type=Path, default=Path("runs/touch_up.pt"))
    parser.add_argument("--count", type=int, default=150)
    parser.add_argument("--steps", type=int, default=4000)
    parser.add_argument("--rate", type=float, default=2e-3)
    arguments = parser.parse_args()
    random.seed(0)
    torch.manual_seed(0)
    if not arguments.examples.exists():
        pictures = [datasets.grey(picture) for picture in at_three_sizes(arguments.folder)]
        made = [example(pictures[index % len(pictures)]) for index in range(arguments.count)]
        arguments.examples.parent.mkdir(parents=True, exist_ok=True)
        torch.save(torch.stack(made), arguments.examples)
    examples, network = torch.load(arguments.examples), touch_up.TouchUp()
    if touch_up.WEIGHTS.exists():
        network.load_state_dict(load_file(touch_up.WEIGHTS))
    optimiser = torch.optim.AdamW(
        network.parameters(), arguments.rate, (0.9, 0.99), weight_decay=0.05
    )
    rates = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, arguments.rate, arguments.steps, pct_start=0.05, cycle_momentum=False
    )
    sums = torch.zeros(2)
    for step in range(1, arguments.steps + 1):
        crops, weights = map(
            torch.stack, zip(*(piece(examples) for _ in range(BATCH)), strict=True)
        )
        errors = (crops[:, -1:] - network(crops[:, :-1]), crops[:, -1:])
        after, before = (
            (e[..., 2:-2, 2:-2].square().mean((1, 2, 3)) * weights).mean() for e in errors
        )
        optimiser.zero_grad()
        after.backward()
        optimiser.step()
        rates.step()
        sums += torch.stack([before, after.detach()])
        if step % 500 == 0 or step == arguments.steps:
            print(f"{step}: {10 * (sums[0] / sums[1]).log10():.3f} dB gained", flush=True)
            sums.zero_()
            halves = {key: value.half().contiguous() for key, value in network.state_dict().items()}
            save_file(
                halves, touch_up.WEIGHTS, {"format": touch_up.FORMAT, "version": touch_up.VERSION}
            )


if __name__ == "__main__":
    main()
