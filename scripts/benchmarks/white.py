"""PSNR, SSIM, time and peak memory of denoisers that take turns on the same pictures."""

import argparse
import json
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from measuring import measure, with_noise
from rich.console import Console
from rich.table import Table
from torch import Tensor

from torchpatch.experiments import datasets, metrics, peers
from torchpatch.experiments.configuration import build_method, choose_device, compose

Denoiser = Callable[[Tensor, float], Tensor]

DEFAULT_METHODS = [
    "method.quality=fast",
    "method.quality=balanced",
    "method.quality=best",
    "method=nl_bayes",
]


def opencv(noisy: Tensor, sigma: float) -> Tensor:
    """Run OpenCV's NL-means, which takes bytes."""
    import cv2

    pixels = noisy[0].permute(1, 2, 0).clamp(0, 255).round().byte().contiguous().numpy()
    result = cv2.fastNlMeansDenoising(pixels, h=sigma if noisy.shape[1] == 1 else 0.75 * sigma)
    return torch.from_numpy(np.atleast_3d(result)).permute(2, 0, 1)[None].float()


PEERS = {"bm3d": peers.BM3D, "scikit-image": peers.SkimageNLMeans, "opencv": lambda: opencv}


def run_peer(name: str, noisy: Tensor, sigma: float) -> Tensor:
    """Call a peer on one picture."""
    return PEERS[name]()(noisy[None], sigma)[0]


def ours(settings: str, device: str) -> Denoiser:
    """Build a method from `key=value` settings. A final `blind` has it estimate the noise."""
    overrides = settings.removesuffix("blind").split()
    config = compose("restore", [*overrides, f"device.name={device}"])
    method, target = build_method(config), choose_device(config)
    return lambda y, sigma: method(
        y.to(target), None if settings.endswith("blind") else sigma
    ).cpu()


def compare(denoisers: dict[str, Denoiser], pictures: list[Tensor], sigma: float) -> dict:
    """Return each denoiser's mean PSNR and SSIM, total seconds and highest memory."""
    rows: dict[str, list] = {name: [] for name in denoisers}
    for index, clean in enumerate(pictures):
        noisy = with_noise(clean, sigma, index)
        for name, denoise in denoisers.items():
            if index == 0:
                denoise(noisy[:, :64, :64], sigma)
            result, *cost = measure(denoise, noisy, sigma)
            rows[name].append((metrics.psnr(result, clean), metrics.ssim(result, clean), *cost))
        print(f"{index + 1} of {len(pictures)}", end="\r", file=sys.stderr)
    columns = {name: np.array(row).T for name, row in rows.items()}
    return {
        name: {"psnr": c[0].mean(), "ssim": c[1].mean(), "seconds": c[2].sum(), "mib": c[3].max()}
        for name, c in columns.items()
    }


def show(results: dict, title: str) -> None:
    """Print the results as a table."""
    table = Table("", "PSNR", "SSIM", "seconds", "x bm3d's speed", "peak MiB", title=title)
    reference = results.get("bm3d", {}).get("seconds", float("nan"))
    for name, row in results.items():
        speed = reference / row["seconds"]
        cells = f"{row['psnr']:.2f} {row['ssim']:.4f} {row['seconds']:.2f} {speed:.1f}".split()
        table.add_row(name, *cells, f"{row['mib']:.0f}")
    Console(width=120).print(table)


def plot(results: dict, title: str, path: Path) -> None:
    """Draw quality against time."""
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, row in results.items():
        point, colour = (row["seconds"], row["psnr"]), "dimgrey" if name in PEERS else "crimson"
        label = name.split("=")[-1]
        axes.plot(*point, "o", color=colour)
        axes.annotate(label, point, (0, 6), textcoords="offset points", ha="center", color=colour)
    axes.text(0.98, 0.04, "red: torchpatch", color="crimson", ha="right", transform=axes.transAxes)
    axes.set(xscale="log", xlabel="seconds", ylabel="PSNR (dB)", title=title)
    axes.margins(0.14)
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=110)


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="default: scikit-image's pictures")
    parser.add_argument("--sigma", type=float, default=25.0, help="on 0 to 255")
    parser.add_argument("--methods", nargs="*", default=DEFAULT_METHODS, help=ours.__doc__)
    parser.add_argument("--peers", nargs="*", default=list(PEERS), choices=PEERS)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--first", type=int, help="use only this many pictures")
    parser.add_argument("--plot", type=Path, help="write a plot of quality against time")
    parser.add_argument("--json", type=Path, help="write the figures")
    arguments = parser.parse_args()

    if arguments.folder:
        files = datasets.picture_files(arguments.folder)[: arguments.first]
        pictures = [datasets.load(path) for path in files]
    else:
        pictures = [datasets.packaged(name) for name in datasets.PACKAGED[: arguments.first]]
    if not pictures:
        parser.error(f"{arguments.folder} holds no pictures")
    denoisers = {settings: ours(settings, arguments.device) for settings in arguments.methods}
    denoisers |= {name: partial(run_peer, name) for name in arguments.peers}
    results = compare(denoisers, pictures, arguments.sigma)
    source = arguments.folder.name if arguments.folder else "scikit-image"
    title = f"{source}: {len(pictures)} pictures, sigma {arguments.sigma:g}"
    show(results, title)
    if arguments.plot:
        plot(results, title, arguments.plot)
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
