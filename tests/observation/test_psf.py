"""The microscopes' PSFs, against closed forms and plain sums."""

import numpy as np
import pytest
from scipy import signal, special

from torchpatch.operators import Blur

DRY = {"aperture": 0.1, "wavelength": 500, "refractive_index": 1.0}
OIL = {"aperture": 1.4, "wavelength": 520, "refractive_index": 1.515}


def airy(shape, steps, wavelength=0.5):
    rows, columns = ((np.arange(n) - n // 2) * step for n, step in zip(shape, steps, strict=True))
    v = (2 * np.pi * 0.1 / wavelength * np.hypot(rows[:, None], columns)).clip(min=1e-9)
    return (2 * special.j1(v) / v) ** 2


def assert_alike(found, right, tolerance=0.005):
    found = np.asarray(found)
    np.testing.assert_allclose(found / found.max(), right / right.max(), atol=tolerance)


@pytest.mark.parametrize("shape", [(41, 41), (32, 45)])
def test_a_low_aperture_gives_the_airy_pattern(shape):
    kernel = Blur.widefield(**DRY, voxel_size=(0.5, 0.3), shape=shape).kernel
    assert float(kernel.sum()) == pytest.approx(1)
    assert_alike(kernel, airy(shape, (0.5, 0.3)))


def test_a_low_aperture_gives_a_squared_sinc_along_the_axis():
    kernel = Blur.widefield(**DRY, voxel_size=(10, 1, 1), shape=(50, 3, 3)).kernel
    assert_alike(kernel[:, 1, 1], np.sinc((np.arange(50) - 25) * 10 * 0.1**2 / (2 * 0.5)) ** 2)


def test_a_high_aperture_matches_a_sum_of_plane_waves():
    sines = np.fft.fftfreq(512, 0.08) * 0.52 / 1.515
    sin, turn = np.hypot(sines[:, None], sines), np.arctan2(sines[:, None], sines)
    cos, along, across = np.sqrt((1 - sin**2).clip(min=1e-9)), np.cos(turn), np.sin(turn)
    fields = np.stack([cos * along**2 + across**2, (cos - 1) * along * across, sin * along])
    pupil, planes = fields * (sin < 1.4 / 1.515) / np.sqrt(cos), []
    for depth in (-0.4, -0.2, 0, 0.2, 0.4):
        waves = np.fft.ifft2(pupil * np.exp(2j * np.pi * 1.515 / 0.52 * depth * cos))
        light = np.fft.fftshift((np.abs(waves) ** 2).sum(0))[246:267, 246:267]
        planes.append(light + light.T)  # Both polarisations.
    kernel = Blur.widefield(**OIL, voxel_size=(0.2, 0.08, 0.08), shape=(5, 21, 21)).kernel
    assert_alike(kernel, np.stack(planes))


def test_coarse_voxels_hold_the_mean_of_fine_ones():
    fine = Blur.widefield(**OIL, voxel_size=(0.1, 0.03, 0.03), shape=(45, 77, 77)).kernel
    coarse = Blur.widefield(**OIL, voxel_size=(0.9, 0.33, 0.33), shape=(5, 7, 7)).kernel
    assert_alike(coarse, fine.numpy().reshape(5, 9, 7, 11, 7, 11).sum((1, 3, 5)), 0.01)


def test_each_wide_field_plane_holds_most_of_the_light():
    planes = Blur.widefield(**OIL, voxel_size=(0.25, 0.1, 0.1)).kernel.sum((1, 2))
    assert 0.75 < planes.min() / planes.max() < 1


@pytest.mark.parametrize("pinhole", [0, 0.3, 1, 2.5])
def test_confocal_is_the_laser_times_what_passes_the_pinhole(pinhole):
    grid, steps = (401, 401), (0.05, 0.05)
    disk = np.hypot(*np.mgrid[-160:161, -160:161]) * 0.05 <= pinhole * 0.61 * 0.5 / 0.1
    right = airy(grid, steps, 0.45) * signal.fftconvolve(airy(grid, steps), disk, "same")
    blur = Blur.confocal(**DRY, excitation=450, pinhole=pinhole, voxel_size=0.25, shape=(33, 33))
    assert_alike(blur.kernel, right[120:281:5, 120:281:5])


def test_a_confocal_sections_and_its_default_size_holds_the_light():
    optics = OIL | {"voxel_size": (0.1, 0.04, 0.04)}
    small, large = Blur.confocal(**optics).kernel, Blur.confocal(**optics, shape=(91,) * 3).kernel
    assert small[0].sum() < 0.01 * small.sum((1, 2)).max()
    assert large.max() / small.max() > 0.95


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"refractive_index": 1.33}, "below the refractive index, 1.33, got 1.4"),
        ({"aperture": float("nan")}, "aperture must be above 0"),
        ({"refractive_index": 1515}, "index must be 1 to 2"),
        ({"wavelength": 0.52}, "nanometres, got 0.52"),
        ({"excitation": 0}, "nanometres, got 0"),
        ({"excitation": 640}, "swapped"),
        ({"voxel_size": 65}, "along X .* micrometres in the sample, got 65"),
        ({"voxel_size": 6.5e-8}, "along X .* micrometres"),
        ({"voxel_size": (200, 0.1, 0.1)}, "along Z"),
        ({"voxel_size": (1, 1, 1, 1)}, "a number, "),
        ({"pinhole": 50}, "Airy units, got 50"),
        ({"shape": (9, 9, 9)}, "2 positive integers"),
    ],
)
def test_impossible_optics_are_explained(wrong, message):
    with pytest.raises(ValueError, match=message):
        Blur.confocal(**OIL | {"voxel_size": 0.1} | wrong)
