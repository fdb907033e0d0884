"""EPLL's splitting, its adaptation to the picture, and the fit of its prior."""

import pytest
import torch
from torch import nn

import torchpatch as tp
from tests.pictures import noisy, photo, randn, rms
from torchpatch.experiments import datasets, metrics
from torchpatch.methods.epll import SHIPPED_PRIOR
from torchpatch.training.clean_prior import fit_prior


def stripes(side):
    rows, columns = torch.meshgrid(torch.arange(side), torch.arange(side), indexing="ij")
    return 128 + 25 * (1.9 * columns + 0.8 * rows).sin()[None]


def one_gaussian(side=4):
    root = randn(side**2, side**2) / side
    return tp.GaussianMixture([1.0], torch.zeros(1, side**2), (root @ root.T)[None])


def test_your_own_prior_takes_the_papers_steps():
    prior, y = one_gaussian(), noisy(photo(12, 14))
    data, noise = y.double()[None], 20.0**2
    covariance = prior.covariances[0].double() * (data.var(correction=0) - noise)

    def fold(columns):
        return nn.functional.fold(columns, (12, 14), 4)

    estimate = data
    for beta in (1, 4, 8, 16, 32):
        patches = nn.functional.unfold(estimate, 4)
        level = patches.mean(1, keepdim=True)
        gain = covariance @ (covariance + noise / beta * torch.eye(16)).inverse()
        average = fold(gain @ (patches - level) + level) / fold(torch.ones_like(patches))
        estimate = (data + beta * average) / (1 + beta)
    assert rms(tp.EPLL(prior=prior, stride=1)(y, 20), estimate[0]) < 0.05


def test_adaptation_learns_stripes():
    clean = stripes(96)
    adapted, fixed = (tp.EPLL(iterations=1, adapt=on)(noisy(clean), 20) for on in (True, False))
    assert rms(adapted, clean) < 0.7 * rms(fixed, clean)


def test_adaptation_learns_stripes_of_colour_alone():
    clean = torch.cat([stripes(64), torch.full((1, 64, 64), 128.0), 256 - stripes(64)])
    adapted, fixed = (tp.EPLL(iterations=1, adapt=on)(noisy(clean), 20) for on in (True, False))
    assert rms(adapted, clean) < 0.8 * rms(fixed, clean)


def test_only_the_shipped_prior_is_adapted_unasked_and_it_stays_unchanged():
    y, method = noisy(photo(24, 24)), tp.EPLL(iterations=1)
    asked, unasked = (tp.EPLL(prior=SHIPPED_PRIOR, iterations=1, adapt=on) for on in (True, None))
    assert torch.equal(method(y, 20), asked(y, 20))
    assert torch.equal(unasked(y, 20), tp.EPLL(iterations=1, adapt=False)(y, 20))
    assert torch.equal(method.prior.covariances, unasked.prior.covariances)


def test_a_second_step_puts_back_no_noise():
    clean = photo(64, 64)
    one, two = (rms(tp.EPLL(iterations=n)(noisy(clean), 20), clean) for n in (1, 2))
    assert two < 1.01 * one


def test_adapt_must_be_a_flag():
    with pytest.raises(ValueError, match="adapt must be True, False or None, got 'no'"):
        tp.EPLL(adapt="no")


def test_a_checkpoint_may_hold_another_number_of_components():
    saved, method = nn.Sequential(tp.EPLL(prior=one_gaussian(8))), tp.EPLL(adapt=False)
    nn.Sequential(method).load_state_dict(saved.state_dict())
    y = noisy(photo(24, 24))
    assert torch.equal(method(y, 20), saved[0](y, 20))
    with pytest.raises(RuntimeError, match="size mismatch"):
        method.load_state_dict(tp.EPLL(prior=one_gaussian(4)).state_dict())


def test_barbara_is_above_the_fusion_papers_figure(shared):
    clean = datasets.load(shared / "set12/09.png")
    result = tp.EPLL(stride=4, iterations=2)(
        clean + 30 * datasets.standard_noise(clean.shape, 8), 30
    )
    assert metrics.psnr(result, clean) > 27.55


def test_the_fit_repeats_and_favours_no_orientation():
    upright = (0.9 * torch.arange(80)).sin().expand(1, 80, 80) + 0.05 * randn(1, 80, 80)
    prior, again = (fit_prior([upright], 4, 4, 4000, 4) for _ in range(2))
    assert torch.equal(prior.covariances, again.covariances)
    assert not prior.means.any()
    total = torch.einsum("k,kij->ij", prior.weights, prior.covariances).view(4, 4, 4, 4)
    assert rms(total, total.permute(1, 0, 3, 2)) < 0.1 * rms(total, 0)


def test_the_fitted_weights_count_flat_patches_in_full():
    picture = torch.cat([torch.zeros(1, 160, 80), randn(1, 160, 80)], 2)
    prior = fit_prior([picture], 4, 4, 8000, 6)
    flat = prior.covariances.diagonal(dim1=1, dim2=2).mean(1) < 1e-3
    assert float(prior.weights[flat].sum()) == pytest.approx(0.47, abs=0.05)


@pytest.mark.parametrize("picture", [torch.ones(1, 9, 9), randn(1, 4, 4)], ids=["flat", "a patch"])
def test_too_little_to_fit_still_gives_a_usable_prior(picture):
    method = tp.EPLL(prior=fit_prior([picture], 3, 4, 100, 2), iterations=1)
    assert method(noisy(photo(16, 16)), 20).isfinite().all()
