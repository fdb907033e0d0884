"""The plugin's work, without napari."""

import logging

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import torchpatch as tp
from torchpatch.napari import picture, restoring, worker
from torchpatch.napari.job import Job
from torchpatch.napari.restoring import restore_job
from torchpatch.napari.worker import Worker
from torchpatch.tasks import deblurring
from torchpatch.tasks.blind import EstimatedBlur

CAMERA = data.camera().astype(np.float32)
KERNEL = np.outer([1, 2, 1], [1, 4, 2]) / 28


def noisy(clean, sigma=10):
    return (clean + sigma * np.random.default_rng(0).normal(size=clean.shape)).astype(np.float32)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def fast(task, y, space=(0, 1), **settings):
    return Job(task, y, space, quality="fast", **settings)


def finished(job):
    run = Worker(job)
    run.start()
    run.join()
    return run


SMALL = noisy(CAMERA[100:148, 200:256])


def test_a_plane_and_its_uncertainty_are_the_librarys():
    result, expected = restore_job(fast("Denoise", SMALL)), tp.Observation(SMALL)
    expected = tp.restore(expected, quality="fast")
    np.testing.assert_array_equal(result.image, expected.image)
    np.testing.assert_allclose(result.error**2, expected.variance, rtol=1e-5)


def test_deblurring_with_a_psf_is_the_librarys():
    result = restore_job(fast("Deblur", SMALL, psf=3 * KERNEL))
    np.testing.assert_allclose(result.image, tp.deblur(SMALL, KERNEL, quality="fast"), atol=0.01)


@pytest.mark.parametrize("length", [1, 5])
def test_blind_deblurring_is_the_librarys(length, monkeypatch):
    # The search has its own tests, and takes long.
    found = EstimatedBlur(np.eye(length) / length)
    for module in picture, deblurring:
        monkeypatch.setattr(module, "blur_of", lambda *_: found)
    squares = np.kron(np.random.default_rng(0).uniform(0, 255, (6, 6)), np.ones((8, 8)))
    y = noisy(ndimage.convolve(squares, np.eye(length) / length), 1)
    result = restore_job(fast("Deblur", y))
    np.testing.assert_allclose(result.image, tp.deblur(y, quality="fast"), atol=0.05)
    assert np.array_equal(result.image, y) == (length == 1) and result.error.min() > 0


def test_colours_are_restored_together_and_alpha_stays():
    y = np.dstack([data.astronaut()[100:140, 200:248], CAMERA[:40, :48].astype(np.uint8)])
    result = restore_job(fast("Denoise", y, rgb=True, sigma=9))
    expected = tp.denoise(y[..., :3], 9, "fast", channel_axis=-1)
    np.testing.assert_array_equal(result.image, np.dstack([expected, y[..., 3]]), strict=True)
    assert result.error.shape == (40, 48)


@pytest.mark.parametrize("library", ["numpy", "dask.array", "zarr"])
def test_volumes_with_a_channel_between_their_axes(library):
    y = SMALL[:, :48].reshape(6, 2, 12, 16)
    stored = pytest.importorskip(library).array(y)
    result = restore_job(fast("Denoise", stored, (0, 2, 3), sigma=10))
    for channel in range(2):
        expected = tp.denoise(y[:, channel], 10, "fast", ndim=3)
        np.testing.assert_array_equal(result.image[:, channel], expected)


def test_one_mask_serves_all_planes_and_nan_is_filled_too():
    y, mask = np.stack([SMALL, SMALL[::-1]]), np.zeros(SMALL.shape, np.uint8)
    mask[10:14, 20:30], y[1, 30, 30] = 7, np.nan
    result = restore_job(fast("Inpaint", y, (1, 2), mask=mask))
    holes = (mask > 0) | np.isnan(y)
    np.testing.assert_array_equal(result.image != y, holes)
    np.testing.assert_array_equal(result.error > 0, holes)
    assert np.isfinite(result.image).all()


@pytest.mark.parametrize("sigma", [20, np.linspace(3, 40, 320)], ids=["even", "by place"])
def test_a_preview_matches_the_whole(sigma):
    job = fast("Denoise", noisy(CAMERA[100:292, :320], sigma))
    box = slice(131, 170), slice(231, 270)
    whole = restore_job(job).image[box]
    assert rms(restore_job(job, box).image - whole) < 0.08 * rms(job.data[box] - whole)


def test_a_preview_of_part_of_a_hole_matches_the_whole():
    mask = np.zeros((64, 512), bool)
    mask[20:38, 270:340] = True
    job = fast("Inpaint", CAMERA[300:364], mask=mask)
    box = slice(10, 40), slice(261, 280)
    np.testing.assert_array_equal(restore_job(job, box).image, restore_job(job).image[box])


def test_a_preview_reads_only_its_own_plane():
    def load(block, block_id=None):
        assert block_id[0] == 2
        return block

    stack = pytest.importorskip("dask.array").stack([SMALL] * 4)
    job = fast("Denoise", stack.map_blocks(load, meta=stack._meta), (1, 2))
    result = restore_job(job, (slice(2, 3), slice(5, 20), slice(0, 9)))
    assert rms(result.image[0] - tp.denoise(SMALL, quality="fast")[5:20, :9]) < 0.5


def test_a_large_result_is_made_in_blocks_and_kept_in_a_file(monkeypatch):
    job = fast("Denoise", noisy(CAMERA[200:248, :300]), sigma=10)
    whole = restore_job(job).image
    monkeypatch.setattr(restoring, "BLOCK_SIDE", {2: 100})
    monkeypatch.setattr(restoring, "IN_MEMORY", 1000)
    blocks = restore_job(job).image
    assert isinstance(blocks, np.memmap) and 0 < rms(blocks - whole) < 1


def test_a_result_larger_than_the_disk_is_refused_at_once():
    huge = np.broadcast_to(SMALL, (10**12, *SMALL.shape))
    assert "set TMPDIR" in finished(fast("Denoise", huge, (1, 2))).error


def test_cancelling_stops_inside_a_picture(monkeypatch):
    run, fractions = Worker(Job("Deblur", SMALL, (0, 1), psf=KERNEL)), []

    def cancel_early(fraction):
        fractions.append(fraction)
        if fraction > 0:
            run.cancel()
        run._advance(fraction)

    monkeypatch.setattr(worker, "progress", lambda _: tp.progress(cancel_early))
    run.start()
    run.join()
    assert run.result is None and run.error is None and 0 < max(fractions) < 0.5


def test_notes_and_errors_name_their_plane():
    y, log = np.stack([SMALL, SMALL]), logging.getLogger("torchpatch")
    y[1, 3, 3], before = np.nan, (log.level, list(log.handlers))
    run = finished(fast("Denoise", y, (1, 2)))
    assert any(note.startswith("[0] Estimated noise") for note in run.new_notes())
    assert run.error.startswith("[1] ") and "NaN" in run.error and run.result is None
    assert run.fraction == 0.5 and (log.level, log.handlers) == before


def test_an_empty_mask_gets_a_warning():
    run = finished(fast("Inpaint", SMALL, mask=np.zeros(SMALL.shape, bool)))
    where, warning, *_ = run.new_notes()
    assert "Computing on" in where and warning.startswith("Warning: Nothing was changed")


def test_frames_help_each_other_as_in_the_library():
    clean = np.stack([CAMERA[100:116, 200 + n : 220 + n] for n in range(12)], 1)
    y = noisy(np.stack([clean, 255 - clean]))  # Its axes are channel, y, time and x.
    job = fast("Denoise", y, (1, 3), time=2, sigma=10)
    seen = tp.Observation(y[1], noise=tp.noise.White(10), time_axis=1)
    result, expected = restore_job(job), tp.restore(seen, quality="fast")
    np.testing.assert_allclose(result.image[1], expected.image, atol=1e-3)
    np.testing.assert_allclose(result.error[1] ** 2, expected.variance, rtol=1e-3)
    box = (slice(1, 2), slice(2, 12), slice(7, 8), slice(5, 20))
    preview = restore_job(job, box).image
    assert rms(preview - result.image[box]) < 0.3 * rms(y[box] - result.image[box])
