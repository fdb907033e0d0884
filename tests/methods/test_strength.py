"""A strength for brightness and another for colour."""

import pytest

import torchpatch as tp
from tests.pictures import noisy, photo, rms

Y = noisy(photo(40, 40, 3))


@pytest.mark.parametrize("strengths", [(0.6, 1), (1, 0), (0.5, 1.5), (1.4, 1)])
def test_each_part_is_that_of_its_own_strength(strengths):
    both = tp.denoise(Y, 20, "fast", strength=list(strengths))
    brightness, colour = (tp.denoise(Y, 20, "fast", strength=one) for one in strengths)
    assert rms(both.mean(0), brightness.mean(0)) < 0.01
    assert rms(both - both.mean(0), colour - colour.mean(0)) < 0.01


def test_a_grey_picture_takes_that_of_brightness():
    assert rms(*(tp.denoise(Y[0], 20, "fast", strength=one) for one in ((0.6, 2), 0.6))) < 1e-4


@pytest.mark.parametrize("strength", [(1, 2, 3), (1, -1), "0.6,1", float("nan")])
def test_others_are_refused(strength):
    with pytest.raises(ValueError, match="strength must be a number"):
        tp.denoise(Y, 20, strength=strength)
