"""Samples that say nothing of the scene: salt and pepper, hot and dead pixels, cosmic rays.

Every step works on planes `(planes, H, W)`: each channel, and each slice of a volume, on its own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpatch.backends.devices import widen
from torchpatch.observation.fields import finite
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.layered import Layered, Part
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.neighbourhoods import (
    AROUND,
    MEDIAN_TO_SIGMA,
    NEAR,
    REACH,
    Neighbourhoods,
    Surroundings,
    fill,
)
from torchpatch.observation.noise.tracks import COMPANION, Tracks

CHANCE = 1e-4  # Impulses may pass for scene this often: the misses then cost less than the filling.
DENSE = 0.02  # From this share on, impulses hide each other and outnumber the scene's own spots.
SPARSE_SPREADS, DENSE_SPREADS = 3.5, 1.2  # A spike's least height in local spreads, by PSNR.
HARMLESS = 2.0  # A stuck value within this many sigmas of its guess is as good as a measurement.
PAIRED = 3e-4  # Spikes count as at least this common, so that two side by side are no shape.


@dataclass(frozen=True)
class Stuck:
    """A `value` that replaces a `share` of the samples, such as the white of salt."""

    value: float
    share: float


@dataclass(frozen=True)
class Spikes:
    """A `share` of the samples lie `height` or more above their neighbours, or below if < 0."""

    height: float
    share: float


class Impulses(Layered):
    """Some samples are replaced by wrong values, and the others carry the noise `rest`.

    Args:
        stuck: Exact values that impulses take.
        spikes: Impulses of any value, known by standing out more sharply than a lens allows.
        track_height: How far short, thin, bright tracks stand out, if there are any.
        track_share: The share of the samples that they cover.
        rest: The standard deviation of the other samples' noise.
        sigma: That of all the noise, impulses included. It only describes the noise.

    Examples:
        >>> data = torch.full((1, 5, 5), 3.0)
        >>> data[0, 2, 2] = 255
        >>> Impulses([Stuck(255, 0.01)]).split(data)[0].data.max().round()
        tensor(3.)
    """

    def __init__(
        self,
        stuck: Sequence[Stuck] = (),
        spikes: Sequence[Spikes] = (),
        *,
        track_height: float | None = None,
        track_share: float = 0.0,
        rest: float = 0.0,
        sigma: float | None = None,
    ) -> None:
        self.stuck, self.spikes = tuple(stuck), tuple(spikes)
        self.track_height, self.track_share = track_height, track_share
        for share in self._shares():
            if not 0 <= share < 1:
                raise ValueError(f"a share of impulses must be from 0 to under 1, got {share:g}")
        self.rest = float(finite(rest, "rest", at_least=0))
        self.sigma = self.rest if sigma is None else float(finite(sigma, "sigma", at_least=0))
        self.inner: tuple[Noise, ...] = (White(self.rest),)

    @property
    def share(self) -> float:
        """The share of the samples that are hit."""
        return sum(self._shares())

    def spoilt_share(self) -> float:
        """See `Layered.spoilt_share`."""
        return self.share

    def _shares(self) -> list[float]:
        stuck, spikes = [kind.share for kind in self.stuck], [kind.share for kind in self.spikes]
        return [*stuck, *spikes, self.track_share]

    def split(self, data: Tensor) -> list[Part]:
        """Return the data with a guess at each hit sample, where `known` is False."""
        if data.ndim < 3 or min(data.shape[-2:]) <= REACH:
            return [Part(data)]
        planes = data.flatten(0, -3)
        guess, hit = self._without_stuck(planes)
        if self.track_height is not None:
            hit = hit | Tracks.of(guess.detach(), self.track_height).mask
            guess = fill(planes, hit)
        dense = sum(kind.share for kind in self.spikes) > DENSE
        # Dense spikes inflate each other's spread, so a second round uncovers more of them.
        for _ in range(1 + dense if self.spikes else 0):
            for kind in self.spikes:
                hit = hit | spiking_samples(guess.detach(), kind, dense)
            guess = fill(planes, hit)
        return [Part(guess.reshape(data.shape), ~hit.reshape(data.shape))]

    def _without_stuck(self, planes: Tensor) -> tuple[Tensor, Tensor]:
        hit = torch.zeros_like(planes, dtype=torch.bool)
        for kind in self.stuck:
            hit |= stuck_samples(planes, kind)
        guess = fill(planes, hit)
        if not self.stuck or not self.rest:
            return guess, hit
        hit = hit & ((guess - planes).abs() > HARMLESS * self.rest)
        return guess.where(hit, planes), hit

    def variance(self, signal: Tensor) -> Tensor:
        """Return the mean squared error of a sample that may or may not be hit."""
        hits = max(self.sigma**2 - self.rest**2, 0)
        return widen(super().variance(signal)) + hits

    def describe(self) -> str:
        """Return a few plain words for users."""
        name = "impulses" if self.track_height is None else "cosmic rays and impulses"
        return f"{name} in {100 * self.share:.2g}% of the pixels"

    def __repr__(self) -> str:
        values = ", ".join(f"{kind.value:.6g}" for kind in self.stuck)
        heights = ", ".join(f"{kind.height:+.4g}" for kind in self.spikes)
        return (
            f"Impulses(share={self.share:.3g}, stuck at [{values}], spikes from [{heights}], "
            f"tracks={self.track_height is not None}, inner={self.inner[0]!r})"
        )


def unlikely_count(samples: int, share: float) -> int:
    """Return the least number of impulses among `samples` that is too many for chance."""
    from scipy.special import bdtrc

    return next((n + 1 for n in range(samples) if bdtrc(n, samples, share) < CHANCE), samples + 1)


def in_a_shape(near: Tensor, all_around: Tensor, share: float) -> Tensor:
    """Return whether like neighbours, of 8 and of 24, are too many to be impulses as well."""
    crowded = (near > 0) & (all_around >= unlikely_count(len(AROUND), share))
    return crowded | (near >= unlikely_count(len(NEAR), share))


def stuck_samples(planes: Tensor, kind: Stuck) -> Tensor:
    """Mark the samples at a value, but for highlights, text and lines that really have it."""
    marked = planes == kind.value
    neighbours = Neighbourhoods(marked.to(torch.uint8))
    counts = [neighbours.shifted(*offset) for offset in AROUND]
    near = sum(counts[1 : len(NEAR)], counts[0])
    all_around = sum(counts[len(NEAR) :], near)
    real = in_a_shape(near, all_around, kind.share)
    length = 1 + math.ceil(math.log(CHANCE / len(NEAR)) / math.log(max(kind.share, CHANCE)))
    for direction in NEAR[::2]:
        real |= _in_a_run(marked, direction, length)
    return marked & ~real


def _in_a_run(marked: Tensor, direction: tuple[int, int], length: int) -> Tensor:
    """Return the marks that lie in an unbroken straight run of `length`."""
    runs = pad(marked, (0, 1, 0, 1))  # The blank edge stops a run from wrapping around.
    for _ in range(length - 1):
        runs = runs & runs.roll(direction, (1, 2))
    for _ in range(length - 1):
        runs = runs | runs.roll((-direction[0], -direction[1]), (1, 2))
    return runs[:, :-1, :-1]


def spiking_samples(planes: Tensor, kind: Spikes, dense: bool) -> Tensor:
    """Mark the samples that stand out alone."""
    upright = planes if kind.height > 0 else -planes
    lowered, neighbours = upright - abs(kind.height), Neighbourhoods(upright)
    below = [(neighbours.shifted(*offset) < lowered).to(torch.uint8) for offset in NEAR]
    places = (sum(below[1:], below[0]) > len(NEAR) // 2).nonzero(as_tuple=True)
    if dense:
        places = _beyond_near_spread(upright, neighbours, places, abs(kind.height))

    seen = Surroundings.of(upright, places)
    companions = seen.lifts > COMPANION * seen.height[:, None]
    near, all_around = companions[:, : len(NEAR)].sum(1), companions.sum(1)
    if dense:
        hit = near < unlikely_count(len(NEAR), kind.share)
    else:
        hit = seen.height > (SPARSE_SPREADS * seen.spread).clamp(min=abs(kind.height))
        hit &= ~in_a_shape(near, all_around, max(kind.share, PAIRED)) & ~seen.is_star()
    return torch.zeros_like(planes, dtype=torch.bool).index_put_(places, hit)


def _beyond_near_spread(
    planes: Tensor, neighbours: Neighbourhoods, places: tuple[Tensor, ...], height: float
) -> tuple[Tensor, ...]:
    """Keep the places that stand out from their 3 x 3 windows, which edges disturb the least."""
    near = neighbours.at(places, NEAR)
    background = near.median(1).values
    spread = MEDIAN_TO_SIGMA * (near - background[:, None]).abs().median(1).values
    kept = planes[places] - background > height + DENSE_SPREADS * spread
    return tuple(index[kept] for index in places)
