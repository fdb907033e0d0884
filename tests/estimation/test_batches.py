"""A batch's noise is measured at once, and each picture's as if it were alone."""

import pytest
import torch
from torch.nn.functional import interpolate

import torchpatch as tp
from tests.counting import Counting
from tests.pictures import grainy, noisy, photo, rand, randn
from tests.pretend_gpu import PretendGPU, is_there
from torchpatch.estimation.noise.batching import stacks, to_host
from torchpatch.estimation.noise.blocks import Bins
from torchpatch.estimation.noise.named import MODELS, estimate
from torchpatch.estimation.noise.through import noise_through, noises_through
from torchpatch.estimation.noise.white import pseudo_residual_sigmas
from torchpatch.observation.noise.impulses import Impulses, Spikes, Stuck
from torchpatch.observation.noise.speckle import Speckle
from torchpatch.observation.noise.stripes import Stripes
from torchpatch.operators import Blur, Mask

KINDS = [
    "white",
    "faint",
    "clipped",
    "photon",
    "grainy",
    "impulse",
    "stripes",
    "speckle",
    "repeated",
    "enlarged",
    "grey",
]
KINDS += ["unequal", "constant"]


def spoilt(side, channels):
    """One scene under each kind of noise, in units that differ widely."""
    clean = photo(side, side, channels)
    half = noisy(clean)[:, : side // 2, : side // 2]
    torch.manual_seed(0)
    kinds = [
        noisy(clean),
        noisy(clean, 5) * 1e-4 - 7,
        noisy(2.5 * clean, 15).clamp(0, 255),
        torch.poisson(clean / 8),
        grainy(clean) * 1e6,
        noisy(clean, 3).where(rand(*clean.shape) > 0.05, 255),
        noisy(clean, 3) + 20 * randn(channels, side, 1, seed=1),
        clean * (1 + 0.3 * randn(*clean.shape)).abs(),
        half.repeat_interleave(2, 1).repeat_interleave(2, 2),
        interpolate(half[None], scale_factor=3, mode="bicubic")[0, :, :side, :side],
        noisy(clean[:1]).expand_as(clean),
        clean + randn(*clean.shape) * torch.tensor([30.0, 3, 2])[:channels, None, None],
        torch.full_like(clean, 3),
    ]
    return torch.stack(kinds)


def assert_same(together, alone):
    assert [type(noise) for noise in together] == [type(noise) for noise in alone]
    for one, other in zip(together, alone, strict=True):
        assert float(one.sigma) == pytest.approx(float(other.sigma), rel=3e-3)
        assert one.doubt() == pytest.approx(other.doubt(), abs=1e-3)


@pytest.mark.parametrize("model", ["auto", "white", "poisson-gaussian", "correlated"])
@pytest.mark.parametrize(("side", "channels"), [(28, 1), (28, 3), (96, 1), (64, 3)])
def test_no_picture_influences_another(model, side, channels):
    batch, space = spoilt(side, channels), (side, side)
    together = MODELS[model](batch, space)
    assert_same(together, [MODELS[model](picture[None], space)[0] for picture in batch])
    if model == "auto" and side > 32:
        assert len({type(noise) for noise in together}) >= 6


def test_each_picture_gets_its_true_sigma():
    sigmas = torch.tensor([8.0, 3000, 25, 0.5])
    batch = photo(64, 64) * (sigmas / 25).view(-1, 1, 1, 1)
    batch = batch + sigmas.view(-1, 1, 1, 1) * randn(*batch.shape)
    assert torch.allclose(tp.estimate_noise(batch).sigma.float(), sigmas, rtol=0.08)


def test_through_operators():
    batch = spoilt(48, 1)
    masks = [rand(1, 48, 48, seed=n) > 0.002 * n for n in range(len(batch))]
    holed = batch.where(torch.stack(masks), torch.nan)
    for operators, values in (list(map(Mask, masks)), holed), ([Blur.gaussian(1)] * 13, batch):
        alone = list(map(noise_through, operators, values))
        assert_same(noises_through(operators, values), alone)


@pytest.mark.parametrize("model", ["auto", "white", "poisson-gaussian"])
@pytest.mark.parametrize("spoil", [noisy, grainy])
def test_a_further_picture_adds_few_operations(model, spoil):
    picture, calls = spoil(photo(40, 40, 3)), []
    for count in (1, 1, 17):  # The first call loads the network.
        with Counting() as counting:
            MODELS[model](picture.expand(count, -1, -1, -1), (40, 40))
        calls.append(counting.calls)
    assert (calls[2] - calls[1]) / 16 < 0.1 * calls[1]


def on_gpu(measure, pictures, kind="cuda"):
    """Return what `measure` finds on a device, and how often it waits for it."""
    with PretendGPU(kind) as gpu:
        there = pictures.to(gpu.device)
        gpu.waits = 0
        return measure(there), gpu.waits


def waits_by_count(measure, pictures, kind="cuda"):
    """Return the waits for 1, 6 and 14 copies of some pictures, once the network is loaded."""
    batches = [torch.cat([pictures] * count) for count in (1, 1, 6, 14)]
    return [on_gpu(measure, batch, kind)[1] for batch in batches][1:]


def tensors_in(model):
    if isinstance(model, torch.Tensor):
        return [model]
    parts = model if isinstance(model, tuple | list) else getattr(model, "__dict__", {}).values()
    return [tensor for part in parts for tensor in tensors_in(part)]


def series(kind):
    """Sixteen related channels, which PCA measures."""
    clean = photo(24, 24) * torch.linspace(0.3, 1, 16).view(-1, 1, 1)
    clean[:, :8] = 0
    noise = 5 * randn(2, *clean.shape)
    gains = torch.linspace(1, 4, 16).view(-1, 1, 1)
    kinds = {
        "white": clean + noise[0],
        "rician": (clean + noise[0]).hypot(noise[1]),
        "unequal": clean + gains * noise[0],
        "masked": (clean + noise[0]) * (clean > 0),
    }
    return kinds[kind]


@pytest.mark.parametrize("device", ["cuda", "mps"])
@pytest.mark.parametrize("model", ["auto", "white", "poisson-gaussian", "correlated"])
@pytest.mark.parametrize(("side", "channels"), [(28, 1), (64, 3)])
def test_a_device_finds_the_same_models_and_returns_them_on_the_host(device, model, side, channels):
    batch, space = spoilt(side, channels), (side, side)
    found, _ = on_gpu(lambda there: MODELS[model](there, space), batch, device)
    assert not any(map(is_there, tensors_in(found)))
    assert_same(found, MODELS[model](batch, space))


@pytest.mark.parametrize("kind", KINDS)
def test_waits_are_few_and_do_not_grow_with_the_batch(kind):
    one, six, fourteen = waits_by_count(estimate, spoilt(64, 3)[KINDS.index(kind), None])
    assert one == six == fourteen <= (27 if kind == "impulse" else 12)


@pytest.mark.parametrize("model", ["auto", "white", "poisson-gaussian", "correlated"])
@pytest.mark.parametrize("side", [28, 48])
def test_waits_do_not_grow_with_a_mixed_batch(model, side):
    assert len(set(waits_by_count(lambda there: estimate(there, model), spoilt(side, 1)))) == 1


@pytest.mark.parametrize("model", ["impulse", "stripes", "speckle"])
def test_waits_do_not_grow_for_declared_noise(model):
    picture = spoilt(48, 1)[KINDS.index(model), None]
    assert len(set(waits_by_count(lambda there: estimate(there, model), picture))) == 1


@pytest.mark.parametrize(
    "measure", [pseudo_residual_sigmas, lambda y: noises_through([Mask(y[0] < 1e9)] * len(y), y)]
)
def test_waits_do_not_grow_for_one_sigma(measure):
    assert len(set(waits_by_count(measure, spoilt(48, 1)[[0, 4, 12]]))) == 1


@pytest.mark.parametrize("device", ["cuda", "mps"])
@pytest.mark.parametrize("model", ["auto", "white", "rician"])
def test_many_channels_are_measured_together(device, model):
    batch = torch.stack([series(kind) for kind in ("white", "rician", "unequal", "masked")])
    batch = torch.cat([batch, 1e4 * batch[1:2]])
    batch = batch[[1, 4]] if model == "rician" else batch
    alone = [MODELS[model](picture[None], None)[0] for picture in batch]
    assert_same(on_gpu(lambda there: MODELS[model](there, None), batch, device)[0], alone)
    one, six, fourteen = waits_by_count(lambda there: estimate(there, model), batch[:3], device)
    assert (
        one <= six == fourteen
    )  # Pictures that lie apart need an index, whose upload waits on MPS.


@pytest.mark.parametrize("kind", ["white", "photon", "grainy", "impulse", "stripes", "speckle"])
def test_only_statistics_reach_the_host(kind):
    class Reading(PretendGPU):
        largest = 0

        def _transfer(self, name, args, kwargs):
            result, there = super()._transfer(name, args, kwargs)
            self.largest = max(self.largest, 0 if there or not is_there(args[0]) else result.nbytes)
            return result, there

    picture = spoilt(96, 1)[KINDS.index(kind)].repeat(1, 8, 8)
    picture = picture + 0.1 * randn(*picture.shape) * (picture != 255)
    with Reading() as gpu:
        estimate(picture[None].to("cuda"))
    assert 0 < gpu.largest < picture.nbytes / 2


@pytest.mark.parametrize("kind", KINDS)
def test_eight_pictures_take_under_twice_the_operations_of_one(kind):
    picture, calls = spoilt(64, 3)[KINDS.index(kind)], []
    for count in (1, 1, 8):
        with Counting() as counting:
            estimate(picture.expand(count, -1, -1, -1))
        calls.append(counting.calls)
    assert calls[2] < 2 * calls[1]


LAYERS = [
    [Impulses([Stuck(255, 0.3)], rest=9), Impulses([Stuck(0, 1e-3)], rest=1), Impulses()],
    [Impulses(spikes=[Spikes(height, share)]) for height, share in ((9, 0.3), (40, 0.03), (9, 0))],
    [Impulses(track_height=height) for height in (20, 1e3, 40)],
    [Stripes(3), Stripes(20), Stripes(1, 5)],
    [Speckle(1, level=50), Speckle(0.1, -3, level=9), Speckle(0.5, floor=30)],
]


@pytest.mark.parametrize("models", LAYERS)
def test_layers_split_a_batch_as_they_split_each_picture(models):
    chance = rand(3, 2, 40, 40)
    batch = noisy(photo(40, 40), 3).where(chance > 0.02, 255).where(chance < 0.99, 0)
    batch[:, :, 20, 10:16], batch[:, :, 30, 10:16] = 255, 0
    (together,) = models[0]._split_batch(models, batch)
    for index, (model, picture) in enumerate(zip(models, batch, strict=True)):
        (alone,) = model.split(picture)
        assert torch.allclose(together.data[index], alone.data, atol=1e-3)
        assert alone.known is None or together.known[index].equal(alone.known)


def test_one_read_brings_tensors_of_any_dtype_to_the_host():
    tensors = [
        rand(3) > 0.5,
        randn(2, 3).double().T,
        torch.tensor(7),
        randn(0, 2),
        randn(1).expand(4),
    ]
    with PretendGPU() as gpu:
        found = to_host(*(tensor.to("cuda", non_blocking=True) for tensor in tensors))
    assert gpu.waits == 1
    assert all(a.dtype == b.dtype and a.equal(b) for a, b in zip(found, tensors, strict=True))


def test_stacks_hold_every_picture_once():
    pictures = torch.arange(70.0).view(-1, 1, 1, 1).expand(-1, 1, 64, 64)
    found = list(stacks(iter(pictures)))
    assert len(found) > 1
    assert torch.cat(found).equal(pictures)


def test_bins_cut_as_tensor_split_does():
    brightness, usable = rand(3, 50), rand(3, 50, seed=1) < torch.tensor([[2], [0.5], [0.1]])
    bins = Bins.of(brightness, usable, 7, 4)
    for row, kept, count, found in zip(
        brightness, usable, bins.counts(), bins.sort(brightness), strict=True
    ):
        assert count == min(max(int(kept.sum()) // 7, 1), 4)
        for wanted, own in zip(row[kept].sort().values.tensor_split(count), found, strict=False):
            assert own[~own.isnan()].equal(wanted)
        assert found[count:].isnan().all()
