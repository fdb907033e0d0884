"""Impulse noise: salt-and-pepper and random-valued impulses, hot and dead pixels, cosmic rays.

Every step works on planes `(planes, H, W)`: each channel, and each slice of a volume, on its own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpatch.backends.devices import median, widen
from torchpatch.observation.fields import finite
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.layered import Layered, Part, stack_parts
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.neighbourhoods import (
    AROUND,
    MAD_TO_SIGMA,
    NEAR,
    REACH,
    LocalStatistics,
    Neighbourhoods,
    fill,
    per_plane,
)
from torchpatch.observation.noise.tracks import COMPANION, Tracks
from torchpatch.ops.batches import by_key, picked

CHANCE = 1e-4  # Impulses may pass for scene this often: the misses then cost less than the filling.
DENSE = 0.02  # From this share on, impulses hide each other and outnumber the scene's own spots.
SPARSE_SIGMAS, DENSE_SIGMAS = 3.5, 1.2  # A spike's least height in local sigmas, chosen by PSNR.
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
        return self._split_one(data)

    @classmethod
    def _split_batch(cls, models: Sequence[Self], pictures: Tensor) -> list[Part]:
        """Models of one form share each step."""
        if pictures.ndim < 4 or min(pictures.shape[-2:]) <= REACH:
            return [Part(pictures)]

        def alike(_: object, places: list[int]) -> list[Part]:
            own = picked(pictures, places)
            guess, hit = _detect_and_fill([models[n] for n in places], own.flatten(0, -3))
            return list(map(Part, guess.reshape(own.shape), ~hit.reshape(own.shape)))

        return [stack_parts(by_key([model._form() for model in models], alike))]

    def _is_dense(self) -> bool:
        return sum(kind.share for kind in self.spikes) > DENSE

    def _form(self) -> tuple[object, ...]:
        """Return all that decides which steps `_detect_and_fill` takes."""
        signs = tuple(kind.height > 0 for kind in self.spikes)
        return len(self.stuck), self.rest > 0, self.track_height is None, signs, self._is_dense()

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


def _detect_and_fill(models: Sequence[Impulses], planes: Tensor) -> tuple[Tensor, Tensor]:
    """Return the planes with their impulses interpolated, and where those were."""
    first, hit = models[0], torch.zeros_like(planes, dtype=torch.bool)
    for stuck in zip(*(model.stuck for model in models), strict=True):
        hit |= _stuck_samples(planes, stuck)
    guess = fill(planes, hit) if first.stuck else planes
    if first.stuck and first.rest:
        harmless = per_plane([HARMLESS * model.rest for model in models], planes)
        hit = hit & ((guess - planes).abs() > harmless)
        guess = guess.where(hit, planes)
    if heights := [model.track_height for model in models if model.track_height is not None]:
        hit = hit | Tracks.of(guess.detach(), heights).mask
        guess = fill(planes, hit)
    # Dense spikes inflate each other's local sigma, so a second round uncovers more of them.
    for _ in range(1 + first._is_dense() if first.spikes else 0):
        for spikes in zip(*(model.spikes for model in models), strict=True):
            hit = hit | _spiking_samples(guess.detach(), spikes, first._is_dense())
        guess = fill(planes, hit)
    return guess, hit


def _unlikely_counts(samples: int, shares: Sequence[float], planes: Tensor) -> Tensor:
    """Return for each plane the fewest impulses among `samples` that are too many for chance."""
    from scipy.special import bdtrc

    counts = [1 + sum(bdtrc(range(samples), samples, share) >= CHANCE) for share in shares]
    return per_plane(counts, planes).to(torch.uint8)


def _in_a_shape(near: Tensor, all_around: Tensor, limits: Sequence[Tensor]) -> Tensor:
    """Return whether like neighbours, of 8 and of 24, are too many to be impulses as well."""
    return (near >= limits[0]) | ((near > 0) & (all_around >= limits[1]))


def _stuck_samples(planes: Tensor, kinds: Sequence[Stuck]) -> Tensor:
    """Mark the samples at each picture's value, but for highlights, text and lines that have it."""
    marked = planes == per_plane([kind.value for kind in kinds], planes)
    neighbours, shares = Neighbourhoods(marked.to(torch.uint8)), [kind.share for kind in kinds]
    counts = [neighbours.shifted(*offset) for offset in AROUND]
    near = sum(counts[1 : len(NEAR)], counts[0])
    limits = [_unlikely_counts(len(ring), shares, planes) for ring in (NEAR, AROUND)]
    real = _in_a_shape(near, sum(counts[len(NEAR) :], near), limits)
    lengths = [1 + math.ceil(math.log(CHANCE / len(NEAR), max(s, CHANCE))) for s in shares]
    for direction in NEAR[::2]:
        real |= _in_a_run(marked, direction, lengths)
    return marked & ~real


def _in_a_run(marked: Tensor, direction: tuple[int, int], lengths: Sequence[int]) -> Tensor:
    """Return the marks in an unbroken straight run of each picture's length: an opening."""
    runs = pad(marked, (0, 1, 0, 1))  # The blank edge stops a run from wrapping around.
    for combine, sign in (torch.logical_and, 1), (torch.logical_or, -1):
        for step in range(1, max(lengths)):
            longer = combine(runs, runs.roll((sign * direction[0], sign * direction[1]), (1, 2)))
            if step >= min(lengths):
                longer = longer.where(per_plane([step < n for n in lengths], runs), runs)
            runs = longer
    return runs[:, :-1, :-1]


def _spiking_samples(planes: Tensor, kinds: Sequence[Spikes], dense: bool) -> Tensor:
    """Mark the samples that stand out alone. The pictures' kinds of spike have one sign."""
    upright = planes if kinds[0].height > 0 else -planes
    heights = per_plane([abs(kind.height) for kind in kinds], planes)
    lowered, neighbours = upright - heights, Neighbourhoods(upright)
    below = [(neighbours.shifted(*offset) < lowered).to(torch.uint8) for offset in NEAR]
    places = (sum(below[1:], below[0]) > len(NEAR) // 2).nonzero(as_tuple=True)
    if dense:
        places = _above_near_median(upright, neighbours, places, heights.flatten()[places[0]])

    local = LocalStatistics.of(upright, places)
    companions = local.around > COMPANION * local.height[:, None]
    near, all_around = companions[:, : len(NEAR)].sum(1), companions.sum(1)
    shares = [kind.share if dense else max(kind.share, PAIRED) for kind in kinds]
    limits = [_unlikely_counts(len(r), shares, planes).flatten()[places[0]] for r in (NEAR, AROUND)]
    if dense:
        hit = near < limits[0]
    else:
        hit = local.height > (SPARSE_SIGMAS * local.sigma).maximum(heights.flatten()[places[0]])
        hit &= ~_in_a_shape(near, all_around, limits) & ~local.is_star()
    return torch.zeros_like(planes, dtype=torch.bool).index_put_(places, hit)


def _above_near_median(
    planes: Tensor, neighbours: Neighbourhoods, places: tuple[Tensor, ...], heights: Tensor
) -> tuple[Tensor, ...]:
    """Keep the places that stand out from their 3 x 3 windows, which edges disturb the least."""
    near = neighbours.at(places, NEAR)
    background = median(near, 1)
    sigma = MAD_TO_SIGMA * median((near - background[:, None]).abs(), 1)
    kept = (planes[places] - background > heights + DENSE_SIGMAS * sigma).nonzero()[:, 0]
    return tuple(index[kept] for index in places)
