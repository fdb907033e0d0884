"""Many related channels of magnitudes are found to be Rician, blind."""

import pytest
import torch

import torchpatch as tp
from tests.pictures import rand, randn
from torchpatch.ops.filters import gaussian_filter


def series(air):
    """Return 30 channels that mix four rough tissues, and two parts of noise of sigma 0.1."""
    tissues = (6 * gaussian_filter(randn(4, 12, 20, 20), 0.7, 3)).softmax(0)
    clean = torch.einsum("ct,tzyx->czyx", 0.1 + rand(30, 4), tissues)
    if air:
        clean[..., :4, :] = clean[..., -4:] = 0
    return clean, *(0.1 * randn(2, *clean.shape))


@pytest.mark.parametrize("air", [False, True])
def test_magnitudes_are_rician(air):
    clean, real, imaginary = series(air)
    found = tp.estimate_noise((clean + real).hypot(imaginary), ndim=3)
    assert isinstance(found, tp.noise.Rician)
    assert float(found.sigma) == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize("change", [torch.clone, torch.relu, lambda values: values + 1])
def test_gaussian_noise_is_not(change):
    clean, real, _ = series(True)
    assert not isinstance(tp.estimate_noise(change(clean + real), ndim=3), tp.noise.Rician)
