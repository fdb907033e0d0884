"""PLE and HBE earn their scores: against their own start, Lanczos and each other."""

import numpy as np
import pytest
import torch
from PIL import Image

import torchpatch as tp
from tests.pictures import noisy, photo, rand, randn, rms
from torchpatch.experiments.baselines import FirstGuess, Lanczos
from torchpatch.experiments.simulations import SingleShot
from torchpatch.operators import Downsample, FourierSampling, Mask

CLEAN = photo(64, 64)


def error(method, clean, operator):
    seen = tp.Observation(operator(clean), operator, tp.noise.White(0))
    return rms(method.restore(seen, variance=False).image, clean)


def decimation(factor=2):
    return Downsample(factor, antialias=False)


def test_ple_adds_to_its_first_guess():
    mask = Mask(rand(64, 64) < 0.3)
    assert error(tp.PLE(), CLEAN, mask) < 10 ** (-0.3 / 20) * error(FirstGuess(), CLEAN, mask)


@pytest.mark.parametrize("method", [tp.HBE(), tp.PLE(), FirstGuess()])
def test_zoom_by_decimation_beats_lanczos(method):
    assert error(method, CLEAN, decimation()) < 0.97 * error(Lanczos(), CLEAN, decimation())


@pytest.mark.parametrize("method", [tp.HBE(rounds=3), FirstGuess()])
def test_stripes_are_not_taken_for_their_alias(method):
    places = torch.arange(40.0)
    stripes = 128 + 60 * (torch.pi / 2 * (places + 0.3 * places[:, None]) + 0.5).sin()[None]
    assert error(method, stripes, decimation()) < 1.2 * error(Lanczos(), stripes, decimation())


def test_lanczos_is_pillows_at_the_same_places():
    # At an odd factor, Pillow's block centres are pixels too, one further on.
    small = photo(20, 20)
    seen = tp.Observation(small, decimation(3), tp.noise.White(0))
    ours = Lanczos().restore(seen, variance=False).image[0]
    theirs = np.array(Image.fromarray(small[0].numpy()).resize((60, 60), Image.Resampling.LANCZOS))
    assert rms(ours[9:-10, 9:-10], theirs[10:-9, 10:-9]) < 1e-3


def test_lanczos_refuses_pixels_off_a_grid():
    with pytest.raises(ValueError, match="known pixels form no grid"):
        error(Lanczos(), CLEAN, Mask(rand(64, 64) < 0.5))


@pytest.mark.parametrize("random", [True, False])
def test_hbe_recovers_hdr_better_than_its_first_guess(random):
    trial = SingleShot(random, None, 12)(CLEAN, 0)
    guess, hbe = (
        rms(trial.finish(method.restore(*trial.seen)).image, trial.truth)
        for method in (FirstGuess(), tp.HBE())
    )
    assert hbe < 0.85 * guess


def test_a_wide_tolerance_keeps_every_member_and_a_tight_one_does_not():
    # With gaps the tolerance would also set the hyperprior's weight.
    data = noisy(photo(40, 40), 10)
    every, wide, tight = (tp.HBE(tolerance=tolerance)(data, 10) for tolerance in (None, 1e9, 1.5))
    assert rms(wide, every) < 0.01
    assert 0.3 < rms(tight, every) < rms(every, photo(40, 40))


@pytest.mark.parametrize("tolerance", [0.5, float("nan"), "1.5"])
def test_a_tolerance_under_one_is_refused(tolerance):
    with pytest.raises(ValueError, match=f"tolerance must be .* got {tolerance!r}"):
        tp.HBE(tolerance=tolerance)


def test_ple_beats_the_weighted_sum_of_eight_coils():
    ramp, turns = torch.linspace(-1, 1, 48), torch.arange(8)[:, None, None] * torch.pi / 4
    coils = (ramp * turns.cos() + ramp[:, None] * turns.sin() + 1j * turns).exp()
    operator = FourierSampling(torch.ones(48, 48, dtype=torch.bool), coils / coils.norm(dim=0))
    clean = photo(48, 48) * (0.5j * ramp).exp()
    kspace = operator(clean) + 20 * randn(8, 48, 48, dtype=torch.complex64)
    image = tp.PLE().restore(tp.Observation(kspace, operator, tp.noise.White(20))).image
    assert rms(image.abs(), clean.abs()) < 0.75 * rms(operator.adjoint(kspace).abs(), clean.abs())
