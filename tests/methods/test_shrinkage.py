"""The compiled shrinkage of blocks' spectra, against Fourier transforms in float64."""

import pytest
import torch

from tests.pictures import rand, randn
from torchpatch.solvers.spectral_fill import _shrink


@pytest.mark.parametrize("phase", [0, 7])
@pytest.mark.parametrize("shape", [(1, 1, 24, 23), (2, 3, 61, 100)])
def test_both_back_ends_agree_and_so_do_their_gradients(shape, phase):
    given, found = (randn(*shape).cumsum(3), 0.1 + rand(shape[0], 1, 1, 1)), []
    for backend, dtype in (("fused", torch.float32), ("tensor", torch.float64)):
        inputs = [one.to(dtype).requires_grad_() for one in given]
        result = _shrink(*inputs, phase, backend)
        slopes = torch.autograd.grad(result.square().mean(), inputs)
        found.append([one.float() for one in (result, *slopes)])
    torch.testing.assert_close(*found, rtol=2e-4, atol=2e-5)
