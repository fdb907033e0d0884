"""Motion, exposure and blur between two frames, against what was simulated."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from tests.bursts import SIDE, places, scene, shaken, view, with_noise
from tests.pictures import rand, rms
from tests.pretend_gpu import PretendGPU
from torchpatch.estimation.blur.pairs import kernel_between
from torchpatch.estimation.noise.captures import noise_beside
from torchpatch.estimation.registration.exposure import find_exposure
from torchpatch.estimation.registration.homography import Registration, apply_homography
from torchpatch.estimation.registration.local_motion import local_motion
from torchpatch.estimation.registration.warping import CUBIC, QUINTIC, pixel_grid, warp_spline
from torchpatch.noise import White

STILL, MIDDLE = places(0, 0, 0), np.s_[..., 12:-12, 12:-12]


def tensor(picture):
    return torch.tensor(picture[None] / 60, dtype=torch.float32)


def frame(at, sigma, seed):
    return tensor(with_noise(view(scene(), at), sigma, seed))


@pytest.mark.parametrize(("spline", "order"), [(CUBIC, 3), (QUINTIC, 5)])
def test_interpolation_is_scipys(spline, order):
    picture, at = rand(1, 50, 60), 15 + 20 * rand(2, 9, 9, seed=1)
    wanted = ndimage.map_coordinates(picture[0].numpy(), at.flip(0).numpy(), order=order)
    assert rms(warp_spline(picture, at, spline)[0], wanted) < 1e-3


@pytest.mark.parametrize("pose", [(0.3, -0.4, 0), (5.5, 2.2, 1.5), (-17, 12, -9), (3, 4, 177)])
def test_the_camera_is_found_to_a_fraction_of_a_pixel(pose):
    moved = frame(places(*pose), 15, 1)
    matrix = Registration(moved).find(0.6 * frame(STILL, 15, 0) + 1)
    found = apply_homography(matrix, pixel_grid(moved), (SIDE, SIDE)).flip(0)
    assert rms(found[MIDDLE], (places(*pose) - STILL[:, :1, :1])[MIDDLE]) < 0.1


@pytest.mark.parametrize("pose", [(0, 0, 0), (0.3, -0.4, 0), (-17, 12, -9)])
def test_registration_waits_once_and_finds_what_the_cpu_finds(pose):
    pair = frame(places(*pose), 15, 1), frame(STILL, 15, 0)
    wanted = Registration(pair[0]).find(pair[1])
    with PretendGPU() as gpu:
        reference, other = (picture.to(gpu.device, non_blocking=True) for picture in pair)
        found = Registration(reference).find(other)
        assert gpu.waits == 1
        assert found is None if wanted is None else torch.equal(found.cpu(), wanted)


@pytest.mark.parametrize("sigma", [2, 50])
def test_noise_alone_is_no_motion(sigma):
    assert Registration(frame(STILL, sigma, 0)).find(frame(STILL, sigma, 1)) is None


def test_flow_follows_a_scene_that_bends():
    bend = np.stack([0 * STILL[0], 2 * np.sin(STILL[0] / 20)])
    flow = local_motion(frame(STILL + bend, 5, 0), frame(STILL, 5, 1), torch.ones(1, SIDE, SIDE))
    assert (flow.flip(0) - torch.tensor(bend))[MIDDLE].norm(dim=0).median() < 0.3


def test_flow_does_not_follow_the_noise_of_a_frame_beside_a_clean_mean():
    template, noisy = (tensor(with_noise(0 * STILL[0], s, s)) for s in (15, 60))
    flow = local_motion(template, noisy, torch.ones(1, SIDE, SIDE))
    assert flow is None or flow.abs().mean() < 0.05


def test_exposure_is_found_despite_a_thing_that_moved():
    reference = rand(3, 400)
    other = (reference - 0.1) / torch.tensor([[2.0], [1.5], [3.0]])
    other[:, :40] = rand(3, 40, seed=1)
    restored = find_exposure(reference, other)(other[..., None])[..., 0]
    assert rms(restored[:, 40:], reference[:, 40:]) < 0.005
    assert find_exposure(reference, reference + 0.01 * (rand(3, 400, seed=2) - 0.5)) is None


def test_the_kernel_between_two_frames_is_the_convolutions():
    kernel = np.zeros((7, 7))
    kernel[3, 1:4], kernel[3:, 3] = 1 / 6, 1 / 6
    sharp, blurred = (tensor(shaken(x, 1)[0]) for x in (scene(), ndimage.convolve(scene(), kernel)))
    found = kernel_between(sharp, blurred, torch.ones_like(sharp)).numpy()
    assert np.abs(found - np.pad(kernel, (len(found) - 7) // 2)).sum() < 0.1


def test_a_means_noise_is_no_more_than_its_captures_differences():
    difference = tensor(with_noise(0 * STILL[0], 60))
    noise = noise_beside(frame(STILL, 0, 0), difference, lambda _: White(6.0))
    assert noise.sigma == pytest.approx(1, rel=0.05)
