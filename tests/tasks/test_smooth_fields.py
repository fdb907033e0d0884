"""Holes in smooth fields are as good as a biharmonic fill, and other holes keep their patches."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data
from skimage.restoration import inpaint_biharmonic

import torchpatch as tp
from tests.pictures import rms
from torchpatch.solvers.biharmonic import biharmonic_fill, smoothness


def terrain(space, width):
    normal = np.random.default_rng(0).normal(size=(2, *space))
    hills, bumps = (ndimage.gaussian_filter(n, w) for n, w in zip(normal, (width, 4), strict=True))
    return 800 + 0.8 * np.indices(space)[-1] + 25 * hills / hills.std() + bumps / bumps.std()


def ball(space, radius):
    return sum((axis - n // 2) ** 2 for axis, n in zip(np.indices(space), space, strict=True)) < (
        radius**2
    )


def batch(array):
    return torch.from_numpy(array)[None, None]


@pytest.mark.parametrize(("space", "radius"), [((301,), 40), ((150, 171), 60), ((21, 24, 26), 6)])
def test_the_fill_is_that_of_a_direct_solver(space, radius):
    field, hole = terrain(space, 10), ball(space, radius)
    field[(0,) * len(space)], field[(-1,) * len(space)] = -1e3, 3e3  # scikit-image clips to these.
    filled = biharmonic_fill(batch(np.where(hole, 850, field)), batch(hole))[0, 0]
    assert rms(filled, inpaint_biharmonic(field, hole)) < 0.02


@pytest.mark.parametrize(
    ("space", "radius", "texture"),
    [((900,), 15, False), ((96, 96), 15, False), ((112, 112), 22, True), ((28, 28, 28), 7, False)],
)
def test_a_void_in_terrain(space, radius, texture):
    field, void = terrain(space, {1: 30, 2: 16, 3: 6}[len(space)]), ball(space, radius)
    y = (field * ~void).astype(np.float32)
    filled = tp.inpaint(y, void, quality="fast", texture=texture, ndim=len(space))
    assert rms(filled, field) < 1.1 * rms(inpaint_biharmonic(y, void), field)
    np.testing.assert_array_equal(filled[~void], y[~void])


def test_a_smooth_signal_that_repeats_is_continued_by_patches():
    time = np.arange(1024)
    chord, gap = np.sin(time / 14) + np.sin(time / 23.8), abs(time - 500) < 12
    assert smoothness(batch(chord), batch(gap)) == 1
    filled = tp.inpaint(chord * ~gap, gap, quality="fast", ndim=1)
    assert rms(filled, chord) < rms(inpaint_biharmonic(chord, gap), chord) / 3


@pytest.mark.parametrize("name", ["camera", "grass", "brick", "coins", "text"])
def test_photographs_are_no_smooth_fields(name):
    crop = getattr(data, name)()[40:168, 150:278].astype(float)
    assert smoothness(batch(crop), batch(ball(crop.shape, 14))) == 0


def test_each_picture_of_a_batch_decides_alone():
    both = np.stack([terrain((64, 64), 12), data.camera()[100:164, 200:264]])[:, None]
    hole = ball((64, 64), 9)
    together = tp.inpaint(both, hole, quality="fast", texture=False)
    for one, result in zip(both, together, strict=True):
        assert rms(tp.inpaint(one, hole, quality="fast", texture=False), result) < 0.05
