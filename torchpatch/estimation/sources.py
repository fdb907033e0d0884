"""Finding stars, beads and other spots of one width on a smooth ground."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.backends.devices import in_rising_order
from torchpatch.patches import box_mean
from torchpatch.patches.smoothing import bell, gaussian_mean

USUAL_WIDTH, WIDTH_RANGE = 1.5, (0.6, 3.5)  # Standard deviations, in pixels.
SURROUND = 2.5  # The width that stands for a spot's ground, over the spot's own.
# In sigmas of the matched filter. Noise passes the first once in 10,000 pixels or so.
FAINT, CLEAR = 3.3, 6.0
FEWEST, LEAST_SHARE = 3, 0.5  # Of the clear peaks, so many must be lone spots.
RIDGE = 0.4  # What is left of a spot three widths away, at most. A filament keeps more.
SKEW = 3.0  # How much further the brightest pixels lie from the median than the darkest.
# A large picture is first searched in every fifth band of rows, if that holds enough peaks.
BAND, EVERY, TELLING = 40, 5, 40


class Sources(NamedTuple):
    """The `peaks` of spots, as a `(channels, *space)` mask, and their `width` in pixels."""

    peaks: Tensor
    width: float


def may_hold_sources(estimates: Tensor, sigma: Tensor) -> Tensor:
    """Look at a few pixels of each picture of a batch: is much of it one dark level?

    That spares most pictures the search.
    """
    values = estimates.detach().flatten(1)[:, :: max(estimates[0].numel() // 4093, 1)].float()
    ranks = [round(share * (values.shape[1] - 1)) for share in (0.005, 0.05, 0.5, 0.995)]
    darkest, dark, middle, bright = in_rising_order(values)[:, ranks].T
    return (middle - dark < sigma.flatten()) | (bright - middle > SKEW * (middle - darkest))


def frames_with_peaks(data: Tensor, fitted: Tensor, sigma: Tensor) -> list[int]:
    """Return the pictures of a batch that pass the first two tests for a field of spots."""
    corner = sigma.flatten(1)[:, 0]
    chosen = (may_hold_sources(fitted, corner) & (corner > 0)).nonzero()[:, 0]
    if not len(chosen):
        return []
    sigma = sigma.to(data.dtype).expand_as(data)
    planes = [values[chosen].flatten(0, 1) for values in (data, fitted, sigma)]
    counts = _clear_peaks(planes[0], planes[1], planes[2], len(chosen)).view(len(chosen), -1).sum(1)
    return chosen[counts >= FEWEST].tolist()


def _clear_peaks(data: Tensor, fitted: Tensor, sigma: Tensor, frames: int = 1) -> Tensor:
    score = _significance(data, fitted, sigma, USUAL_WIDTH, frames)
    return _is_peak(score, 2) & (score > CLEAR)


def find_sources(data: Tensor, fitted: Tensor, variance: Tensor) -> Sources | None:
    """Return the spots of a picture that is a field of them. `fitted` is the data without noise."""
    sigma = (variance if variance.stride(0) else variance[:1]).sqrt()  # Channels may share a map.
    if data.ndim == 3 and data.shape[1] >= 4 * BAND * EVERY:
        rows = [row for row in range(data.shape[1]) if row // BAND % EVERY == 1]
        sample = _search(*(values[:, rows] for values in (data, fitted, sigma)))
        if sample.clear >= TELLING and sample.lone < LEAST_SHARE / 2 * sample.clear:
            return None
    found = _search(data, fitted, sigma)
    return found.sources if found.lone >= max(FEWEST, LEAST_SHARE * found.clear) else None


class _Search(NamedTuple):
    """The number of clear peaks, of those that are lone, and all that may be spots."""

    clear: int
    lone: int = 0
    sources: Sources | None = None


def _search(data: Tensor, fitted: Tensor, sigma: Tensor) -> _Search:
    clear = _clear_peaks(data, fitted, sigma)
    if (count := int(clear.sum())) < FEWEST:
        return _Search(count)
    width = _width(data, fitted, clear)
    score = _significance(data, fitted, sigma, width)
    peaks = _is_peak(score, round(1.5 * width)) & (score > FAINT)
    lone = _lone(peaks, data, fitted, width)
    sources = Sources(lone | (peaks & (score > 2 * CLEAR)), width)
    return _Search(count, int((lone & (score > CLEAR)).sum()), sources)


def _width(data: Tensor, fitted: Tensor, peaks: Tensor) -> float:
    """Return the spots' typical width, from how much a further blur lowers their peaks."""
    height = data - _opened(gaussian_mean(fitted, 2.0), round(SURROUND * WIDTH_RANGE[1]))
    narrow, wide = (gaussian_mean(height, blur)[peaks] for blur in (1.0, 2.0))
    # For a Gaussian of width w this is (w^2 + 4) / (w^2 + 1).
    fall = float((narrow / wide).median().clamp(min=1.01)) ** (2 / (data.ndim - 1))
    return min(max(max((4 - fall) / (fall - 1), 0) ** 0.5, WIDTH_RANGE[0]), WIDTH_RANGE[1])


def _significance(
    data: Tensor, fitted: Tensor, sigma: Tensor, width: float, frames: int = 1
) -> Tensor:
    """Return the matched filter's output over its noise, which may be correlated.

    The channels may be those of several `frames`, one after another.
    """
    seen, explained = gaussian_mean(data, width), gaussian_mean(fitted, width)
    ground = _opened(explained, round(SURROUND * width))
    noise = gaussian_mean(sigma.square(), width).sqrt()
    of_white = sum(tap**2 for tap in bell(width)) ** ((data.ndim - 1) / 2)
    scores = ((seen - explained) / noise).reshape(frames, -1)[:, ::7]
    typical = 1.4826 * scores.abs().median(1).values
    typical = (
        typical.view(-1).repeat_interleave(len(data) // frames).view(-1, *[1] * (data.ndim - 1))
    )
    return (seen - ground) / (noise * typical.clamp(min=0.85 * of_white))


def _dilated(picture: Tensor, reach: int) -> Tensor:
    """Return the maximum within `reach` along each axis, from runs that double in length."""
    picture = functional.pad(picture, [reach] * 2 * (picture.ndim - 1), value=-torch.inf)
    for axis in range(1, picture.ndim):
        run = 1
        while shift := min(run, 2 * reach + 1 - run):
            count = picture.shape[axis] - shift
            picture = picture.narrow(axis, 0, count).maximum(picture.narrow(axis, shift, count))
            run += shift
    return picture


def _opened(picture: Tensor, reach: int) -> Tensor:
    """Return the picture without the peaks that are narrower than twice the reach."""
    return _dilated(-_dilated(-picture, reach), reach)


def _is_peak(score: Tensor, reach: int) -> Tensor:
    return score == _dilated(score, reach)


def _lone(peaks: Tensor, data: Tensor, fitted: Tensor, width: float) -> Tensor:
    """Return the peaks from which the picture falls away along every axis and diagonal."""
    ndim, gap = data.ndim - 1, round(3 * width)
    around = box_mean(fitted, (3,) * ndim)
    places = peaks.nonzero()
    at = places.unbind(1)
    ground = -_dilated(-around, gap)[at]
    height = gaussian_mean(data, width / 2)[at] - ground
    steps = [(0, *step) for step in itertools.product((0, gap, -gap), repeat=ndim) if any(step)]
    shifts, shape = places.new_tensor(steps)[:, None], places.new_tensor(data.shape)
    one, other = (around[((places + way) % shape).unbind(2)] for way in (shifts, -shifts))
    lone = torch.zeros_like(peaks)
    lone[at] = (one.minimum(other) - ground < RIDGE * height).all(0)
    return lone
