"""The frames of a file share one noise model, and a batch gets one line of log."""

import logging
import re

import numpy as np
import pytest
import tifffile
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchpatch as tp
from tests.pictures import noisy, photo, randn
from torchpatch.estimation.noise.channels import find_mixings
from torchpatch.estimation.noise.stacks import one_camera, pooled
from torchpatch.napari.job import Job
from torchpatch.napari.worker import Worker

SIGMAS = [10, 10, 10, 10, 30, 10]
FRAMES = torch.stack(
    [noisy(photo(64, 84)[..., 4 * n : 4 * n + 64], sigma, n) for n, sigma in enumerate(SIGMAS)]
)


def test_frames_that_agree_share_a_model_and_the_odd_one_keeps_its_own():
    alone = tp.estimate_noise(FRAMES).sigma
    with one_camera():
        shared = tp.estimate_noise(FRAMES).sigma
    assert len(alone.unique()) == 6 and len(shared.unique()) == 2
    assert shared[4] == alone[4] and shared[0] == alone[alone < 20].sort().values[2:4].max()


def test_frames_that_mostly_disagree_share_nothing():
    noises = [tp.noise.White(sigma) for sigma in (1, 2, 4, 4.1, 8, 16)]
    with one_camera():
        assert pooled(noises, FRAMES) == noises


def test_a_frame_keeps_its_own_stripes():
    noises = [tp.noise.White(5), tp.noise.Stripes(3, rest=5.2), tp.noise.White(5.1)]
    with one_camera():
        first, striped, last = pooled(noises, FRAMES[:3])
    assert first is last is striped.inner[0] and striped.rows == 3


@pytest.mark.parametrize("flags", [[], ["--noise", "white"]])
def test_the_command_says_one_line_for_a_stack(cli, flags):
    tifffile.imwrite("in.tif", FRAMES[:, 0].numpy(), photometric="minisblack")
    status, _, notes = cli("denoise", "in.tif", "--quality", "fast", *flags, "-o", "out.tif")
    assert status == 0 and notes.count("Estimated noise") == 1
    shared = r"sigma ([\d.]+), \1, \1, \1, [\d.]+, \1" if flags else "in 5 of 6 pictures, white"
    assert re.search(shared, notes)


def test_the_viewer_says_one_line_for_each_model():
    run = Worker(Job("Denoise", FRAMES[:, 0].numpy(), (1, 2), quality="fast"))
    run.start()
    run.join()
    assert [note[:3] for note in run.new_notes() if "Estimated" in note] == ["[0]", "[4]"]


def test_a_batch_gets_one_line_and_no_shared_model(caplog):
    with caplog.at_level(logging.INFO, "torchpatch"):
        noises = tp.restore(tp.Observation(FRAMES), quality="fast", variance=False).noise
    assert caplog.text.count("Estimated noise") == 1 and "sigma ranges from" in caplog.text
    assert len({float(noise.sigma) for noise in noises}) == 6


class Largest(TorchDispatchMode):
    values = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.values = max(self.values, result.untyped_storage().nbytes() // result.itemsize)
        return result


def test_the_memory_for_comparing_bands_is_linear_in_them():
    largest = []
    for bands in (75, 300):
        with Largest() as mode:
            find_mixings(randn(1, bands, 96, 96))
        largest.append(mode.values)
    assert 0 < largest[1] <= 4 * largest[0] and np.max(largest) < 2 * 300 * 96**2
