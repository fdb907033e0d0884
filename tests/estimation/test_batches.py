"""A batch's noise is measured at once, and each picture's as if it were alone."""

import pytest
import torch
from torch.nn.functional import interpolate

import torchpatch as tp
from tests.counting import Counting
from tests.pictures import grainy, noisy, photo, rand, randn
from torchpatch.estimation.noise.blocks import Bins
from torchpatch.estimation.noise.named import MODELS, noise_through, noises_through, stacks
from torchpatch.operators import Blur, Mask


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
    for count in (1, 1, 17):  # The first call loads the meter.
        with Counting() as counting:
            MODELS[model](picture.expand(count, -1, -1, -1), (40, 40))
        calls.append(counting.calls)
    assert (calls[2] - calls[1]) / 16 < 0.1 * calls[1]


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
