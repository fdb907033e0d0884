"""Simulated sequences with white noise: scenes that move, stand still, blink, or are cut."""

from collections.abc import Sequence

import cv2
import numpy as np
import torch
from numpy.random import Generator

from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.observation import Observation
from torchpatch.training.simulation.observations import LUMA, SIGMAS, Observed, randn
from torchpatch.training.simulation.scenes import (
    Picture,
    between,
    blur,
    cut_out,
    single,
    smooth_field,
    specimen,
)

LENGTHS = (3, 8, 12, 12, 16, 16, 16, 24)
FINE = 2  # Frames are drawn this much larger, so that moving them does not blur them.
STILL, CELLS, CUTS = 0.12, 0.06, 0.14  # The shares of these kinds. The others move.


def grey(photos: Sequence[Picture], rng: Generator, side: int) -> Observed:
    """A grey sequence with about as many pixels as a picture of this side."""
    return _sequence(photos, rng, side, colour=False)


def colour(photos: Sequence[Picture], rng: Generator, side: int) -> Observed:
    """The same in colour."""
    return _sequence(photos, rng, side, colour=True)


def _sequence(photos: Sequence[Picture], rng: Generator, side: int, colour: bool) -> Observed:
    count, kind = int(rng.choice(LENGTHS)), rng.random()
    side = max(round(side / max(count, 8) ** 0.5), 16)
    sigma = float(np.exp(rng.triangular(*np.log(SIGMAS))))
    if kind < CUTS:
        frames = np.stack([cut_out(photos, rng, side, 0.5) for _ in range(count)])
    elif kind < CUTS + CELLS:
        frames = _blinking(photos, rng, side, count, sigma / 255)
    else:
        frames = _filmed(photos, rng, side, count, moves=kind > CUTS + CELLS + STILL)
    clean = 255 * torch.from_numpy(single(frames))
    clean = clean.permute(0, 3, 1, 2).contiguous() if colour else (clean @ LUMA)[:, None]
    noisy = clean + sigma * randn(rng, *clean.shape)
    return [Observation(noisy, noise=White(sigma))], clean


def _filmed(
    photos: Sequence[Picture], rng: Generator, side: int, count: int, moves: bool
) -> Picture:
    """Return a ground, often with an object before it, under light that may flicker."""
    frames, _ = _layer(photos, rng, side, count, moves)
    if rng.random() < 0.4:
        front, cover = _layer(photos, rng, side, count, moves=True)
        frames += cover * (front - frames)
    flicker = rng.normal(0, between(rng, 0.001, 0.04), (count, 1, 1, 1))
    return single(frames * np.exp(flicker))


def _layer(
    photos: Sequence[Picture], rng: Generator, side: int, count: int, moves: bool
) -> tuple[Picture, Picture]:
    """Return a photograph that drifts, shakes and deforms, and an outline that moves with it."""
    size, times = FINE * side, np.arange(count) - count / 2
    scene = cut_out(photos, rng, 2 * size, FINE / int(rng.integers(1, 4)))
    outline = (60 * smooth_field(rng, 2 * size, 4)).clip(0, 1)
    scene = np.concatenate([scene, outline], 2)
    # Tracks take out fast motion, and the frames are small. So only the slow rest is simulated.
    drift = rng.normal(0, size / 4 / max(count, 8), 2)
    shakes = rng.normal(0, FINE * between(rng, 0.05, 0.8), (count, 2))
    flow = np.concatenate([smooth_field(rng, size, int(rng.integers(1, 6))) for _ in "xy"], 2)
    flow *= FINE * between(rng, 0.02, 0.8)
    grid, frames = np.indices((size, size))[::-1].transpose(1, 2, 0) + size / 2, []
    for time, shake in zip(times, shakes, strict=True):
        places = single(grid + moves * (time * (drift + flow) + shake))
        frame = cv2.remap(scene, places, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)  # type: ignore[call-overload]
        frames.append(cv2.resize(frame, (side, side), interpolation=cv2.INTER_AREA))
    return np.stack(frames)[..., :3], np.stack(frames)[..., 3:]


def _blinking(
    photos: Sequence[Picture], rng: Generator, side: int, count: int, sigma: float
) -> Picture:
    """Return a still specimen, in which spots flash up and decay."""
    frames = np.stack([specimen(photos, rng, 2 * side)[:side, :side]] * count)
    rows, columns = np.indices((side, side, 1))[:2]
    for _ in range(rng.integers(2, 9)):
        (row, column), radius = rng.uniform(0, side, 2), between(rng, 1.5, 6)
        body = blur(single(np.hypot(rows - row, columns - column) < radius), 0.8)
        level, decay, height = 0.0, rng.choice([0, 0.5, 0.8]), sigma * between(rng, 0.7, 5)
        for frame in frames:
            level = decay * level + (rng.random() < 0.1)
            frame += np.float32(level * height) * body
    return frames
