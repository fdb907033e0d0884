"""The aggregations on hand-made posteriors, against the dense algebra."""

from functools import partial

import pytest
import torch

import torchpatch as tp
from tests.pictures import noisy, photo, rand, randn, rms
from torchpatch.aggregation import Central, Fusion, Sparse, Uniform, Weighted
from torchpatch.aggregation.posteriors import Posteriors, SharedGaussians
from torchpatch.algebra import GaussianPatch, fuse
from torchpatch.ops.patches import Patches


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


def test_the_precision_is_that_of_the_products_marginals():
    given = Given()
    product = fuse(*given.models(lambda covariance: covariance + 0.02 * torch.eye(9)))
    precision = Fusion(floor=0.01)(given, True).maps["precision"].flatten()
    assert (precision * product.covariance.diagonal() - 1).abs().median() < 0.05


def blended(make, seen):
    """Return the average, the precision estimate, and fusion's share in it."""
    names = ("uniform", "fusion", "precision-estimate")
    uniform, fused, blend = (make(aggregation=n).restore(seen, variance=False).image for n in names)
    return uniform, blend, (blend - uniform) / (fused - uniform)


@pytest.mark.parametrize("make", [tp.NLBayes, partial(tp.HDMI, patch_size=6, rounds=4)])
def test_the_precision_estimate_fuses_flat_areas_and_averages_edges(make):
    clean = photo(64, 96)
    clean[..., 48:] = 120
    uniform, blend, share = blended(make, tp.Observation(noisy(clean), noise=tp.noise.White(20)))
    edges = clean.diff(dim=1, prepend=clean[:, :1]).abs() > 40
    assert share[..., 56:].nanmedian() > 0.7
    assert share[edges].nanmedian() < 0.1
    assert blend[..., 56:].diff().std() < uniform[..., 56:].diff().std()


def test_the_precision_estimate_blends_the_gaps_of_a_noiseless_picture():
    known = rand(40, 40) < 0.5
    seen = tp.Observation(photo(40, 40) * known, tp.operators.Mask(known), tp.noise.White(0))
    share = blended(partial(tp.PLE, patch_size=4, rounds=2), seen)[2][0, ~known]
    assert min((share > 0.5).float().mean(), (share < 0.5).float().mean()) > 0.25


def test_a_high_floor_takes_hdmis_fusion_to_its_average():
    y, make = noisy(photo()), partial(tp.HDMI, patch_size=4, components=8, rounds=3)
    assert rms(make(aggregation=Fusion(floor=1e4))(y, 20), make()(y, 20)) < 0.01


def test_gradients_pass_the_precision_estimate():
    y, step = noisy(photo(16, 16)).double(), 3e-3 * randn(1, 16, 16, dtype=torch.float64)
    method = tp.NLBayes(aggregation="precision-estimate", backend="tensor", members=16)
    (slope,) = torch.autograd.grad(method(y.requires_grad_(), 20)[0, 8].sum(), y)
    change = (method(y + step, 20) - method(y - step, 20))[0, 8].sum() / 2
    assert (slope * step).sum() == pytest.approx(float(change.detach()), rel=0.01)
