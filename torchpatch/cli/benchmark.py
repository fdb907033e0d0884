"""`torchpatch benchmark`: check the back ends against each other, and time them."""

import platform
import time
from argparse import Namespace
from collections.abc import Callable

import torch
from torch import Tensor

from torchpatch import __version__
from torchpatch.backends import safety
from torchpatch.cli import terminal
from torchpatch.engine.restorer import Restorer
from torchpatch.experiments import datasets
from torchpatch.experiments.devices import described, device_named
from torchpatch.experiments.metrics import psnr
from torchpatch.experiments.typesetting import markdown_rows
from torchpatch.methods.nl_bayes import NLBayes
from torchpatch.methods.progressive.bayes import ProgressiveBayes

SIGMA, REPEATS = 25.0, 3
MOST_GAP = 0.05  # In dB. Rounding breaks ties in block matching, so results are never equal.
METHODS: dict[str, Callable[[str], Restorer]] = {
    "fast": lambda backend: ProgressiveBayes("fast", backend=backend),
    "balanced": lambda backend: ProgressiveBayes(backend=backend),
    "NLBayes": lambda backend: NLBayes(backend=backend),
}


def run(arguments: Namespace) -> int:
    """Print a Markdown table. The status is 1 if a back end disagrees with the others."""
    if arguments.settings:
        raise ValueError(f"benchmark takes --device and --side, got {arguments.settings[0]}")
    if not 32 <= (side := arguments.side) <= 512:
        raise ValueError(f"--side must be from 32 to 512, got {side}")
    device, cpu = device_named(arguments.device), torch.device("cpu")
    runners, faults = [("fused", cpu), ("tensor", device)], []
    if device.type == "cuda":
        if trouble := safety.triton_trouble(device):
            faults.append(f"triton fails its self-check: {trouble}")
        else:
            runners.append(("triton", device))
    grey, colour = (
        datasets.packaged(name)[None, :, :side, :side] for name in ("camera", "astronaut")
    )
    cut = side // 4
    crops = colour.unfold(2, cut, cut).unfold(3, cut, cut)[0].flatten(1, 2).transpose(0, 1)
    rows = [["method", "pictures", *(f"{name} on {own}" for name, own in runners)]]
    for method, make in METHODS.items():
        for clean in (grey, colour, crops):
            noisy, shape = clean + SIGMA * datasets.standard_noise(clean.shape, 0), clean.shape
            with terminal.notes(True), terminal.bar(method):
                found = [_timed(make(name), noisy.to(own), clean) for name, own in runners]
            cells = [f"{score:.2f} dB, {1000 * seconds:.1f} ms" for score, seconds in found]
            rows.append([method, " x ".join(map(str, shape)), *cells])
            if not all(abs(score - found[0][0]) < MOST_GAP for score, _ in found):
                faults.append(f"the back ends disagree on {method}, {rows[-1][1]}")
    print(f"torchpatch {__version__}, torch {torch.__version__}, {platform.platform()}")
    print(f"Computing on {described(device)}, with {torch.get_num_threads()} CPU threads.")
    print(f"White noise of sigma {SIGMA:g}; the best time of {REPEATS}.\n")
    print(markdown_rows(rows), end="\n\n")
    print("\n".join(f"FAILED: {fault}" for fault in faults) or "The back ends agree.")
    return int(bool(faults))


def _timed(method: Restorer, noisy: Tensor, clean: Tensor) -> tuple[float, float]:
    """Return the PSNR and the seconds. The first call compiles, and is not timed."""
    result, times = method(noisy, SIGMA).cpu(), []
    for _ in range(REPEATS):
        started = time.perf_counter()
        method(noisy, SIGMA).flatten()[0].item()  # Reading a value waits for a GPU.
        times.append(time.perf_counter() - started)
    return psnr(result, clean), min(times)
