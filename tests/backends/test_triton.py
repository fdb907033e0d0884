"""The Triton kernels against `tensor` in float64. Without a GPU, Triton's interpreter runs them."""

import math
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import torchpatch as tp
from tests.backends.test_loops import OnDevice
from tests.pictures import noisy, photo, rand, randn
from torchpatch import backends
from torchpatch.aggregation.averages import Central
from torchpatch.backends import safety, tensor
from torchpatch.backends.interface import Groups, Pairs, References, Weighting
from torchpatch.methods.progressive import denoising, inverse, multiscale, sequence
from torchpatch.ops.block_matching import Search

kernels = pytest.importorskip("torchpatch.backends.triton")

SCHEDULES = {
    2: [
        *denoising.FAST,
        *denoising.BEST,
        *denoising.BAYER,
        *denoising.CELLS,
        *inverse._LIGHT_CYCLE,
    ],
    3: [*denoising.FAST, *denoising.BEST, *denoising.MAGNITUDE],
    1: [],
}
SCHEDULES[2] += [*multiscale._QUICK, *sequence.BALANCED[:-1], *sequence.FAST]
SEARCHES = sorted(
    {
        (ndim, channels, step.across, *vars(step.search(ndim, channels)).values())
        for ndim, own in SCHEDULES.items()
        for step in (*own, *denoising.BALANCED, *inverse.CYCLE)
        for channels in ((1, 3) if step.across == "pixels" else (1,))
    }
)


@pytest.fixture
def triton(request, monkeypatch):
    """The kernels, with no way back to `tensor`."""
    for module in (kernels.matching, kernels.filtering, kernels.conditioning, kernels.neighbours):
        monkeypatch.setattr(module, "tensor", None)
    name = request.config.getoption("--device")
    return OnDevice(backends.Dispatcher("triton"), name if name.startswith("cuda") else "cpu")


def close(found, wanted, share=1e-3):
    return all(
        (a - b).abs().max() <= share * b.abs().max() for a, b in zip(found, wanted, strict=True)
    )


def in_float64(groups):
    return replace(
        groups, **{n: getattr(groups, n).double() for n in ("data", "pilot", "noise_variance")}
    )


@pytest.mark.parametrize("case", SEARCHES[:: 1 if os.environ.get("ALL_PASSES") else 9], ids=str)
def test_the_passes_of_the_shipped_schedules(triton, case):
    ndim, channels, across, *settings = case
    search = Search(*settings)
    window = search.window if ndim == 3 else (search.window,) * ndim
    size, space = (search.size,) * ndim, [n + search.size + 2 for n in window]
    data, pilot = randn(2, channels, *space), randn(2, channels, *space, seed=1)
    ends = References(torch.tensor([[0] * ndim, [n - search.size for n in space]]))
    corners = triton.match(pilot, ends, size, window, search.members)
    wanted = tensor.match(pilot.double(), ends, size, window, search.members)
    assert corners[:, 0].equal(wanted[:, 0]) and corners.sort().values.equal(wanted.sort().values)

    groups = Groups(data, pilot, corners[1:3], size, 0.2 + rand(2, 1, *space), across, rand(2))
    weighting = Weighting(0.5 + rand(2, channels * math.prod(size)), 0.7)
    expected = tensor.filter_groups(in_float64(groups), weighting, True)
    assert close(triton.filter_groups(groups, weighting, True), expected)


def small_groups(across="pixels", batch=1):
    data = randn(batch, 2, 9, 10)
    corners = Search(3, 7, 6, 5).match(data, backends.Dispatcher("tensor"))
    return Groups(data, data, corners, (3, 3), torch.full((batch, 1, 1, 1), 0.5), across)


def test_correlated_noise_and_groups_that_do_not_count(triton):
    lags, groups = torch.arange(18), small_groups()
    groups = replace(groups, active=torch.arange(len(groups.corners)) != 1)
    groups = replace(groups, noise_correlation=0.6 ** (lags[:, None] - lags).abs())
    given = groups, Weighting(torch.ones(18), 0.5), True
    assert close(triton.filter_groups(*given), tensor.filter_groups(*given))


def test_a_window_that_falls_by_twenty_powers_of_ten(triton):
    data, search = randn(1, 1, 14, 14), Search(7, 4, 7, 3)
    corners = search.match(data, backends.Dispatcher("tensor"))
    groups = Groups(data, data, corners, (7, 7), torch.ones(1, 1, 1, 1))
    given = groups, Central().weighting(search.patches(data), data), False
    found, wanted = triton.filter_groups(*given), tensor.filter_groups(*given)
    assert wanted.weight.min() < 1e-19
    assert close([found.value / found.weight], [wanted.value / wanted.weight])


def test_sums_depend_neither_on_the_order_nor_on_other_entries(triton):
    groups, weighting = small_groups("members", 2), Weighting(0.5 + rand(18), 0.3)
    first = triton.filter_groups(groups, weighting, False)
    data = groups.data * torch.tensor([1, 1e6]).view(2, 1, 1, 1)
    other = replace(groups, data=data, pilot=data, corners=groups.corners.flip(0))
    assert triton.filter_groups(other, weighting, False).value[0].equal(first.value[0])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_failed_group_spoils_its_entry_and_no_other(triton):
    groups = small_groups(batch=2)
    pilot = groups.data.clone()
    pilot[1, 0, 0, 0] = torch.nan
    found = triton.filter_groups(replace(groups, pilot=pilot), Weighting(torch.ones(18)), False)
    assert found.value[0].isfinite().all() and found.value[1].isnan().all()


def test_ties_repeat_no_patch_and_idle_references_repeat_their_own(triton):
    places = References(torch.tensor([[0, 0], [5, 4]]), None, torch.tensor([True, False]))
    tied, idle = triton.match(torch.zeros(1, 1, 12, 12), places, (3, 3), (6, 6), 20)
    assert len(set(tied.tolist())) == 20 and idle.tolist() == [64] * 20


@pytest.mark.parametrize("pixels", [19, 75])
def test_conditioning(triton, pixels):
    root, noise = randn(2, pixels, 90), 10 ** (8 * rand(4, pixels) - 3)
    noise = noise.where(rand(4, pixels, seed=3) < torch.linspace(0, 1, 4)[:, None], torch.inf)
    fields = randn(2, pixels, seed=1), root @ root.mT / 90, randn(4, pixels, seed=2), noise
    indices, weights = (torch.arange(4) // 2, torch.arange(4)), rand(4)
    wanted = tensor.condition(Pairs(*(f.double() for f in fields), *indices), True, True, weights)
    assert close(triton.condition(Pairs(*fields, *indices), True, True, weights), wanted)


@pytest.mark.parametrize(
    ("method", "shape"),
    [
        (lambda **k: tp.ProgressiveBayes("fast", **k), (1, 16, 17)),
        (lambda **k: tp.AdaptiveNLMeans(patch_size=3, window=3, **k), (3, 9, 8)),
    ],
)
def test_a_whole_restoration_and_its_gradient(triton, method, shape):
    def restored(backend, device):
        y = noisy(photo(*shape[1:], shape[0])).to(device).requires_grad_()
        result = method(backend=backend).restore(tp.Observation(y, noise=tp.noise.White(20)))
        result.image.square().sum().backward()
        return [one.detach().cpu() for one in (result.image, result.variance, y.grad)]

    assert close(restored("triton", triton.device), restored("tensor", "cpu"), 0.01)


@pytest.fixture
def unchecked(triton):
    for verdict in (safety.triton_trouble, safety.for_gpu):
        verdict.cache_clear()
    yield torch.device(triton.device)
    for verdict in (safety.triton_trouble, safety.for_gpu):
        verdict.cache_clear()


@pytest.mark.parametrize("fault", ["wrong", "missing"])
def test_a_failed_self_check_warns_once_and_gives_tensor(unchecked, monkeypatch, caplog, fault):
    if fault == "wrong":
        right = kernels.filter_groups
        monkeypatch.setattr(kernels, "filter_groups", lambda *a: [1.01 * x for x in right(*a)])
    else:
        monkeypatch.setitem(sys.modules, "torchpatch.backends.triton", None)
    assert [safety.for_gpu(unchecked) for _ in range(2)] == ["tensor"] * 2
    (record,) = caplog.records
    assert {"wrong": "filter_groups is off by 0.01", "missing": "Module"}[fault] in record.message
    with pytest.raises(ValueError, match="backend='triton' needs a CUDA or ROCm GPU"):
        backends.choose("triton", torch.zeros(1, device=unchecked))


def test_a_size_that_does_not_compile_goes_to_tensor(monkeypatch, caplog):
    from triton.runtime.errors import OutOfResources

    def refuse(*_):
        raise OutOfResources(2, 1, "shared memory")

    monkeypatch.setattr(kernels, "filter_groups", refuse)
    monkeypatch.setattr(safety, "_uncompiled", set())
    given = small_groups(), Weighting(torch.ones(18)), True
    for _ in range(2):
        assert close(safety.run("triton", "filter_groups", *given), tensor.filter_groups(*given))
    assert caplog.text.count("shared memory") == 1


def test_a_kernel_of_each_kind_compiles_for_three_cards():
    script = Path(__file__).parents[2] / "scripts/benchmarks/kernels.py"
    own = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    command = [sys.executable, script, "--only", "'side': 16(, 'width': 16)?}|256, 'st|planes': 1,"]
    assert subprocess.check_output(command, env=own, text=True).count("gfx942") == 5


def test_a_batch_takes_the_launches_of_one_picture_and_few_bytes():
    script = Path(__file__).parents[2] / "scripts/benchmarks/budget.py"
    lines = subprocess.check_output(
        [sys.executable, script, "balanced", "GMM", "--side", "48", "--batches", "1", "4"]
    )
    rows = [line.replace(",", "").split("|")[3:-1] for line in lines.decode().splitlines()[1:]]
    (one, _, _, many, _, moved), (*_, by_tensor), (of_gmm, *_) = (map(int, r) for r in rows[:3])
    assert many < 1.1 * one and moved < by_tensor / 5 and of_gmm < 7000
