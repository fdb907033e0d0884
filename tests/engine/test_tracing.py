"""Restorers under `torch.export`, `torch.compile` and `torch.func`."""

import inspect
from functools import partial
from pathlib import Path

import pytest
import torch

import torchpatch as tp
from tests.pictures import grainy, noisy, photo, randn
from torchpatch.backends import fused

FAST = partial(tp.ProgressiveBayes, "fast")
CLEAN = torch.stack([photo(32, 32, 3), photo(32, 32, 3).flip(1)])
FIRST, SECOND = noisy(CLEAN), noisy(3 * CLEAN.flip(3), seed=1)


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


@pytest.mark.parametrize("make", [tp.ProgressiveBayes, tp.NLBayes])
def test_an_exported_graph_serves_other_data(make, tmp_path):
    program = torch.export.export(make(), (FIRST, torch.tensor(20.0)))
    torch.export.save(program, tmp_path / "denoiser.pt2")
    graph = torch.export.load(tmp_path / "denoiser.pt2").module()
    for sigma in (35.0, 0.0):
        assert (graph(SECOND, torch.tensor(sigma)) - make()(SECOND, sigma)).abs().mean() < 1e-2


@pytest.mark.parametrize("make", [FAST, tp.NLBayes])
def test_a_graph_for_eight_pictures_is_as_long_as_for_one(make):
    batches = (torch.zeros(count, 1, 256, 256) for count in (1, 8))
    one, eight = (len(torch.export.export(make(), (y, 20.0)).graph.nodes) for y in batches)
    assert eight < 1.1 * one


@pytest.mark.parametrize("make", [FAST, tp.NLBayes])
def test_one_compiled_graph_gives_the_same_result_and_gradient(make):
    found = []
    for method in (torch.compile(make(), fullgraph=True, backend="aot_eager"), make()):
        y = FIRST.clone().requires_grad_()
        image = method(y, 20.0)
        found.append((image, *torch.autograd.grad(image.square().sum(), y)))
    for compiled, eager in zip(*found, strict=True):
        assert (compiled - eager).norm() < 1e-3 * eager.norm()


def test_a_compiled_restorer_follows_new_sigmas_and_settings():
    method = FAST()
    compiled = torch.compile(method, fullgraph=True, backend="aot_eager")
    for sigma, method.strength in [(20.0, 1.0), (5.0, 1.0), (5.0, 0.5)]:
        assert (compiled(FIRST, sigma) - method(FIRST, sigma)).abs().mean() < 1e-2


def test_restorers_of_one_class_do_not_share_a_graph():
    for method in (tp.NLBayes(patch_size=3), tp.NLBayes(patch_size=6)):
        compiled = torch.compile(method, fullgraph=True, backend="aot_eager")
        assert (compiled(FIRST, 20.0) - method(FIRST, 20.0)).abs().mean() < 1e-2


def test_the_front_door_compiles_for_several_shapes():
    compiled = torch.compile(
        lambda y: tp.denoise(y, 20.0, "fast"), fullgraph=True, backend="aot_eager"
    )
    for y in (FIRST, FIRST[:1, :, :24]):
        assert (compiled(y) - FAST()(y, 20.0)).abs().mean() < 1e-2


@pytest.mark.parametrize("make", [FAST, tp.NLBayes, tp.AdaptiveNLMeans])
@pytest.mark.parametrize("sigma", [20.0, None])
def test_func_grad_agrees_with_autograd(make, sigma):
    def loss(y):
        return (make()(y, sigma) - CLEAN).square().sum()

    y = FIRST.clone().requires_grad_()
    (expected,) = torch.autograd.grad(loss(y), y)
    assert (torch.func.grad(loss)(FIRST) - expected).norm() < 1e-3 * expected.norm()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: torch.vmap(FAST())(FIRST), "does not support torch.vmap"),
        (lambda: torch.func.jvp(FAST(), (FIRST,), (randn(*FIRST.shape),)), "forward-mode"),
        (lambda: torch.export.export(FAST(), (FIRST,)), "can trace only"),
        (lambda: torch.export.export(tp.GMM(), (FIRST, 20.0)), "can trace only"),
        (lambda: torch.compile(FAST(), fullgraph=True)(FIRST), "can trace only"),
    ],
)
def test_unsupported_transforms_say_so(call, words):
    with pytest.raises(RuntimeError, match=words):
        call()


@pytest.mark.parametrize("spoil", [noisy, grainy])
def test_the_hot_loop_is_few_calls_deep(spoil, monkeypatch):
    depths, loop, package = [], fused.filter_groups, str(Path(tp.__file__).parent)

    def counting(*given):
        depths.append(sum(frame.filename.startswith(package) for frame in inspect.stack(0)))
        return loop(*given)

    monkeypatch.setattr(fused, "filter_groups", counting)
    tp.denoise(spoil(photo(48, 48, 3)))
    assert 0 < max(depths) < 15
