"""The residuals of simulated phones beside those of real ones, by brightness and by scale."""

import argparse
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.experiments.schema import DataConfig
from torchpatch.experiments.selection import select
from torchpatch.ops.colour import to_opponent
from torchpatch.training.simulation.scenes import photographs
from torchpatch.training.simulation.shots import shoot

GUIDING = 40  # The crops of the first two scenes. The other two are kept for scoring.
SHOTS, SIDE, BLOCK = 300, 160, 16
BRIGHTNESSES = (0, 0.7, 1, 1.4, 2, 3, 5, 9)  # Over sigma.
LEAST_SIGMA = 4  # In quieter blocks, rounding and drift decide.

Pair = tuple[torch.Tensor, torch.Tensor]


def biases(pairs: list[Pair]) -> list[float]:
    """Return the mean residual over sigma, in the blocks of each range of brightness."""
    level, mean, power = (
        torch.cat([functional.avg_pool2d(one, BLOCK).flatten() for one in own])
        for own in zip(*((x, y - x, (y - x).square()) for y, x in pairs), strict=True)
    )
    sigma = (power - mean.square()).sqrt()
    ranges = ((level >= a * sigma) & (level < b * sigma) for a, b in pairwise(BRIGHTNESSES))
    return [float((mean / sigma)[inside & (sigma > LEAST_SIGMA)].mean()) for inside in ranges]


def spectrum(pair: Pair) -> Tensor:
    """Return the sigma of each opponent channel and octave, over that of luma's finest."""
    residual, sigmas = to_opponent((pair[0] - pair[1])[None]), []
    for octave in range(4):
        coarser = functional.avg_pool2d(residual, 2)
        detail = residual - functional.interpolate(coarser, scale_factor=2)
        residual = coarser
        sigmas.append(detail.square().mean((0, 2, 3)).sqrt() * 2**octave)
    return torch.stack(sigmas, 1) / sigmas[0][0]


def main() -> None:
    """Run the comparison."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data sets; see docs/benchmarks.md")
    data = parser.parse_args().data
    photos = photographs(*sorted(data.glob("train_*")))
    shots = (shoot(photos, np.random.default_rng(n), SIDE, ["phone"]) for n in range(SHOTS))
    simulated = [(255 * one.noisy, 255 * one.noiseless) for one in shots if len(one.noisy) == 3]
    print("Brightness over sigma:", *(f"{a} to {b}," for a, b in pairwise(BRIGHTNESSES)))
    for name, pairs in {
        "real": [
            one.load()
            for one in select(
                DataConfig(str(data), folder="phone_crops", noisy="*_real.*", clean="*_mean.*")
            )[:GUIDING]
        ],
        "simulated": simulated,
    }.items():
        print(f"{name}, bias over sigma:", *(f"{bias:+.2f}" for bias in biases(pairs)))
        luma, *chroma = torch.stack(list(map(spectrum, pairs))).nanmedian(0).values
        for channel, sigmas in {"luma": luma, "chroma": sum(chroma) / 2}.items():
            print(f"{name}, {channel} by octave:", *(f"{sigma:.1f}" for sigma in sigmas))


if __name__ == "__main__":
    main()
