"""Fitting the constants of inverse problems.

They are few, and gradients through fifty passes are dear, so this is a derivative-free search.
"""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import minimize
from torch import Tensor

from torchpatch.methods.progressive.constants import ScheduleConstants
from torchpatch.methods.progressive.inverse import Constants
from torchpatch.methods.progressive.schedule import Options
from torchpatch.reporting import share, steps
from torchpatch.training.recipes.resuming import fingerprint, kept
from torchpatch.training.recipes.tables import Tables, chosen
from torchpatch.training.recipes.trials import SPLITTING, Trial, schedule_of, simulated
from torchpatch.training.simulation.scenes import photographs

# In the order of `Constants`: the first values among gaps and under a blur, and a step's factor.
FIRST_AMONG_GAPS = (0.05, 1e-4, 0.3, 1.0, 0.3, 0.3, 3.0, 0.3, 0.5)
FIRST_UNDER_BLUR = (1.0, 3e-4, 1.0, 1.0, 0.3, 0.3, 3.0, 0.3, 0.5)
FACTORS = (2.5, 3.0, 1.8, 1.25, 1.4, 1.8, 2.5, 1.8, 2.0)
FLAT_ERROR = 1e-4  # Added to the error, so that flat crops do not dominate.

log = logging.getLogger("torchpatch")


def fit(
    pictures: Sequence[Path],
    output: Path,
    seed: int,
    *,
    names: Sequence[str] | None,
    crops: int,
    side: int,
    evaluations: int,
    start: Path | None = None,
) -> Path:
    """Raise the mean PSNR of a few crops, and return a whole file of schedules.

    Args:
        pictures: Folders of clean photographs.
        output: The folder for the scores so far, and the result.
        seed: Of the problems.
        names: The schedules to fit. None is all.
        crops: How many problems each solves.
        side: Their side.
        evaluations: How many sets of constants each tries, at most.
        start: A file of schedules to go on from. None starts from round numbers.
    """
    names, tables, photos = chosen(names, SPLITTING), Tables(start, output), photographs(*pictures)
    source = fingerprint(pictures, seed, crops, side)
    for name in steps(names):
        rngs = (np.random.default_rng([seed, 1, number]) for number in range(crops))
        problems = [simulated(name, photos, rng, side) for rng in rngs]
        first = torch.tensor(FIRST_UNDER_BLUR if name in ("mixed", "blur") else FIRST_AMONG_GAPS)
        first = first if start is None else tables.constants.table(name, first).exp()
        with share(0, 0):
            found = _searched(name, problems, first, evaluations, output / f"{name}-{source}")
        tables.set(name, "constants", found, 8)
    return tables.write()


def _searched(
    name: str, problems: Sequence[Trial], first: Tensor, evaluations: int, scores: Path
) -> Tensor:
    """Each score is kept in the folder `scores`, so that a search quickly retraces its steps."""
    # These have no effect: the pictures are grey, and a mosaic has no pass across members.
    idle = ("chroma", "members") if name == "mosaic" else ("chroma",)
    free = torch.tensor([field not in idle for field in Constants._fields])
    scores.mkdir(exist_ok=True)

    def values_at(point: NDArray[np.float64]) -> Tensor:
        values = first.clone()
        values[free] *= torch.tensor(FACTORS)[free] ** torch.from_numpy(point).float()
        return values

    def loss(point: NDArray[np.float64]) -> float:
        values = values_at(point)
        path = scores / f"{fingerprint((), values.tolist())}.safetensors"
        return -float(kept(path, lambda: {"psnr": psnr(name, problems, values)})["psnr"])

    origin, options = np.zeros(int(free.sum())), {"maxfev": evaluations, "final_tr_radius": 0.05}
    found = minimize(loss, origin, method="COBYQA", options=options)
    log.info("%s: from %.2f to %.2f dB", name, -loss(origin), -found.fun)
    return values_at(found.x)


def psnr(name: str, problems: Sequence[Trial], values: Tensor) -> Tensor:
    """Return the mean PSNR under these constants, with each picture's contrast as the peak."""
    constants = ScheduleConstants()
    setattr(constants, f"{name}_0", values.log())
    errors = []
    for trial in problems:
        trace = schedule_of(name, trial.problem).run(trial.problem, Options(constants))
        errors.append(trial.error(trace.last.image).square().mean())
    return -10 * (torch.stack(errors) + FLAT_ERROR).log10().mean()
