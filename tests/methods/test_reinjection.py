"""The compiled step between passes, against its twin in float64."""

import pytest
import torch

from tests.pictures import rand, randn
from torchpatch.methods.progressive.reinjection import Reinjection, reinjected


@pytest.mark.parametrize("as_map", [False, True])
@pytest.mark.parametrize("shape", [(2, 1, 200), (2, 3, 97, 101), (1, 1, 5, 3), (2, 2, 6, 9, 17)])
def test_both_back_ends_agree_and_so_do_their_gradients(shape, as_map):
    ones = [1] * (len(shape) - 2)
    constants = 0.3 + rand(shape[0], *ones, len(Reinjection._fields))
    constants[..., -1] *= -4
    noise = 0.5 + rand(shape[0], 1, *(shape[2:] if as_map else ones))
    given, found = (constants, noise, *(0.5 * randn(4, *shape)).unbind()), []
    for backend, dtype in (("fused", torch.float32), ("tensor", torch.float64)):
        inputs = [one.to(dtype).requires_grad_() for one in given]
        results = reinjected(backend, *inputs)
        slopes = torch.autograd.grad(sum(one.square().mean() for one in results), inputs)
        found.append([one.float() for one in (*results, *slopes)])
    torch.testing.assert_close(*found, rtol=2e-4, atol=2e-5)
