"""The default method as a module: its parameters, its `state_dict` and its pickles."""

import copy
import pickle

import pytest
import torch
from torch import nn

import torchpatch as tp
from tests.every_task import GRAINY, TASKS
from tests.methods.listed import METHODS
from tests.pictures import noisy, photo, rms

CLEAN = photo(40, 40)[None]
NOISY = noisy(CLEAN, 20)


def changed(quality="fast"):
    method = tp.ProgressiveBayes(quality, trainable=True)
    with torch.no_grad():
        for parameter in method.parameters():
            parameter.mul_(0.9)
    return method


def test_by_default_nothing_trains_and_nothing_is_stored():
    method = tp.ProgressiveBayes()
    assert (list(method.parameters()), method.state_dict()) == ([], {})
    assert sum(buffer.numel() for buffer in method.buffers()) > 10**6
    assert len(pickle.dumps(method)) < 5000
    assert not method(NOISY, 20).requires_grad
    method.load_state_dict({})
    tp.ProgressiveBayes(trainable=True).load_state_dict({})


@pytest.mark.parametrize("quality", ["fast", "balanced", "best"])
@pytest.mark.parametrize(("data", "sigma"), [(NOISY, 20), (GRAINY, None)], ids=["white", "grain"])
def test_a_trainable_method_starts_as_the_default_and_gets_gradients(quality, data, sigma):
    method = tp.ProgressiveBayes(quality, trainable=True)
    result = method(data, sigma)
    assert rms(result.detach(), tp.denoise(data, sigma, quality)) < 0.2
    result.square().mean().backward()
    gradients = {name: p.grad for name, p in method.named_parameters() if p.grad is not None}
    assert all(gradient.isfinite().all() for gradient in gradients.values())
    reached = {name.split(".")[0] for name, gradient in gradients.items() if gradient.any()}
    assert reached == {
        "schedules",
        "refinements" if quality == "best" or not sigma else "schedules",
    }


@pytest.mark.parametrize("task", ["inpaint", "deblur", "demosaic"])
def test_the_constants_of_other_tasks_get_gradients(task):
    method = tp.ProgressiveBayes("fast", trainable=True)
    TASKS[task](method=method).square().mean().backward()
    (gradient,) = [p.grad for p in method.parameters() if p.grad is not None]
    assert gradient.isfinite().all() and gradient.count_nonzero() >= 6


def test_adam_lowers_the_error_of_a_method_with_a_wrong_sigma():
    sigma = nn.Parameter(torch.tensor(8.0))
    method = tp.ProgressiveBayes("fast", trainable=True, sigma=sigma, check=False)
    model, losses = nn.Sequential(method), []
    optimiser = torch.optim.Adam(model.parameters(), 0.03)
    for _ in range(12):
        optimiser.zero_grad()
        losses.append((model(NOISY) - CLEAN).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.6 * losses[0]
    assert sigma > 8


@pytest.mark.parametrize("name", METHODS)
def test_a_constructors_sigma_serves_where_none_is_given(name):
    plain = METHODS[name]()
    method = copy.deepcopy(plain)
    method._keep_sigma(12.0)
    expected = plain(NOISY, 12)
    assert torch.equal(nn.Sequential(method)(NOISY), expected)
    assert torch.equal(tp.denoise(NOISY, method=method), expected)
    assert not torch.equal(method(NOISY, 20), expected)


@pytest.mark.parametrize("name", METHODS)
def test_every_constructor_takes_a_sigma_to_learn_and_refuses_a_bad_one(name):
    sigma = nn.Parameter(torch.tensor(3.0))
    assert getattr(tp, name)(sigma=sigma).state_dict()["sigma"] == 3
    with pytest.raises(ValueError, match="sigma.*-1"):
        getattr(tp, name)(sigma=-1)


def test_a_subclass_may_keep_an_attribute_named_sigma():
    method = tp.ProgressiveBayes("fast")
    method.sigma = 1e-3
    assert torch.equal(method(NOISY), tp.denoise(NOISY, quality="fast"))


@pytest.mark.parametrize("trainable", [False, True])
def test_a_state_dict_carries_what_was_learned(trainable):
    source, target = changed(), tp.ProgressiveBayes("fast", trainable=trainable)
    nn.Sequential(target).load_state_dict(nn.Sequential(source).state_dict())
    with torch.no_grad():
        assert torch.equal(target(GRAINY), source(GRAINY))
        assert rms(target(GRAINY), tp.denoise(GRAINY, quality="fast")) > 0.1
    assert target.state_dict().keys() == source.state_dict().keys()
    assert bool(list(target.parameters())) == trainable


def test_a_state_dict_of_a_later_release_or_with_gaps_is_refused():
    state = changed().state_dict()
    with pytest.raises(ValueError, match="format version 2: upgrade"):
        changed().load_state_dict(state | {"fitted_version": torch.tensor(2)})
    del state["schedules.fast_0"]
    with pytest.raises(RuntimeError, match="Missing.*fast_0"):
        changed().load_state_dict(state)


@pytest.mark.parametrize("twin", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_copy_keeps_what_was_learned_or_edited(twin):
    learned, edited = changed(), tp.ProgressiveBayes("fast")
    edited.schedules.fast_0.mul_(0.5)
    with torch.no_grad():
        for method in (learned, edited):
            assert torch.equal(twin(method)(NOISY, 20), method(NOISY, 20))
        assert rms(edited(NOISY, 20), tp.ProgressiveBayes("fast")(NOISY, 20)) > 0.1
    assert len(list(twin(learned).parameters())) == len(list(learned.parameters()))


def test_half_precision_rounds_no_weight():
    assert torch.equal(tp.ProgressiveBayes("fast").half()(GRAINY), tp.denoise(GRAINY, None, "fast"))
