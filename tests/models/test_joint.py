"""`fuse_gaussians` against dense float64 algebra."""

import math

import pytest
import torch

import torchpatch as tp
from tests.pictures import randn
from torchpatch.models.fusion import covariance as fused_covariance
from torchpatch.models.fusion import precision
from torchpatch.ops.patches import Patches


def gaussians(shape, size, conditioning, components=5):
    """Patches whose covariances, like real posteriors', are large only for smooth directions."""
    patches = Patches.of(torch.empty(1, *shape), size)
    pixels = patches.corners(patches.grid(1))[:, None] + patches.offsets
    count, d = pixels.shape
    where = torch.stack(torch.unravel_index(patches.offsets, shape), 1).double()
    lengths = 0.7 + 2 * randn(components, 1, 1, len(shape), dtype=torch.float64).abs()
    covariance = (-((where[:, None] - where) / lengths).square().sum(3)).exp()
    covariance += torch.eye(d) / conditioning
    component = torch.randint(components, (count,), generator=torch.Generator().manual_seed(0))
    return 3 + randn(count, d, dtype=torch.float64), covariance, pixels, component


def dense(mean, covariance, pixels, shape):
    size = math.prod(shape)
    total, information = torch.zeros(size, size).double(), torch.zeros(size).double()
    for m, p, at in zip(mean, torch.linalg.inv(covariance), pixels, strict=True):
        total[at[:, None], at] += p
        information[at] += p @ m
    inverse = torch.linalg.inv(total)
    return (inverse @ information).view(shape), inverse


@pytest.mark.parametrize(("shape", "size"), [((200,), 9), ((17, 21), 5), ((7, 8, 6), 3)])
@pytest.mark.parametrize("conditioning", [10, 1e5])
@pytest.mark.parametrize("shared", [True, False])
def test_mean(shape, size, conditioning, shared, device):
    mean, covariance, pixels, component = gaussians(shape, size, conditioning)
    expected, _ = dense(mean, covariance[component], pixels, shape)
    given = (covariance, component) if shared else (covariance[component], None)
    joint = tp.fuse_gaussians(mean.to(device), given[0], pixels, shape, component=given[1])
    assert (joint.mean.cpu() - expected).norm() < 1e-5 * expected.norm()


@pytest.mark.parametrize(("shape", "size"), [((700,), 9), ((30, 34), 4), ((10, 11, 9), 3)])
def test_probed_variance(shape, size, monkeypatch):
    monkeypatch.setattr(fused_covariance, "DENSE_PIXELS", 0)
    mean, covariance, pixels, component = gaussians(shape, size, 300)
    expected = dense(mean, covariance[component], pixels, shape)[1].diagonal().view(shape)
    variance = tp.fuse_gaussians(mean, covariance, pixels, shape, component=component).variance()
    assert (variance / expected - 1).abs().median() < 0.03


def test_probed_variance_of_patches_of_any_shape(monkeypatch):
    monkeypatch.setattr(fused_covariance, "DENSE_PIXELS", 0)
    mean, covariance, pixels, component = gaussians((18, 20), 3, 30)
    pixels = randn(360).argsort()[pixels]
    expected = dense(mean, covariance[component], pixels, (360,))[1].diagonal()
    variance = tp.fuse_gaussians(mean, covariance, pixels, (360,), component=component).variance()
    assert (variance / expected - 1).abs().median() < 0.05


def test_samples_and_correlation():
    mean, covariance, pixels, component = gaussians((6, 7), 3, 30)
    expected_mean, expected = dense(mean, covariance[component], pixels, (6, 7))
    joint = tp.fuse_gaussians(mean, covariance[component], pixels, (6, 7))
    deviation = expected.diagonal().sqrt()
    correlation = expected / deviation / deviation[:, None]
    torch.testing.assert_close(joint.correlation((2, 3)).flatten(), correlation[17])
    torch.testing.assert_close(joint.correlation(17), joint.correlation((2, 3)))

    draws = (joint.sample(6000) - expected_mean).flatten(1) / deviation
    assert draws.mean(0).abs().max() < 0.06
    assert (draws.T.cov() - correlation).abs().max() < 0.08


def test_errors_name_their_cause(monkeypatch):
    mean, covariance, pixels, component = gaussians((9, 9), 3, 1e4)
    with pytest.raises(ValueError, match=r"no patch covers 1 pixels, the first \(0, 0\)"):
        tp.fuse_gaussians(mean[1:], covariance[0], pixels[1:], (9, 9))
    with pytest.raises(ValueError, match="pixels must lie from 0 to 71, got 80"):
        tp.fuse_gaussians(mean, covariance[0], pixels, (8, 9))
    monkeypatch.setattr(precision, "MOST_ROUNDS", 3)
    with pytest.raises(ArithmeticError, match="did not converge"):
        _ = tp.fuse_gaussians(mean, covariance[0], pixels, (9, 9)).mean
    covariance[3] *= -1
    with pytest.raises(ValueError, match="covariance 3 is not symmetric and positive definite"):
        tp.fuse_gaussians(mean, covariance, pixels, (9, 9), component=component)
