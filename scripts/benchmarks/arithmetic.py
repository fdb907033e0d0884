"""The arithmetic of each pass of denoising, against the peak of one core."""

import time
from collections.abc import Callable
from functools import partial
from math import prod
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numba
import torch
from measuring import pictures, run_sections, with_noise

import torchpatch as tp
from torchpatch.backends import fused
from torchpatch.backends.fused.codegen import Variable, loop, routine
from torchpatch.backends.fused.lanes import LANES, load, store
from torchpatch.backends.fused.runtime import Floats
from torchpatch.backends.interface import Groups, References, Shape

CHAINS, ROUNDS, REPEATS = 12, 2_000_000, 5
SIGMA = 25


@routine
def _chains(values: Floats, rounds: int) -> None:
    """Multiply and add in registers, with enough independent sums to hide the latency."""
    sums = [Variable(load(values, chain * LANES)) for chain in range(CHAINS)]
    left, right = load(values, 0), load(values, LANES)
    for _ in loop(0, rounds):
        for total in sums:
            total.set(total * left + right)
    for chain, total in enumerate(sums):
        store(values, chain * LANES, total)


@numba.njit
def _spin(values: Floats, rounds: int) -> None:
    _chains(values, rounds)


def seconds(function: Callable[[], Any]) -> float:
    """Return the least CPU time of a few calls."""
    times = []
    for _ in range(REPEATS):
        started = time.process_time()
        function()
        times.append(time.process_time() - started)
    return min(times)


def peak() -> float:
    """Return the float32 operations a second of one core. A multiply-add counts as two."""
    return (
        2
        * CHAINS
        * LANES
        * ROUNDS
        / seconds(partial(_spin, torch.zeros(CHAINS * LANES).numpy(), ROUNDS))
    )


def count_match(
    guide: torch.Tensor, references: References, size: Shape, window: Shape, members: int
) -> tuple[str, float]:
    """Count a subtraction and a multiply-add for each pixel of each candidate."""
    count = len(guide) * references.coordinates[..., 0].numel()
    count = count if references.active is None else int(references.active.sum())
    gaps = count * prod(window) * guide.shape[1] * prod(size)
    return f"match {members} of {prod(window)}, {prod(size)} pixels", 3 * gaps


def count_filter(groups: Groups, *_: Any) -> tuple[str, float]:
    """Count the Gram matrix's triangle, its inverse and the product, without any padding."""
    count, members = groups.corners.shape
    count = count if groups.active is None else int(groups.active.sum())
    pixels = groups.data.shape[1] * prod(groups.size)
    rows, columns = (pixels, members) if groups.across == "pixels" else (members, pixels)
    operations = rows * (rows + 1) * columns + rows**3 + 2 * rows**2 * columns
    return f"filter {rows} x {columns}, across {groups.across}", count * operations


def report(noisy: torch.Tensor, quality: str) -> None:
    """Print each call of the two loops in one denoising, then their sums and the whole."""
    denoise = partial(tp.denoise, noisy, SIGMA, quality=quality)
    with (
        patch.object(fused, "match", wraps=fused.match) as match,
        patch.object(fused, "filter_groups", wraps=fused.filter_groups) as filter_groups,
    ):
        denoise()
    most, total = peak(), 0.0

    def show(name: str, operations: float, taken: float) -> None:
        rate = operations / taken
        print(
            f"{name:36} {operations / noisy.numel():7.0f} a pixel {1e3 * taken:7.1f} ms"
            f" {rate / 1e9:5.1f} GFLOP/s {rate / most:4.0%}"
        )

    print(f"{quality}: the peak is {most / 1e9:.1f} GFLOP/s, in {LANES} lanes")
    for name, spy, count in (
        ("match", match, count_match),
        ("filter_groups", filter_groups, count_filter),
    ):
        calls = [call.args for call in spy.call_args_list]
        rows = [(*count(*call), seconds(partial(getattr(fused, name), *call))) for call in calls]
        for row in rows:
            show(*row)
        _, operations, times = zip(*rows, strict=True)
        show(f"all of {name}", sum(operations), sum(times))
        total += sum(operations)
    show("the whole call", total, seconds(denoise))


def passes(data: Path) -> None:
    """Operations, CPU time and share of the peak, on a 512 x 512 picture of Set12."""
    torch.set_num_threads(1)
    noisy = with_noise(pictures(data / "set12")[7], SIGMA)
    for quality in ("fast", "balanced"):
        report(noisy, quality)


if __name__ == "__main__":
    run_sections(__doc__, passes)
