"""Simulated cameras, phones, scanners and microscopes.

The ranges are wide on purpose. Real captures showed what the first simulations lacked, such as
coarse colour noise and very dark phone pictures; no number here was fitted to them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy import fft
from torch import Tensor

from torchpatch.training.simulation.cameras import GREY, camera, jpeg, normal, phone, rounded
from torchpatch.training.simulation.scenes import (
    Picture,
    between,
    blur,
    cut_out,
    fibrous,
    mottled,
    ordinary,
    single,
    smooth_field,
    specimen,
    still_life,
)

MARGIN = 16  # Cut off at the end, which also moves JPEG's grid.


class Shot(NamedTuple):
    """`(channels, side, side)` pictures on 0 to 1.

    Attributes:
        noisy: What was recorded.
        truth: Its expected value.
        kind: The name of the simulation.
        noiseless: What would have been recorded without noise. Clipping and tone curves set it
            apart from `truth`.
    """

    noisy: Tensor
    truth: Tensor
    kind: str
    noiseless: Tensor


def clean(photos: Sequence[Picture], rng: Generator, side: int) -> tuple[Picture, Picture]:
    """A picture that should be left alone."""
    scene = ordinary(photos, rng, side)
    # In a smooth JPEG, what compression leaves is better taken for noise.
    compress = rng.random() < 0.55 and np.abs(np.diff(scene, axis=0)).mean() > 3 / 255
    scene = jpeg(scene, rng, 70, 98) if compress else rounded(scene)
    return scene, scene


def white(photos: Sequence[Picture], rng: Generator, side: int) -> tuple[Picture, Picture]:
    """Uniform white noise, clipped or not."""
    scene = ordinary(photos, rng, side)
    noisy = scene + between(rng, 2, 90) / 255 * normal(rng, scene)
    return rounded(noisy) if rng.random() < 0.5 else noisy, scene


def shaped_noise(rng: Generator, side: int, coarseness: float) -> Picture:
    """Return three planes of noise of variance one, with a random smooth spectrum."""
    down, across = fft.fftfreq(side)[:, None], fft.rfftfreq(side)
    stretch = between(rng, 0.4, 2.5) if rng.random() < 0.25 else 1
    radius = single(np.hypot(down * stretch, across / stretch))
    power = np.exp(-((2 * np.pi * radius * coarseness) ** 2)) + between(rng, 1e-4, 0.3)
    power *= (1 + radius / 0.03) ** -np.float32(rng.random() ** 2 * 1.2)
    spectrum = fft.rfft2(rng.standard_normal((3, side, side), np.float32)) * np.sqrt(power)
    noise = fft.irfft2(spectrum, (side, side)).transpose(1, 2, 0)
    return np.ascontiguousarray(noise / noise.std(), np.float32)


def grain(photos: Sequence[Picture], rng: Generator, side: int) -> tuple[Picture, Picture]:
    """Noise of any spectrum and colour, which may vary with brightness and place."""
    scene = ordinary(photos, rng, side) if rng.random() < 0.6 else still_life(photos, rng, side)
    size = between(rng, 0.3, 1.7) if rng.random() < 0.85 else between(rng, 1.5, 3)
    noise = shaped_noise(rng, side, size) if rng.random() < 0.8 else normal(rng, scene)
    if rng.random() < 0.6:
        colour = shaped_noise(rng, side, size * between(rng, 1, 3))
        noise = noise @ GREY + between(rng, 0.05, 1.3) * (colour - colour @ GREY)
    noise *= np.exp(rng.normal(0, 0.25 * rng.random(), 3)).astype(np.float32)
    if rng.random() < 0.5:
        strengths = np.exp(rng.normal(0, 0.4, 4))
        noise *= single(np.interp(scene @ GREY, np.linspace(0, 1, 4), strengths))
    if rng.random() < 0.3:
        noise *= np.exp(rng.uniform(0.1, 0.5) * smooth_field(rng, side, int(rng.integers(1, 4))))
    noisy = scene + between(rng, 3, 40) / 255 * noise
    if rng.random() < 0.25:
        return jpeg(noisy, rng, 60, 98), scene
    return rounded(noisy) if rng.random() < 0.6 else noisy, scene


def photons(photos: Sequence[Picture], rng: Generator, side: int) -> tuple[Picture, Picture]:
    """Photon counts, through a detector that may amplify unevenly, smear, and saturate."""
    if (kind := rng.random()) < 0.45:
        scene = mottled(specimen(photos, rng, side), rng, between(rng, 0.04, 0.3))
    elif kind < 0.8:  # Drawn specimens alone are too regular, and would teach a network to invent.
        scene = blur(cut_out(photos, rng, side, between(rng, 0.4, 2)), between(rng, 0.5, 1.5))
        scene = scene.clip(0, 1) ** np.float32(rng.uniform(1, 3))
        scene = mottled(scene, rng, between(rng, 0.02, 0.2))
    else:
        scene = ordinary(photos, rng, side)
    scene = fibrous(scene, rng) if rng.random() < 0.4 else scene
    gain = 1 / between(rng, 4, 600 if rng.random() < 0.85 else 3e4)
    counts = rng.poisson(scene / gain).astype(np.float32)
    if rng.random() < 0.4:
        counts += np.sqrt(counts) * rng.uniform(0, 0.6) * normal(rng, scene)
    noise: Picture = gain * (counts + between(rng, 0.03, 2) * normal(rng, scene)) - scene
    smear = rng.random()
    if smear < 0.2:  # A scanning detector's lag.
        noise = blur(noise, rng.uniform(0.3, 0.7), 0.1)
    elif smear < 0.45:
        noise = blur(noise, rng.uniform(0.35, 1.1))
    offset = np.float32(rng.uniform(0, 0.05))
    noisy, scene = scene + noise + offset, scene + offset
    return rounded(noisy) if gain > 3e-3 and rng.random() < 0.6 else noisy, scene


def stabilised(photos: Sequence[Picture], rng: Generator, side: int) -> tuple[Picture, Picture]:
    """Photon counts after an Anscombe transform, which roughly stabilises their variance."""
    noisy, scene = photons(photos, rng, side)
    bright, dark = scene > np.median(scene), scene <= np.quantile(scene, 0.2)
    squares = (noisy - scene) ** 2
    gain = (
        squares[bright].mean() / (scene[bright].mean() - scene.min() + 1e-6) if bright.any() else 1
    )
    lift = (squares[dark].mean() / (gain + 1e-12) + 0.4 * gain) * between(rng, 0.6, 1.7)
    black = scene[dark].mean() - min(lift, 1)
    return np.sqrt(np.maximum(noisy - black, 0)), np.sqrt(np.maximum(scene - black, 0))


Simulation = Callable[[Sequence[Picture], Generator, int], tuple[Picture, Picture]]
# Each kind's share of the examples, and the chance that it is grey.
KINDS: dict[Simulation, tuple[float, float]] = {
    clean: (0.18, 0.5),
    white: (0.12, 0.55),
    grain: (0.14, 0.5),
    photons: (0.11, 0.85),
    stabilised: (0.07, 0.9),
    phone: (0.09, 0.1),
    camera: (0.29, 0.12),
}


def shoot(photos: Sequence[Picture], rng: Generator, side: int, kinds: Sequence[str] = ()) -> Shot:
    """Return a shot of one of the named kinds, or of any."""
    chosen = [kind for kind in KINDS if not kinds or kind.__name__ in kinds]
    shares = np.array([KINDS[kind][0] for kind in chosen])
    kind = chosen[rng.choice(len(chosen), p=shares / shares.sum())]
    pair, name = kind(photos, rng, side + MARGIN), kind.__name__
    top, left = rng.integers(MARGIN, size=2) * (rng.random() < 0.7)
    noisy, truth = (single(p[top : top + side, left : left + side]) for p in pair)
    if rng.random() < KINDS[kind][1]:
        mixed = kind in (clean, grain, phone, camera) and rng.random() < 0.6
        weights = single([[0.3], [0.59], [0.11]] if mixed else [[0], [1], [0]])
        noisy, truth = noisy @ weights, truth @ weights
    noiseless = truth.copy()
    if kind is not clean:
        truth = _expected(noisy, truth)
    if rng.random() < 0.08:  # A frame, a bar or a label that has its own noise, or none.
        strip = (slice(None),) * int(rng.integers(2)) + (slice(int(rng.integers(6, side // 3))),)
        truth = truth.copy()
        truth[strip] = noiseless[strip] = rng.choice([0, 1, rng.random()])
        quiet = (noisy - truth)[-8:, -8:].std() * rng.uniform(0, 0.2) * rng.integers(2)
        noisy[strip] = truth[strip] + quiet * normal(rng, truth[strip])
        name = "framed" if kind is white else name
    planes = [torch.from_numpy(p.transpose(2, 0, 1).copy()) for p in (noisy, truth, noiseless)]
    return Shot(planes[0], planes[1], name, planes[2])


def _expected(noisy: Picture, truth: Picture) -> Picture:
    """Add the noise's mean at each level: clipping and tone curves move it away from zero."""
    expected = truth.copy()
    for channel in range(truth.shape[2]):
        level, gap = truth[..., channel].ravel(), (noisy - truth)[..., channel].ravel()
        bins = (np.sqrt((level - level.min()) / (np.ptp(level) + 1e-9)) * 11.99).astype(int)
        counts = np.bincount(bins)
        if (full := counts > 200).any():
            centres, means = (np.bincount(bins, v)[full] / counts[full] for v in (level, gap))
            expected[..., channel] += np.interp(truth[..., channel], centres, means)
    return expected
