"""What `tp.train` gains on real captures that it has not seen, over the shipped weights."""

import argparse
import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rich.console import Console
from rich.table import Table
from torch import Tensor

import torchpatch as tp
from torchpatch.experiments.datasets import load
from torchpatch.experiments.metrics import psnr


class Trial(NamedTuple):
    """The arguments of `tp.train`, and the noisy and clean pictures to score, in named groups."""

    scenes: list
    clean: list[Tensor] | None
    scored: dict[str, list[tuple[Tensor, Tensor]]]


def pairs(data: Path) -> Trial:
    """Train on two scenes of `phone_crops`, and score on the other two."""

    def scene(digit: int) -> list[tuple[Tensor, Tensor]]:
        files = sorted((data / "phone_crops").glob(f"{digit}?_*_real.png"))
        return [(load(f), load(f.with_name(f.name.replace("_real", "_mean")))) for f in files]

    noisy, clean = map(list, zip(*scene(0), *scene(1), strict=True))
    return Trial(noisy, clean, {"21-25": scene(2), "31-35": scene(3)})


def repeats(data: Path) -> Trial:
    """Train on the upper halves of four captures of each field, and score on the lower halves."""
    scenes, scored = [], {}
    for truth in sorted((data / "microscopy").glob("*_mean.png")):
        name, lower = truth.name.removesuffix("_mean.png"), load(truth).chunk(2, 1)[1]
        files = [truth.with_name(f"{name}_real.png"), *sorted(truth.parent.glob(f"{name}_again*"))]
        halves = [load(file).chunk(2, 1) for file in files]
        scenes.append([upper for upper, _ in halves])
        scored[name] = [(own, lower) for _, own in halves]
    return Trial(scenes, None, scored)


def singles(data: Path) -> Trial:
    """Do as `repeats` does, with one capture of each field."""
    trial = repeats(data)
    return trial._replace(scenes=[captures[0] for captures in trial.scenes])


TRIALS: dict[str, Callable[[Path], Trial]] = {f.__name__: f for f in (pairs, repeats, singles)}


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data sets; see docs/benchmarks.md")
    parser.add_argument("--trials", nargs="*", choices=TRIALS, default=["pairs", "repeats"])
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--steps", type=int, help="in place of --minutes")
    arguments = parser.parse_args()
    logging.getLogger("torchpatch").setLevel(logging.ERROR)
    budget = {"steps": arguments.steps} if arguments.steps else {"minutes": arguments.minutes}
    for name in arguments.trials:
        trial, start = TRIALS[name](arguments.data), time.monotonic()
        method = tp.train(trial.scenes, trial.clean, **budget)
        title = f"{name}, in {time.monotonic() - start:.0f} s: {method.report}"
        rows = {
            group: np.mean([(psnr(tp.denoise(y), x), psnr(method(y), x)) for y, x in own], 0)
            for group, own in trial.scored.items()
        }
        table = Table("", "shipped", "trained", "gain", title=title, min_width=80)
        for group, (before, after) in (rows | {"mean": np.mean([*rows.values()], 0)}).items():
            table.add_row(group, f"{before:.2f}", f"{after:.2f}", f"{after - before:+.2f}")
        Console(width=100).print(table)


if __name__ == "__main__":
    main()
