"""Kernels as people have them give the right blur, or a message that names the cause."""

import io
import logging

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage

import torchpatch as tp
from tests.pictures import noisy, photo, rand, rms
from torchpatch.io.matrix import read_matrix
from torchpatch.operators import Blur
from torchpatch.tasks.kernels import lossless_blur
from torchpatch.transforms import Deblur

SHAPES = [(63,), (64,), (31, 31), (32, 32), (21, 32), (15, 21, 21), (16, 20, 20)]
OIL = {"aperture": 1.4, "wavelength": 520, "refractive_index": 1.515}
every_shape = pytest.mark.parametrize("shape", SHAPES, ids=str)


@pytest.fixture(autouse=True)
def notes(caplog):
    caplog.set_level(logging.INFO, "torchpatch")


def radius(shape):
    return np.sqrt(sum((at - n // 2) ** 2 for at, n in zip(np.indices(shape), shape, strict=True)))


def bell(shape, sigma=1.5):
    values = np.exp(-(radius(shape) ** 2) / (2 * sigma**2))
    return values / values.sum()


def bead(kernel, peak=3000, offset=100, seed=0):
    rng = np.random.default_rng(seed)
    return rng.poisson(peak * kernel / kernel.max()) + rng.normal(offset, 2, kernel.shape)


def shake():
    path, steps = np.zeros((13, 13)), np.linspace(0, 1, 200)
    rows, columns = 2 + 8 * steps, 6 + 3 * np.sin(7 * steps**2)
    np.add.at(path, (rows.round().astype(int), columns.round().astype(int)), 1 / 200)
    return path


def used(kernel):
    return lossless_blur(kernel, "unknown").kernel.numpy()


def misplaced(kernel, right):
    """The light that lands elsewhere, when both blur one point."""
    point = torch.from_numpy(1.0 * (radius(right.shape) == 0))
    return np.abs(Blur(used(kernel), "circular")(point).numpy() - right).sum() / 2


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno > logging.INFO]


ORDINARY = {
    "box": np.ones((9, 9)),
    "even box": np.ones((4, 8)),
    "long box": np.ones(40),
    "cube": np.ones((5, 5, 5)),
    "pair": np.array([3.0, 1.0]),
    "disk": 1.0 * (radius((15, 15)) <= 6),
    "ring": 1.0 * (abs(radius((15, 15)) - 7) < 1),
    "diagonal": np.eye(9),
    "double image": np.array([1.0, 0, 0, 0, 0, 0, 1]),
    "vibration": 1 / np.sqrt(1 - np.linspace(-0.98, 0.98, 31) ** 2),
    "sharpening": np.array([[0, -1, 0], [-1, 8, -1], [0, -1, 0]]),
    "shake": shake(),
    "random": rand(15, 15).double().numpy(),
    "speckle": bell((31, 31), 5) * np.random.default_rng(0).exponential(size=(31, 31)),
    "Moffat": (1 + radius((31, 31)) ** 2 / 4) ** -1.5,
    "even Moffat": (1 + radius((32, 32)) ** 2 / 4) ** -1.0,
    "Airy": Blur.widefield(**OIL, voxel_size=0.1).kernel.numpy(),
    "wide-field": Blur.widefield(**OIL, voxel_size=(0.3, 0.1, 0.1), shape=(16, 32, 32)).kernel,
    **{f"Gaussian {sigma}": bell((11, 11), sigma) for sigma in (1, 2, 3, 5, 20)},
    **{f"motion {angle}": Blur.motion(21, angle).kernel for angle in (0, 30, 45, 90)},
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_kernel_is_only_scaled(name, caplog):
    kernel = np.asarray(ORDINARY[name], float)
    np.testing.assert_allclose(used(kernel), kernel / kernel.sum(), atol=1e-15)
    assert name == "vibration" or not warnings_in(caplog)  # Its flat middle might be an offset.


def test_outside_kernels_are_only_scaled(shared, caplog):
    files = [*shared.glob("kernels/*.txt"), *shared.glob("deconvolution_3d/*/kernel.tif")]
    assert files
    for kernel in map(read_matrix, files):
        np.testing.assert_allclose(used(kernel), kernel / kernel.sum(), atol=1e-15)
    assert not warnings_in(caplog)


@every_shape
@pytest.mark.parametrize("offset", [100, 0, -30])
def test_a_bead_loses_its_background(shape, offset, caplog):
    assert misplaced(bead(bell(shape), offset=offset), bell(shape)) < 0.025
    assert not warnings_in(caplog)
    if offset:
        assert "has a background of" in caplog.text
        assert used(bead(bell(shape), offset=offset)).min() >= 0


def test_a_bead_whose_background_was_subtracted_and_clipped():
    right = bell((21, 31, 31))
    assert misplaced(bead(right, offset=0).clip(min=0), right) < 0.03


def test_a_bead_keeps_its_second_lobe_and_loses_a_hot_pixel():
    right = (np.roll(bell((41, 41)), 9, 1) + np.roll(bell((41, 41)), -9, 1)) / 2
    measured = bead(right)
    measured[2, 3] += 400
    assert misplaced(measured, right) < 0.02
    assert used(measured).shape[0] < 35 or used(measured)[2, 3] == 0


def test_a_wide_field_bead_keeps_tails_that_are_below_the_noise():
    right = Blur.widefield(**OIL, voxel_size=(0.2, 0.1, 0.1), shape=(21, 63, 63)).kernel.numpy()
    faint = right < 4 / 3000 * right.max()
    assert right[faint].sum() > 0.1
    assert used(bead(right))[faint].sum() == pytest.approx(right[faint].sum(), rel=0.2)


@pytest.mark.parametrize("side", [9, 11, 15])
def test_a_tightly_cropped_bead(side):
    right = bell((side, side))
    assert misplaced(bead(right), right) < (0.06 if side == 9 else 0.02)


def test_a_noiseless_background_may_be_meant(caplog):
    kernel = bell((31, 31)) + 1 / 31**2
    np.testing.assert_allclose(used(kernel), kernel / 2)
    assert "flat background of 0.001041, which holds 50%" in warnings_in(caplog)[0]


@every_shape
def test_a_kernel_centred_on_the_corner_is_moved(shape, caplog):
    assert misplaced(np.fft.ifftshift(bell(shape)), bell(shape)) < 1e-6
    assert misplaced(np.fft.ifftshift(bead(bell(shape))), bell(shape)) < 0.025
    assert "centred on its corner" in caplog.text
    assert not warnings_in(caplog)


@pytest.mark.parametrize("right", [bell((3, 3), 1), bell((5, 5)), np.pad(shake(), 9)])
def test_small_kernels_and_shakes_centred_on_the_corner(right):
    assert misplaced(np.fft.ifftshift(right), right) < 1e-6


@every_shape
def test_padding_is_cut_and_the_centre_stays(shape):
    padded = np.zeros(shape)
    core = rand(*[4] * len(shape)).double().numpy()
    padded[tuple(slice(n // 2 - 2, n // 2 + 2) for n in shape)] = core / core.sum()
    assert used(padded).shape == (5,) * len(shape)
    assert misplaced(padded, padded) < 1e-12


@every_shape
def test_a_kernel_off_centre_is_obeyed_with_a_warning(shape, caplog):
    kernel = np.roll(bell(shape), -2, -1)
    assert misplaced(kernel, kernel) < 1e-6
    zeros = "0, " * (len(shape) - 1)
    assert f"off centre by ({zeros}-2) pixels" in warnings_in(caplog)[0]
    assert f"shifted by ({zeros}2)" in warnings_in(caplog)[0]


def test_haze_does_not_hide_that_a_lopsided_spot_is_off_centre(caplog):
    kernel = Blur.widefield(**OIL, voxel_size=(0.4, 0.2, 0.2), shape=(32, 48, 48)).kernel.numpy()
    used(ndimage.shift(kernel, (2.25, 0.25, 0.25), order=1))
    assert "off centre by (2" in warnings_in(caplog)[0]


def test_a_kernel_padded_on_one_side_is_off_centre_and_not_wrapped(caplog):
    kernel = np.pad(shake(), (0, 20))
    assert misplaced(kernel, kernel) < 1e-12
    assert "off centre" in warnings_in(caplog)[0]


def test_the_three_faults_restore_as_the_right_kernel_does():
    clean, right = photo(64, 64)[0].numpy(), bell((31, 31))
    y = noisy(torch.from_numpy(ndimage.convolve(clean, right)), 2).numpy()
    best = rms(tp.deblur(y, right, quality="fast"), clean)
    for kernel in (np.fft.ifftshift(right), bead(right), np.pad(right, 20)):
        assert rms(tp.deblur(y, kernel, quality="fast"), clean) < 1.02 * best


def test_padding_does_not_hide_compression_from_the_noise_estimate():
    kernel, file = np.eye(9) / 9, io.BytesIO()
    blurred = ndimage.convolve(photo(128, 128)[0].numpy(), kernel)
    Image.fromarray(blurred.round().astype(np.uint8)).save(file, "JPEG", quality=75)
    y = np.array(Image.open(file))
    padded, plain = (tp.deblur(y, k, quality="fast") for k in (np.pad(kernel, 28), kernel))
    assert rms(padded, plain) < 0.01


def test_a_blur_is_taken_at_its_word(caplog):
    blur = Blur(2 * np.fft.ifftshift(bell((15, 15))), "circular")
    kept = lossless_blur(blur, "unknown")
    assert kept.boundary == "circular"
    torch.testing.assert_close(kept.kernel, blur.kernel / 2)
    assert not warnings_in(caplog)
    y, blur = photo(24, 24), Blur.gaussian(1.0)
    assert torch.equal(*(tp.deblur(y, k, 2, quality="fast") for k in (blur, blur.kernel)))


def test_gradients_reach_every_weight_even_of_the_padding():
    kernel = torch.from_numpy(np.pad(bell((3, 3)), 4)).requires_grad_()
    tp.deblur(photo(16, 16), kernel, 2, quality="fast").square().sum().backward()
    assert kernel.grad.isfinite().all()
    assert kernel.grad.count_nonzero() == kernel.numel()


@pytest.mark.parametrize("kernel", [np.zeros((9, 9)), -bell((31, 31)), [[1, -1]], 0.0])
def test_a_kernel_without_light_is_refused(kernel):
    with pytest.raises(ValueError, match="positive sum"):
        used(kernel)


def test_a_kernel_with_too_many_axes_is_refused():
    cube = np.ones((3, 3, 3))
    with pytest.raises(ValueError, match="give the observation ndim=3"):
        tp.restore(tp.Observation(photo(16, 16, 8), Blur(cube)))
    with pytest.raises(ValueError, match="with ndim=3"):
        Deblur(cube)
    row = tp.Observation(photo(1, 48)[0], Blur([[0.5, 0.5]]), tp.noise.White(1), ndim=1)
    assert tp.restore(row, quality="fast").image.shape == (1, 48)
    assert Deblur(cube[:1], 1, quality="fast")(photo(16, 16)).shape == (1, 16, 16)
