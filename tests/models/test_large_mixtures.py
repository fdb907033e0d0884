"""Scoring many components, and adapting a mixture, against dense algebra in float64."""

import pytest
import torch
from torch.distributions import MultivariateNormal

import torchpatch as tp
from tests.pictures import rand, randn
from torchpatch import backends
from torchpatch.models.mixture.adaptation import adapted, guided_statistics
from torchpatch.models.mixture.em import EM
from torchpatch.models.mixture.scoring import MANY, UNLIKELY, Components, Samples, scorer_for

NOISE = torch.tensor(0.25).double()


def mixture_of(count, pixels):
    root, weights = randn(count, pixels, 3, seed=1).double(), rand(count).double() + 0.1
    covariances = root @ root.mT / 3 + 0.1 * torch.eye(pixels)
    return Components(weights / weights.sum(), randn(count, pixels).double() / 2, covariances)


def log_joint(mixture, values):
    noisy = mixture.covariances + NOISE * torch.eye(values.shape[1])
    density = MultivariateNormal(mixture.means, noisy).log_prob(values[:, None])
    return mixture.weights.log() + density


def moments(mixture, values, odds):
    _, means, covariances = mixture
    gains = covariances @ (covariances + NOISE * torch.eye(values.shape[1])).inverse()
    each = means + torch.einsum("kij,nkj->nki", gains, values[:, None] - means)
    chances = (odds / odds.sum(1, keepdim=True))[..., None]
    mean = (chances * each).sum(1)
    spread = NOISE * gains.diagonal(dim1=1, dim2=2) + (each - mean[:, None]).square()
    return mean, (chances * spread).sum(1)


@pytest.mark.parametrize("pixels", [1, 4, 9])
def test_a_large_mixture_keeps_its_exact_likelihood_and_posterior(pixels):
    mixture, values = mixture_of(MANY, pixels), randn(30, pixels, seed=2).double()
    joint, public = log_joint(mixture, values), tp.GaussianMixture(*mixture)
    torch.testing.assert_close(public(values, 0.5), joint.logsumexp(1))
    torch.testing.assert_close(public.posterior(values, 0.5), moments(mixture, values, joint.exp()))


@pytest.mark.parametrize("most", [1, 3])
def test_the_shortlist_holds_the_likely_components(most):
    mixture, values = mixture_of(MANY, 9), randn(30, 9, seed=2).double()
    joint = log_joint(mixture, values)
    odds = (joint - joint.amax(1, keepdim=True)).exp()
    odds = (odds == 1).double() if most == 1 else (odds - UNLIKELY).clamp(min=0)
    scorer = scorer_for(mixture, NOISE, backends.Dispatcher("tensor"))
    found = scorer.posterior(Samples(values, NOISE), True, most)
    torch.testing.assert_close(found[:2], moments(mixture, values, odds))
    assert torch.equal(found.component, joint.argmax(1))


def test_adaptation_pools_the_patches_with_imagined_ones():
    mixture, em = mixture_of(3, 4), EM(backends.Dispatcher("tensor"), negligible=0)
    guides, values = randn(200, 4, seed=2).double(), 1 + 2 * randn(200, 4, seed=3).double()
    seen = guided_statistics(em, mixture, Samples(guides, NOISE), values)
    found = adapted(em, mixture, seen, NOISE, each=20, in_all=50)

    weights, means, covariances = mixture
    chances, noise = log_joint(mixture, guides).softmax(1), NOISE * torch.eye(4)
    counts = chances.sum(0)
    mean = (chances.T @ values + 20 * means) / (counts[:, None] + 20)
    believed = covariances + noise + means[..., None] * means[:, None]
    squares = torch.einsum("nk,ni,nj->kij", chances, values, values) + 20 * believed
    covariance = squares / (counts[:, None, None] + 20) - mean[..., None] * mean[:, None] - noise
    torch.testing.assert_close(tuple(found), ((counts + 50 * weights) / 250, mean, covariance))


def test_a_component_that_no_patch_chooses_stays_as_it_was():
    mixture, em = mixture_of(3, 4), EM(backends.Dispatcher("tensor"))
    mixture.means[0] += 100
    values = randn(200, 4, seed=2).double()
    seen = guided_statistics(em, mixture, Samples(values, NOISE), values)
    found = adapted(em, mixture, seen, NOISE, each=20, in_all=50)
    torch.testing.assert_close(found.means[0], mixture.means[0])
    torch.testing.assert_close(found.covariances[0], mixture.covariances[0])
    assert found.weights[0] > 0
