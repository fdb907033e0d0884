"""Simulated cameras, phones, scanners and microscopes.

The ranges are wide on purpose. Real captures showed what the first simulations lacked, such as
coarse colour noise and very dark phone pictures; no number here was fitted to them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import cv2
import numpy as np
import torch
from numpy.random import Generator
from scenes import (
    Picture,
    between,
    blur,
    crop,
    ordinary,
    roughened,
    smooth_field,
    specimen,
    still_life,
)
from scipy import fft
from torch import Tensor

GREY = np.full((3, 3), 1 / 3, np.float32)
MARGIN = 16  # Cut off at the end, which also moves JPEG's grid.
JPEG_SAMPLINGS = (0x221111, 0x221111, 0x211111, 0x111111)


class Shot(NamedTuple):
    """A noisy `(channels, side, side)` picture on 0 to 1, its expected value, and its kind."""

    noisy: Tensor
    truth: Tensor
    kind: str


def normal(rng: Generator, like: Picture) -> Picture:
    """Return white noise."""
    return rng.standard_normal(like.shape, np.float32)


def rounded(picture: Picture) -> Picture:
    """Return a picture as eight bits hold it."""
    return (picture * 255).round().clip(0, 255) / 255


def jpeg(picture: Picture, rng: Generator, least: int, most: int) -> Picture:
    """Return a picture after compression."""
    options = [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(least, most + 1))]
    options += [cv2.IMWRITE_JPEG_SAMPLING_FACTOR, int(rng.choice(JPEG_SAMPLINGS))]
    file = cv2.imencode(".jpg", (picture * 255).round().clip(0, 255).astype(np.uint8), options)[1]
    return cv2.imdecode(file, cv2.IMREAD_COLOR).astype(np.float32) / 255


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
    radius = np.float32(np.hypot(down * stretch, across / stretch))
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
        noise *= np.float32(np.interp(scene @ GREY, np.linspace(0, 1, 4), strengths))
    if rng.random() < 0.3:
        noise *= np.exp(rng.uniform(0.1, 0.5) * smooth_field(rng, side, int(rng.integers(1, 4))))
    noisy = scene + between(rng, 3, 40) / 255 * noise
    if rng.random() < 0.25:
        return jpeg(noisy, rng, 60, 98), scene
    return rounded(noisy) if rng.random() < 0.6 else noisy, scene


def photons(photos: Sequence[Picture], rng: Generator, side: int) -> tuple[Picture, Picture]:
    """Photon counts, through a detector that may amplify unevenly, smear, and saturate."""
    scene = specimen(photos, rng, side) if rng.random() < 0.7 else ordinary(photos, rng, side)
    gain = 1 / between(rng, 4, 600 if rng.random() < 0.85 else 3e4)
    counts = rng.poisson(scene / gain).astype(np.float32)
    if rng.random() < 0.4:
        counts += np.sqrt(counts) * rng.uniform(0, 0.6) * normal(rng, scene)
    noise = gain * (counts + between(rng, 0.03, 2) * normal(rng, scene)) - scene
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


def demosaicked(noise: Picture, rng: Generator) -> Picture:
    """Return what a Bayer sensor's interpolation makes of each colour's noise."""
    mosaic = noise[..., 1].copy()
    mosaic[::2, ::2], mosaic[1::2, 1::2] = noise[::2, ::2, 0], noise[1::2, 1::2, 2]
    unit = 30000 / (np.abs(mosaic).max() + 1e-9)
    code = (cv2.COLOR_BayerBG2RGB, cv2.COLOR_BayerBG2RGB_EA)[rng.integers(2)]
    smooth = cv2.cvtColor(np.uint16(mosaic * unit + 32768.5), code)
    smooth = (smooth.astype(np.float32) - 32768) / unit
    # Better interpolations give the finest detail to all colours.
    soft = blur(smooth, 0.7)
    share = np.float32(min(rng.uniform(0, 1.6), 1))
    measured = soft[..., 1].copy()
    measured[::2, ::2], measured[1::2, 1::2] = soft[::2, ::2, 0], soft[1::2, 1::2, 2]
    detail = blur(mosaic - measured, rng.uniform(0.2, 0.5))[..., None]
    return smooth + share * (soft + np.float32(rng.uniform(0.9, 1.3)) * detail - smooth)


def developed(
    scene: Picture, rng: Generator, level: float, exposure: float
) -> tuple[Picture, Picture]:
    """Return a scene with and without a sensor's noise, after colour mixing and a tone curve."""
    gamma, toe = np.float32(rng.uniform(1.8, 2.4)), np.float32(rng.uniform(0.03, 0.1))
    linear = exposure * (((scene + toe) / (1 + toe)) ** gamma - (toe / (1 + toe)) ** gamma)
    balance = np.float32([rng.uniform(1.2, 2.4), 1, rng.uniform(1.2, 2.4)])
    mixing = GREY + np.float32(rng.uniform(1.1, 2.1)) * (np.eye(3, dtype=np.float32) - GREY)
    raw = (linear @ np.linalg.inv(mixing)).clip(0) / balance
    noise = level * np.sqrt(raw + (between(rng, 0.5, 6) * level) ** 2) * normal(rng, raw)
    noise = np.maximum(noise, -raw) if rng.random() < 0.5 else noise
    noise = demosaicked(noise * balance, rng) @ mixing
    contrast = np.float32(rng.uniform(0, 0.7))

    def toned(flux: Picture) -> Picture:
        encoded = (flux.clip(0) + (toe / (1 + toe)) ** gamma) ** (1 / gamma) * (1 + toe) - toe
        encoded = encoded.clip(0, 1)
        return encoded + contrast * (encoded**2 * (3 - 2 * encoded) - encoded)

    return toned(linear + noise), toned(linear)


def close_up(photos: Sequence[Picture], rng: Generator, side: int) -> Picture:
    """Return a scene at a sensor's own resolution, where a lens leaves little fine detail."""
    if rng.random() < 0.4:
        scene = still_life(photos, rng, side).clip(0, 1)
    else:
        scene = blur(crop(photos, rng, side, between(rng, 0.7, 4)), between(rng, 0.4, 1.3))
    if rng.random() < 0.25:  # Cloth, skin and paper: textures that are about as weak as the noise.
        cover = (20 * (smooth_field(rng, side, 2) + rng.uniform(0, 1.5))).clip(0, 1)
        scene = scene + cover * blur(roughened(scene, rng) - scene, between(rng, 0.5, 1.2))
    return scene.clip(0, 1)


def phone(photos: Sequence[Picture], rng: Generator, side: int) -> tuple[Picture, Picture]:
    """A small sensor's raw picture, developed without noise reduction."""
    scene = close_up(photos, rng, side)
    noisy, truth = developed(scene, rng, between(rng, 0.008, 0.16), between(rng, 0.08, 1.2))
    return jpeg(noisy, rng, 80, 98) if rng.random() < 0.12 else rounded(noisy), truth


def camera(photos: Sequence[Picture], rng: Generator, side: int) -> tuple[Picture, Picture]:
    """A camera's JPEG, whose own noise reduction leaves coarse grain and blotches."""
    scene = close_up(photos, rng, side)
    noisy, truth = developed(scene, rng, between(rng, 0.012, 0.075), between(rng, 0.4, 1.3))
    luma = (noisy - truth) @ GREY
    chroma, keep = noisy - truth - luma, np.float32(rng.random() ** 4 * 0.6)
    chroma = keep * chroma + (1 - keep) * blur(chroma, between(rng, 0.7, 3.5))
    chroma += np.float32(rng.uniform(-0.2, 0.8)) * blur(chroma, 4)
    keep = np.float32(between(rng, 0.06, 1))
    luma = keep * luma + (1 - keep) * blur(luma, between(rng, 0.6, 1.7))
    luma += np.float32(rng.uniform(0, 0.6)) * blur(luma, 3)
    noisy = truth + luma + np.float32(between(rng, 0.6, 1.5)) * chroma
    if rng.random() < 0.35:  # Smoothing that spares edges leaves more noise on them.
        reach, share = float(luma.std()) * rng.uniform(3, 9), np.float32(rng.uniform(0.3, 0.9))
        noisy, truth = (
            p + share * (cv2.bilateralFilter(p, 5, reach, 1.5) - p) for p in (noisy, truth)
        )
    amount, width = np.float32(rng.uniform(0, 1.2)), rng.uniform(0.7, 1.8)
    noisy, truth = ((p + amount * (p - blur(p, width)) @ GREY).clip(0, 1) for p in (noisy, truth))
    if rng.random() < 0.8:
        noisy = jpeg(noisy, rng, 90, 99)
    return jpeg(noisy, rng, 70, 95) if rng.random() < 0.4 else rounded(noisy), truth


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
    noisy, truth = (np.float32(p[top : top + side, left : left + side]) for p in pair)
    if rng.random() < KINDS[kind][1]:
        mixed = kind in (clean, grain, phone, camera) and rng.random() < 0.6
        weights = np.float32([[0.3], [0.59], [0.11]] if mixed else [[0], [1], [0]])
        noisy, truth = noisy @ weights, truth @ weights
    if kind is not clean:
        truth = _expected(noisy, truth)
    if rng.random() < 0.08:  # A frame, a bar or a label that has its own noise, or none.
        strip = (slice(None),) * int(rng.integers(2)) + (slice(int(rng.integers(6, side // 3))),)
        truth = truth.copy()
        truth[strip] = rng.choice([0, 1, rng.random()])
        quiet = (noisy - truth)[-8:, -8:].std() * rng.uniform(0, 0.2) * rng.integers(2)
        noisy[strip] = truth[strip] + quiet * normal(rng, truth[strip])
        name = "framed" if kind is white else name
    return Shot(*(torch.from_numpy(p.transpose(2, 0, 1).copy()) for p in (noisy, truth)), name)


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
