"""A close look at a picture's highest and lowest samples, beside ordinary ones."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.observation.noise.impulses import Impulses, Stuck
from torchpatch.observation.noise.neighbourhoods import (
    NEAR,
    REACH,
    Surroundings,
)

SMALLEST = 12  # The least side with enough whole windows to judge.
SAMPLES = 1 << 20  # Looked at, at most. They hold ten impulses at a rate of 1e-5.
BAND = 64  # Rows that stay together when a large picture is thinned out.
BLOCKS = 2048  # Each offers its highest and its lowest sample for a close look.
PROBES = 4096  # Ordinary places, at which the noise and the scene are measured.
SKEW_TO_TAIL = 3.0  # Doubles `CLEAR` for speckle of one look, which then stays under it too.
SPILL = 0.15  # A neighbour with this share of a spike's height has some of its light.


@dataclass(frozen=True)
class Demands:
    """What counts as evidence.

    Attributes:
        count: The fewest impulses.
        clear: A spike's least height in local spreads.
        smeared: The most spots with a lit neighbour, beyond chance, for each without.
        cover: The least of `Extremes.cover`.
        lines: The most samples in the scene's own thin shapes, for each one in a track.
    """

    count: int
    clear: float
    smeared: float
    cover: float
    lines: float = 1.0


@dataclass(frozen=True)
class Extremes:
    """The most outstanding sample of each block, turned by `sign` so that it points up."""

    sign: int
    values: Tensor
    coordinates: tuple[tuple[Tensor, int], ...]  # Region, row and column, and how many there are.
    seen: Surroundings
    spreads: Tensor  # The height in units of the local spread or the noise, whichever is more.
    tamed: Tensor  # The same, less what the long tail of skewed noise adds.

    def lit(self) -> tuple[Tensor, Tensor]:
        """Return whether any neighbour has some of the light, in the first and the second ring."""
        lit = self.seen.lifts > SPILL * self.seen.height[:, None]
        lit &= self.seen.lifts > 2.5 * (self.seen.height / self.spreads)[:, None]
        return lit[:, : len(NEAR)].any(1), lit[:, len(NEAR) :].any(1)

    def are_impulses(self, chosen: Tensor, demands: Demands) -> bool:
        """Return whether the chosen samples are single pixels, strewn over the picture."""
        near, far = self.lit()
        chosen = chosen & ~self.seen.is_star()
        kinds = torch.stack([~near & ~far, near & ~far, ~near & far]) & chosen
        alone, smeared, accompanied = kinds.sum(1).tolist()
        if alone < demands.count:
            return False
        # Other impulses fall in the first ring half as often as in the second.
        by_chance = alone * (math.sqrt(1 + accompanied / alone) - 1)
        is_sharp = smeared - by_chance - math.sqrt(by_chance) <= demands.smeared * alone
        return is_sharp and self.cover(kinds[0] | kinds[2]) >= demands.cover

    def cover(self, chosen: Tensor) -> float:
        """Return the regions, rows or columns reached, as a share of what chance would reach.

        A label keeps to a region, and the dots of text or of a grid keep to a few rows.
        """
        # An impulse in all channels counts once.
        places = torch.stack([index[chosen] for index, _ in self.coordinates])
        count = len((places[0] + 16 * (places[1] + self.coordinates[1][1] * places[2])).unique())
        return min(
            len(index[chosen].unique()) / (size * (1 - (1 - 1 / size) ** count))
            for index, size in self.coordinates
        )


class Outliers(NamedTuple):
    """Each block's sample that lies furthest above, and below, the mean of its sides.

    Attributes:
        planes: The part of a batch that was looked at, `(pictures, planes, H, W)`.
        values: `(pictures, 2, blocks)`, the highest samples and the lowest.
        seen: Their surroundings, turned so that they point up.
        coordinates: As in `Extremes`, with the axes of `values`.
    """

    planes: Tensor
    values: Tensor
    seen: Surroundings
    coordinates: tuple[tuple[Tensor, int], ...]

    @classmethod
    def of(cls, pictures: Tensor) -> "Outliers | None":
        """Find them in `(pictures, channels, *space)`, if those are large enough."""
        if pictures.ndim < 4 or min(pictures.shape[-2:]) < SMALLEST:
            return None
        planes = _thinned(pictures.detach().flatten(1, -3))
        count, depth, height, _ = planes.shape
        sides = planes[..., 1:-1, 2:] + planes[..., 1:-1, :-2]
        sides.add_(planes[..., 2:, 1:-1]).add_(planes[..., :-2, 1:-1])
        excess = sides.sub_(planes[..., 1:-1, 1:-1], alpha=4).neg_()[..., 1:-1, 1:-1]
        side = min(max(math.ceil(math.sqrt(excess[0].numel() / BLOCKS)), 3), *excess.shape[2:])
        blocks = excess.unfold(2, side, side).unfold(3, side, side).flatten(4)
        _, _, rows, columns, _ = blocks.shape
        ranges = [torch.arange(n, device=planes.device) for n in (count, depth, rows, columns)]
        plane, down, right = torch.cartesian_prod(*ranges[1:]).T
        # A thinned picture's planes lie one under the other; colour planes gain nothing from this.
        level = plane * 4 // depth if height == BAND and depth >= 4 else down * 4 // rows
        regions = 4 * level + right * 4 // columns

        best = torch.stack([blocks.max(4).indices, blocks.min(4).indices], 1).flatten(2)
        row, column = down * side + best // side + REACH, right * side + best % side + REACH
        places = (ranges[0].view(-1, 1, 1) * depth + plane).expand_as(best), row, column
        seen, signs = Surroundings.of(planes.flatten(0, 1), places), planes.new_tensor([[1], [-1]])
        seen = seen._replace(height=signs * seen.height, lifts=signs[..., None] * seen.lifts)
        coordinates = (regions.expand_as(best), 16), (row, side * rows), (column, side * columns)
        return cls(planes, planes.flatten(0, 1)[places], seen, coordinates)

    def extremes(self, index: int, noise: float, tail: float) -> tuple[Extremes, ...]:
        """Return one picture's bright and dark ones, given its noise and `_tail_length`."""
        found = []
        for at, sign in ((index, 0), 1), ((index, 1), -1):
            seen = Surroundings(*(field[at] for field in self.seen))
            spreads = seen.height / seen.spread.clamp(min=noise)
            tamed = spreads / tail if sign > 0 else spreads
            coordinates = tuple((values[at], count) for values, count in self.coordinates)
            found.append(Extremes(sign, self.values[at], coordinates, seen, spreads, tamed))
        return tuple(found)


@dataclass(frozen=True)
class Look:
    """What one pass over a picture shows.

    Attributes:
        planes: The part that was looked at, `(planes, H, W)`.
        probes: Ordinary samples, and `values` their values.
        sigma: The ordinary noise.
        span: The range of the scene.
        extremes: The bright and the dark outliers.
    """

    planes: Tensor
    probes: Surroundings
    values: Tensor
    sigma: float
    span: float
    extremes: tuple[Extremes, ...]

    @classmethod
    def at(cls, picture: Tensor, quantised: bool = True) -> "Look | None":
        """Look, if there is anything to see. If `quantised`, a step of the values is noise."""
        outliers = Outliers.of(picture[None])
        return outliers and cls.closer(outliers, 0, quantised)

    @classmethod
    def closer(cls, outliers: Outliers, index: int, quantised: bool = True) -> "Look | None":
        """Do as `at` does, for one picture of a batch whose outliers are known."""
        planes = outliers.planes[index]
        low, high = torch.stack(planes.aminmax()).tolist()
        if not 0 < high - low < math.inf:
            return None
        places = _probe_places(planes)
        probes, values = Surroundings.of(planes, places), planes[places]
        sigma = float(probes.spread.quantile(0.4))
        span = float(probes.background.quantile(0.99) - probes.background.quantile(0.01))
        gaps = torch.cat([values, values.new_tensor([low, high])]).unique().diff()
        # Coarse steps are photons or dither, unless they are the few tones of a drawing.
        paper = values.median()
        is_drawing = len(gaps) > 1 and paper > low and (values == paper).float().mean() > 0.6
        step = float(gaps.min()) if quantised and not is_drawing else 0.0
        floor = max(sigma, step, 1e-6 * (high - low))
        extremes = outliers.extremes(index, floor, _tail_length(probes, floor))
        return cls(planes, probes, values, sigma, span, extremes)

    def without(self, stuck: list[Stuck]) -> "Look":
        """Look again, once the stuck samples are filled."""
        return (stuck and Look.at(Impulses(stuck).split(self.planes)[0].data)) or self


def _thinned(planes: Tensor) -> Tensor:
    """Keep evenly spaced bands of each picture's rows, from all its planes in turn."""
    if planes[0].numel() <= SAMPLES:
        return planes
    _, depth, height, width = planes.shape
    rows = min(BAND, height)
    bands = planes.unfold(2, rows, rows).mT
    count = max(SAMPLES // (rows * width), 1)
    order = torch.arange(count, device=planes.device)
    return bands[:, order * max(depth // count, 1) % depth, order * bands.shape[2] // count]


def _probe_places(planes: Tensor) -> tuple[Tensor, ...]:
    """Return scattered indices, by golden-ratio steps that fall in with no pattern of the scene."""
    total = planes.numel()
    step = round(total * (math.sqrt(5) - 1) / 2)
    while math.gcd(step, total) > 1:
        step += 1
    flat = torch.arange(min(PROBES, total), device=planes.device) * step % total
    _, height, width = planes.shape
    return flat // (height * width), flat // width % height, flat % width


def _tail_length(probes: Surroundings, noise: float) -> float:
    """Return how much further than a Gaussian's the noise's bright tail reaches, from its skew."""
    heights = probes.height / probes.spread.clamp(min=noise)
    low, high = heights.quantile(heights.new_tensor([0.15, 0.85])).tolist()
    return 1 + SKEW_TO_TAIL * min(max((high + low) / max(high - low, 1), 0), 0.5)
