"""Simulated magnitude images and diffusion series, whose truth is known."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

Array = NDArray[np.float64]

ALONG, ACROSS, GREY, WATER = 1.7e-3, 0.3e-3, 0.8e-3, 3e-3  # Diffusivities, in mm^2 / s.


def smooth_field(shape: tuple[int, ...], width: float, random: np.random.Generator) -> Array:
    """Return a random field of variance one, which varies over `width` voxels."""
    field = gaussian_filter(random.standard_normal(shape), width, mode="wrap")
    return (field - field.mean()) / field.std()


def radius(shape: tuple[int, ...]) -> Array:
    """Return the distance from the centre, which is 1 at the middle of each face."""
    axes = np.meshgrid(*(np.linspace(-1, 1, length) for length in shape), indexing="ij")
    return np.sqrt(sum(axis**2 for axis in axes))


def head(shape: tuple[int, ...], seed: int = 0) -> Array:
    """Return folded tissues with faint texture, in air. The peak is 1."""
    random = np.random.default_rng(seed)
    folds = smooth_field(shape, 3, random)
    tissue = np.select([folds < -0.9, folds < 0.2], [0.2, 0.55], 0.85)
    tissue = gaussian_filter(tissue, 0.6) * (1 + 0.04 * smooth_field(shape, 1, random))
    image = tissue * (radius(shape) < 0.85)
    return image / image.max()


def diffusion(
    shape: tuple[int, ...], directions: int, b: float, width: float = 3, air: bool = True
) -> Array:
    """Return `(1 + directions, *shape)`: crossing fibres, grey matter and water. S0 is near 1.

    The fibres turn over `width` voxels. At zero, each voxel has its own.
    """
    random = np.random.default_rng(0)
    height = (np.arange(directions) + 0.5) / directions
    turn, ring = np.arange(directions) * np.pi * (3 - 5**0.5), np.sqrt(1 - height**2)
    gradients = np.stack([ring * np.cos(turn), ring * np.sin(turn), height], 1)

    def fibre() -> Array:
        axis = np.stack([smooth_field(shape, width, random) for _ in range(3)])
        cosine = np.tensordot(gradients, axis / np.linalg.norm(axis, axis=0), 1)
        return np.exp(-b * (ACROSS + (ALONG - ACROSS) * cosine**2))

    crossing = 0.5 * (smooth_field(shape, 3, random) > 0)
    white = (1 - crossing) * fibre() + crossing * fibre()
    kind = smooth_field(shape, 2.5, random)
    water, grey = (
        gaussian_filter(1.0 * part, 0.5) for part in (kind < -1.3, abs(kind + 0.8) < 0.5)
    )
    weighted = (1 - water - grey) * white + 1.2 * grey * np.exp(-b * GREY)
    weighted = weighted + 2 * water * np.exp(-b * WATER)
    series = np.concatenate([(1 + 0.2 * grey + water)[None], weighted])
    series = series * (1 + 0.05 * smooth_field(shape, 1, random))
    return series * (radius(shape) < 1) if air else series


def with_rician_noise(clean: Array, sigma: float, seed: int = 1) -> Array:
    """Return the magnitude of `clean` plus complex noise."""
    real, imaginary = sigma * np.random.default_rng(seed).standard_normal((2, *clean.shape))
    return np.hypot(clean + real, imaginary)
