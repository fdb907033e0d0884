"""`Restorer.joint` and the precision map, against dense algebra on the patches that were fused."""

from dataclasses import dataclass, field

import numpy as np
import pytest
import torch

import torchpatch as tp
from tests.methods.listed import METHODS
from tests.pictures import noisy, photo, rand, rms
from torchpatch.aggregation import Fusion
from torchpatch.noise import PoissonGaussian, Rician, White
from torchpatch.operators import Blur, Mask

FUSING = [name for name in METHODS if name != "AdaptiveNLMeans"]


def seen_in(channels=1, height=20, width=22):
    return tp.Observation(noisy(photo(height, width, channels)), noise=White(20))


def median_gap(found, expected):
    return float((found / expected - 1).abs().median())


@dataclass(frozen=True)
class Recorded(Fusion):
    given: list = field(default_factory=list)

    def __call__(self, posteriors, variance):
        self.given.append(posteriors)
        return super().__call__(posteriors, variance)


def dense_product(posteriors, floor, sigma):
    """Proposition 5, in the data's units: the mean less its average, and the covariance."""
    patches, noise = posteriors.patches, float(posteriors.noise_variance)
    total = torch.zeros(2 * [posteriors.data.numel()]).double()
    information = torch.zeros(len(total)).double()
    for corners, means, covariances in posteriors.gaussians():
        precision = (covariances[0].double() + floor * noise * torch.eye(patches.pixels)).inverse()
        for at, mean in zip(corners[0, :, None] + patches.offsets, means[0], strict=True):
            total[at[:, None], at] += precision
            information[at] += precision @ mean.double()
    covariance = total.inverse()
    return covariance @ information * sigma / noise**0.5, covariance * sigma**2 / noise


@pytest.mark.parametrize("channels", [1, 3])
def test_is_the_product_of_the_methods_posteriors(channels):
    seen, fusion = seen_in(channels, 14, 16), Recorded(floor=0.02)
    method = METHODS["HDMI"](aggregation=fusion)
    joint = method.joint(seen)
    mean, covariance = dense_product(fusion.given[0], 0.02, 20)
    mean = mean.view_as(seen.data) + seen.data.mean((1, 2), keepdim=True)
    variance = covariance.diagonal().view_as(mean)
    assert rms(joint.mean, mean) < 0.05
    assert (joint.variance() / variance - 1).abs().max() < 0.01
    correlation = covariance[5 * 16 + 7].view_as(mean) / (variance * variance[0, 5, 7]).sqrt()
    assert (joint.correlation((0, 5, 7)) - correlation).abs().max() < 0.01
    draws = (joint.sample(200) - joint.mean).flatten(1).double()
    whitened = torch.linalg.solve_triangular(
        torch.linalg.cholesky(covariance), draws.T, upper=False
    )
    assert whitened.square().mean() == pytest.approx(1, abs=0.03)
    assert median_gap(method.restore(seen).maps["precision"], 1 / variance) < 0.05


@pytest.mark.parametrize(
    ("name", "channels"), [(name, 3) for name in FUSING] + [("ProgressiveBayes", 1), ("NLBayes", 5)]
)
def test_agrees_with_the_restoration(name, channels, device):
    seen = tp.Observation(seen_in(channels, 16, 18).data.to(device), noise=White(20))
    joint, result = METHODS[name]().joint(seen), METHODS[name](aggregation="fusion").restore(seen)
    assert rms(joint.mean, result.image) < 1e-3
    assert median_gap(result.maps["precision"], 1 / joint.variance()) < 0.05
    assert median_gap(joint.sample(60).var(0), joint.variance()) < 0.16  # Chance gives 0.125.


@pytest.mark.parametrize("name", ["NLBayes", "ProgressiveBayes"])
@pytest.mark.parametrize("aggregation", ["fusion", "precision-estimate"])
def test_the_variance_stays_calibrated(name, aggregation):
    result = METHODS[name](aggregation=aggregation).restore(seen_in(1, 64, 64))
    held = (result.image - photo(64, 64)).abs() < 1.645 * result.variance.sqrt()
    assert 0.8 < held.float().mean() < 0.97


def test_the_precision_passes_through_a_layer_of_noise():
    data = noisy(photo(24, 24) + 500)  # So far above zero, Rician noise is white.
    method = tp.NLBayes(aggregation="fusion")
    white, rician = (method.restore(tp.Observation(data, noise=n(20))) for n in (White, Rician))
    assert median_gap(rician.maps["precision"], white.maps["precision"]) < 0.05


def test_follows_the_layout_of_an_array_and_a_batch():
    pictures = torch.stack([seen_in(3, 12, 14).data, 3 * seen_in(3, 12, 14).data.flip(2)])
    alone = tp.NLBayes().joint(tp.Observation(pictures[1], noise=White(20)))
    last = pictures.permute(0, 2, 3, 1).numpy()
    joint = tp.NLBayes().joint(tp.Observation(last, noise=White(20), channel_axis=-1))
    for found, expected in [
        (joint.mean, alone.mean),
        (joint.variance(), alone.variance()),
        (joint.correlation((1, 4, 9, 2)), alone.correlation((2, 4, 9))),
    ]:
        np.testing.assert_allclose(found[1], expected.permute(1, 2, 0), rtol=1e-3, atol=1e-4)
    assert not joint.correlation((1, 4, 9, 2))[0].any()


def test_exact_pixels_stay_in_every_sample():
    clean, known = photo(24, 24), rand(24, 24) < 0.5
    joint = METHODS["PLE"]().joint(tp.Observation(clean * known, Mask(known), White(0)))
    draws = joint.sample(2)[:, 0]
    assert draws[:, known].equal(clean[:, known].expand(2, -1))
    assert (draws[0] != draws[1])[~known].all()
    with pytest.raises(ValueError, match="measured exactly"):
        joint.correlation((0, *known.nonzero()[0].tolist()))


def test_photon_noise_makes_bright_pixels_less_sure():
    rate = torch.where(torch.arange(32) < 16, 20.0, 320.0).expand(32, 32)
    counts = torch.poisson(rate, torch.Generator().manual_seed(0))
    variance = tp.NLBayes().joint(tp.Observation(counts, noise=PoissonGaussian(1, 0))).variance()
    assert variance[8:24, 22:26].mean() / variance[8:24, 6:10].mean() == pytest.approx(16, rel=0.25)


def test_samples_have_gradients_and_stay_on_the_inputs_device():
    data = seen_in(1, 12, 12).data.requires_grad_()
    seen = tp.Observation(data, noise=White(20))
    with torch.device("meta"):
        joint = tp.NLBayes(aggregation="precision-estimate").joint(seen)
        total = joint.sample(1).std() + joint.variance().sum() + joint.correlation(5).sum()
    assert 0 < torch.autograd.grad(total, data)[0].norm() < torch.inf


def test_refusals_name_their_cause():
    data = seen_in().data
    with pytest.raises(TypeError, match="AdaptiveNLMeans has no patch posteriors"):
        tp.AdaptiveNLMeans().joint(seen_in())
    with pytest.raises(ValueError, match="Blur, which mixes pixels"):
        tp.PLE().joint(tp.Observation(data, Blur.gaussian(1.0), White(20)))
    with pytest.raises(ValueError, match="cannot handle Rician noise"):
        tp.NLBayes().joint(tp.Observation(data.abs(), noise=Rician(20)))
    with pytest.raises(ValueError, match="does not end in one fusion for 12 channels"):
        tp.ProgressiveBayes().joint(seen_in(12))
    with pytest.raises(ValueError, match="constant, or known exactly"):
        tp.NLBayes().joint(tp.Observation(data, noise=White(0)))
