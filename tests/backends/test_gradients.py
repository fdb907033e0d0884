"""The group filter's closed-form gradients, against plain autograd and finite differences."""

from types import SimpleNamespace

import pytest
import torch

import torchpatch as tp
from tests.pictures import noisy, photo, rand, randn
from torchpatch import backends
from torchpatch.backends import chunks, fused, tensor
from torchpatch.backends.interface import Groups, Sums, Weighting
from torchpatch.methods.progressive.constants import shipped
from torchpatch.methods.progressive.descent import Constants, Descent, State
from torchpatch.methods.progressive.schedule import Options, Pass
from torchpatch.ops.block_matching import Search

FUSED, TENSOR = backends.Dispatcher("fused"), backends.Dispatcher("tensor")
KINDS = ["pixels", "members", "correlated"]
CASES = [
    ((1, 90), Search(11, 7, 5, 30)),
    ((3, 13, 24), Search((2, 10), 9, 4, (6, 9))),
    ((2, 7, 6, 8), Search((3, 2, 2), 14, 2, 4)),
]


class Call:
    """A call of the filter on three entries, and a loss that is linear in its sums.

    With `shared`, the entries share their settings, the data is its own pilot, all groups count,
    and there is no variance.
    """

    def __init__(self, shape, search, kind, shared=False):
        guide, batch = randn(3, *shape, seed=1), () if shared else (3,)
        self.patches, self.corners = search.patches(guide), search.match(guide, FUSED)
        self.across, self.variance = "members" if kind == "members" else "pixels", not shared
        self.active = None if shared else rand(len(self.corners)) < 0.8
        self.upstream = [randn(3, *shape, seed=seed) for seed in (2, 3, 4)]
        self.inputs = {
            "data": randn(3, *shape),
            "noise_variance": 0.2 + rand(3, 1, *(1 if shared else n for n in shape[1:])),
            "pilot_mean": rand(3, seed=5)[0 if shared else slice(None)],
            "window": 0.5 + rand(*batch, self.patches.pixels),
            "trust": rand(3, seed=6)[0 if shared else slice(None)],
        }
        if not shared:
            self.inputs["pilot"] = guide
        if kind == "correlated":
            lags, near = torch.arange(self.patches.pixels), 0.3 + 0.5 * rand(*batch, 1, 1)
            self.inputs["noise_correlation"] = near ** (lags[:, None] - lags).abs()

    def arguments(self, window, trust, **fields):
        fields.setdefault("pilot", fields["data"])
        device = fields["data"].device
        active = None if self.active is None else self.active.to(device)
        rest = {"size": self.patches.size, "across": self.across, "active": active}
        return Groups(corners=self.corners.to(device), **rest, **fields), Weighting(window, trust)

    def gradients(self, backend, dtype):
        inputs = {name: x.to(dtype).clone().requires_grad_() for name, x in self.inputs.items()}
        sums = backend.filter_groups(*self.arguments(**inputs), self.variance)
        pairs = zip(sums[: 2 + self.variance], self.upstream, strict=False)
        loss = sum((own * slope).sum() for own, slope in pairs)
        found = torch.autograd.grad(loss, [*inputs.values()], materialize_grads=True)
        return dict(zip(inputs, found, strict=True))

    def by_autograd(self):
        """The package's own function is no operator, so autograd follows each of its steps."""
        return self.gradients(tensor, torch.float64)


def assert_near(found, expected, tolerance):
    for name, wanted in expected.items():
        assert (found[name] - wanted).norm() <= tolerance * wanted.norm() + 1e-12, name


@pytest.mark.parametrize(("shape", "search"), CASES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("name", backends.NAMES)
def test_closed_form_matches_dense_autograd(name, shared, kind, shape, search, monkeypatch):
    call = Call(shape, search, kind, shared)
    expected = call.by_autograd()
    monkeypatch.setattr(chunks, "CPU_ELEMENTS", 2**13)
    dtype, tolerance = (torch.float32, 1e-3) if name == "fused" else (torch.float64, 1e-10)
    assert_near(call.gradients(backends.Dispatcher(name), dtype), expected, tolerance)


@pytest.mark.parametrize("kind", KINDS)
def test_closed_form_matches_finite_differences(kind):
    call = Call((1, 7, 6), Search(2, 5, 2, 4), kind)

    def sums(*values):
        inputs = dict(zip(call.inputs, values, strict=True))
        if (root := inputs.get("noise_correlation")) is not None:
            inputs["noise_correlation"] = root @ root.mT  # A step must leave it symmetric.
        return tuple(TENSOR.filter_groups(*call.arguments(**inputs), True))

    inputs = [value.double().requires_grad_() for value in call.inputs.values()]
    assert torch.autograd.gradcheck(sums, inputs, fast_mode=True)


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_where_the_floor_replaces_the_ridge(kind):
    call = Call((1, 90), Search(5, 3, 5, 30), kind)  # The Gram matrices are singular.
    call.inputs["noise_variance"] *= 1e-6
    expected = call.by_autograd()
    assert_near(call.gradients(TENSOR, torch.float64), expected, 1e-7)
    # At a condition number of a million, autograd in float32 is off by 0.04 too. Without the
    # floor's term the pilot's gradient would be off by 0.3.
    assert_near(call.gradients(FUSED, torch.float32), expected, 0.15)


def test_a_correlation_that_the_filter_ignores_has_no_gradient():
    call = Call(*CASES[0], "correlated")
    call.across = "members"
    for backend in (FUSED, TENSOR):
        assert not call.gradients(backend, torch.float32)["noise_correlation"].any()


@pytest.mark.parametrize("kind", KINDS)
def test_tensor_gradients_stay_on_the_device_and_agree_with_fused(kind, device):
    call = Call(*CASES[1], kind)
    expected = fused.filter_gradients(*call.arguments(**call.inputs), Sums(*call.upstream))
    there = call.arguments(**{name: value.to(device) for name, value in call.inputs.items()})
    found = tensor.filter_gradients(*there, Sums(*(slope.to(device) for slope in call.upstream)))
    for own, wanted in zip(found, expected, strict=True):
        if wanted is not None:
            assert own.device.type == device.type
            assert (own.cpu() - wanted).norm() < 1e-4 * wanted.norm()


def test_fused_gradients_of_many_tasks_do_not_depend_on_the_thread_count():
    call, threads = Call((1, 44, 44), Search(5, 32, 2, 8), "correlated"), torch.get_num_threads()
    arguments, results = (*call.arguments(**call.inputs), Sums(*call.upstream)), []
    for count in (1, 3, threads):
        torch.set_num_threads(count)
        results.append(fused.filter_gradients(*arguments))
    assert all(map(torch.equal, results[0], results[1]))
    assert_near(results[0]._asdict(), tensor.filter_gradients(*arguments)._asdict(), 1e-4)


@pytest.mark.parametrize(
    ("name", "dtype", "gradient", "expected"),
    [
        (None, torch.float32, True, FUSED),
        (None, torch.float64, False, FUSED),
        (None, torch.float64, True, backends.Dispatcher("tensor", "fused")),
        ("fused", torch.float64, True, FUSED),
        ("tensor", torch.float32, True, TENSOR),
    ],
)
def test_the_back_end_follows_the_data_and_any_parameter(name, dtype, gradient, expected):
    data, parameter = torch.ones(2, dtype=dtype), torch.ones(2, requires_grad=gradient)
    assert backends.choose(name, data, parameter) == expected


@pytest.mark.parametrize("channels", [1, 3])
def test_training_and_inference_see_the_same_result(channels):
    method, y = tp.ProgressiveBayes(), noisy(photo(24, 24, channels))
    assert (method(y.clone().requires_grad_(), 20) - method(y, 20)).abs().max() < 1e-2


def test_the_default_method_passes_gradcheck_and_float32_follows_it():
    y, sigma, found = noisy(photo(14, 15, 3)), torch.tensor(20.0), []
    method, slope = tp.ProgressiveBayes(check=False), randn(3, 14, 15)
    for dtype in (torch.float32, torch.float64):
        inputs = [value.to(dtype).clone().requires_grad_() for value in (y, sigma)]
        gradients = torch.autograd.grad((method(*inputs) * slope).sum(), inputs)
        found.append(dict(zip(("y", "sigma"), gradients, strict=True)))
    assert_near(*found, 1e-3)
    assert torch.autograd.gradcheck(method, inputs, fast_mode=True)


@pytest.mark.parametrize("correlated", [False, True])
def test_gradients_reach_the_constants_of_the_passes(correlated):
    y, lags, found = randn(2, 3, 12, 13), torch.tensor([0.3, 1, 0.3]), []
    correlation = torch.eye(3)[..., None, None] * lags.outer(lags)
    passes = Pass("members", 4, 6, 3, 8), Pass("pixels", 3, 10, 3, 8), Pass("members", 3, 6, 3, 8)
    plain = SimpleNamespace(name="tensor", match=FUSED.match, filter_groups=tensor.filter_groups)
    for backend, dtype in ((FUSED, torch.float32), (plain, torch.float64)):
        table = (0.2 * rand(3, len(Constants._fields), 2, 1, 1, 1)).to(dtype).requires_grad_()
        data, noise = y.to(dtype), torch.full((2, 1, 1, 1), 0.5, dtype=dtype)
        descent = Descent(data, noise, backend, correlation.to(dtype) if correlated else None)
        result = descent.run(passes, table, State(data, data), Options(shipped(), True)).last
        (slopes,) = torch.autograd.grad((result.image.square() + result.variance).sum(), table)
        found.append(dict(zip(Constants._fields, slopes.unbind(1), strict=True)))
    assert_near(*found, 1e-3)
    unused = {name for name, slope in found[0].items() if not slope.any()}
    assert unused == (set() if correlated else {"white", "shaped", "blotchy"})


def test_second_derivatives_after_a_fused_forward_pass():
    call, found = Call((1, 7, 6), Search(2, 5, 2, 4), "pixels"), []
    for backend, dtype in ((FUSED, torch.float32), (tensor, torch.float64)):
        inputs = {name: x.to(dtype).clone().requires_grad_() for name, x in call.inputs.items()}
        loss = backend.filter_groups(*call.arguments(**inputs), False).value.square().sum()
        (first,) = torch.autograd.grad(loss, inputs["pilot"], create_graph=True)
        second = torch.autograd.grad(first.square().sum(), [*inputs.values()])
        found.append(dict(zip(inputs, second, strict=True)))
    assert_near(*found, 1e-4)
