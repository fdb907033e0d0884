"""The gauntlet's clean scenes. Each is `(channels, *space)`, with values from 0 to 1."""

import numpy as np
import skimage.data
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

Space = tuple[int, ...]
PHOTOGRAPHS = ("astronaut", "coffee", "chelsea", "rocket", "camera", "coins", "brick", "moon")
WORDS = [
    "the",
    "five",
    "boxing",
    "wizards",
    "jump",
    "quickly",
    "over",
    "12",
    "lazy",
    "dogs",
    "at",
    "3:45",
    "on",
    "Monday",
]


def field(rng: Generator, space: Space, width: float) -> np.ndarray:
    """Return a smooth random field of variance one."""
    smooth = ndimage.gaussian_filter(rng.standard_normal(space), width, mode="wrap")
    return (smooth - smooth.mean()) / smooth.std()


def _unit(values: np.ndarray) -> np.ndarray:
    return (values - values.min()) / np.ptp(values)


def photograph(rng: Generator, space: Space, colour: bool | None = None) -> np.ndarray:
    """Return a crop of a packaged photograph, reduced so that its own noise is gone."""
    whole = getattr(skimage.data, rng.choice(PHOTOGRAPHS[: 4 if colour else None]))()
    whole = np.atleast_3d(np.asarray(Image.fromarray(whole).reduce(2))) / 255
    top, left = (rng.integers(whole.shape[axis] - n + 1) for axis, n in enumerate(space))
    crop = whole[top : top + space[0], left : left + space[1]].transpose(2, 0, 1)
    return crop if (rng.random() < 0.6 if colour is None else colour) else crop.mean(0)[None]


def cells(rng: Generator, space: Space) -> np.ndarray:
    """Return textured blobs and thin filaments over a dim background, as in fluorescence."""
    width = min(space) / rng.uniform(10, 20)
    bodies = (field(rng, space, width) > 0.7) * np.exp(0.25 * field(rng, space, 1.5))
    filaments = np.abs(field(rng, space, 1.5 * width)) < 0.05
    return 0.04 + 0.96 * _unit(ndimage.gaussian_filter(bodies + 0.8 * filaments, 1.0))[None]


def stars(rng: Generator, space: Space) -> np.ndarray:
    """Return point sources and a faint nebula."""
    points, count = np.zeros(space), int(np.prod(space) / 500)
    points[tuple(rng.integers(2, n - 2, count) for n in space)] = 10 ** rng.uniform(-1.5, 0, count)
    spots = _unit(ndimage.gaussian_filter(points, rng.uniform(1.1, 2)))
    return (0.06 + 0.008 * field(rng, space, 12) + 0.9 * spots)[None]


def drawing(rng: Generator, space: Space) -> np.ndarray:
    """Return flat shapes with outlines."""
    sheet = Image.new("RGB", space[::-1], tuple(rng.integers(150, 240, 3)))
    pen = ImageDraw.Draw(sheet)
    for _ in range(14):
        corners = np.sort(rng.uniform(-0.1, 1.1, (2, 2)) * space[::-1], 0).ravel().tolist()
        shape = pen.ellipse if rng.random() < 0.5 else pen.rectangle
        shape(corners, tuple(rng.integers(20, 240, 3)), (20, 20, 20), int(rng.integers(1, 3)))
    picture = np.asarray(sheet).transpose(2, 0, 1) / 255
    return picture if rng.random() < 0.5 else picture.mean(0)[None]


def letters(rng: Generator, space: Space, lines: int = 99, smooth: bool = True) -> np.ndarray:
    """Return the share of ink at each pixel of some lines of text."""
    sheet, size = Image.new("L", space[::-1]), int(rng.integers(10, 17))
    pen = ImageDraw.Draw(sheet)
    pen.fontmode = "L" if smooth else "1"
    for top in range(3, space[0], size + 3)[:lines]:
        pen.text((3, top), " ".join(rng.choice(WORDS, 8)), 255, ImageFont.load_default(size))
    return np.asarray(sheet) / 255


def text(rng: Generator, space: Space) -> np.ndarray:
    """Return a page of text."""
    return 0.9 - 0.8 * letters(rng, space, smooth=rng.random() < 0.6)[None]


def terrain(rng: Generator, space: Space) -> np.ndarray:
    """Return smooth heights on a slope."""
    slope = rng.uniform(0, 4) * np.linspace(0, 1, space[-1])
    return _unit(slope + field(rng, space, min(space) / 7) + 0.08 * field(rng, space, 4))[None]


def signal(rng: Generator, space: Space) -> np.ndarray:
    """Return a chirp, steps, or a spectrum's peaks."""
    time, kind = np.linspace(0, 1, space[0]), rng.integers(3)
    if kind == 0:
        values = np.sin(2 * np.pi * time * rng.uniform(5, 150) * (1 + rng.uniform(0, 2) * time))
    elif kind == 1:
        values = rng.random(21)[np.searchsorted(np.sort(rng.random(20)), time)] + 0.2 * time
    else:
        centres, widths = rng.random((2, 15, 1))
        values = (rng.random((15, 1)) / (1 + ((time - centres) / (0.002 + widths / 100)) ** 2)).sum(
            0
        )
    return 0.05 + 0.9 * _unit(values)[None]


def bands(rng: Generator, space: Space) -> np.ndarray:
    """Return a spectral cube: a few materials, each with a smooth spectrum."""
    spectra = 1 + 0.3 * np.stack([field(rng, (24,), 3) for _ in range(4)], 1).clip(-2, 2)
    amounts = np.exp([0.5 * field(rng, space, rng.uniform(2, 6)) for _ in range(4)])
    return 0.05 + 0.9 * _unit(np.tensordot(spectra, amounts, 1))


def interferogram(rng: Generator, space: Space) -> np.ndarray:
    """Return complex fringes."""
    height = 0.7 + 0.1 * field(rng, space, 8).clip(-3, 3)
    return (height * np.exp(1j * rng.uniform(1, 5) * field(rng, space, min(space) / 8)))[None]
