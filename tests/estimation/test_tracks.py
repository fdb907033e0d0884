"""The motion of a sequence, and the noise that its frames share, against what was simulated."""

import pytest
import torch

from tests.clips import panning, still
from tests.pictures import noisy, randn
from torchpatch.estimation.noise.persistence import persistence, repeated
from torchpatch.estimation.registration.tracking import Tracks

NOISE = torch.full((12, 1, 1, 1), 400.0)


def measured(frames):
    return persistence(frames, NOISE, Tracks.of(frames, NOISE.mean(), 7))


@pytest.mark.parametrize("step", [(0, 0), (1, 3), (6, 2)])
def test_tracks_follow_a_pan_well_within_the_search_window(step):
    frames = noisy(panning(7, step, 112))
    places = torch.cartesian_prod(*[torch.arange(32, 80, 8)] * 2)
    times, shifts = Tracks.of(frames, NOISE.mean(), 5).at(places, (112, 112), 5)
    assert times[0].tolist() == [0, 1, 2, 3, 4]
    assert times[3].tolist() == [3, 1, 2, 4, 5]
    true = (times[:, :1] - times)[..., None, None] * torch.tensor(step)
    assert ((shifts - true).abs().amax(-1) <= 3).float().mean() > 0.9
    assert any(step) or (shifts == 0).float().mean() > 0.95


@pytest.mark.parametrize("share", [0.0, 0.15, 0.5])
def test_the_share_of_a_fixed_pattern(share):
    pattern = 20 * share**0.5 * randn(96, 96, seed=5)
    fixed, carried = measured(noisy(still(12, 96), 20 * (1 - share) ** 0.5) + pattern)
    assert fixed == pytest.approx(share, abs=0.04)
    assert carried is None


def test_noise_that_is_carried_along_the_motion_is_found_where_it_is():
    noise, frames = 20 * randn(12, 1, 96, 96), panning(12, (0, 4), 96)
    for time in range(1, 12):
        noise[time, :, :48] = 0.8 * noise[time - 1, :, :48].roll(-4, -1) + 0.6 * noise[time, :, :48]
    _, carried = measured(frames + noise)
    assert carried[..., 8:32, :].mean() > 0.4
    assert carried[..., 72:, :].mean() < 0.02


def test_sparse_counts_are_neither_copies_nor_shared_noise():
    counts = torch.poisson(torch.full((12, 1, 96, 96), 0.02), torch.Generator().manual_seed(0))
    frames = 40 * (counts + 3 / 8).sqrt()  # Far less variance than the transform promises.
    assert not any(repeated(frames, NOISE.flatten()))
    fixed, carried = measured(frames)
    assert fixed < 0.05
    assert carried is None or carried.mean() < 0.08


def test_copies_are_found_though_they_were_rounded_apart():
    frames = noisy(noisy(still(4))[[0, 0, 1, 2, 2, 2, 3]], 0.5, seed=1)
    assert repeated(frames, NOISE.flatten()[:7]) == [False, True, False, False, True, True, False]
