import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.pictures import rand, randn
from torchpatch.algebra import GaussianPatch, UniformPatch, agree, average_models, compatible, fuse

DOMAINS = st.lists(st.lists(st.integers(0, 6), min_size=1, unique=True), min_size=3, max_size=3)
quick = settings(derandomize=True, deadline=None, max_examples=40)


def gaussian(pixels, seed):
    root = randn(len(pixels), len(pixels) + 3, seed=seed, dtype=torch.float64)
    return GaussianPatch(pixels, randn(len(pixels), seed=seed + 9), root @ root.T)


def uniform(pixels, seed):
    return UniformPatch(
        pixels, -0.1 - rand(len(pixels), seed=seed), rand(len(pixels), seed=seed + 9)
    )


@quick
@given(DOMAINS, st.sampled_from([gaussian, uniform]))
def test_fusion_is_commutative_and_associative(domains, make):
    a, b, c = (make(pixels, seed) for seed, pixels in enumerate(domains))
    assert agree(fuse(a, b), fuse(b, a))
    assert agree(fuse(fuse(a, b), c), fuse(a, fuse(b, c)))
    assert set(fuse(a, b, c).pixels.tolist()) == {pixel for d in domains for pixel in d}


@quick
@given(DOMAINS, st.sampled_from(["uniform", "weighted"]))
def test_diagonal_covariances_give_the_averages(domains, kind):
    total, weight, models = torch.zeros(7), torch.zeros(7), []
    for seed, pixels in enumerate(domains):
        mean = randn(len(pixels), seed=seed)
        variance = 0.1 + rand(len(pixels), seed=seed) * (kind == "weighted")
        models.append(GaussianPatch(pixels, mean, variance.diag()))
        total[pixels] += mean / variance
        weight[pixels] += 1 / variance
    fused = fuse(*models)
    torch.testing.assert_close(fused.mean.float(), (total / weight)[fused.pixels])


def test_vague_surroundings_give_the_central_aggregation():
    means, covariance = randn(5, 3), torch.tensor([1e9, 1, 1e9]).diag()
    fused = fuse(*(GaussianPatch([i, i + 1, i + 2], means[i], covariance) for i in range(5)))
    torch.testing.assert_close(fused.mean[1:-1].float(), means[:, 1])


def test_marginals_of_one_model_agree_and_others_do_not():
    whole = gaussian([4, 1, 2, 7], 0)
    assert agree(whole.marginal([1, 2, 4]), whole.marginal([7, 2, 1]))
    assert not agree(whole, gaussian([1, 2], 1))
    assert agree(whole, gaussian([0, 3], 1))


def test_incompatible_models():
    left, right = UniformPatch([0, 1], [0, 0], [1, 1]), UniformPatch([1, 2], [1, 0], [2, 1])
    assert not compatible(left, right)
    assert compatible(left, gaussian([0, 1], 0))
    with pytest.raises(ValueError, match="incompatible: no value suits pixel 1"):
        fuse(left, right)


def test_model_averaging_matches_quadrature():
    priors = [GaussianPatch([0], [-1.0], [[0.5]]), GaussianPatch([0], [2.0], [[2.0]])]
    x = torch.linspace(-15, 15, 30001, dtype=torch.float64)
    prior = 0.3 * (-((x + 1) ** 2)).exp() / 0.5**0.5 + 0.7 * (-((x - 2) ** 2) / 4).exp() / 2**0.5
    density = torch.nn.functional.normalize(prior * (-((x - 0.2) ** 2) / 1.28).exp(), p=1, dim=0)
    posterior = average_models(priors, [0.2], 0.8, [0.3, 0.7]).posterior
    assert posterior.mean.item() == pytest.approx(density @ x)
    assert posterior.covariance.item() == pytest.approx(density @ (x - density @ x) ** 2)
