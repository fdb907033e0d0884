"""A quick slice of the gauntlet. `scripts/benchmark gauntlet` is the long run."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pytest
import skimage.data

import torchpatch as tp

sys.path.append(str(Path(__file__).parents[1] / "scripts" / "benchmarks"))
meetings = importlib.import_module("gauntlet_meetings")

# Each of these once ended 3 to 30 dB short.
MENDED = {
    "interference beside a surround": 52,
    "interference in inpainting": 160,
    "interference in a mosaic": 165,
    "interference in a burst": 186,
    "thin lines, which are no tracks": 140,
    "print, which is no impulse noise": 378,
    "sparse counts in colour": 357,
    "photon noise inside a wide surround": 557,
    "a rough scene between gaps, which is no grain": 452,
}


@pytest.mark.parametrize("seed", MENDED.values(), ids=MENDED)
def test_a_meeting_reaches_its_right_value(seed):
    outcome = meetings.Meeting.of(seed).run()
    assert outcome.got > outcome.right - 1


def test_few_random_meetings_miss_and_none_is_harmed():
    outcomes = [meetings.Meeting.of(seed).run() for seed in range(24)]
    assert sum(one.missed for one in outcomes) <= 2
    assert not any(one.harmed for one in outcomes)


def test_a_deblurring_that_is_ruined_returns_its_input():
    outcome = meetings.Meeting.of(211).run()
    assert outcome.got >= outcome.given - meetings.WORSE


@pytest.mark.parametrize("name", ["hubble_deep_field", "coins", "text", "immunohistochemistry"])
def test_weak_noise_over_a_pictures_own_grain_is_not_made_worse_in_silence(name):
    clean = np.atleast_3d(getattr(skimage.data, name)()[:384, :384]).astype("f4")
    noisy = clean + 2 * np.random.default_rng(0).standard_normal(clean.shape, "f4")
    with meetings.Heard() as said:
        result = tp.denoise(noisy, quality="fast", channel_axis=-1)
    assert said or np.mean((result - clean) ** 2) < 4 * 10**0.05


def test_a_render_with_fireflies_and_a_lamp_is_as_good_as_its_log():
    rng, clean = (
        np.random.default_rng(0),
        0.01 + (skimage.data.coffee()[60:188, 150:310] / 360) ** 2,
    )
    paths = rng.gamma(16, 1 / 16, (*clean.shape[:2], 1))
    flies = (rng.random(paths.shape) < 0.002) * rng.exponential(15, paths.shape)
    noisy = (clean * (paths + flies)).astype("f4")
    noisy[10:26, 100:140] = clean[10:26, 100:140] = 50
    right = np.exp(tp.denoise(np.log(noisy), channel_axis=-1) + 1 / 32)
    found, wanted = (
        np.mean((np.sqrt(x.clip(0, 1)) - np.sqrt(clean.clip(0, 1))) ** 2)
        for x in (tp.denoise(noisy, channel_axis=-1), right)
    )
    assert found < wanted * 10**0.1


@pytest.mark.parametrize(
    ("shape", "ndim"), [((1, 3, 65), 1), ((1, 1, 17, 9, 1), 3), ((2, 9, 33, 7), 2)]
)
def test_odd_shapes_with_a_fill_value_or_nothing_come_back_finite(shape, ndim):
    y = np.zeros(shape, "f4")
    assert not tp.denoise(y, ndim=ndim, channel_axis=1).any()
    y.flat[y.size // 2], y.flat[5] = 99, -3e38
    assert np.isfinite(tp.denoise(y, 0.0, ndim=ndim, channel_axis=1)).all()
