"""Samples that say nothing of the scene: salt and pepper, hot and dead pixels, cosmic rays.

Every step works on planes `(planes, H, W)`: each channel, and each slice of a volume, on its own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from scipy.special import bdtrc
from torch import Tensor
from torch.nn.functional import pad

from torchpatch.observation.fields import finite
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.layered import Layered, Part
from torchpatch.observation.noise.model import Noise

# A pixel's neighbours as (down, right), opposite ones in pairs: sides, corners, then the next ring.
SIDES = ((0, 1), (0, -1), (1, 0), (-1, 0))
NEAR = (*SIDES, (1, 1), (-1, -1), (1, -1), (-1, 1))
AROUND = (*NEAR, *((i, j) for i in range(-2, 3) for j in range(-2, 3) if 2 in (abs(i), abs(j))))
REACH = 2
MEDIAN_TO_SIGMA = 1.4826

CHANCE = 1e-4  # Impulses may pass for scene this often: the misses then cost less than the filling.
STAR_LIFT = 0.18  # Half of what a star of sigma 0.7 pixels gives its sides, as a share of its peak.
COMPANION = 0.3  # A neighbour with this share of a spike's height belongs to the same shape.
DENSE = 0.02  # From this share on, impulses hide each other and outnumber the scene's own spots.
SPARSE_SPREADS, DENSE_SPREADS = 3.5, 1.2  # A spike's least height in local spreads, by PSNR.
HARMLESS = 2.0  # A stuck value within this many sigmas of its guess is as good as a measurement.
LONGEST_TRACK = 48  # In pixels. Longer thin things are lines of the scene.
TRACK_WIDTH = 0.4  # The variance across a track, at most. A star of sigma 0.7 pixels has 0.49.
TRACK_STRETCH = 4.0  # The variance along a track over that across it, at least. Stars have 1.
HALO = 0.06  # A star of sigma 0.7 pixels gives twice this share of its peak to every side.
TRACK_MARGIN = 1.5  # A track's mean height over the least. The crest of a faint spot has less.
TRACK_CROWD = (
    3.0  # A track with its close company, over the track alone. Strokes in words have more.
)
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
        return super().variance(signal).double() + hits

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


class Neighbourhoods:
    """Reads the neighbours of chosen samples, mirroring the planes at their borders."""

    def __init__(self, planes: Tensor) -> None:
        self.padded = pad(planes, [REACH] * 4, "reflect")

    def shifted(self, down: int, right: int) -> Tensor:
        """Return one neighbour of every sample."""
        _, height, width = self.padded.shape
        rows = slice(REACH + down, height - REACH + down)
        return self.padded[:, rows, REACH + right : width - REACH + right]

    def at(self, places: Sequence[Tensor], offsets: Sequence[tuple[int, int]] = AROUND) -> Tensor:
        """Return `(places, offsets)` values around the indices `(plane, row, column)`."""
        _, height, width = self.padded.shape
        plane, row, column = places
        centres = (plane * height + row + REACH) * width + column + REACH
        steps = centres.new_tensor([down * width + right for down, right in offsets])
        return self.padded.take(centres[:, None] + steps)


class Surroundings(NamedTuple):
    """How samples stand out from their 5 x 5 windows.

    Attributes:
        background: The neighbours' median.
        height: The sample less the background.
        lifts: `(samples, 24)`, the same for each neighbour in the order of `AROUND`.
        spread: The neighbours' robust standard deviation.
    """

    background: Tensor
    height: Tensor
    lifts: Tensor
    spread: Tensor

    @classmethod
    def of(cls, planes: Tensor, places: Sequence[Tensor]) -> "Surroundings":
        """Measure at the indices `(plane, row, column)`."""
        around = Neighbourhoods(planes).at(places)
        background = around.median(1).values
        lifts = around - background[:, None]
        spread = MEDIAN_TO_SIGMA * lifts.abs().median(1).values
        return cls(background, planes[tuple(places)] - background, lifts, spread)

    def is_star(self) -> Tensor:
        """Return whether light spills to the sides along both axes, as it does behind a lens."""
        sides = self.lifts[:, : len(SIDES)] / self.height[:, None]
        middle = (sides.sum(1) - sides.amax(1) - sides.amin(1)) / 2
        return (middle > STAR_LIFT) & (sides.unflatten(1, (2, 2)).mean(2).amin(1) > STAR_LIFT / 2)


def unlikely_count(samples: int, share: float) -> int:
    """Return the least number of impulses among `samples` that is too many for chance."""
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


class Tracks(NamedTuple):
    """Short, thin, straight, bright marks with nothing like them close by.

    Attributes:
        mask: The samples that they cover.
        directions: Each one's doubled angle, as a complex number of length 1.
        others: The number of samples in thin shapes that are neither tracks nor spots.
    """

    mask: Tensor
    directions: np.ndarray
    others: int

    @classmethod
    def of(cls, planes: Tensor, height: float) -> "Tracks":
        """Find those that stand out by `height`. The shapes are told apart on the host."""
        ridges = (planes - _highest_near(-_highest_near(-planes))) / height
        bright = ridges > 1
        places = bright.nonzero(as_tuple=True)
        weights = ridges[places].cpu().double().numpy()
        plane, row, column = (index.cpu().numpy() for index in places)

        shape = _label(bright)[plane, row, column]
        along, across, directions = _axes(shape, column + 1j * row, weights)
        sizes = np.bincount(shape)
        is_track = (across < TRACK_WIDTH) & (along > TRACK_STRETCH * (across + 1 / 12))
        is_track &= along < LONGEST_TRACK**2 / 12  # The variance along an even line.
        is_track &= np.bincount(shape, weights) > TRACK_MARGIN * sizes
        is_track &= np.bincount(shape, _has_halo(planes, places).cpu().numpy()) == 0

        # Growing the marks joins letters into words and dashes into lines.
        group = _label(_highest_near(bright.to(torch.uint8)))[plane, row, column]
        crowd = np.bincount(shape, np.bincount(group)[group]) / sizes
        is_track &= crowd <= TRACK_CROWD * sizes
        others = sizes[~is_track & (along > REACH**2)].sum()

        chosen = torch.as_tensor(is_track[shape], device=planes.device)
        cores = torch.zeros_like(bright).index_put_(places, chosen)
        fringes = _highest_near(cores.to(torch.uint8)).bool() & (ridges > COMPANION)
        return cls(fringes, directions[is_track], int(others))


def _has_halo(planes: Tensor, places: Sequence[Tensor]) -> Tensor:
    """Return whether light spills all around, as from a star that a track runs into."""
    seen = Surroundings.of(planes, places)
    sides, corners = seen.lifts[:, : len(NEAR)].chunk(2, 1)
    least = sides.amin(1).minimum(corners.unflatten(1, (2, 2)).mean(2).amin(1))
    return (least > HALO * seen.height) & (least > seen.spread / 2)


def _label(marked: Tensor) -> np.ndarray:
    """Number the connected shapes of each plane from 0, on the host."""
    within_planes = np.pad(np.ones((1, 3, 3)), ((1, 1), (0, 0), (0, 0)))
    return ndimage.label(marked.cpu().numpy(), within_planes)[0] - 1


def _highest_near(planes: Tensor) -> Tensor:
    """Return the maximum of each 3 x 3 window."""
    padded = pad(planes, [1] * 4, "reflect")
    rows = padded[:, :-2].maximum(padded[:, 1:-1]).maximum(padded[:, 2:])
    return rows[..., :-2].maximum(rows[..., 1:-1]).maximum(rows[..., 2:])


def _axes(shape: np.ndarray, points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return each shape's variance along and across itself, and its doubled angle."""

    def mean(values: np.ndarray) -> np.ndarray:
        real, imaginary = (np.bincount(shape, weights * v) for v in (values.real, values.imag))
        return (real + 1j * imaginary) / np.bincount(shape, weights)

    centred = points - mean(points)[shape]
    total, stretch = mean(abs(centred) ** 2).real, mean(centred**2)
    return (total + abs(stretch)) / 2, (total - abs(stretch)) / 2, np.exp(1j * np.angle(stretch))


def fill(planes: Tensor, hit: Tensor) -> Tensor:
    """Replace the hit samples by the mean of known neighbours, and then follow the edges."""
    places = hit.nonzero(as_tuple=True)
    if not len(places[0]):
        return planes
    filled, missing, left = planes, hit, places
    while len(left[0]):
        known = 1 - Neighbourhoods(missing.to(torch.uint8)).at(left, NEAR).to(planes.dtype)
        counts = known.sum(1)
        reached = counts > 0
        if not reached.any():
            break
        means = (Neighbourhoods(filled).at(left, NEAR) * known).sum(1) / counts.clamp(min=1)
        filled = filled.index_put(left, means.where(reached, filled[left]))
        missing = missing.index_put(left, ~reached)
        left = tuple(index[~reached] for index in left)
    return filled.index_put(places, _along_edges(Neighbourhoods(filled).at(places, NEAR)))


def _along_edges(near: Tensor) -> Tensor:
    """Average pairs of opposite neighbours, trusting those most that agree."""
    one, other = near[:, 0::2], near[:, 1::2]
    gaps = (one - other).detach().abs()
    gaps = gaps / gaps.mean(1, keepdim=True).clamp(min=torch.finfo(near.dtype).tiny)
    closeness = near.new_tensor([1, 1, 1 / 4, 1 / 4])  # Corners are twice as far, in squares.
    weights = closeness / (gaps + 1 / 2).square()
    return (weights * one.lerp(other, 0.5)).sum(1) / weights.sum(1)
