"""Many channels are denoised in their own principal components."""

import pytest
import torch

import torchpatch as tp
from tests.pictures import photo, rand, randn, rms
from torchpatch.models.principal_components import PrincipalComponents


def diffusion(side=10, directions=32, b=1.5):
    """Two fibres in each voxel, which turn smoothly. The first channel has no weighting."""
    gradients = torch.nn.functional.normalize(randn(directions, 3), dim=1)
    coarse = randn(2, 3, 3, 3, 3, seed=1)
    fibres = torch.nn.functional.interpolate(coarse, (side,) * 3, mode="trilinear")
    cosines = torch.einsum("ga,faxyz->fgxyz", gradients, torch.nn.functional.normalize(fibres))
    weighted = (-b * (0.3 + 1.4 * cosines**2)).exp().mean(0)
    return 100 * torch.cat([torch.ones_like(weighted[:1]), weighted])


def bands(count=24, side=48):
    """Three materials, each with a spectrum that no cosine transform would compact."""
    return torch.tensordot(rand(count, 3), photo(side, side, 3), 1)


def magnitudes(clean, sigma):
    real, imaginary = sigma * randn(2, *clean.shape, seed=2)
    return torch.hypot(clean + real, imaginary)


def best_truncation(noisy, clean):
    """The error of the singular value decomposition, cut where the truth says."""
    centre = noisy.flatten(1).mean(1, keepdim=True)
    left, values, right = torch.linalg.svd(noisy.flatten(1) - centre, full_matrices=False)
    cuts = (left[:, :n] * values[:n] @ right[:n] + centre for n in range(len(values)))
    return min(rms(cut, clean.flatten(1)) for cut in cuts)


def test_the_edge_finds_the_rank():
    signal = torch.tensordot(randn(40, 5, seed=1), randn(5, 50, 50, seed=2), 1)
    assert PrincipalComponents.of(signal + randn(1, 40, 50, 50), torch.ones(1)).ranks == [5]


@pytest.mark.parametrize("noise", [tp.noise.Rician(8), tp.noise.White(8), None])
def test_a_series_beats_any_truncation(noise, device):
    clean = diffusion()
    noisy = magnitudes(clean, 8)
    result = tp.denoise(noisy.to(device), noise, ndim=3)
    assert rms(result, clean) < 0.85 * best_truncation(noisy, clean)


def test_the_order_and_the_axis_of_the_channels_do_not_matter():
    noisy = bands() + 20 * randn(24, 48, 48)
    order = rand(24).argsort()
    shuffled = tp.denoise(noisy[order].permute(1, 2, 0), 20, channel_axis=-1)
    assert rms(shuffled.permute(2, 0, 1), tp.denoise(noisy, 20)[order]) < 0.2


def test_results_repeat_and_follow_the_scale():
    noisy = magnitudes(diffusion(), 8)
    result = tp.denoise(noisy, ndim=3)
    assert result.equal(tp.denoise(noisy, ndim=3))
    assert rms(tp.denoise(noisy * 2.0**-30, ndim=3) * 2.0**30, result) < 0.05


def test_tiles_and_dask_blocks_lose_little():
    array = pytest.importorskip("dask.array")
    clean = bands(12, 160)
    noisy = clean + 20 * randn(*clean.shape)
    whole = rms(tp.denoise(noisy, 20, "fast"), clean)
    method = tp.ProgressiveBayes("fast", tile=80)
    assert rms(method(noisy, 20), clean) < 1.03 * whole
    assert (
        rms(method(array.from_array(noisy.numpy(), (12, 80, 80))).compute(), clean) < 1.05 * whole
    )


def test_one_pixel_with_a_spectrum_of_its_own_survives():
    clean = bands(32, 160)
    spectrum = 20 * randn(32, seed=3)
    clean[:, 80, 80] += spectrum
    result = tp.denoise(clean + 5 * randn(*clean.shape), 5, "fast")
    assert rms(result[:, 80, 80], clean[:, 80, 80]) < 8


def test_gradients_are_finite_beside_a_mask():
    noisy = magnitudes(diffusion(6, 12), 8)
    noisy[:, :2] = 0
    tp.denoise(noisy.requires_grad_(), tp.noise.Rician(8), ndim=3).square().sum().backward()
    assert noisy.grad.isfinite().all() and noisy.grad.any()


@pytest.mark.parametrize("shape", [(9, 1, 1), (40, 2, 3), (8, 1, 30), (12, 300)])
def test_any_shape_comes_through(shape):
    for sigma in (1, None):
        result = tp.denoise(randn(*shape), sigma, ndim=len(shape) - 1, channel_axis=0)
        assert result.shape == shape and result.isfinite().all()


@pytest.mark.parametrize("clean", [diffusion(12), bands()], ids=["diffusion", "bands"])
def test_intervals_hold(clean, device):
    noisy = (clean + 8 * randn(*clean.shape)).to(device)
    result = tp.restore(tp.Observation(noisy, noise=tp.noise.White(8), ndim=clean.ndim - 1))
    held = (result.image.cpu() - clean).abs() < 1.645 * result.variance.cpu().sqrt()
    assert 0.8 < held.float().mean() < 0.97


@pytest.mark.parametrize("model", ["auto", "white"])
def test_the_bulk_gives_sigma_where_no_area_is_flat(model, device):
    clean = torch.tensordot(randn(30, 4, seed=1), 50 * randn(4, 12, 12, 12, seed=2), 1)
    found = tp.estimate_noise((clean + 3 * randn(*clean.shape)).to(device), model, ndim=3)
    assert isinstance(found, tp.noise.White)
    assert found.sigma == pytest.approx(3, rel=0.03)


def test_magnitudes_are_told_from_clipped_noise_and_from_photons():
    clean = diffusion(14, b=3)
    found = tp.estimate_noise(magnitudes(clean, 8), ndim=3)
    assert isinstance(found, tp.noise.Rician)
    assert found.sigma == pytest.approx(8, rel=0.05)
    counts = torch.poisson(clean / 5, torch.Generator().manual_seed(0))
    for other in ((clean + 8 * randn(*clean.shape)).clamp(min=0), counts):
        assert not isinstance(tp.estimate_noise(other, ndim=3), tp.noise.Rician)


def test_bands_of_unequal_noise_are_measured_apart():
    clean, sigma = bands(), torch.linspace(8, 20, 24)[:, None, None]
    noisy = clean + sigma * randn(*clean.shape)
    assert rms(tp.denoise(noisy), clean) < 1.1 * rms(tp.denoise(noisy, sigma), clean)


def test_a_blank_band_stays_blank_and_misleads_nothing():
    noisy = bands() + 10 * randn(24, 48, 48)
    noisy[5] = 0
    assert tp.estimate_noise(noisy).sigma == pytest.approx(10, rel=0.05)
    assert tp.denoise(noisy)[5].abs().max() < 0.01
