"""Targets and gains without clean pictures, held to those that the clean pictures give."""

import numpy as np
import pytest
import torch

import torchpatch as tp
from tests.pictures import grainy, noisy, photo, randn
from torchpatch.observation.noise.tones import Clipped, Developed
from torchpatch.ops.filters import box_mean, gaussian_filter
from torchpatch.training import dataset, recorruption
from torchpatch.training.captures import Captures
from torchpatch.training.repeats import mean_without_flicker
from torchpatch.training.validation import HeldOut, Score

CLEAN = photo(128, 128)
METHOD = tp.ProgressiveBayes("fast")


def targets(frames, clean=None, noise=None):
    rng, device = np.random.default_rng(0), torch.device("cpu")
    with torch.no_grad():
        return dataset._targets(Captures(frames, clean, noise), 10**6, METHOD, device, rng)


def nothing(scene):
    return torch.zeros_like(scene.pilot)


def smoothing(scene):
    return 0.7 * (box_mean(scene.pilot, (3, 3)) - scene.pilot)


def keeping_noise(scene):
    return 0.2 * (scene.data - scene.pilot)


def gain(found, correct):
    return HeldOut([found], nothing).score(correct).gains[0]


def test_flicker_is_matched_without_the_bias_of_least_squares():
    faint = 100 + 0.05 * photo(192, 160)  # Its cells' means vary about as much as their noise.
    frames = [noisy(faint, 40), noisy(1.3 * faint + 7, 52, seed=1)]
    matched = mean_without_flicker(frames[0], frames[1:])
    assert float(matched.std() / frames[1].std()) == pytest.approx(1 / 1.3, abs=0.12)
    exact = mean_without_flicker(CLEAN, [0.8 * CLEAN - 3, 0.9 * CLEAN])
    assert torch.allclose(exact.float(), CLEAN, atol=1e-3)


def test_repeats_give_the_gain_that_the_clean_picture_gives():
    frames, noise = [noisy(CLEAN * (1 + 0.03 * n), seed=n) for n in range(3)], tp.noise.White(20)
    true = [targets([y], CLEAN * (1 + 0.03 * n), noise)[0] for n, y in enumerate(frames)]
    found = targets(frames, None, noise)
    for correct in (smoothing, keeping_noise):
        assert gain(true, correct) < -0.3
        assert gain(found, correct) == pytest.approx(gain(true, correct), rel=0.2)


def test_photon_targets_ask_for_no_second_correction_of_the_square_root():
    flux = torch.where(torch.arange(128) // 8 % 2 == 0, 2.0, 30.0).expand(1, 128, 128)
    rng = torch.Generator().manual_seed(0)
    frames = [torch.poisson(flux, rng) for _ in range(2)]
    noise, dark = tp.noise.PoissonGaussian(1), flux[None] == 2
    true, found = (
        torch.stack([(one.example.target / one.example.scene.sigma)[dark].mean() for one in own])
        for own in (targets(frames, flux, noise), targets(frames, None, noise))
    )
    # The transform of a noisy count is 0.17 sigmas under that of its mean, here.
    assert float(found.mean()) == pytest.approx(float(true.mean()), abs=0.04)


@pytest.mark.parametrize("repeats", [1, 3])
@pytest.mark.parametrize("layer", [Clipped, Developed])
def test_noisy_targets_do_not_put_back_the_bias_of_clipping(layer, repeats, monkeypatch):
    """The method's result is near 4 in the dark bands, where the mean of the captures is 10."""
    truth = torch.where(torch.arange(128) // 16 % 2 == 0, 4.0, 120.0).expand(1, 128, 128)
    frames, white = [noisy(truth, seed=n).clamp(min=0) for n in range(repeats)], tp.noise.White(20)
    noise = Clipped(white, (0.0, 20.0), None) if layer is Clipped else Developed(white, 0.0)
    dark = truth[None] == 4
    shipped = -0.3 * dark * (layer is Developed)
    monkeypatch.setattr(METHOD, "_network_for", lambda problem: "a stand-in")
    monkeypatch.setattr(METHOD, "_correction", lambda _, p, x: shipped * p.noise_variance.sqrt())
    for one in targets(frames, None, noise):
        asked = one.example.target / one.example.scene.sigma - shipped
        assert abs(asked[dark].mean()) < 0.03


def test_what_moved_between_repeats_has_no_weight():
    frames = [noisy(CLEAN, seed=n) for n in range(2)]
    frames[1][:, 40:56, 70:90] += 120
    for one in targets(frames, None, tp.noise.White(20)):
        assert not one.example.weight[..., 40:56, 70:90].any()
        assert one.example.weight[..., 80:, :].all()


def test_drawn_noise_has_the_spectrum_of_the_true_noise():
    def grain(seed):  # It is wider along the rows, and the channels share most of it.
        fine = gaussian_filter(
            randn(1, 128, 128, seed=seed) + 0.4 * randn(3, 128, 128, seed=9), 0.7
        )
        return 25 * (fine + fine.roll(1, 2))

    def figures(noise):
        noise = noise.view(3, 128, 128)
        beside = [noise.roll(1, axis) for axis in range(3)]
        return [float((noise * other).mean() / noise.square().mean()) for other in beside]

    true = grain(0)
    one = targets([gaussian_filter(photo(128, 128, 3), 3.0) + true])[0]
    assert one.example.measured
    assert figures(one.drawn) == pytest.approx(figures(true), abs=0.1)


def test_recorruption_gives_the_true_sign_under_the_right_noise():
    found = targets([noisy(CLEAN)], None, tp.noise.White(20))
    assert gain(found, smoothing) < -0.2 and gain(found, keeping_noise) < -0.2
    unsmoothed = HeldOut([found], smoothing).score(nothing)
    assert unsmoothed.gains[0] > 0.2


def test_too_weak_a_drawn_noise_does_not_make_leaving_noise_in_a_gain(monkeypatch):
    draw = recorruption.drawn_noise
    monkeypatch.setattr(recorruption, "drawn_noise", lambda *given: 0.8 * draw(*given))
    truth = gaussian_filter(CLEAN, 4.0)
    found = targets([y := grainy(truth)])
    assert gain(targets([y], truth), keeping_noise) < 0
    assert gain([one._replace(uncertainty=0) for one in found], keeping_noise) > 0.1
    assert gain(found, keeping_noise) < 0


@pytest.mark.parametrize(
    ("gains", "error", "sure"),
    [
        ([0.3, 0.2, 0.0], 0.02, True),
        ([0.3, 0.2, 0.0], 0.1, False),
        ([0.5, 0.5, 0.5, 0.4, 0.4, -1.3], 0.02, False),
        ([0.005], 0.0, False),
        ([1.0, -float("inf")], 0.0, False),
    ],
)
def test_which_scores_are_sure(gains, error, sure):
    assert Score(gains, error).is_sure == sure


def test_a_whole_scene_may_lose_more_than_a_strip():
    assert Score([1.9, -0.7, 0.8, 0.6], 0.1, by_scene=True).is_sure
    assert not Score([1.9, -0.7, 0.8, 0.6], 0.1).is_sure
    assert not Score([0.5, 0.5, 0.5, 0.4, 0.4, -1.3], 0.02, by_scene=True).is_sure
