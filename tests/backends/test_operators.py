"""The hot loops as `torch.library` operators: their schemas, fake rules and gradients."""

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from tests.pictures import rand, randn
from torchpatch import backends
from torchpatch.backends import library, operators
from torchpatch.backends.interface import Groups, Neighbourhoods, Pairs, Weighting
from torchpatch.ops.block_matching import Search

TENSOR = backends.Dispatcher("tensor")
GUIDE = randn(2, 1, 7, 6)
CORNERS = Search(2, 5, 2, 4).match(GUIDE, TENSOR)


def filtered(backend, data, pilot, noise, window, trust):
    groups = Groups(data, pilot, CORNERS, (2, 2), noise, "pixels", 0.3)
    return tuple(backend.filter_groups(groups, Weighting(window, trust), True))


def conditioned(backend, means, roots, values, noise):
    pairs = Pairs(means, roots @ roots.mT, values, noise, torch.arange(4) // 2, torch.arange(4))
    return tuple(backend.condition(pairs, True, True, torch.ones(4, dtype=values.dtype)))


def weighed(backend, data, guide, precision):
    inside = torch.nn.functional.pad(data.new_ones(3, 2), [2] * 4)
    pixels = Neighbourhoods(
        data, guide, precision, 1 / precision, inside, (3, 3), [(0, 1), (1, -1), (1, 0)], 9.0
    )
    return tuple(backend.weigh_neighbours(pixels)[:3])


CALLS = {
    filtered: [GUIDE, randn(2, 1, 7, 6, seed=1), 0.5 + rand(2, 1, 1, 1), 1 + rand(4), rand(2)],
    conditioned: [randn(2, 3), randn(2, 3, 5), randn(4, 3, seed=1), 0.5 + rand(4, 3)],
    weighed: [GUIDE, randn(2, 1, 7, 6, seed=1), 0.5 + rand(2, 1, 7, 6)],
}


@pytest.mark.parametrize("call", CALLS)
def test_gradients_summed_over_chunks_match_finite_differences(call, monkeypatch):
    def in_twos(count, *_):
        return [slice(start, min(start + 2, count)) for start in range(0, count, 2)]

    monkeypatch.setattr(operators, "chunks", in_twos)
    inputs = [tensor.double().requires_grad_() for tensor in CALLS[call]]
    assert torch.autograd.gradcheck(lambda *x: call(TENSOR, *x), inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda *x: call(TENSOR, *x), inputs, fast_mode=True)


@pytest.mark.parametrize("call", CALLS)
def test_a_fused_forward_pass_has_the_same_gradients(call):
    found = []
    for backend in (backends.Dispatcher("fused"), TENSOR):
        inputs = [tensor.clone().requires_grad_() for tensor in CALLS[call]]
        loss = sum(output.square().sum() for output in call(backend, *inputs))
        found.append(torch.autograd.grad(loss, inputs))
    for fused, tensor in zip(*found, strict=True):
        assert (fused - tensor).norm() < 1e-3 * tensor.norm()


@pytest.mark.parametrize("call", CALLS)
def test_a_dispatch_mode_changes_no_gradient(call):
    inputs = [tensor.clone().requires_grad_() for tensor in CALLS[call]]
    loss = sum(output.square().sum() for output in call(backends.Dispatcher("fused"), *inputs))
    expected = torch.autograd.grad(loss, inputs, retain_graph=True)
    with FlopCounterMode(display=False):
        torch.testing.assert_close(torch.autograd.grad(loss, inputs), expected)


@pytest.mark.parametrize("name", backends.NAMES)
def test_operators_pass_torchs_own_checks(name, monkeypatch):
    calls, backend = [], backends.Dispatcher(name)

    def recording(own):
        return lambda *given: calls.append((own._forward, given)) or own._forward(*given)

    with monkeypatch.context() as patch:
        patch.setattr(library.LibraryOperator, "call", property(recording))
        Search(2, 5, 2, 4).match(GUIDE, backend)
        for call, inputs in CALLS.items():
            call(backend, *(x.clone().requires_grad_() for x in inputs))
    assert len(calls) == 4
    for operator, given in calls:
        given = [
            x.detach().requires_grad_(x.requires_grad) if torch.is_tensor(x) else x for x in given
        ]
        checks = ("test_schema", "test_faketensor", "test_autograd_registration")
        assert set(torch.library.opcheck(operator, given, test_utils=checks).values()) == {
            "SUCCESS"
        }
