"""Simulated camera shake and defocus, and scores that allow for a shift."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from measuring import pictures
from scipy import ndimage, signal
from torch import Tensor

BORDER, REACH = 20, 6


def shake(seed: int, extent: float) -> np.ndarray:
    """Return the kernel of a hand that wanders over about `extent` pixels."""
    random = np.random.default_rng(seed)
    speed = ndimage.gaussian_filter1d(random.normal(size=(2, 900)), 45)[:, 300:600]
    path = (speed + 0.04 * random.normal(size=(2, 1))).cumsum(1)
    path = (path - path.mean(1, keepdims=True)) * extent / np.ptp(path, axis=1).max()
    reach = int(np.abs(path).max()) + 2
    near = np.exp(-0.5 * ((path[..., None] - np.arange(-reach, reach + 1)) / 0.55) ** 2)
    kernel = near[0].T @ near[1]
    return kernel / kernel.sum()


def defocus(radius: float) -> np.ndarray:
    """Return the kernel of a round aperture, drawn on a finer grid."""
    side = 2 * int(radius + 1) + 1
    fine = (np.arange(8 * side) - (8 * side - 1) / 2) / 8
    kernel = (np.hypot(fine[:, None], fine) < radius).reshape(side, 8, side, 8).sum((1, 3))
    return kernel / kernel.sum()


def simulated(data: Path, side: int = 256) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield grey sharp and blurred pictures on 0 to 1, and kernels. Each fourth is a defocus."""
    for index, clean in enumerate(pictures(data / "train_cc0")[1::2][:12]):
        kernel = shake(index, 8 + 1.3 * index) if index % 4 < 3 else defocus(2 + index / 3)
        grey, reach = clean.mean(0).numpy() / 255, len(kernel) // 2
        top, left = ((length - side) // 2 for length in grey.shape)
        around = np.pad(grey, reach, "reflect")[top:, left:][: side + 2 * reach, : side + 2 * reach]
        blurred = signal.fftconvolve(around, kernel, "valid")
        blurred += np.random.default_rng(index).normal(0, (0.004, 0.01)[index % 2], blurred.shape)
        sharp, blurred, weights = around[reach:-reach, reach:-reach], blurred, kernel
        yield torch.tensor(sharp).float(), torch.tensor(blurred).float(), torch.tensor(weights)


def captured(data: Path) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield Levin's sharp and blurred captures, and their measured kernels."""
    for path in sorted((data / "shake").glob("*.npz")):
        with np.load(path) as held:
            parts = [torch.tensor(held[name]).float() for name in ("sharp", "blurred", "kernel")]
        yield parts[0], parts[1], parts[2]


def shifted_psnr(result: Tensor, sharp: Tensor) -> float:
    """Return the PSNR after the best shift to a quarter of a pixel, less a border."""
    inner = (slice(BORDER, -BORDER),) * 2
    picture, truth = result.numpy(), sharp.numpy()[inner]

    def error(shift: np.ndarray) -> float:
        return float(np.square(ndimage.shift(picture, shift, order=1)[inner] - truth).mean())

    def whole_error(shift: np.ndarray) -> float:
        return float(np.square(np.roll(picture, tuple(shift), (0, 1))[inner] - truth).mean())

    whole = min(np.array(list(np.ndindex(2 * REACH + 1, 2 * REACH + 1))) - REACH, key=whole_error)
    return -10 * np.log10(min(map(error, whole + (np.array(list(np.ndindex(5, 5))) - 2) / 4)))
