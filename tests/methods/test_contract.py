"""The conventions that hold for every method."""

import copy
import pickle

import numpy as np
import pytest
import torch

import torchpatch as tp
from tests.methods.listed import INPAINTERS, METHODS
from tests.pictures import noisy, photo, rms
from torchpatch.aggregation.names import NAMED


@pytest.fixture(params=METHODS)
def make(request):
    return METHODS[request.param]


@pytest.fixture
def method(make, device):
    return make().to(device)


@pytest.fixture
def clean(device):
    return photo().to(device)


def test_every_public_method_is_listed():
    classes = [getattr(tp, name) for name in tp.__all__]
    public = {c for c in classes if isinstance(c, type) and issubclass(c, tp.Restorer)}
    assert public - {tp.Restorer} == {make.func for make in METHODS.values()}


@pytest.mark.parametrize("channels", [1, 2, 3, 4, 7])
def test_lowers_the_error_in_each_channel(method, channels, device):
    clean = photo(channels=channels).to(device)
    result = method(noisy(clean), 20.0)
    assert result.shape == clean.shape
    assert max(map(rms, result, clean)) < 13


def test_estimates_sigma(method, device):
    clean = photo(64, 64).to(device)
    assert rms(method(noisy(clean)), clean) < 1.1 * rms(method(noisy(clean), 20), clean)


def test_pictures_of_a_batch_are_independent(method, clean):
    batch = torch.stack([noisy(clean, 10), 3 * noisy(clean.flip(1), 30)])
    together = method(batch, torch.tensor([10.0, 90.0]))
    # Pictures that are solved together are summed in another order than one alone.
    assert rms(together[0], method(batch[0], 10)) < 0.01
    assert rms(together[1], method(batch[1], torch.tensor(90.0))) < 0.09
    batch[1] = 1000 - batch[1].flip(2)
    assert torch.equal(together[0], method(batch, torch.tensor([10.0, 40.0]))[0])


def test_sigma_may_be_a_map(method, device):
    clean = photo(48, 96).to(device)
    sigma = torch.cat([torch.full((48, 48), 4.0), torch.full((48, 48), 30.0)], 1).to(device)
    y = noisy(clean, sigma)
    assert rms(method(y, sigma), clean) < rms(method(y, float(sigma.mean())), clean)


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "float16", "bfloat16", "float32", "float64"])
def test_keeps_the_dtype_and_the_input(method, clean, dtype):
    y = noisy(clean).clamp(0, 255).to(getattr(torch, dtype))
    before = y.clone()
    result = method(y, 20)
    assert (result.dtype, result.device) == (y.dtype, y.device)
    assert torch.equal(y.double(), before.double())
    assert rms(result, method(y.float(), 20).clamp(0, 255)) < 0.6


def test_awkward_numpy_arrays(method):
    array = noisy(photo(channels=3)).permute(1, 2, 0).numpy()[::-1].astype(">f4")[:, ::-1]
    array.flags.writeable = False
    result = method(array, 20, channel_axis=-1)
    expected = method(torch.from_numpy(array.astype("f4").copy()).permute(2, 0, 1), 20)
    assert isinstance(result, np.ndarray)
    assert rms(result.transpose(2, 0, 1), expected) < 0.05


@pytest.mark.parametrize(("scale", "shift"), [(0.25, 30000.0), (1e-8, 0.0), (1e20, 0.0)])
def test_follows_scale_and_shift(method, clean, scale, shift):
    moved = method(noisy(clean) * scale + shift, 20 * scale)
    assert rms((moved.double() - shift) / scale, method(noisy(clean), 20)) < 0.6


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 2), (3, 40), (7, 5), (13, 17), (41, 1)])
def test_tiny_and_odd_sizes(method, shape, device):
    y = noisy(torch.full(shape, 100.0, device=device))
    result = method.restore(tp.Observation(y, noise=tp.noise.White(20)))
    assert result.image.shape == result.variance.shape == shape
    assert rms(result.image, 100) <= 1.2 * rms(y, 100)
    assert (result.variance > 0).all()
    assert result.variance.isfinite().all()
    assert method(y).isfinite().all()


def test_constant_picture_and_zero_sigma_come_back_unchanged(method, clean):
    flat = torch.full_like(clean, 0.3)
    assert torch.equal(method(flat, 5), flat)
    assert torch.equal(method(flat), flat)
    assert torch.equal(method(clean, 0), clean)


def test_tiny_sigma_changes_little(method, clean):
    assert rms(method(clean, 1e-4), clean) < 0.3


def test_repeats_without_touching_the_random_state(method, clean):
    y, state, numpy_state = noisy(clean), torch.get_rng_state(), np.random.get_state()[1].copy()
    first = method(y, 20)
    assert torch.equal(torch.get_rng_state(), state)
    assert (np.random.get_state()[1] == numpy_state).all()
    for twin in (method, copy.deepcopy(method), pickle.loads(pickle.dumps(method))):
        assert torch.equal(twin(y, 20), first)


@pytest.mark.parametrize(
    ("y", "sigma", "message"),
    [
        (torch.tensor([[1.0, torch.nan]]), 1, "NaN or infinite, the first nan"),
        (torch.tensor([[1.0, torch.inf]]), 1, "NaN or infinite, the first inf"),
        (torch.ones(8, 8), -2, "sigma must be finite and at least 0, got -2"),
        (torch.ones(8, 8), float("nan"), "got nan"),
        (torch.ones(2, 1, 8, 8), torch.ones(3), "3 values of sigma for 2 pictures"),
        (torch.ones(8, 8), torch.ones(4, 4), r"shape \(4, 4\), which does not fit"),
        (torch.ones(0, 8), 1, "empty"),
        (torch.ones(8), 1, "ndim=1"),
        (torch.ones(32, 32, 3), 1, "channel_axis=-1"),
    ],
)
def test_bad_input_is_explained(method, y, sigma, message):
    with pytest.raises(ValueError, match=message):
        method(y, sigma)


@pytest.mark.parametrize("channels", [1, 3])
def test_back_ends_agree(make, channels):
    seen = tp.Observation(noisy(photo(channels=channels)), noise=tp.noise.White(20))
    fused, tensor = (make(backend=name).restore(seen) for name in ("fused", "tensor"))
    assert rms(fused.image, tensor.image) < 0.25  # Rounding swaps a few nearly tied matches.
    assert rms(fused.variance, tensor.variance) < 0.03 * fused.variance.mean()


@pytest.mark.parametrize("aggregation", NAMED)
def test_every_aggregation(make, aggregation, clean):
    if not hasattr(make(), "aggregation"):
        pytest.skip("this method has no patch posteriors")
    seen = tp.Observation(noisy(clean), noise=tp.noise.White(20))
    result = make(aggregation=aggregation).restore(seen)
    assert rms(result.image, clean) < 14
    assert 0.1 < result.variance.mean() / rms(result.image, clean) ** 2 < 5
    assert (result.maps["precision"] > 0).all()


def test_autocast_and_inference_mode_change_nothing(make, clean):
    method = make(backend="tensor").to(clean.device)
    expected = method(noisy(clean), 20)
    with torch.inference_mode(), torch.autocast(clean.device.type, torch.bfloat16):
        assert rms(method(noisy(clean), 20), expected) < 1e-3


def test_gradients_reach_the_input_and_sigma(method, clean):
    y, sigma = noisy(clean).requires_grad_(), torch.tensor(20.0, requires_grad=True)
    (method(y, sigma) - clean).square().mean().backward()
    assert 0 < y.grad.abs().sum() < torch.inf
    assert 0 < sigma.grad.abs() < torch.inf


@pytest.mark.parametrize("sigma", [20, None])
def test_makes_every_tensor_on_the_inputs_device(make, sigma):
    method, y = make(backend="tensor"), noisy(photo(channels=3))
    seen = tp.Observation(y, noise=sigma and tp.noise.White(sigma))
    expected = method.restore(seen).image
    with torch.device("meta"):
        assert torch.equal(method.restore(seen).image, expected)


@pytest.mark.parametrize("shape", [(600,), (2, 24, 24), (12, 14, 16)])
def test_signals_and_volumes(make, shape, device):
    axes = torch.meshgrid(*(torch.linspace(0, 4, n) for n in shape), indexing="ij")
    clean = 60 * (axes[-1] + 0.1 * axes[0]).sin().to(device)
    if make.func is tp.EPLL:
        with pytest.raises(ValueError, match="for pictures.*use NLBayes"):
            make(ndim=len(shape))(noisy(clean), 20)
    else:
        assert rms(make(ndim=len(shape))(noisy(clean), 20), clean) < 13


def test_photon_noise_keeps_the_brightness(method, clean):
    light = clean / 10
    counts = torch.poisson(light.cpu(), torch.Generator().manual_seed(0)).to(clean.device)
    result = method(counts, tp.noise.PoissonGaussian(gain=1))
    assert rms(result, light) < 0.6 * rms(counts, light)
    assert abs(result.mean() / light.mean() - 1) < 0.02


def test_tiles_agree_with_the_whole(make, device):
    clean = photo(64, 150).to(device)
    whole, tiled = (make(tile=tile).to(device)(noisy(clean), 20) for tile in (None, 72))
    assert rms(tiled, clean) == pytest.approx(rms(whole, clean), rel=0.03)


def test_reports_rising_progress(method, clean):
    fractions = []
    with tp.progress(fractions.append):
        method(noisy(clean), 20)
    assert fractions == sorted(fractions)
    assert 0 < fractions[0] < fractions[-1] == 1


def test_says_which_method_handles_what_it_cannot(make, clean):
    operators = {"missing": tp.operators.Mask(clean > 60), "mix": tp.operators.Downsample()}
    able = {"missing": INPAINTERS, "mix": ("PLE", "ProgressiveBayes")}
    for word, operator in operators.items():
        seen = tp.Observation(operator(clean), operator, tp.noise.White(1))
        if make.func.__name__ in able[word]:
            assert rms(make().restore(seen).image, clean) < 25
        else:
            with pytest.raises(ValueError, match=f"cannot handle.*{word}.*ProgressiveBayes"):
                make().restore(seen)
