"""A camera's pipeline from light to pixels, with noise where it arises: in the linear raw values.

Clipping and the tone curve then shift the noise's mean, which darkens and tints the shadows.
"""

from collections.abc import Callable, Sequence

import cv2
import numpy as np
from numpy.random import Generator
from scipy import special

from torchpatch.training.simulation.scenes import (
    Picture,
    between,
    blur,
    close_up,
    single,
    smooth_field,
)

GREY = np.full((3, 3), 1 / 3, np.float32)
SAME_COLOUR = np.zeros((5, 5), np.float32)  # The mean of a Bayer sample's four like neighbours.
SAME_COLOUR[2, ::4] = SAME_COLOUR[::4, 2] = 0.25
JPEG_SAMPLINGS = (0x221111, 0x221111, 0x211111, 0x111111)

Curve = Callable[[Picture], Picture]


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


def demosaicked(noise: Picture, rng: Generator) -> Picture:
    """Return what a Bayer sensor's interpolation makes of each colour's noise."""
    mosaic = noise[..., 1].copy()
    mosaic[::2, ::2], mosaic[1::2, 1::2] = noise[::2, ::2, 0], noise[1::2, 1::2, 2]
    unit = 30000 / (np.abs(mosaic).max() + 1e-9)
    code = (cv2.COLOR_BayerBG2RGB, cv2.COLOR_BayerBG2RGB_EA)[rng.integers(2)]
    smooth = cv2.cvtColor(np.uint16(mosaic * unit + 32768.5), code)
    smooth = (smooth.astype(np.float32) - 32768) / unit
    if rng.random() < 0.15:
        return smooth
    # Better interpolations give each colour the fine detail of the one that was measured.
    measured = np.zeros(noise.shape, bool)
    measured[..., 1] = True
    measured[::2, ::2], measured[1::2, 1::2] = (True, False, False), (False, False, True)
    laplacian = mosaic - cv2.filter2D(mosaic, -1, SAME_COLOUR)
    result = smooth + ~measured * single([0.7, 0.5, 0.7]) * laplacian[..., None]
    chroma = result - result @ GREY
    return result + np.float32(rng.random() ** 0.5) * (blur(chroma, rng.uniform(0.5, 0.9)) - chroma)


def tone_curve(rng: Generator) -> tuple[Curve, Curve]:
    """Return a curve from linear light to tones, a power and then an S, and its inverse."""
    gamma, toe, contrast = rng.uniform(2.1, 2.8), between(rng, 0.005, 0.12), rng.random() ** 3
    # Evenly spaced roots of the light resolve the steep start of the curve.
    light = np.linspace(0, 1, 4096) ** 4
    tones = (light * ((1 + toe) ** gamma - toe**gamma) + toe**gamma) ** (1 / gamma) - toe
    tones = (tones + contrast * (tones**2 * (3 - 2 * tones) - tones)).astype(np.float32)
    inverse = np.interp(np.linspace(0, 1, 4096), tones, light).astype(np.float32)

    def looked_up(table: Picture, values: Picture) -> Picture:
        return table[(values * 4095 + 0.5).astype(np.intp)]

    return (
        lambda flux: looked_up(tones, np.sqrt(np.sqrt(flux.clip(0, 1)))),
        lambda picture: looked_up(inverse, picture.clip(0, 1)),
    )


def colour_matrix(rng: Generator) -> Picture:
    """Return the matrix from a sensor's broad colours to pure ones, for pixels as rows."""
    typical = single([[0, 0.6, 0.12], [0.2, 0, 0.3], [0.04, 0.6, 0]])
    crosstalk = typical * rng.uniform(0.35, 1.3) * np.exp(rng.normal(0, 0.25, (3, 3)))
    return (np.diag(1 + crosstalk.sum(1)) - crosstalk).T.astype(np.float32)


def developed(
    scene: Picture, rng: Generator, level: float, exposure: float
) -> tuple[Picture, Picture]:
    """Return one frame of a scene, and the mean of many raw ones. `level` is sigma at white."""
    (toned, linearised), mixing = tone_curve(rng), colour_matrix(rng)
    warmth = rng.uniform(-0.35, 0.35)
    balance = single([1.9, 1, 1.8]) * np.exp(single([-warmth, 0, warmth]))
    linear = linearised(scene)
    linear = np.float32(exposure) * (linear + between(rng, 0.005, 0.15) * linear.mean())  # Flare.
    raw = (linear @ np.linalg.inv(mixing)).clip(0) / balance
    sigma = level * np.sqrt(raw + (between(rng, 0.2, 3) * level) ** 2)
    noise = sigma * normal(rng, raw)
    if rng.random() < 0.35:  # Some sensors keep nothing under the black level.
        height = raw / sigma
        lift = sigma * np.exp(-(height**2) / 2) / (2 * np.pi) ** 0.5 - raw * special.ndtr(-height)
        noise, linear = np.maximum(noise, -raw) - lift, linear + (lift * balance) @ mixing
    if rng.random() < 0.3:  # The black level drifts a little over the sensor, and between rows.
        drift = smooth_field(rng, len(raw), 2) * 0.1 + normal(rng, raw[:, :1, :1]) * 0.2
        noise = noise + level**2 * rng.random() * drift
    return toned(linear + demosaicked(noise * balance, rng) @ mixing), toned(linear)


def phone(photos: Sequence[Picture], rng: Generator, side: int) -> tuple[Picture, Picture]:
    """A small sensor's raw picture, developed without noise reduction."""
    scene, exposure = close_up(photos, rng, side), between(rng, 0.05, 1.6)
    level = between(rng, 0.015, 0.22) * min(exposure, 1) ** 0.3
    pair = developed(scene, rng, level, exposure)
    if rng.random() < 0.15:
        pair = sharpened(pair, rng)
    return jpeg(pair[0], rng, 80, 98) if rng.random() < 0.1 else rounded(pair[0]), pair[1]


def sharpened(pair: tuple[Picture, Picture], rng: Generator) -> tuple[Picture, Picture]:
    """Apply one unsharp mask to the brightness of two pictures."""
    amount, width = np.float32(rng.uniform(0, 1.2)), rng.uniform(0.7, 1.8)
    first, second = ((p + amount * (p - blur(p, width)) @ GREY).clip(0, 1) for p in pair)
    return first, second


def camera(photos: Sequence[Picture], rng: Generator, side: int) -> tuple[Picture, Picture]:
    """A camera's JPEG, whose own noise reduction leaves coarse grain and blotches."""
    scene = close_up(photos, rng, side)
    noisy, truth = developed(scene, rng, between(rng, 0.01, 0.07), between(rng, 0.25, 1.3))
    luma = (unreduced := noisy - truth) @ GREY
    chroma, keep = noisy - truth - luma, np.float32(rng.random() ** 4 * 0.6)
    chroma = keep * chroma + (1 - keep) * blur(chroma, between(rng, 0.7, 3.5))
    chroma += np.float32(rng.uniform(-0.2, 0.8)) * blur(chroma, 4)
    keep = np.float32(between(rng, 0.06, 1))
    luma = keep * luma + (1 - keep) * blur(luma, between(rng, 0.6, 1.7))
    luma += np.float32(rng.uniform(0, 0.6)) * blur(luma, 3)
    noisy = truth + luma + np.float32(between(rng, 0.6, 1.5)) * chroma
    if rng.random() < 0.7:  # Noise reduction holds back where it finds detail.
        detail = blur(np.square(truth - blur(truth, 1.5)) @ GREY, rng.uniform(1, 2.5))
        busy = detail / (detail + np.float32(between(rng, 0.05, 1.5) * luma.var() + 1e-12))
        spared = unreduced @ GREY + np.float32(rng.uniform(0.2, 1)) * (unreduced - unreduced @ GREY)
        noisy = noisy + np.float32(rng.uniform(0.4, 1)) * busy * (truth + spared - noisy)
    if rng.random() < 0.35:  # Smoothing that spares edges leaves more noise on them.
        reach, share = float(luma.std()) * rng.uniform(3, 9), np.float32(rng.uniform(0.3, 0.9))
        noisy, truth = (
            p + share * (cv2.bilateralFilter(p, 5, reach, 1.5) - p) for p in (noisy, truth)
        )
    if rng.random() < 0.6:  # Vivid colours leave the gamut, so that a channel is clipped.
        vivid = GREY + np.float32(rng.uniform(1, 1.9)) * (np.eye(3, dtype=np.float32) - GREY)
        noisy, truth = noisy - truth + truth @ vivid, truth @ vivid
    noisy, truth = sharpened((noisy, truth), rng)
    if rng.random() < 0.8:
        noisy = jpeg(noisy, rng, 90, 99)
    return jpeg(noisy, rng, 70, 95) if rng.random() < 0.4 else rounded(noisy), truth
