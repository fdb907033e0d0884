"""Small hand-held bursts, which SciPy resamples."""

from functools import cache

import numpy as np
import skimage.data
from scipy import ndimage

SIDE = 96
POSES = [(0, 0, 0), (3.3, -2.6, 1.2), (-4.5, 1.5, -0.8), (1.7, 5.2, 0.5), (-2.2, -3.9, -1.4)]


@cache
def scene(name="camera"):
    picture = getattr(skimage.data, name)().astype(float)
    return picture.reshape(256, 2, 256, 2).mean((1, 3))[16:176, 50:210]


def places(down, across, degrees):
    """Return the rows and columns of the scene that a frame shows."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    y, x = np.mgrid[:SIDE, :SIDE] - (SIDE - 1) / 2
    return np.stack([cos * y - sin * x + down, sin * y + cos * x + across]) + 79.5


def view(picture, at):
    return ndimage.map_coordinates(picture, at, order=5, mode="reflect")


def shaken(picture=None, count=5):
    picture = scene() if picture is None else picture
    return np.stack([view(picture, places(*pose)) for pose in POSES[:count]])


def with_noise(clean, sigma=15.0, seed=0):
    return np.float32(clean + sigma * np.random.default_rng(seed).normal(size=np.shape(clean)))


def sky(poses, side=64):
    """Return stars over 200 counts, seen by a camera that is shifted by each pose."""
    rng, points = np.random.default_rng(5), np.zeros((side + 16, side + 16))
    points[tuple(rng.integers(4, side + 12, (2, 25)))] = 10 ** rng.uniform(3, 4, 25)
    wide = 200 + ndimage.gaussian_filter(points, 1.4)
    moved = (ndimage.shift(wide, np.negative(pose), order=5, mode="reflect") for pose in poses)
    return np.stack([one[:side, :side] for one in moved])


def counts(light, seed=0):
    return np.float32(np.random.default_rng(seed).poisson(light))


def mosaic(colours):
    """Sample `(..., H, W, 3)` by the pattern RGGB."""
    rows, columns = np.indices(colours.shape[-3:-1])
    return colours[..., rows, columns, rows % 2 + columns % 2]
