"""`torchpatch demo`: add noise to a photograph, and take it out again."""

import itertools
import time
from argparse import Namespace
from pathlib import Path

import torch

from torchpatch import io
from torchpatch.cli import terminal
from torchpatch.cli.restore import configured
from torchpatch.experiments import datasets
from torchpatch.experiments.metrics import psnr
from torchpatch.io.display import to_bytes

SIGMA = 25.0


def run(arguments: Namespace) -> int:
    """Write a before-and-after picture, and print its PSNR and time."""
    names = (Path(f"torchpatch-demo{f'-{n}' * (n > 1)}.png") for n in itertools.count(1))
    output = Path(
        arguments.output or next(n for n in names if arguments.overwrite or not n.exists())
    )
    io.check_output(output, arguments.overwrite)
    method, device = configured(arguments)
    clean = datasets.packaged("astronaut")
    noisy = clean + SIGMA * datasets.standard_noise(clean.shape, 0)
    with terminal.notes(), terminal.bar("denoising"):
        method(noisy[:, :48, :48].to(device), SIGMA)  # Compiles, so that the time below is fair.
        started = time.perf_counter()
        restored = method(noisy.to(device), SIGMA).cpu()
        seconds = time.perf_counter() - started

    pair = torch.cat([noisy, restored], 2).permute(1, 2, 0).numpy() / 255
    with io.Outputs(overwrite=arguments.overwrite) as outputs:
        outputs.add(output, io.encode(io.Picture(to_bytes(pair)), output))
    print(f"PSNR {psnr(noisy, clean):.2f} dB -> {psnr(restored, clean):.2f} dB in {seconds:.2f} s")
    print(f"Before and after: {output}")
    return 0
