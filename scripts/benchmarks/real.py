"""Blind denoising of real captures, beside peers that take turns on the same pictures."""

import argparse
import json
import logging
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
from measuring import measure
from rich.console import Console
from rich.table import Table
from skimage.restoration import estimate_sigma
from torch import Tensor
from white import run_peer

import torchpatch as tp
from torchpatch.experiments import datasets
from torchpatch.experiments.metrics import psnr

SETS = ("phone_noise", "camera_noise", "camera_jpeg", "microscopy")
SIDE = 512
# The search for a set's best sigma runs on smaller crops, in steps that cost under 0.05 dB.
SEARCH_SIDE, SEARCH_STEP = 160, 1.3
NORMAL_QUANTILE = 1.6449

Pair = tuple[Tensor, Tensor]
Denoiser = Callable[[Tensor], Tensor]


def centre(picture: Tensor, side: int) -> Tensor:
    """Return the central square."""
    top, left = (max(length - side, 0) // 2 for length in picture.shape[1:])
    return picture[:, top : top + side, left : left + side]


def captures(folder: Path) -> list[Pair]:
    """Return each `*_real` picture with its `*_mean`."""
    files = sorted(folder.glob("*_real.*"))
    if not files:
        raise SystemExit(f"{folder} holds no *_real pictures")
    names = ((file, file.with_name(file.name.replace("_real", "_mean"))) for file in files)
    return [(centre(datasets.load(a), SIDE), centre(datasets.load(b), SIDE)) for a, b in names]


def best_sigma(peer: str, pairs: list[Pair]) -> float:
    """Return the one sigma that serves a peer best on a set, knowing the truths."""
    crops = [(centre(y, SEARCH_SIDE), centre(x, SEARCH_SIDE)) for y, x in pairs]
    start = 2 * float(np.mean([(y - x).std() for y, x in pairs]))

    @cache
    def score(step: int) -> float:
        return np.mean([psnr(run_peer(peer, y, start * SEARCH_STEP**step), x) for y, x in crops])

    step, direction = 0, 1 if score(1) > score(0) else -1
    while score(step + direction) > score(step):
        step += direction
    return start * SEARCH_STEP**step


def blind_bm3d(noisy: Tensor) -> Tensor:
    """Run bm3d with scikit-image's estimate of sigma."""
    sigma = estimate_sigma(noisy.numpy(), average_sigmas=True, channel_axis=0)
    return run_peer("bm3d", noisy, max(float(sigma), 0.1))


def denoisers(pairs: list[Pair], arguments: argparse.Namespace) -> dict[str, Denoiser]:
    """Return ours, which are blind, and the peers."""
    named: dict[str, Denoiser] = {"input": lambda y: y}
    named |= {quality: partial(tp.denoise, quality=quality) for quality in arguments.qualities}
    if "bm3d" in arguments.peers:
        named["bm3d, estimated sigma"] = blind_bm3d
    for peer in arguments.peers:
        sigma = best_sigma(peer, pairs)
        named[f"{peer}, best sigma {sigma:.0f}"] = partial(run_peer, peer, sigma=sigma)
    return named


def compare(named: dict[str, Denoiser], pairs: list[Pair]) -> dict[str, dict[str, float]]:
    """Return each denoiser's mean PSNR, least gain over the input, and total seconds."""
    rows: dict[str, list] = {name: [] for name in named}
    for denoise in named.values():
        denoise(centre(pairs[0][0], 64))
    for noisy, truth in pairs:
        for name, denoise in named.items():
            result, seconds, _ = measure(denoise, noisy)
            score = psnr(result, truth)
            rows[name].append((score, score - psnr(noisy, truth), seconds))
    columns = {name: np.array(row).T for name, row in rows.items()}
    return {
        name: {"psnr": scores.mean(), "least gain": gains.min(), "seconds": seconds.sum()}
        for name, (scores, gains, seconds) in columns.items()
    }


def coverage(pairs: list[Pair]) -> float:
    """Return the share of true values inside our 90% intervals."""
    shares = []
    for noisy, truth in pairs:
        result = tp.restore(tp.Observation(noisy))
        inside = (result.image - truth).abs() <= NORMAL_QUANTILE * result.variance.sqrt()
        shares.append(float(inside.float().mean()))
    return float(np.mean(shares))


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data sets; see docs/benchmarks.md")
    parser.add_argument("--sets", nargs="*", default=SETS)
    parser.add_argument("--qualities", nargs="*", default=["fast", "balanced"])
    parser.add_argument("--peers", nargs="*", default=["bm3d", "opencv"])
    parser.add_argument("--json", type=Path, help="write the figures")
    arguments = parser.parse_args()
    logging.getLogger("torchpatch").setLevel(logging.ERROR)
    figures = {}
    for name in arguments.sets:
        pairs = captures(arguments.data / name)
        figures[name] = compare(denoisers(pairs, arguments), pairs)
        title = f"{name}: {len(pairs)} pictures; 90% intervals hold {coverage(pairs):.1%}"
        table = Table("", "PSNR", "least gain", "seconds", title=title)
        for label, row in figures[name].items():
            table.add_row(label, *(f"{value:.2f}" for value in row.values()))
        Console(width=100).print(table)
    if arguments.json:
        arguments.json.write_text(json.dumps(figures, indent=1))


if __name__ == "__main__":
    main()
