import numpy as np
import pytest
import torch
from scipy.stats import rice

import torchpatch as tp
from tests.methods.listed import METHODS
from tests.pictures import photo, rand, randn, rms
from torchpatch.observation.noise.layered import Estimate
from torchpatch.observation.noise.rician import stabilised


def magnitudes(clean, sigma, seed=0):
    real, imaginary = sigma * randn(2, *clean.shape, seed=seed)
    return torch.hypot(clean + real, imaginary)


def ball(*shape):
    """A bright shell around a dim core, in air."""
    axes = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in shape), indexing="ij")
    radius = torch.stack(axes).norm(dim=0)
    return 100.0 * (radius < 0.8) - 80.0 * (radius < 0.5)


def moments(signal):
    """The mean and standard deviation of stabilised values, by SciPy's density."""
    values = np.linspace(max(signal - 10, 0), signal + 10, 4001)
    weights = rice.pdf(values, signal)
    even = stabilised(torch.from_numpy(values), torch.tensor(1.0)).numpy()
    mean = np.average(even, weights=weights)
    return mean, np.average((even - mean) ** 2, weights=weights) ** 0.5


@pytest.mark.parametrize("signal", [0, 0.7, 1, 1.5, 2, 3, 5, 20])
def test_the_transform_evens_the_noise_and_its_inverse_has_no_bias(signal):
    mean, spread = moments(signal)
    assert spread == pytest.approx(1, abs=0.11)
    restored = torch.full((1, 1, 1), 3 * mean)
    image, _ = tp.noise.Rician(3).join(restored, [Estimate(restored, None)])
    assert float(image) == pytest.approx(3 * signal, abs=0.01)


@pytest.mark.parametrize("shape", [(64, 64), (20, 24, 24)])
@pytest.mark.parametrize("name", METHODS)
def test_every_method_removes_the_bias(name, shape):
    if name == "EPLL" and len(shape) == 3:
        pytest.skip("its prior is for pictures")
    clean = ball(*shape)
    result = METHODS[name](ndim=len(shape))(magnitudes(clean, 10), tp.noise.Rician(10))
    assert result.min() >= 0
    bias = rice.mean(0, scale=10)
    assert result[clean == 0].mean() < bias * (0.2 if name == "ProgressiveBayes" else 0.5)
    assert result[clean == 20].median() == pytest.approx(20, abs=1.5)  # The data's is 22.7.


def test_sigma_may_be_a_map_or_one_for_each_picture(device):
    clean = ball(64, 64)
    sigma = torch.linspace(4, 12, 64).expand(64, 64)
    noisy = magnitudes(clean, sigma).to(device)
    for tile in (None, 40):
        result = tp.ProgressiveBayes(tile=tile)(noisy, tp.noise.Rician(sigma)).cpu()
        assert (result / sigma)[clean == 0].mean() < 0.25
    batch = torch.stack([magnitudes(clean, 4), magnitudes(clean, 12), clean])[:, None]
    together = tp.denoise(batch, tp.noise.Rician([4, 12, 0]))
    assert rms(together[1], tp.denoise(batch[1], tp.noise.Rician(12))) < 1e-3
    assert together[2, 0].equal(clean)


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
def test_results_follow_the_scale(scale):
    noisy = magnitudes(ball(48, 48), 10)
    plain, scaled = (tp.denoise(y, tp.estimate_noise(y, "rician")) for y in (noisy, noisy * scale))
    assert rms(plain, scaled / scale) < 0.05


def test_gradients_are_finite_in_air_and_under_a_mask():
    noisy = magnitudes(ball(24, 24), 10)
    noisy[:6] = 0
    tp.denoise(noisy.requires_grad_(), tp.noise.Rician(10)).sum().backward()
    assert noisy.grad.isfinite().all() and noisy.grad.any()


@pytest.mark.parametrize("ndim", [2, 3])
def test_intervals_hold(ndim):
    wide = photo(96, 96)[0]
    clean = wide if ndim == 2 else torch.stack([wide[n : n + 48, :48] for n in range(0, 32, 2)])
    seen = tp.Observation(magnitudes(clean, 15), noise=tp.noise.Rician(15), ndim=ndim)
    result = tp.restore(seen)
    held = (result.image - clean).abs() < 1.645 * result.variance.sqrt()
    assert 0.8 < held.float().mean() < 0.97


def test_negative_data_is_refused():
    with pytest.raises(ValueError, match="magnitudes.*down to -"):
        tp.denoise(randn(16, 16), tp.noise.Rician(1))
    with pytest.raises(ValueError, match="magnitudes.*down to -"):
        tp.estimate_noise(randn(16, 16), "rician")
    with pytest.raises(ValueError, match="sigma must be finite and at least 0"):
        tp.noise.Rician(-1)


@pytest.mark.parametrize("shape", [(128, 128), (24, 40, 40)])
@pytest.mark.parametrize("ground", ["air", "masked", "none"])
def test_sigma_is_estimated_on_any_background(shape, ground, device):
    clean = ball(*shape) + 15 * (ground == "none")
    noisy = magnitudes(clean, 8) * (clean > 0 if ground == "masked" else 1)
    found = tp.estimate_noise(noisy.to(device), "rician", ndim=len(shape))
    assert isinstance(found, tp.noise.Rician)
    assert found.sigma == pytest.approx(8, rel=0.015 if ground == "air" else 0.08)


def test_interpolated_air_gives_its_whole_sigma():
    parts = torch.nn.functional.avg_pool2d(16 * randn(2, 129, 129), 2, 1)
    noisy = torch.hypot(ball(128, 128) + parts[0], parts[1])
    assert tp.estimate_noise(noisy, "rician").sigma == pytest.approx(8, rel=0.04)


@pytest.mark.parametrize("data", [torch.zeros(16, 16), torch.ones(9, 9, 9), rand(1, 1), rand(3, 5)])
def test_blank_and_tiny_data_come_through(data):
    assert tp.denoise(data, tp.estimate_noise(data, "rician")).isfinite().all()


def test_the_command_takes_it(cli):
    clean = ball(64, 64)
    np.save("scan.npy", magnitudes(clean, 10).numpy())
    assert cli("denoise", "scan.npy", "-o", "out.npy", "--noise", "rician")[0] == 0
    assert np.load("out.npy")[clean == 0].mean() < 2.5
