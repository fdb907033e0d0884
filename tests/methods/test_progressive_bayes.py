import io

import kornia
import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle, denoise_wavelet

import torchpatch as tp
from tests.pictures import noisy, photo, rand, randn, rms
from torchpatch.operators import Blur, Downsample, FourierSampling, Identity, Mask, Mosaic

pytestmark = pytest.mark.usefixtures("computing_on_device")

STREAK = np.array([[0, 0, 0, 1.0], [0, 1, 2, 0], [3, 1, 0, 0]]) / 8


@pytest.mark.parametrize("channels", [1, 3])
def test_higher_quality_is_better(channels):
    clean = photo(96, 96, channels)
    fast, balanced, best = (
        rms(tp.denoise(noisy(clean), 20, q), clean) for q in ("fast", "balanced", "best")
    )
    assert best < balanced < fast
    assert balanced < rms(tp.NLBayes()(noisy(clean), 20), clean)


def test_a_trace_beats_wavelets_and_is_near_total_variation_at_its_best():
    time = torch.arange(12000)
    clean = 100 * rand(30)[time // 400] + 30 * (0.02 * time).sin()
    y = noisy(clean)
    peers = (denoise_tv_chambolle(y.numpy(), weight, 1e-6, 2000) for weight in (40, 70, 120, 200))
    wavelets = (denoise_wavelet(y.numpy(), 20, name) for name in ("haar", "db2", "sym4"))
    error = rms(tp.denoise(y, 20, ndim=1), clean)
    assert error < min(rms(peer, clean) for peer in wavelets)
    assert error < 1.05 * min(rms(peer, clean) for peer in peers)


def test_strength():
    y = noisy(photo())
    removed = [rms(tp.denoise(y, 20, strength=strength), y) for strength in (0, 0.5, 1, 1.5)]
    assert removed[0] < 1e-3
    assert removed[1] == pytest.approx(removed[2] / 2, rel=1e-3)
    assert removed[3] > removed[2]


@pytest.mark.parametrize(
    ("operator", "sigma"), [(Identity(), 25), (Mask(rand(128, 128) < 0.4), 0), (Blur(STREAK), 2.55)]
)
def test_intervals_cover_the_truth(operator, sigma):
    clean = photo(128, 128)
    result = tp.restore(
        tp.Observation(noisy(operator(clean), sigma), operator, tp.noise.White(sigma))
    )
    inside = (result.image - clean).abs() <= 1.645 * result.variance.sqrt()
    assert 0.83 < inside[result.variance > 0].float().mean() < 0.97  # One crop varies this much.


def test_a_correlated_model_beats_a_white_one():
    clean, kernel = photo(160, 160, 3), torch.ones(3, 3) / 3
    y = clean + 8 * Blur(kernel, "circular")(randn(3, 160, 160))
    white = rms(tp.denoise(y, 8), clean)
    assert rms(tp.denoise(y, tp.noise.Correlated.from_kernel(kernel, 8)), clean) < 0.9 * white
    assert rms(tp.denoise(y), clean) < 0.95 * white


def test_a_clean_picture_is_nearly_untouched():
    clean = photo(200, 160, 3)
    assert rms(tp.denoise(clean), clean) < 2


@pytest.mark.parametrize("quality", ["fast", "balanced"])
@pytest.mark.parametrize("channels", [1, 3])
def test_faint_measured_noise_does_not_soften_sharp_detail(quality, channels):
    sharp = 128 + 40 * randn(channels, 64, 64)
    noise = tp.noise.Measured(
        torch.full((channels, 4), 0.16), torch.tensor([[0.0, 255], [1.0, 1.0]])
    )
    method = tp.ProgressiveBayes(quality, check=False)
    assert rms(method(sharp, noise), sharp) < 1.5 * noise.sigma


def test_deblurring_does_not_ring_at_an_unknown_boundary():
    scene = photo(80, 80)[0].numpy()
    y, clean = ndimage.convolve(scene, STREAK)[8:-8, 8:-8], scene[8:-8, 8:-8]
    y = y + 2 * randn(64, 64).numpy()
    result = tp.deblur(y, 40 * STREAK, 2)
    assert rms(result, clean) < 0.5 * rms(y, clean)
    assert rms(result[[0, -1]], clean[[0, -1]]) < rms(y[[0, -1]], clean[[0, -1]])
    with pytest.raises(ValueError, match="positive sum, got 0"):
        tp.deblur(y, [[1, -1]])


def test_blind_deblurring_of_a_jpeg_does_not_amplify_its_artefacts():
    clean, blur = photo(160, 160, 3), Blur.motion(9, 20)
    file, pixels = io.BytesIO(), noisy(blur(clean), 1.5).clamp(0, 255).byte().permute(1, 2, 0)
    Image.fromarray(pixels.numpy()).save(file, "JPEG", quality=85)
    y = torch.from_numpy(np.array(Image.open(file), np.float32)).permute(2, 0, 1)
    assert rms(tp.deblur(y, blur.kernel, quality="fast"), clean) < 0.7 * rms(y, clean)


def test_upscaling_beats_bicubic():
    clean = photo(64, 64, 3)
    small = Downsample(2)(clean)
    bicubic = torch.nn.functional.interpolate(small[None], scale_factor=2, mode="bicubic")[0]
    assert rms(tp.upscale(small, sigma=0), clean) < 0.9 * rms(bicubic, clean)


def test_demosaicking_beats_bilinear():
    clean = photo(64, 64, 3)
    raw = Mosaic("RGGB")(clean)
    bilinear = kornia.color.raw_to_rgb(raw[None], kornia.color.CFA.BG)[0]
    assert rms(tp.demosaic(raw[0], sigma=0), clean) < 0.5 * rms(bilinear, clean)
    assert tp.demosaic(raw[0].numpy(), quality="fast").shape == (64, 64, 3)


@pytest.mark.parametrize("method", [None, tp.PLE()])
def test_two_captures_beat_each_alone(method):
    clean, blur = photo(64, 64), Blur.gaussian(2.0)
    blurred = tp.Observation(noisy(blur(clean), 1, seed=1), blur, tp.noise.White(1))
    grainy = tp.Observation(noisy(clean, 15), noise=tp.noise.White(15))
    both, *alone = (
        rms(tp.restore(*s, method=method).image, clean)
        for s in ((blurred, grainy), (blurred,), (grainy,))
    )
    assert both < 0.95 * min(alone)
    with pytest.raises(ValueError, match=r"same picture.*\(1, 64, 64\) and \(1, 48, 48\)"):
        tp.restore(blurred, tp.Observation(photo(), noise=tp.noise.White(1)))


def test_a_burst_is_its_mean_with_less_noise():
    frames = [noisy(photo(), 30, seed) for seed in range(4)]
    fused = tp.restore(*(tp.Observation(y, noise=tp.noise.White(30)) for y in frames)).image
    assert rms(fused, tp.denoise(torch.stack(frames).mean(0), 15)) < 0.3


def test_undersampled_coils_beat_zero_filling():
    ramp = torch.linspace(-1, 1, 64)
    inside = ramp.square() + ramp[:, None].square() < 0.7  # As a head lies in the field of view.
    clean = photo(64, 64) * (0.5j * ramp).exp() * inside
    coils = torch.stack(
        [(ramp * sign + 1j * ramp[:, None] * other).exp() for sign in (-1, 1) for other in (-1, 1)]
    )
    sampled = ((torch.arange(64) % 3 == 0) | (ramp.abs() < 0.2))[:, None].expand(64, 64)
    truth = FourierSampling(sampled, coils / coils.norm(dim=0))
    kspace = truth(clean) + 3 * randn(4, 64, 64, dtype=torch.complex64) * sampled
    for operator in (truth, FourierSampling.from_kspace(kspace, centre=12)):
        image = tp.restore(tp.Observation(kspace, operator, tp.noise.White(3))).image
        assert image.dtype == torch.complex64
        zero_filled = rms(operator.adjoint(kspace).abs(), clean.abs())
        assert rms(image.abs(), clean.abs()) < 0.4 * zero_filled


@pytest.mark.parametrize(("pattern", "seed"), [(None, None), (None, 1), ("RGGB", 1)])
def test_hdr_recovers_a_range_that_no_one_exposure_holds(pattern, seed):
    camera = tp.Camera(gain=0.87, read_variance=30, black_level=2048, saturation=15000)
    light = (photo(48, 48, 3 if pattern else 1) + 100) * (photo(48, 48) / 18).exp2()
    exposure = camera.exposures((48, 48), [1 / 200, 8 / 200, 64 / 200, 512 / 200], seed=seed)
    raw = camera.capture(light, exposure, pattern=pattern).round().to(torch.uint16)
    result = tp.hdr(raw, exposure, camera, pattern=pattern)
    assert result.dtype == torch.float32
    assert (result / light - 1).abs().median() < (0.15 if pattern else 0.12)
    with pytest.raises(ValueError, match="every pixel is saturated or underexposed"):
        tp.hdr(torch.full((48, 48), 15000), exposure, camera)


def test_k_space_without_its_centre():
    sampled = rand(32, 32) < 0.8
    sampled[16, 16] = False
    operator, clean = FourierSampling(sampled), photo(32, 32) - photo(32, 32).mean()
    image = tp.restore(tp.Observation(operator(clean), operator, tp.noise.White(1))).image
    assert rms(image.real, clean) < rms(operator.adjoint(operator(clean)).real, clean)
