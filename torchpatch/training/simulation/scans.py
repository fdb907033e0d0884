"""Clean volumes like those of magnetic resonance, and series of many channels made from them."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import ndimage, special

SIDE = 20

Volume = NDArray[np.float64]


def _field(rng: Generator, width: float, thickness: float) -> Volume:
    """Return a random field of variance one, in slices that are `thickness` voxels apart."""
    noise = rng.standard_normal((SIDE,) * 3)
    values = ndimage.gaussian_filter(noise, (width / thickness, width, width), mode="wrap")
    return (values - values.mean()) / values.std()


def scan(rng: Generator) -> Volume:
    """Return `(1, D, H, W)` tissues, sharp or soft, with sheets and texture, often beside air."""
    thickness, width = rng.choice([1, 1, 1, 2, 4]), rng.uniform(2, 7)
    volume = np.full((SIDE,) * 3, rng.uniform(0.1, 0.8))
    for _ in range(rng.integers(1, 4)):
        volume[_field(rng, width, thickness) > rng.uniform(0, 1.5)] = rng.uniform(0.05, 1)
    if rng.random() < 0.3:
        volume[abs(_field(rng, width, thickness)) < 0.1] = rng.random()
    volume = ndimage.gaussian_filter(volume, rng.choice([0, 0.4, 0.6, 0.9]))
    for scale in (0.7, 1.5, 4):
        volume = volume * np.exp(0.12 * rng.random() ** 2 * _field(rng, scale, thickness))
    if rng.random() < 0.5:
        volume = volume * (_field(rng, 7, thickness) > rng.uniform(-1, 0.5))
    return volume[None]


def series(rng: Generator) -> Volume:
    """Return channels that are a smooth function of a few maps, as a volume or as a picture."""
    channels, causes = rng.integers(8, 73), rng.integers(1, 7)
    maps = [scan(rng)[0] if rng.random() < 0.7 else rng.random((SIDE,) * 3) for _ in range(causes)]
    spectra = rng.uniform(0.2, 2) * rng.standard_normal((channels, causes)) / causes**0.5
    clean = scan(rng) * special.expit(np.tensordot(spectra, np.stack(maps), 1))
    if rng.random() < 0.5:  # Sixteen slices lie side by side.
        slices = clean[:, :16].reshape(channels, 4, 4, SIDE, SIDE)
        return slices.swapaxes(2, 3).reshape(channels, 4 * SIDE, 4 * SIDE)
    side = rng.integers(8, SIDE + 1)
    return clean[:, :side, :side, :side]
