"""Interference and hum are found and subtracted, and a scene's own patterns are not."""

import dask.array
import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

import torchpatch as tp
from tests.pictures import rms
from torchpatch.estimation.noise.periodic import find_periodic
from torchpatch.ops.sampling import sample_mosaic

CAMERA = data.camera()[::2, ::2][20:148, 60:220].astype(float)
ROWS, COLUMNS = np.indices(CAMERA.shape)
TIME = np.arange(3000)
STEPS = np.repeat(np.random.default_rng(1).uniform(0, 200, 20), 150)
BLOBS = 900 * ndimage.gaussian_filter(np.random.default_rng(2).normal(size=(20, 36, 36)), 3)


def noisy(clean, sigma=5.0):
    return clean + sigma * np.random.default_rng(0).normal(size=clean.shape)


def wave(space, frequency, amplitude=15.0, phase=0.4):
    return amplitude * np.sin(2 * np.pi * np.tensordot(frequency, np.indices(space), 1) + phase)


def found(picture):
    return find_periodic(torch.from_numpy(picture)[None].float())[0]


def removed(layer, picture):
    return layer.split(torch.from_numpy(picture))[0].data.numpy()


@pytest.mark.parametrize(
    ("scene", "frequency"),
    [
        (STEPS, [50 / 360]),
        (STEPS, [50 / 4000]),
        (CAMERA, [0.071, -0.23]),
        (CAMERA, [0.13, 0.0]),
        (BLOBS, [0.21, 0.11, -0.3]),
    ],
)
def test_a_wave_and_its_harmonics_go_from_each_channel(scene, frequency):
    plain, frequency = noisy(np.stack([scene, 0.5 * scene])), np.array(frequency)
    waves = [
        sum(wave(scene.shape, k * frequency, height / k, k * phase) for k in (1, 2, 3))
        for height, phase in ((15, 0.4), (10, 2.0))
    ]
    layer = found(plain + waves)
    assert len(layer.frequencies) == 3 and rms(removed(layer, plain + waves), plain) < 0.8


def test_slanted_interference_costs_denoising_nothing():
    plain = noisy(CAMERA)
    spoilt = plain + wave(CAMERA.shape, [1 / 11.3, 1 / 7.7])
    errors = [rms(tp.denoise(y, quality="fast"), CAMERA) for y in (spoilt, plain)]
    assert errors[0] < 1.03 * errors[1]


def test_interference_goes_from_print_and_the_lines_of_print_stay():
    ink = (ROWS % 13 < 8) & (np.random.default_rng(3).random(CAMERA.shape) < 0.4)
    plain = noisy(220.0 - 180 * ink)[None]
    spoilt = plain + wave(CAMERA.shape, [0.11, 0.2], 25)
    assert found(plain) is None and rms(removed(found(spoilt), spoilt), plain) < 1


GRATING = wave(CAMERA.shape, [0.14, 0.08], 1)
CONTENT = {
    "brick": data.brick()[:192, :192].astype(float),
    "page": data.page().astype(float),
    "halftone": 255.0 * (128 + 60 * (GRATING + wave(CAMERA.shape, [-0.08, 0.14], 1)) < CAMERA),
    "scanned line screen": ndimage.gaussian_filter(255.0 * (CAMERA > 128 + 127 * GRATING), 1),
    "lattice": CAMERA + wave(CAMERA.shape, [0.1, 0.05]) + wave(CAMERA.shape, [-0.05, 0.1]),
    "fabric": CAMERA * (1 + 0.2 * GRATING),
    "a grating in one half": CAMERA + 15 * GRATING * (COLUMNS < 90),
    "a grating alone": 15 * GRATING,
    "tone": wave(TIME.shape, [0.05], 50),
    "chord": wave(TIME.shape, [0.05], 50) + wave(TIME.shape, [0.081], 10),
    "seasons on a trend": wave(TIME.shape, [1 / 12], 20) + (TIME / 200) ** 2,
}


@pytest.mark.parametrize("name", CONTENT)
def test_a_scenes_own_pattern_is_not_noise(name):
    assert found(noisy(CONTENT[name])[None]) is None


@pytest.mark.parametrize("fill", [0.0, np.nan])
def test_gaps_do_not_disturb_the_fit(fill):
    plain = noisy(CAMERA + 500)[None]
    known = (np.random.default_rng(4).random(CAMERA.shape) > 0.3) & (COLUMNS > 30)
    spoilt = np.where(known, plain + 15 * GRATING, fill)
    assert rms(removed(found(spoilt), spoilt)[:, known], plain[:, known]) < 0.6


def test_the_seams_of_a_large_pictures_sample_do_no_harm():
    plain = noisy(ndimage.zoom(CAMERA, (1, 10), order=1))[None]
    spoilt = plain + wave(plain.shape[1:], [0.093, 0.171])
    layer = found(sample_mosaic(spoilt, spoilt.shape[1:], np.concatenate))
    assert rms(removed(layer, spoilt), plain) < 0.3


def test_tiles_and_blocks_each_find_their_phase():
    scene = data.camera()[::2, ::2][:160].astype(np.float32)
    spoilt = (noisy(scene) + wave(scene.shape, [0.14, 0.08])).astype(np.float32)
    whole = rms(tp.denoise(spoilt, quality="fast"), scene)
    tiled = tp.denoise(spoilt, method=tp.ProgressiveBayes("fast", tile=128))
    blocks = tp.denoise(dask.array.from_array(spoilt, 128), quality="fast").compute()
    assert whole < 4 and max(rms(tiled, scene), rms(blocks, scene)) < 1.03 * whole


def test_the_layer_follows_scale_and_shift_and_keeps_gradients():
    spoilt = noisy(CAMERA)[None] + 15 * GRATING
    moved = 30000 + spoilt / 50
    expected = removed(found(spoilt), spoilt)
    assert rms(50 * (removed(found(moved), moved) - 30000), expected) < 0.05
    y = torch.tensor(spoilt, requires_grad=True)
    found(spoilt).split(y)[0].data.sum().backward()
    assert abs(y.grad.mean() - 1) < 1e-6


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match=r"not all zero, got \[\[0.0\]\]"):
        tp.noise.Periodic([[0]], [1])
    with pytest.raises(ValueError, match="for 1 space axes"):
        tp.denoise(CAMERA, tp.noise.Periodic([[0.1]], [1], rest=1))
