"""Pictures that are solved together come out as each would alone."""

from functools import partial

import pytest
import torch

import torchpatch as tp
from tests.counting import Counting
from tests.pictures import grainy, noisy, photo, rand, randn
from tests.pretend_gpu import PretendGPU
from torchpatch.engine.system import LinearSystem
from torchpatch.methods.progressive.inverse import Splitting
from torchpatch.operators import Blur, Downsample, Identity, Mask, Mosaic
from torchpatch.ops.filters import gaussian_filter


def crops(count, side=24, channels=1):
    whole = photo(side + 9 * count, side + 9 * count, channels)
    return torch.stack([whole[:, 9 * n : 9 * n + side, 9 * n : 9 * n + side] for n in range(count)])


def counted(clean):
    return torch.poisson(clean / 10, torch.Generator().manual_seed(0))


def assert_as_alone(batch, noises, together, method=None, rtol=0.03, **layout):
    method = method or tp.ProgressiveBayes("fast")
    result = method.restore(tp.Observation(batch, noise=together, **layout))
    for index, (picture, noise) in enumerate(zip(batch, noises, strict=True)):
        alone = method.restore(tp.Observation(picture, noise=noise, **layout))
        scale = float(picture.double().std()) + 1e-3
        assert (result.image[index] - alone.image).abs().max() < 0.02 * scale
        for name, picture in (alone.maps | {"variance": alone.variance}).items():
            found = result.variance if name == "variance" else result.maps[name]
            assert torch.allclose(found[index], picture, rtol=rtol)
        assert type(result.noise[index]) is type(alone.noise[0])
    return result


@pytest.mark.parametrize("backend", ["fused", "tensor"])
@pytest.mark.parametrize("channels", [1, 3])
def test_each_entry_has_its_own_units_and_noise(backend, channels):
    gains, sigmas = torch.tensor([1, 1e-3, 50, 1, 0]), torch.tensor([20, 5e-3, 2500, 0, 3])
    clean = crops(5, channels=channels) * gains.view(-1, 1, 1, 1)
    batch = clean + (sigmas * (gains > 0)).view(-1, 1, 1, 1) * randn(*clean.shape)
    each, method = (
        map(tp.noise.White, sigmas.tolist()),
        tp.ProgressiveBayes("fast", backend=backend),
    )
    result = assert_as_alone(batch, each, tp.noise.White(sigmas), method)
    assert result.image[3:].equal(batch[3:])


@pytest.mark.parametrize("backend", ["fused", "tensor"])
@pytest.mark.parametrize("make", [tp.ProgressiveBayes, tp.NLBayes])
@pytest.mark.parametrize(("ndim", "channels"), [(1, 1), (1, 2), (2, 3)])
def test_signals_and_nl_bayes(make, backend, ndim, channels):
    sigmas = torch.tensor([20.0, 4, 40])
    clean = crops(3, channels=channels).flatten(2, 4 - ndim)
    batch = torch.stack([noisy(x, sigma) for x, sigma in zip(clean, sigmas, strict=True)])
    each, method = map(tp.noise.White, sigmas), make(backend=backend)
    assert_as_alone(batch, each, tp.noise.White(sigmas), method, ndim=ndim)


@pytest.mark.parametrize(
    "operator", [Mask(rand(200) < 0.6), Blur(torch.tensor([1.0, 3, 4, 3, 1]) / 12)]
)
def test_inverse_problems_of_signals(operator):
    batch = noisy(torch.stack([operator(x) for x in crops(2).flatten(2)[..., :200]]), 2)
    assert_as_alone(batch, [tp.noise.White(2)] * 2, tp.noise.White(2), operator=operator, ndim=1)


def test_long_strips():
    batch = noisy(torch.linspace(0, 100, 2000).expand(2, 1, 12, -1) ** 1.5)
    together = tp.denoise(batch, 20, quality="fast")
    assert (together[1] - tp.denoise(batch[1], 20, quality="fast")).abs().mean() < 0.01


def test_volumes_in_several_loads():
    batch = noisy(crops(3, 12, 8)[:, None])
    assert_as_alone(
        batch,
        [tp.noise.White(20)] * 3,
        tp.noise.White(20),
        tp.ProgressiveBayes("fast", tile=14),
        ndim=3,
    )


@pytest.mark.parametrize("nonnegative", [None, False, True])
@pytest.mark.parametrize(("channels", "photons"), [(1, 1 / 5), (3, 1 / 200)])
def test_photon_counts(channels, photons, nonnegative):
    torch.manual_seed(0)
    counts = torch.poisson(crops(3, 32, channels) * photons)
    noise = tp.noise.PoissonGaussian(3.0, 0.25, 100)
    batch = noisy(100 + 3 * counts, 0.5)
    assert_as_alone(batch, [noise] * 3, noise, nonnegative=nonnegative)


def test_blind_pictures_of_different_kinds_keep_their_order():
    batch = noisy(crops(3, 48))
    batch[0] = crops(1, 48)[0].where(rand(1, 48, 48) > 0.2, 255)
    result = assert_as_alone(batch, [None] * 3, None)
    assert not isinstance(result.noise[0], tp.noise.White)
    assert isinstance(result.noise[2], tp.noise.White)


def cameras(channels):
    """Grain of several strengths: plain, with blotches of colour, and clipped at black."""
    clean = crops(6, 40, channels)
    batch = torch.stack([grainy(x, 20 + 8 * n, n) * 10.0**n for n, x in enumerate(clean)])
    blotches = gaussian_filter(60 * randn(channels, 40, 40), 2.0) + 6 * randn(40, 40, seed=1)
    batch[2:4] = clean[2:4] + blotches
    batch[3:5] = (batch[3:5] - batch[3:5].flatten(1).quantile(0.3, 1).view(-1, 1, 1, 1)).relu()
    return batch


@pytest.mark.parametrize("quality", ["fast", "balanced"])
@pytest.mark.parametrize(("channels", "backend"), [(1, "fused"), (3, "fused"), (3, "tensor")])
def test_measured_noise(quality, channels, backend):
    method = tp.ProgressiveBayes(quality, backend=backend)
    result = assert_as_alone(cameras(channels), [None] * 6, None, method, 0.04)
    assert sum("Measured" in repr(noise) for noise in result.noise) >= 4


def test_one_cameras_noise_serves_a_batch():
    batch = grainy(crops(3, 40, 3))
    noise = tp.estimate_noise(grainy(photo(96, 96, 3)))
    assert_as_alone(batch, [noise] * 3, noise)
    assert_as_alone(batch, [noise] * 3, noise, tp.NLBayes())


def test_blind_photon_counts_and_other_methods():
    batch = counted(crops(4, 48))
    assert_as_alone(batch, [None] * 4, None)
    assert_as_alone(batch, [None] * 4, None, tp.NLBayes())


def test_deconvolution_in_a_batch_differs_no_more_than_by_rounding():
    def restored(y):
        return tp.ProgressiveBayes("fast").restore(tp.Observation(y, Blur.gaussian(0.7))).image

    batch = counted(crops(4, 48))
    for picture, together in zip(batch, restored(batch), strict=True):
        alone = restored(picture)
        rounding = (restored(picture * (1 + 1e-6)) - alone).abs().mean()
        assert (together - alone).abs().mean() < 2 * rounding + 1e-3


def test_fields_of_stars_among_other_pictures_keep_their_flux():
    points = torch.zeros(1, 48, 48)
    points[:, 8::16, 8::16] = 1500
    fields = [gaussian_filter(points * width, width) for width in (0.9, 1.5, 2.2)]
    batch = noisy(torch.cat([crops(3, 48), torch.stack(fields)]))
    assert_as_alone(batch, [tp.noise.White(20)] * 6, tp.noise.White(20))


@pytest.mark.parametrize("backend", ["fused", "tensor"])
@pytest.mark.parametrize(
    ("operator", "channels"),
    [
        (Mask(rand(24, 24) < 0.5), 1),
        (Mosaic(), 3),
        (Blur.gaussian(1.0), 3),
        (Blur(Blur.gaussian(1.0).kernel, "circular"), 1),
        (Downsample(2), 1),
        (Downsample(2) @ Blur.gaussian(0.7), 3),
        (Mask(rand(24, 24) < 0.8) @ Blur.gaussian(1.0), 1),
    ],
)
def test_inverse_problems(operator, channels, backend, monkeypatch):
    sigmas, sizes, run = torch.tensor([2.0, 200.0]), [], Splitting.run
    monkeypatch.setattr(Splitting, "run", lambda *a: sizes.append(len(a[1])) or run(*a))
    clean = crops(2, channels=channels) * torch.tensor([1, 30]).view(-1, 1, 1, 1)
    batch = torch.stack([noisy(operator(x), sigma) for x, sigma in zip(clean, sigmas, strict=True)])
    each, method = map(tp.noise.White, sigmas), tp.ProgressiveBayes("fast", backend=backend)
    assert_as_alone(batch, each, tp.noise.White(sigmas), method, operator=operator)
    assert sizes == [2, 1, 1]


@pytest.mark.parametrize("operator", [Downsample(2), Downsample(2) @ Blur.gaussian(0.7)])
def test_a_zoom_has_one_proximal_step_for_all_entries(operator, monkeypatch):
    sizes, pull = set(), LinearSystem.proximal
    monkeypatch.setattr(LinearSystem, "proximal", lambda *a: sizes.add(len(a[1])) or pull(*a))
    batch = noisy(torch.stack(list(map(operator, crops(3)))), 2)
    tp.restore(tp.Observation(batch, operator, tp.noise.White(2)), variance=False)
    assert sizes == {3}


def test_gradients_stay_within_their_entry():
    batch = noisy(crops(3, 16)).requires_grad_()
    tp.denoise(batch, 20, quality="fast")[1].square().sum().backward()
    alone = batch[1].detach().requires_grad_()
    tp.denoise(alone, 20, quality="fast").square().sum().backward()
    assert not batch.grad[::2].any()
    assert (batch.grad[1] - alone.grad).norm() < 0.01 * alone.grad.norm()


FAST = partial(tp.ProgressiveBayes, "fast")


@pytest.mark.parametrize(
    ("make", "operator", "sigma"),
    [
        (FAST, Identity(), 20),
        (FAST, Identity(), None),
        (FAST, Mask(rand(24, 24) < 0.5), 2),
        (FAST, Blur.gaussian(1.0), 2),
        (tp.NLBayes, Identity(), 20),
        (tp.AdaptiveNLMeans, Identity(), 20),
        (tp.HBE, Identity(), 20),
    ],
)
def test_eight_pictures_take_hardly_more_operations_than_one(make, operator, sigma):
    calls = []
    for count in (1, 8):
        batch = noisy(torch.stack(list(map(operator, crops(count)))), sigma or 20)
        seen = tp.Observation(batch, operator, sigma and tp.noise.White(sigma))
        with PretendGPU(free=2**35), Counting() as counting:
            make().restore(seen, variance=False, device="cuda")
        calls.append(counting.calls)
    assert calls[1] < 1.3 * calls[0]


@pytest.mark.parametrize("make", [tp.ProgressiveBayes, tp.NLBayes])
@pytest.mark.parametrize("count", [1, 5])
def test_with_a_given_sigma_only_the_checks_wait_for_the_device(make, count):
    with PretendGPU() as gpu:
        batch = noisy(crops(count, channels=3)).to("cuda", non_blocking=True)
        make()(batch, 20)
    assert 0 < gpu.waits <= 5


@pytest.mark.parametrize(
    ("spoil", "channels"), [(noisy, 1), (grainy, 1), (grainy, 3), (counted, 1)]
)
def test_a_blind_denoising_seldom_waits_for_the_device(spoil, channels):
    def waits(batch):
        with PretendGPU() as gpu:
            tp.denoise(batch, quality="fast", device="cuda")
        return gpu.waits

    batch = spoil(crops(14, 48, channels))
    assert 0 < waits(batch[:6]) < 25
    # Each kind of noise in a batch adds a few, and so does the search for point sources.
    assert waits(batch.repeat(2, 1, 1, 1)) == waits(batch) < 50
