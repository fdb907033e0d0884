"""Deblurring without a kernel, beside the same with the true one."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import shakes
from measuring import measure, pictures, run_sections
from torch import Tensor

import torchpatch as tp


def compare(cases: Iterable[tuple[Tensor, Tensor, Tensor]], sigmas: tuple[float, ...] = ()) -> None:
    """Print the PSNR of the input, blind, with the kernel, and with each sigma; then two times."""
    rows = []
    for sharp, blurred, kernel in cases:
        if not rows:
            tp.deblur(blurred[:64, :64], kernel, quality="fast")
        blind, seconds, _ = measure(tp.deblur, blurred)
        known, theirs, _ = measure(tp.deblur, blurred, kernel)
        results = [blurred, blind, known, *(tp.deblur(blurred, kernel, s) for s in sigmas)]
        rows.append([*(shakes.shifted_psnr(result, sharp) for result in results), seconds, theirs])
        print(np.round(rows[-1], 2), flush=True)
    print("mean", np.round(np.mean(rows, 0), 2))


def captured(data: Path) -> None:
    """Levin's captures: input, blind, measured kernel, the same with sigma 0.005; seconds."""
    compare(shakes.captured(data), (0.005,))


def simulated(data: Path) -> None:
    """Shake and defocus on train_cc0: input, blind, true kernel; seconds."""
    compare(shakes.simulated(data))


def sharp(data: Path) -> None:
    """How many sharp photographs come back untouched."""
    for name in ("set12", "cbsd68", "train_cc0"):
        kept = [tp.estimate_blur(p).kernel.numel() == 1 for p in pictures(data / name)]
        print(name, sum(kept), "of", len(kept))


if __name__ == "__main__":
    run_sections(__doc__, captured, simulated, sharp)
