"""Simulated observations whose noise is given: each kind, with the truth behind it."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchpatch.observation.filter_array import FilterArray
from torchpatch.observation.noise.correlated import Correlated
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.poisson import PoissonGaussian
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.blur import Blur
from torchpatch.observation.operators.operator import Identity, Operator
from torchpatch.observation.operators.pointwise import Mask
from torchpatch.observation.operators.sampling import Downsample, Mosaic
from torchpatch.training.simulation.scenes import Picture, between, cut_out, specimen

Observed = tuple[list[Observation], Tensor]
Simulation = Callable[[Sequence[Picture], Generator, int], Observed]

SIGMAS = (5.0, 24.0, 70.0)  # The least, the likeliest and the most, on 0 to 255.
LUMA = torch.tensor([0.3, 0.59, 0.11], dtype=torch.float32)
# The share of known pixels, and sigma. A share of one stands for a square hole.
GAPS = ((0.5, 0), (0.12, 0), (0.25, 0), (0.3, 3), (0.8, 0), (0.6, 15), (1, 0))
SCATTERED = ((0.5, 0), (0.2, 0), (0.3, 3), (0.4, 0), (0.12, 0), (0.6, 15), (0.25, 0))
# The side of a shake's kernel, and sigma.
SHAKES = ((15, 2.55), (21, 2.55), (21, 2.55), (9, 2.55), (17, 7), (13, 0.7))


def randn(rng: Generator, *shape: int) -> Tensor:
    """Return white noise."""
    return torch.from_numpy(rng.standard_normal(shape, np.float32))


def _picture(photos: Sequence[Picture], rng: Generator, side: int, colour: bool = False) -> Tensor:
    """Return part of a photograph at its full size, a half or a third of it, on 0 to 255."""
    part = 255 * torch.from_numpy(cut_out(photos, rng, side, 1 / int(rng.integers(1, 4))))
    return part.permute(2, 0, 1).contiguous() if colour else (part @ LUMA)[None]


def _observed(clean: Tensor, rng: Generator, operator: Operator, sigma: float) -> Observed:
    data = operator(clean)
    noisy = data + sigma * randn(rng, *data.shape)
    return [Observation(noisy, operator, White(sigma), ndim=clean.ndim - 1)], clean


def _with_white_noise(clean: Tensor, rng: Generator) -> Observed:
    return _observed(clean, rng, Identity(), float(np.exp(rng.triangular(*np.log(SIGMAS)))))


def grey(photos: Sequence[Picture], rng: Generator, side: int) -> Observed:
    """A grey picture with white noise."""
    return _with_white_noise(_picture(photos, rng, side), rng)


def colour(photos: Sequence[Picture], rng: Generator, side: int) -> Observed:
    """A colour picture with white noise."""
    return _with_white_noise(_picture(photos, rng, side, colour=True), rng)


def stabilised_mosaic(
    photos: Sequence[Picture], rng: Generator, side: int, array: FilterArray
) -> Tensor:
    """Return a sensor's clean `(1, side, side)`, in the units in which its noise has sigma one."""
    light = (_picture(photos, rng, side, colour=True) / 255) ** 2.2
    # A sensor's filters overlap, and pass unequal shares of the light.
    light = light.lerp(light.mean(0), rng.uniform(0, 0.6))
    light = light * torch.tensor([between(rng, 0.35, 1), 1, between(rng, 0.35, 1)]).view(3, 1, 1)
    photons = between(rng, 25, 3000) * light.gather(0, array.colours(light)[None].long())
    return 2 * (photons + between(rng, 0.7, 5) ** 2).sqrt()


def signal(photos: Sequence[Picture], rng: Generator, side: int) -> Observed:
    """A signal with white noise: smooth pieces with jumps, or the rows of a picture."""
    length = side**2
    if rng.random() < 0.25:
        return _with_white_noise(
            _picture(photos, rng, side)[0, rng.permutation(side)].view(1, -1), rng
        )
    span, time = between(rng, 33, 1800), np.arange(length)
    jumps = np.sort(rng.integers(length, size=int(np.ceil(length / span))))
    level, swing, rate, phase = rng.random((4, len(jumps) + 1))[:, np.searchsorted(jumps, time)]
    wave = np.sin(rng.uniform(1, 20) / span * rate * time + 7 * phase)
    trace = 70 + 115 * level + rng.uniform(0, 70) * swing * wave
    return _with_white_noise(torch.from_numpy(trace[None]).float(), rng)


def correlated(photos: Sequence[Picture], rng: Generator, side: int) -> Observed:
    """Noise that a known filter has made blotchy, streaked or wavy."""
    clean, lags = _picture(photos, rng, side, rng.random() < 0.5), torch.arange(-5.0, 6)
    across, along, sigma = between(rng, 0.3, 1.35), between(rng, 0.3, 2.7), between(rng, 5, 37)
    kernel = (-((lags[:, None] / across) ** 2 + (lags / along) ** 2) / 2).exp()
    kernel = kernel * (lags * rng.uniform(0.5, 2) * (rng.random() < 1 / 3)).cos()
    kernel = kernel.T if rng.random() < 0.5 else kernel
    noisy = clean + sigma * Blur(kernel / kernel.norm(), "circular")(randn(rng, *clean.shape))
    return [Observation(noisy, noise=Correlated.from_kernel(kernel, sigma))], clean


def _masked(clean: Tensor, rng: Generator, cases: Sequence[tuple[float, float]]) -> Observed:
    (kept, sigma), side = cases[int(rng.integers(len(cases)))], clean.shape[1]
    known = torch.from_numpy(rng.random((side, side)) < kept)
    if kept == 1:
        hole = min(int(rng.choice([12, 24, 40])), side // 2)
        top, left = rng.integers(side - hole + 1, size=2)
        known[top : top + hole, left : left + hole] = False
    return _observed(clean, rng, Mask(known), sigma)


def gaps(photos: Sequence[Picture], rng: Generator, side: int) -> Observed:
    """Missing pixels, few or many, or a hole."""
    return _masked(_picture(photos, rng, side), rng, GAPS)


def scattered(photos: Sequence[Picture], rng: Generator, side: int) -> Observed:
    """Many missing pixels, and no hole."""
    return _masked(_picture(photos, rng, side), rng, SCATTERED)


def mosaic(photos: Sequence[Picture], rng: Generator, side: int) -> Observed:
    """A Bayer mosaic, mostly without noise."""
    clean = _picture(photos, rng, side, colour=True)
    return _observed(clean, rng, Mosaic(), float(rng.choice([0, 0, 5])))


def _shake(rng: Generator, size: int) -> Tensor:
    """Return the blur kernel of a random smooth path."""
    path = (0.3 * randn(rng, 200, 2).cumsum(0) + randn(rng, 2)).cumsum(0)
    path = (path - path.mean(0)) / (path - path.mean(0)).abs().max() * (size / 2 - 1.5)
    distances = torch.arange(size) - size // 2 - path[..., None]
    rows, columns = (-distances.square() / 0.5).exp().unbind(1)
    return rows.T @ columns / (rows.T @ columns).sum()


def blur(photos: Sequence[Picture], rng: Generator, side: int) -> Observed:
    """A shake as in the benchmarks, a Gaussian, or a small kernel under noise of any strength."""
    clean, kind = _picture(photos, rng, side), rng.random()
    boundary = "unknown" if rng.random() < 0.5 else "circular"
    if kind < 0.1:
        return _observed(clean, rng, Blur.gaussian(1.4, boundary), 2)
    if kind < 0.67:
        size, sigma = SHAKES[rng.integers(len(SHAKES))]
        return _observed(clean, rng, Blur(_shake(rng, size), boundary), sigma)
    size = int(rng.integers(2, 7))
    speckled = torch.from_numpy(rng.random((size, size), np.float32)) ** 4
    kernel = speckled if rng.random() < 0.6 else _shake(rng, 3 * size + 3)
    return _observed(clean, rng, Blur(kernel / kernel.sum()), between(rng, 0.6, 15))


def mixed(photos: Sequence[Picture], rng: Generator, side: int) -> Observed:
    """A blur, a picture at half its size, or a blurred capture beside a noisy one."""
    if (kind := rng.random()) < 0.7:
        return blur(photos, rng, side)
    clean = _picture(photos, rng, side)
    if kind < 0.85:
        return _observed(clean, rng, Downsample(2), 0.5)
    blurred, _ = _observed(clean, rng, Blur(_shake(rng, 11)), 1.5)
    return blurred + _observed(clean, rng, Identity(), 12)[0], clean


def light(photos: Sequence[Picture], rng: Generator, side: int) -> Observed:
    """Photon counts through a Gaussian blur, mostly of a specimen."""
    if rng.random() < 2 / 3:
        clean = 255 * torch.from_numpy(specimen(photos, rng, side)[None, ..., 0])
    else:
        clean = _picture(photos, rng, side)
    optics, flux = Blur.gaussian(rng.uniform(0.8, 2.5)), clean * between(rng, 0.08, 7.4)
    counts = torch.from_numpy(rng.poisson(optics(flux).clamp(min=0).numpy())).float()
    return [Observation(counts, optics, PoissonGaussian(1))], flux
