"""What released versions pickled opens, and gives the results that it gave then.

`b2400e5.pt` is a `torch.save` by that commit: restorers, transforms, noise models and an estimated
blur, with a noisy input and their outputs for it.
"""

from pathlib import Path

import pytest
import torch

import torchpatch as tp
from tests.methods.listed import METHODS
from tests.pictures import rms


@pytest.fixture(scope="module")
def stored():
    return torch.load(Path(__file__).with_name("b2400e5.pt"), weights_only=False)


@pytest.mark.parametrize("name", [*METHODS, "Deblur"])
def test_a_pickled_restorer_gives_its_old_result(stored, name):
    restorer, y = stored["restorers"][name], stored["input"]
    result = restorer(y, 20) if name in METHODS else restorer(y)
    assert rms(result, stored["outputs"][name]) < 0.1 * rms(y, stored["outputs"][name])


def test_a_pickled_denoiser_keeps_its_measured_noise(stored):
    """A network follows the passes there, and each release ships its own."""
    y, old = stored["input"], stored["outputs"]["Denoise"]
    result = (restorer := stored["restorers"]["Denoise"])(y)
    assert result.equal(tp.denoise(y, restorer.sigma, "fast"))
    assert rms(result, old) < 0.25 * rms(y, old)


def test_pickled_noise_models_give_their_old_results(stored):
    y = stored["input"][:1].abs()
    for name, noise in stored["noises"].items():
        expected = stored["denoised"][name]
        # Under a measured spectrum a network follows the passes, and each release ships its own.
        of_network = 0.6 * float(noise.sigma) if "Measured" in repr(noise) else 0.0
        bound = 0.1 * rms(y, expected) + 0.05 + of_network
        assert rms(tp.denoise(y, noise, "fast"), expected) < bound, name


def test_a_pickled_blur_and_state_dict_load(stored):
    assert isinstance(stored["blur"], tp.operators.Blur)
    assert tp.deblur(stored["input"].repeat(1, 2, 2), stored["blur"], 20, quality="fast").std() > 0
    other = tp.EPLL(
        prior=tp.GaussianMixture([1, 1], torch.zeros(2, 9), torch.eye(9).repeat(2, 1, 1))
    )
    other.load_state_dict(stored["state_dict"])
    assert other.prior.covariances.equal(stored["restorers"]["EPLL"].prior.covariances)
