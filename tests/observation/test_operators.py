import numpy as np
import pytest
import torch
from scipy import ndimage

from tests.pictures import rand, randn
from torchpatch import operators
from torchpatch.operators import Blur, Downsample, FourierSampling, Gain, Identity, Mask, Mosaic

KNOWN, COILS = rand(12, 18) < 0.5, randn(4, 12, 18, dtype=torch.complex128)
OPERATORS = [
    (Identity(), 3),
    (Mask(KNOWN), 3),
    (Gain(randn(3, 12, 18)), 3),
    (Blur(rand(4, 7)), 3),
    (Blur(rand(4, 7), "circular"), 3),
    (Blur(rand(29, 5)), 1),
    (Blur.motion(5, 30), 1),
    (Downsample(3), 3),
    (Downsample(2, antialias=False), 3),
    (Mosaic("GBRG"), 3),
    (FourierSampling(KNOWN), 2),
    (FourierSampling(KNOWN, COILS), 1),
    (Downsample(2) @ Blur.gaussian(1) @ Gain(rand(12, 18)), 3),
    (Mask(KNOWN) @ Mosaic(), 3),
]


def test_every_public_operator_is_listed():
    assert set(operators.__all__) - {"Operator"} <= {type(o).__name__ for o, _ in OPERATORS}


@pytest.mark.parametrize(("operator", "channels"), OPERATORS, ids=repr)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_adjoint(operator, channels, dtype, device):
    x = randn(2, channels, 12, 18, dtype=dtype).to(device)
    measured = operator(x)
    y = randn(*measured.shape, seed=1, dtype=measured.dtype).to(device)
    torch.testing.assert_close((measured * y.conj()).sum(), (x * operator.adjoint(y).conj()).sum())


@pytest.mark.parametrize("size", [(3, 3), (4, 5), (2, 6), (1, 1)])
@pytest.mark.parametrize(("boundary", "mode"), [("circular", "wrap"), ("unknown", "reflect")])
def test_blur_is_scipys_convolution(size, boundary, mode):
    x, kernel = randn(11, 14).double(), rand(*size).double()
    expected = ndimage.convolve(x.numpy(), kernel.numpy(), mode=mode)
    np.testing.assert_allclose(Blur(kernel, boundary)(x), expected, atol=1e-12)


def test_mosaic_reads_its_pattern_by_rows():
    colours = torch.arange(3.0).view(3, 1, 1).expand(3, 2, 2)
    assert Mosaic("GBRG")(colours).tolist() == [[[1, 2], [0, 1]]]
