"""Seconds where people wait: photographs, inverse problems, batches, and the command's start.

To compare with another release, run a section again with `PYTHONPATH` set to its checkout.
"""

import logging
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from measuring import measure, pictures, run_sections, with_noise
from PIL import Image
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

import torchpatch as tp
from torchpatch.backends.library import LibraryOperator
from torchpatch.experiments import datasets
from torchpatch.experiments.metrics import psnr
from torchpatch.experiments.simulations import Deblurring, Inpainting

COMMAND = (sys.executable, "-m", "torchpatch")
QUALITIES = ("fast", "balanced", "best")


def run(*words: object, folder: str, **environment: str) -> tuple[float, float]:
    """Return a command's seconds, and its peak memory in MiB."""
    started = time.perf_counter()
    command = subprocess.Popen(
        list(map(str, words)), cwd=folder, env=os.environ | environment, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(command.pid, 0)
    if status:
        raise subprocess.CalledProcessError(status, command.args)
    return time.perf_counter() - started, usage.ru_maxrss / 1024


def mosaic(folder: Path, rows: int, columns: int) -> Tensor:
    """Return a set's noisy crops side by side, repeated as often as it takes."""
    crops = [datasets.load(path) for path in sorted(folder.glob("*_real.*"))] * rows * columns
    return torch.cat([torch.cat(crops[row * columns :][:columns], 2) for row in range(rows)], 1)


def camera(data: Path) -> None:
    """Four megapixels of a camera's noise, blind, and then as white noise of a given sigma."""
    photo = mosaic(data / "camera_noise", 4, 4)
    white = with_noise(photo, 8)
    for quality in QUALITIES:
        calls = [partial(tp.denoise, sigma=sigma, quality=quality) for sigma in (None, 8)]
        for call in calls:
            call(photo[:, :256, :256])
        blind, given = (measure(call, y)[1] for call, y in zip(calls, (photo, white), strict=True))
        print(f"{quality}: {blind:.2f} s, {given:.2f} s", flush=True)


def jpeg(data: Path) -> None:
    """The whole command on a JPEG of 12 megapixels, which is made of a camera's noisy crops."""
    photo = mosaic(data / "camera_jpeg", 6, 8)[:, :3000, :4000]
    with tempfile.TemporaryDirectory() as folder:
        Image.fromarray(photo.byte().permute(1, 2, 0).numpy()).save(f"{folder}/in.jpg", quality=95)
        for quality in QUALITIES[:2]:
            words = ("denoise", "in.jpg", "-o", f"{quality}.jpg", "--quality", quality)
            seconds, mebibytes = run(*COMMAND, *words, folder=folder)
            print(f"{quality}: {seconds:.1f} s, {mebibytes:.0f} MiB", flush=True)


def inverse(data: Path) -> None:
    """Set12's first ten, with `balanced`: mean PSNR, and the seconds for all."""
    shake = partial(Deblurring, str(data / "kernels/levin2.txt"), 2.55)
    tasks = {"deblurring, circular": shake("circular"), "boundary unknown": shake("unknown")}
    tasks |= {f"{share:.0%} missing": Inpainting(share, 0) for share in (0.5, 0.8)}
    cleans = pictures(data / "set12")[:10]
    for name, task in tasks.items():
        tp.restore(*task(cleans[0][:, :96, :96], 0).seen, variance=False)
        rows = []
        for index, clean in enumerate(cleans):
            result, seconds, _ = measure(tp.restore, *task(clean, index).seen, variance=False)
            rows.append((psnr(result.image, clean), seconds))
        scores, times = np.transpose(rows)
        print(f"{name}: {scores.mean():.2f} dB, {times.sum():.1f} s", flush=True)


class Operations(TorchDispatchMode):
    """Counts tensor operations, which on a GPU are kernel launches."""

    count = 0

    def __torch_dispatch__(
        self, function: Any, _: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        """Count one, and run it."""
        self.count += 1
        return function(*arguments, **options or {})


def operations(y: Tensor, sigma: float | None) -> int:
    """Return how many a denoising takes on the `tensor` back end."""
    inside = property(lambda operator: operator._compute)  # Else each hot loop would count as one.
    with patch.object(LibraryOperator, "call", inside), Operations() as counted:
        tp.ProgressiveBayes(backend="tensor")(y, sigma)
    return counted.count


def batch(data: Path) -> None:
    """One picture of 256 x 256, and its 64 parts of 32 x 32 as a batch: time, and operations."""
    white, camera = with_noise(pictures(data / "set12")[0], 25), mosaic(data / "camera_noise", 1, 1)
    cases = {"sigma given": (white, 25), "blind": (white, None), "camera noise": (camera, None)}
    logging.getLogger("torchpatch").setLevel(logging.ERROR)
    for name, (picture, sigma) in cases.items():
        whole = picture[:, :256, :256].contiguous()
        both = whole, whole.unfold(1, 32, 32).unfold(2, 32, 32).flatten(1, 2).transpose(0, 1)
        turns = [[measure(tp.denoise, y, sigma)[1] for y in both] for _ in range(9)]
        (one, many), (few, more) = np.min(turns, 0), (operations(y, sigma) for y in both)
        print(f"{name}: {one:.3f} s, {many:.3f} s: {many / one:.2f} times; {more / few:.2f} times")


def start(data: Path) -> None:
    """The whole command on 64 x 64 pixels, beside `import torch`. Then with nothing compiled."""
    crop = with_noise(pictures(data / "set12")[0], 25)[0, :64, :64].clamp(0, 255)
    with tempfile.TemporaryDirectory() as folder:
        Image.fromarray(crop.byte().numpy()).save(f"{folder}/in.png")
        denoise = partial(run, *COMMAND, "denoise", "in.png", "-o", folder=folder)
        bare = partial(run, sys.executable, "-c", "import torch", folder=folder)
        whole, least = np.min([(denoise(f"{n}.png")[0], bare()[0]) for n in range(5)], 0)
        print(f"{whole:.2f} s, {least:.2f} s: {whole / least:.2f} times")
        first, _ = denoise("first.png", NUMBA_CACHE_DIR=f"{folder}/cache")
        print(f"the first compilation: {first - whole:.1f} s")


if __name__ == "__main__":
    # A command's peak memory starts from ours, so `jpeg` goes before ours has grown.
    run_sections(__doc__, jpeg, camera, inverse, batch, start)
