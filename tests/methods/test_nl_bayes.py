import pytest
import torch

import torchpatch as tp
from tests.pictures import noisy, photo


def test_gradcheck(device):
    # The steps are too small to change any match.
    y = noisy(photo(10, 9)).double().to(device).requires_grad_()
    sigma = torch.tensor(20.0, dtype=torch.float64, device=device, requires_grad=True)
    method = tp.NLBayes(patch_size=3, members=6, pilot_patch_size=4, backend="tensor")
    assert torch.autograd.gradcheck(method, (y, sigma), fast_mode=True, nondet_tol=1e-9)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"patch_size": 0}, "patch_size must be a positive integer.*got 0"),
        ({"members": 1}, "members must be an integer of at least 2, got 1"),
        ({"aggregation": "mean"}, "one of central.*got 'mean'"),
        ({"backend": "gpu"}, "got 'gpu'"),
    ],
)
def test_bad_settings_are_explained(settings, message):
    with pytest.raises(ValueError, match=message):
        tp.NLBayes(**settings)


def test_both_back_ends_give_the_same_gradients():
    y, found = noisy(photo(16, 16)).requires_grad_(), []
    for name in ("fused", "tensor"):
        found += torch.autograd.grad(tp.NLBayes(backend=name)(y, 20).square().sum(), y)
    assert (found[0] - found[1]).norm() < 1e-3 * found[1].norm()
