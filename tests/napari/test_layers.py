"""Layers in and out, without a viewer."""

import numpy as np
import pytest
import torch

from torchpatch.napari import reading, showing
from torchpatch.napari.job import Result
from torchpatch.napari.restoring import restore_job

layers = pytest.importorskip("napari.layers")
Image, Labels = layers.Image, layers.Labels

AFFINE = [[1, 0, 0, 5], [0, 0.8, 0.3, -7], [0, -0.1, 1.4, 2], [0, 0, 0, 1]]
TILTED = {"scale": (3, 0.5, 2), "translate": (1, 20, -4), "rotate": 25, "shear": (0, 0, 0.2)}
TILTED["affine"] = np.array(AFFINE)


def image(*shape, **settings):
    return Image(np.ones(shape, np.float32), **settings)


def result_of(*shape):
    return Result(np.ones(shape, np.float32), np.ones(shape, np.float32), 2.0)


def test_results_lie_on_their_source_and_look_like_it():
    look = {"gamma": 0.7, "contrast_limits": [-1, 9], "opacity": 0.5, "blending": "additive"}
    source = image(4, 20, 30, colormap="green", units=("um",) * 3, **look, **TILTED)
    made = showing.result_layers(source, "Denoise", result_of(4, 20, 30))
    restored, error = (Image(**one) for one in made)
    for layer in restored, error:
        np.testing.assert_allclose(layer.data_to_world((3, 7, 9)), source.data_to_world((3, 7, 9)))
        assert layer.units == source.units
    assert {name: getattr(restored, name) for name in look} == look
    assert restored.colormap.name == "green" and error.contrast_limits == [0, 2]


def test_a_preview_lies_on_its_box():
    source, box = image(4, 20, 30, **TILTED), (slice(2, 3), slice(5, 15), slice(11, 20))
    preview = Image(**showing.preview_layer(source, "Deblur", result_of(1, 10, 9), box))
    np.testing.assert_allclose(preview.data_to_world((0, 3, 4)), source.data_to_world((2, 8, 15)))


def test_a_multiscale_layer_is_read_at_full_size_and_comes_back_as_one():
    source = Image([np.ones((4000 // f, 2000 // f), np.uint8) for f in (1, 2, 4)])
    job = reading.job_of("Denoise", source)
    source.data_level, source.corner_pixels = 2, np.array([[100, 10], [899, 59]])
    box, cut = reading.visible_box(source, job, (2000, 140), (0, 1))
    assert box == (slice(2000 - 384, 2000 + 384), slice(40, 240)) and cut
    made = showing.result_layers(source, "Denoise", Result(job.data, job.data, 1))[0]
    np.testing.assert_array_equal(Image(**made).level_shapes, source.level_shapes)


def test_a_layer_out_of_view_has_no_preview():
    source = image(4, 20, 30)
    with pytest.raises(ValueError, match="not in view"):
        reading.visible_box(source, reading.job_of("Denoise", source), (9, 5, 5), (1, 2))


@pytest.mark.parametrize(
    ("labels", "task", "settings", "space"),
    [
        ("abde", "Denoise", {}, (2, 3)),
        ("abde", "Denoise", {"axes": "Volumes"}, (1, 2, 3)),
        ("abde", "Deblur", {"psf": image(3, 5, 5)}, (1, 2, 3)),
        ("abde", "Deblur", {"psf": image(1, 5, 5)}, (2, 3)),
        ("ZCYX", "Denoise", {}, (0, 2, 3)),
        ("tzyx", "Deblur", {}, (2, 3)),
        ("tzyx", "Denoise", {"axes": "Planes"}, (2, 3)),
        ("tyxc", "Denoise", {}, (1, 2)),
    ],
)
def test_axes(labels, task, settings, space):
    source = image(5, 6, 7, 8, axis_labels=tuple(labels))
    assert reading.job_of(task, source, **settings).space == space


def test_a_flat_mask_fits_a_stack_and_is_copied():
    mask = Labels(np.zeros((20, 30), np.uint8), scale=(2, 3))
    job = reading.job_of("Inpaint", image(4, 20, 30, scale=(5, 2, 3)), mask=mask)
    mask.data[:] = 1
    assert job.mask.shape == (20, 30) and not job.mask.any()


@pytest.mark.parametrize(
    ("task", "settings", "message"),
    [
        ("Denoise", {"sigma": "1,5"}, "got '1,5'"),
        ("Denoise", {"sigma": "nan"}, "got 'nan'"),
        ("Denoise", {"axes": "Volumes"}, "need slices"),
        ("Deblur", {"axes": "Volumes"}, "choose a PSF"),
        ("Deblur", {"psf": image(3, 5, 5), "axes": "Planes"}, "the PSF is a volume"),
        ("Deblur", {"psf": image(9, 9, 3, rgb=True)}, "one grey plane"),
        ("Inpaint", {"mask": Labels(np.ones((20, 31), int))}, r"shape \(20, 31\)"),
        ("Inpaint", {"mask": Labels(np.ones((20, 30), int), scale=(1, 2))}, "does not lie on"),
    ],
)
def test_bad_settings_are_named(task, settings, message):
    with pytest.raises(ValueError, match=message):
        reading.job_of(task, image(20, 30), **settings)


@pytest.mark.parametrize("task", ["Denoise", "Deblur", "Inpaint"])
def test_layers_of_tensors_give_what_arrays_give(task):
    values = np.random.default_rng(0).normal(100, 10, (24, 28)).astype(np.float32)
    holes, psf = (values > 120).astype(np.uint8), np.float32([[0, 1, 0], [1, 8, 1], [0, 1, 0]])

    def restored(wrap):
        layers = {"mask": Labels(wrap(holes)), "psf": Image(wrap(psf))}
        job = reading.job_of(task, Image(wrap(values)), **layers, sigma="10", quality="fast")
        return restore_job(job).image

    np.testing.assert_array_equal(restored(torch.tensor), restored(np.array), strict=True)


@pytest.mark.parametrize(
    ("labels", "axes", "space", "time"),
    [
        ("abyx", "Automatic", (2, 3), 0),
        ("abyx", "Volumes", (1, 2, 3), 0),
        ("ztyx", "Automatic", (0, 2, 3), 1),
        ("czyx", "Automatic", (2, 3), 1),
    ],
)
def test_which_axis_is_time(labels, axes, space, time):
    source = image(5, 6, 20, 30, axis_labels=tuple(labels))
    job = reading.job_of("Denoise", source, axes=axes, time=True)
    assert (job.space, job.time) == (space, time)
    assert "sequence" in reading.described(job)


def test_time_is_asked_for_and_never_taken_for_depth_in_silence():
    source = image(5, 20, 30, axis_labels=tuple("tyx"))
    assert "tick Time" in reading.described(reading.job_of("Denoise", source))
    as_volume = reading.job_of("Denoise", source, axes="Volumes")
    assert "time is taken for depth" in reading.described(as_volume, source.axis_labels)
    assert reading.job_of("Deblur", source, time=True).time is None
    with pytest.raises(ValueError, match="Time needs an axis of frames beside the volume's depth"):
        reading.job_of("Denoise", source, axes="Volumes", time=True)
