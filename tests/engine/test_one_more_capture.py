"""One more capture never makes a result worse, however little it adds."""

import math

import pytest
import torch

import torchpatch as tp
from tests.pictures import noisy, photo, rand, rms
from torchpatch.operators import Blur, Downsample, Identity, Mask
from torchpatch.ops.filters import gaussian_filter

CLEAN = photo(48, 48)
OPERATORS = {
    "sharp": Identity(),
    "blurred": Blur.gaussian(1.5),
    "softer": Blur.gaussian(2.5),
    "masked": Mask(rand(48, 48) < 0.5),
    "smaller": Downsample(2),
}


def capture(kind, sigma, seed, clean=CLEAN):
    operator = OPERATORS[kind]
    return tp.Observation(noisy(operator(clean), sigma, seed), operator, tp.noise.White(sigma))


def decibels(method, *seen, clean=CLEAN):
    return -20 * math.log10(rms(method.restore(*seen, variance=False).image, clean))


@pytest.mark.parametrize("method", [tp.ProgressiveBayes(), tp.PLE()])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (("sharp", 0.5), ("blurred", 0.5)),
        (("sharp", 5), ("blurred", 25)),
        (("sharp", 5), ("smaller", 25)),
        (("masked", 0.5), ("sharp", 25)),
        (("blurred", 5), ("softer", 0.5)),
        (("blurred", 0.5), ("softer", 25)),
    ],
)
def test_a_weak_capture_costs_nothing(method, first, second):
    strong, weak = capture(*first, 0), capture(*second, 1)
    assert decibels(method, strong, weak) > decibels(method, strong) - 0.05


@pytest.mark.parametrize("method", [tp.ProgressiveBayes(), tp.PLE()])
@pytest.mark.parametrize(
    ("first", "second"), [(("sharp", 0.5), ("blurred", 5)), (("masked", 25), ("blurred", 25))]
)
def test_a_blurred_capture_leaves_a_drawing_its_edges(method, first, second):
    bars = (60 + 140.0 * (torch.arange(48) % 16 < 7)).expand(1, 48, 48)
    strong, weak = capture(*first, 0, bars), capture(*second, 1, bars)
    assert decibels(method, strong, weak, clean=bars) > decibels(method, strong, clean=bars) - 0.05


def test_noisy_pixels_among_exact_ones_do_not_spoil_a_smooth_picture():
    smooth = gaussian_filter(CLEAN, 0.6)
    method, strong = tp.GMM(), capture("masked", 0.5, 0, smooth)
    both = decibels(method, strong, capture("sharp", 25, 1, smooth), clean=smooth)
    assert both > decibels(method, strong, clean=smooth) - 0.05


@pytest.mark.parametrize("sigma", [0.5, 5])
def test_sure_pixels_among_noisy_ones_help_nl_means(sigma):
    method, first = tp.AdaptiveNLMeans(), capture("sharp", 25, 0)
    assert decibels(method, first, capture("masked", sigma, 1)) > decibels(method, first) + 0.5


def test_the_order_of_the_captures_does_not_matter_to_the_anchor():
    strong, weak = capture("sharp", 5, 0), capture("blurred", 25, 1)
    one, other = tp.restore(strong, weak), tp.restore(weak, strong)
    assert rms(one.image, other.image) < 0.05
    torch.testing.assert_close(one.variance, other.variance, rtol=0.05, atol=0.05)


def test_a_weak_capture_leaves_the_error_bars_as_they_were():
    strong = capture("sharp", 5, 0)
    alone, both = tp.restore(strong), tp.restore(strong, capture("blurred", 25, 1))
    assert (both.variance / alone.variance).median() == pytest.approx(1, abs=0.1)
