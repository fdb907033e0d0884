"""The aggregations on hand-made posteriors, against the dense algebra."""

import pytest
import torch

import torchpatch as tp
from tests.pictures import noisy, photo, randn, rms
from torchpatch.aggregation import Central, Fusion, Sparse, Uniform, Weighted
from torchpatch.aggregation.posteriors import Posteriors, SharedGaussians
from torchpatch.algebra import GaussianPatch, fuse
from torchpatch.patches import Patches


class Given(Posteriors):
    def __init__(self):
        self.data, self.noise_variance = randn(1, 6, 7), torch.tensor(2.0)
        self.patches = Patches.of(self.data, 3)
        self.corners = self.patches.corners(self.patches.grid(1))
        root = randn(len(self.corners), 9, 12, seed=1)
        self.mean, self.covariance = randn(len(self.corners), 9, seed=2), root @ root.mT / 12

    def gaussians(self):
        yield SharedGaussians(self.corners[:, None], self.mean[:, None], self.covariance)

    def only(self, references):
        raise NotImplementedError

    def models(self, change):
        fields = zip(self.corners, self.mean, self.covariance, strict=True)
        return [GaussianPatch(c + self.patches.offsets, m, change(s)) for c, m, s in fields]


@pytest.mark.parametrize(
    ("aggregation", "change"),
    [
        (Uniform(), lambda covariance: torch.eye(9)),
        (Weighted(), lambda covariance: covariance.diagonal().diag()),
        (Fusion(floor=0.01), lambda covariance: covariance + 0.02 * torch.eye(9)),
    ],
)
def test_is_a_fusion(aggregation, change):
    given = Given()
    assert rms(aggregation(given, False).image.flatten(), fuse(*given.models(change)).mean) < 5e-3


def test_a_higher_data_weight_adds_the_data_to_each_patch():
    given = Given()
    models = given.models(lambda covariance: covariance + 0.02 * torch.eye(9))
    data = [
        GaussianPatch(m.pixels, given.data.take(m.pixels), torch.eye(9) * 2 / 9) for m in models
    ]
    assert rms(Fusion(10, 0.01)(given, False).image.flatten(), fuse(*models, *data).mean) < 5e-3


def test_central_takes_the_centres():
    given = Given()
    assert rms(Central()(given, False).image[0, 1:-1, 1:-1].flatten(), given.mean[:, 4]) < 1e-3


@pytest.mark.parametrize("seed", [None, 3])
def test_sparse_subsets_cover_and_denoise(seed):
    clean = photo(61, 58)
    sparse, dense = tp.NLBayes(aggregation=Sparse(seed=seed)), tp.NLBayes()
    assert rms(sparse(noisy(clean), 20), clean) < 1.2 * rms(dense(noisy(clean), 20), clean)


def test_sparse_fusion_has_weaker_block_edges_than_the_sparse_average():
    y = noisy(torch.linspace(50, 200, 96).expand(96, 96), 30)

    def step_at_block_edges(inner):
        steps = tp.NLBayes(patch_size=10, aggregation=Sparse(inner))(y, 30).diff(dim=0).square()
        return steps[4::5].mean() / steps.mean()

    assert step_at_block_edges(Fusion(floor=0.002)) < step_at_block_edges(Uniform())
