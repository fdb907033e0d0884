import pytest
import safetensors.torch
import torch
from sklearn.mixture import GaussianMixture as Reference

import torchpatch as tp
from tests.pictures import rand, randn
from torchpatch.algebra import GaussianPatch, average_models
from torchpatch.models.mixture.covariances import subspace

WEIGHTS = torch.tensor([0.2, 0.3, 0.5])


def truth(separation=4):
    root = randn(3, 6, 3, seed=1)
    return tp.GaussianMixture(
        WEIGHTS, separation * randn(3, 6), root @ root.mT / 3 + 0.1 * torch.eye(6)
    )


def draw(mixture, count=6000):
    labels = torch.bucketize(rand(count, seed=2), WEIGHTS.cumsum(0)[:-1])
    spread = torch.linalg.cholesky(mixture.covariances)[labels] @ randn(count, 6, 1, seed=3)
    return mixture.means[labels] + spread[..., 0]


@pytest.mark.parametrize(("sigma", "kept"), [(0, 1), (0.7, 1), (0, 0.8), (0.5, 0.55)])
def test_recovers_a_known_mixture_and_the_likelihood_never_falls(sigma, kept, device):
    mixture, known = truth(), None if kept == 1 else rand(6000, 6, seed=4) < kept
    samples = draw(mixture) + sigma * randn(6000, 6, seed=5) + 30000
    samples = samples if known is None else samples.where(known, torch.nan)
    fitted = tp.GaussianMixture.fit(
        samples.to(device), 3, sigma=sigma, known=known, tolerance=1e-5
    ).cpu()
    order = fitted.weights.argsort()
    assert torch.tensor(fitted.log_likelihoods).diff().min() > -1e-4
    torch.testing.assert_close(fitted.weights[order], WEIGHTS, atol=0.02, rtol=0)
    torch.testing.assert_close(fitted.means[order] - 30000, mixture.means, atol=0.15, rtol=0)
    torch.testing.assert_close(fitted.covariances[order], mixture.covariances, atol=0.2, rtol=0.15)
    assert torch.linalg.eigvalsh(fitted.covariances).min() > -1e-5


@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_matches_scikit_learn_from_the_same_start():
    samples, start = draw(truth(0.7)).double(), truth(0.2).double()
    ours = tp.GaussianMixture.fit(samples, start, rounds=8, tolerance=0)
    weights, precisions = start.weights / start.weights.sum(), start.covariances.inverse()
    given = {"weights_init": weights, "means_init": start.means, "precisions_init": precisions}
    theirs = Reference(
        3, max_iter=8, tol=0, reg_covar=0, **{k: v.numpy() for k, v in given.items()}
    )
    assert ours(samples).mean() == pytest.approx(
        theirs.fit(samples.numpy()).score(samples.numpy()), abs=1e-4
    )


def test_an_empty_component_is_restarted():
    start = truth()
    start.means[0] += 1000
    assert tp.GaussianMixture.fit(draw(truth()), start, rounds=5).weights.min() > 0.05


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kept", [1, 0.8, 0.4])
def test_likelihood_and_posterior_match_dense_algebra(kept, dtype):
    mixture, known = truth(0.5), rand(20, 6, seed=4) < kept
    known[:, 0] = True
    patches, mask = draw(mixture, 20).to(dtype), None if kept == 1 else known
    found = zip(mixture(patches, 0.5, mask), *mixture.posterior(patches, 0.5, mask), strict=True)
    for patch, seen, (likelihood, mean, variance) in zip(
        patches.double(), known, found, strict=True
    ):
        means, covariances = mixture.means.double(), mixture.covariances.double()
        noisy = covariances[:, seen][..., seen] + 0.25 * torch.eye(int(seen.sum()))
        joint = torch.distributions.MultivariateNormal(means[:, seen], noisy).log_prob(patch[seen])
        joint += WEIGHTS.log()
        gain = covariances[..., seen] @ noisy.inverse()
        each = means + (gain @ (patch - means)[:, seen, None])[..., 0]
        spread = (covariances - gain @ covariances[:, seen]).diagonal(dim1=1, dim2=2)
        expected = joint.softmax(0) @ each
        assert (likelihood - joint.logsumexp(0)).abs() < 1e-3
        assert (mean - expected).abs().max() < 1e-3
        assert (variance - joint.softmax(0) @ (spread + (each - expected) ** 2)).abs().max() < 1e-3


def test_posterior_is_the_bayesian_model_average():
    mixture, patch = truth(0.5), randn(1, 6)
    priors = [
        GaussianPatch(range(6), *pair)
        for pair in zip(mixture.means, mixture.covariances, strict=True)
    ]
    expected = average_models(priors, patch[0], 0.5, WEIGHTS).posterior
    torch.testing.assert_close(mixture.posterior(patch, 0.5)[0][0], expected.mean.float())


def test_subspace_drops_the_eigenvalues_that_average_to_the_noise():
    clean = subspace(torch.tensor([[0.6, 1.0, 1.3, 2.0, 9.0]]), torch.tensor(1.0))
    assert clean.tolist() == [[0, 0, 0, 1, 8]]


def test_files(tmp_path):
    path, mixture = tmp_path / "prior.safetensors", truth()
    mixture.save(path)
    assert torch.equal(tp.GaussianMixture.load(path).covariances, mixture.covariances)
    newer = {"format": "torchpatch.GaussianMixture", "version": "2"}
    for content, message in [
        (path.read_bytes()[:-9], "truncated"),
        (b"hello", "not a safetensors file"),
        (safetensors.torch.save({"x": WEIGHTS}), "not a torchpatch prior"),
        (safetensors.torch.save(mixture.state_dict(), newer), "format version 2.*upgrade"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            tp.GaussianMixture.load(path)
