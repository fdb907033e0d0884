"""Fuse simulated and real bursts, beside optical flow with a weighted mean."""

import time
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import torch
from doc_pictures import save
from measuring import measure, pictures, run_sections
from PIL import Image
from scipy import ndimage

import torchpatch as tp
from torchpatch.experiments.datasets import load
from torchpatch.io.matrix import read_matrix

SIDE, COUNT, SIGMA, SQUARE, STEP = 256, 8, 25.0, 40, 14


class Burst(NamedTuple):
    """Noisy frames, the clean first one, and where only later frames show the square."""

    frames: np.ndarray
    truth: np.ndarray
    trail: tuple[slice, slice]


def psnr(estimate: np.ndarray, truth: np.ndarray) -> float:
    """Return the PSNR on 0 to 255."""
    return float(10 * np.log10(255**2 / np.mean((estimate.clip(0, 255) - truth) ** 2)))


def shaken(scene: np.ndarray, rng: np.random.Generator, amount: float = 1.0) -> np.ndarray:
    """Return the scene, turned, scaled and shifted by up to 1.5°, 1% and 8 pixels."""
    angle = np.radians(1.5) * amount * rng.uniform(-1, 1)
    zoom = 1 + amount * rng.uniform(-0.01, 0.01)
    matrix = zoom * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    centre = (np.array(scene.shape) - 1) / 2 + amount * rng.uniform(-8, 8, 2)
    offset = centre - matrix @ np.full(2, (SIDE - 1) / 2)
    return ndimage.affine_transform(scene, matrix, offset, (SIDE, SIDE), order=5, mode="reflect")


def simulate(scene: np.ndarray, other: np.ndarray, seed: int) -> Burst:
    """Shake the camera, while a square cut from another picture crosses the view."""
    rng, clean = np.random.default_rng(seed), []
    for index in range(COUNT):
        clean.append(shaken(scene, rng, float(index > 0)))
        left = 40 + STEP * index
        clean[-1][100 : 100 + SQUARE, left : left + SQUARE] = other[100:, 100:][:SQUARE, :SQUARE]
    frames = np.stack(clean) + rng.normal(0, SIGMA, (COUNT, SIDE, SIDE))
    return Burst(
        frames.astype("f4"), clean[0], np.s_[100 : 100 + SQUARE, 40 + SQUARE : left + SQUARE]
    )


def baseline(frames: np.ndarray, tolerance: float = 0.9) -> np.ndarray:
    """Take DIS flow between fast results, warp by Lanczos, weigh by the difference, and denoise."""
    pilots = [tp.denoise(frame, SIGMA, "fast") for frame in frames]
    as_bytes = [pilot.clip(0, 255).round().astype("u1") for pilot in pilots]
    finder = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    grid = np.dstack(np.meshgrid(*[np.arange(SIDE, dtype="f4")] * 2))
    total, weights, squares = frames[0].copy(), np.ones_like(frames[0]), np.ones_like(frames[0])
    for frame, pilot, small in zip(frames[1:], pilots[1:], as_bytes[1:], strict=True):
        places = grid + finder.calc(as_bytes[0], small, None)
        seen, guide = (
            cv2.remap(picture, places, None, cv2.INTER_LANCZOS4, borderMode=cv2.BORDER_REFLECT)
            for picture in (frame, pilot)
        )
        gap = ndimage.uniform_filter((guide - pilots[0]) ** 2, 7)
        within = ((places > -0.5) & (places < SIDE - 0.5)).all(-1)
        weight = within * np.exp(-((gap / (tolerance * SIGMA) ** 2) ** 2))
        total, weights, squares = total + weight * seen, weights + weight, squares + weight**2
    return tp.denoise(total / weights, SIGMA * np.sqrt(squares) / weights)


def set12(data: Path) -> list[np.ndarray]:
    """Return the scenes."""
    return [picture[0].double().numpy() for picture in pictures(data / "set12")]


def simulated(data: Path) -> None:
    """Set12, eight shaken frames at sigma 25: PSNR of all, and of the moving square's trail."""
    scenes, rows = set12(data), []
    for seed, scene in enumerate(scenes):
        frames, truth, trail = simulate(scene, scenes[seed - 1], seed)
        results = (
            tp.denoise(frames[0], SIGMA),
            baseline(frames),
            tp.fuse(frames, SIGMA),
            tp.fuse(frames),
        )
        rows.append([(psnr(x, truth), psnr(x[trail], truth[trail])) for x in results])
    names = "one frame", "baseline", "tp.fuse", "tp.fuse, blind"
    for name, (whole, behind) in zip(names, np.mean(rows, 0), strict=True):
        print(f"{name:16}{whole:6.2f} dB, trail {behind:6.2f} dB")


def pairs(data: Path) -> None:
    """Set12, a short exposure at sigma 25 with a shaken long one at sigma 2."""
    kernels, rows = [read_matrix(path) for path in sorted((data / "kernels").iterdir())], []
    for seed, scene in enumerate(set12(data)):
        rng, kernel = np.random.default_rng(seed), kernels[seed % len(kernels)]
        truth, blurred = shaken(scene, rng, 0), ndimage.convolve(scene, kernel / kernel.sum())
        short = truth + rng.normal(0, SIGMA, truth.shape)
        long, still = (shaken(blurred, rng, n) + rng.normal(0, 2, truth.shape) for n in (1, 0))
        known = tp.restore(
            tp.Observation(short, noise=tp.noise.White(SIGMA)),
            tp.Observation(still, tp.operators.Blur(kernel / kernel.sum()), tp.noise.White(2)),
            variance=False,
        )
        results = tp.denoise(short), tp.fuse([short, long]), known.image
        rows.append([psnr(result, truth) for result in results])
    names = "short alone", "tp.fuse, blind", "aligned, with kernel and noise given"
    for name, value in zip(names, np.mean(rows, 0), strict=True):
        print(f"{name:38}{value:6.2f} dB")


def grey_picture(path: Path) -> np.ndarray:
    """Return a file's luma."""
    with Image.open(path) as picture:
        return np.asarray(picture.convert("L"), "f4")


def video(data: Path) -> None:
    """Seven grey frames of each clip at sigma 20, at `fast`, against the middle one denoised."""
    for clip in sorted((data / "video").iterdir()):
        clean = np.stack([grey_picture(path) for path in sorted(clip.iterdir())[1:8]])
        frames = (clean + np.random.default_rng(0).normal(0, 20, clean.shape)).astype("f4")
        results = tp.denoise(frames[3], 20, "fast"), tp.fuse(frames, 20, "fast", reference=3)
        alone, fused = (psnr(result, clean[3]) for result in results)
        print(f"{clip.name:18}alone {alone:6.2f} dB, fused {fused:6.2f} dB")


def micrographs(data: Path) -> None:
    """Four real captures of each still field, blind, at `fast`, against their mean denoised."""
    for path in sorted((data / "microscopy").glob("*_mean.png")):
        field, takes = path.name.removesuffix("_mean.png"), ("real", "again2", "again3", "again4")
        frames = np.stack([grey_picture(path.with_name(f"{field}_{take}.png")) for take in takes])
        results = tp.denoise(frames.mean(0), quality="fast"), tp.fuse(frames, quality="fast")
        mean, fused = (psnr(result, grey_picture(path)) for result in results)
        print(f"{field:18}mean {mean:6.2f} dB, fused {fused:6.2f} dB")


def real(data: Path) -> None:
    """Eight hand-held frames of 1080 x 720: time and memory, beside denoising one."""
    frames = [frame.byte() for frame in pictures(data / "burst")]
    tp.fuse(torch.stack(frames)[:2, :, :128, :128])  # Loads the compiled loops.
    for name, task, given in (
        ("denoise one", tp.denoise, frames[0]),
        ("fuse 8", tp.fuse, frames),
        ("fuse 24", tp.fuse, [frame.roll(n, 2) for n in range(3) for frame in frames]),
    ):
        started = time.process_time()
        _, seconds, mebibytes = measure(task, given)
        busy = time.process_time() - started
        print(f"{name:12}{seconds:6.1f} s, {busy:6.1f} s of CPU, {mebibytes:5.0f} MiB")


def picture(data: Path) -> None:
    """Draw docs/images/burst.png from a CC0 photograph, with a ball that crosses the view."""
    rng, scene = np.random.default_rng(0), load(data / "train_cc0" / "city-lossless.png").numpy()
    rows, columns = np.mgrid[:SIDE, :SIDE]
    frames = []
    for index in range(COUNT):
        views = [shaken(plane, np.random.default_rng(index), float(index > 0)) for plane in scene]
        ball = np.hypot(rows - 165, columns - 90 - STEP * index) < 13
        clean = np.where(ball, np.array([220, 60, 40])[:, None, None], views)
        frames.append(torch.tensor(clean + rng.normal(0, SIGMA, clean.shape)).float())
    result = tp.fuse(frames, variance=True)
    panels = {
        "one of 8 frames": frames[0],
        "that frame, denoised": tp.denoise(frames[0]),
        "tp.fuse": result.image,
        "frames that agreed": 255 / COUNT * result.maps["frames"],
    }
    save("burst", {title: panel[:, 64:192, 64:192] for title, panel in panels.items()})


if __name__ == "__main__":
    run_sections(__doc__, simulated, pairs, video, micrographs, real, picture)
