"""Point-source detection by a matched filter: stars, beads and other spots of one width."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.devices import in_rising_order, median, upload
from torchpatch.ops.batches import picked
from torchpatch.ops.filters import box_mean, dilate, gaussian_energy, gaussian_filter, opening

USUAL_WIDTH, WIDTH_RANGE = 1.5, (0.6, 3.5)  # Standard deviations, in pixels.
SURROUND = 2.5  # The width that stands for a spot's background, over the spot's own.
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
    darkest, dark, middle, bright = map(in_rising_order(values).T.__getitem__, ranks)
    return (middle - dark < sigma.flatten()) | (bright - middle > SKEW * (middle - darkest))


def find_sources(data: Tensor, fitted: Tensor, sigma: Tensor) -> dict[int, Sources]:
    """Return the spots of each picture that is a field of them. `fitted` is the noiseless data."""
    seen, places = _Seen(data, fitted, sigma), list(range(len(data)))
    if data.ndim == 4 and data.shape[2] >= 4 * BAND * EVERY:
        rows = [row for row in range(data.shape[2]) if row // BAND % EVERY == 1]
        index = upload(rows, data, torch.long)
        bands = _Seen(*(one[:, :, index] if one.shape[2] > 1 else one for one in seen))
        samples = enumerate(_search(bands))
        places = [n for n, s in samples if s.clear < TELLING or s.lone >= LEAST_SHARE / 2 * s.clear]
    searches = _search(_Seen(*(picked(field, places) for field in seen))) if places else []
    return {n: s.sources for n, s in zip(places, searches, strict=True) if s.sources and s.is_field}


class _Seen(NamedTuple):
    """`(pictures, channels, *space)` data, their fit, and sigma: a map or one value."""

    data: Tensor
    fitted: Tensor
    sigma: Tensor


class _Search(NamedTuple):
    """The number of clear peaks, of those that are lone, and all that may be spots."""

    clear: int
    lone: int = 0
    sources: Sources | None = None

    @property
    def is_field(self) -> bool:
        return self.lone >= max(FEWEST, LEAST_SHARE * self.clear)


def _search(seen: _Seen) -> list[_Search]:
    clear = _peaks(_significance(seen, [USUAL_WIDTH]), 2, CLEAR)
    counts = clear.flatten(1).sum(1, dtype=torch.int32).tolist()
    found = list(map(_Search, counts))
    if not (places := [place for place, count in enumerate(counts) if count >= FEWEST]):
        return found
    seen = _Seen(*(picked(field, places) for field in seen))
    widths = _widths(seen, picked(clear, places), [counts[place] for place in places])
    score = _significance(seen, widths)
    peaks = _peaks(score, [round(1.5 * width) for width in widths], FAINT)
    lone = _lone(peaks, seen, widths)
    spots, sure = lone | (peaks & (score > 2 * CLEAR)), (lone & (score > CLEAR)).flatten(1).sum(1)
    for place, count, own, width in zip(places, sure.tolist(), spots, widths, strict=True):
        found[place] = _Search(counts[place], count, Sources(own, width))
    return found


def _peaks(score: Tensor, reach: int | list[int], least: float) -> Tensor:
    return score == dilate(score, reach, score.ndim - 2).clamp(min=least)


def _widths(seen: _Seen, peaks: Tensor, counts: list[int]) -> list[float]:
    """Return each picture's typical width of spots, from how much a blur lowers their peaks."""
    ndim = peaks.ndim - 2
    height = seen.data - opening(
        gaussian_filter(seen.fitted, 2.0, ndim), round(SURROUND * WIDTH_RANGE[1]), ndim
    )
    ratios = (gaussian_filter(height, 1.0, ndim) / gaussian_filter(height, 2.0, ndim))[peaks].cpu()
    # For a Gaussian of width w this is (w^2 + 4) / (w^2 + 1).
    falls = torch.stack([own.median() for own in ratios.split(counts)]).double().clamp(min=1.01)
    falls = falls ** (2 / ndim)
    return ((4 - falls) / (falls - 1)).clamp(min=0).sqrt().clamp(*WIDTH_RANGE).tolist()


def _significance(seen: _Seen, widths: Sequence[float]) -> Tensor:
    """Return the matched filter's output over its noise, which may be correlated."""
    ndim = seen.data.ndim - 2
    found, explained = (
        gaussian_filter(seen.data, widths, ndim),
        gaussian_filter(seen.fitted, widths, ndim),
    )
    background = opening(explained, [round(SURROUND * width) for width in widths], ndim)
    noise = seen.sigma
    if noise.shape[2:] == found.shape[2:]:
        noise = gaussian_filter(noise.square(), widths, ndim).sqrt()
    of_white = upload([gaussian_energy(width, ndim) ** 0.5 for width in widths], found)
    typical = 1.4826 * median(((found - explained) / noise).flatten(1)[:, ::7].abs())
    unit = noise * typical.maximum(0.85 * of_white).view(-1, 1, *[1] * ndim)
    return (found - background).div_(unit)


def _lone(peaks: Tensor, seen: _Seen, widths: Sequence[float]) -> Tensor:
    """Return the peaks from which the picture falls away along every axis and diagonal."""
    ndim, gaps = peaks.ndim - 2, [round(3 * width) for width in widths]
    around = box_mean(seen.fitted, (3,) * ndim)
    places = peaks.nonzero()
    at = places.unbind(1)
    background = -dilate(-around, gaps, ndim)[at]
    height = gaussian_filter(seen.data, [width / 2 for width in widths], ndim)[at] - background
    steps = [(0, 0, *step) for step in itertools.product((0, 1, -1), repeat=ndim) if any(step)]
    shifts = upload(steps, places)[:, None] * upload(gaps, places)[at[0], None]
    shape = upload(peaks.shape, places)
    one, other = (around[((places + way) % shape).unbind(2)] for way in (shifts, -shifts))
    lone = torch.zeros_like(peaks)
    lone[at] = (one.minimum(other) - background < RIDGE * height).all(0)
    return lone
