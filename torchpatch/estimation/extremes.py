"""A close look at a picture's highest and lowest samples, beside ordinary ones."""

import math
from dataclasses import dataclass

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
        if picture.ndim < 3 or min(picture.shape[-2:]) < SMALLEST:
            return None
        planes = _thinned(picture.detach().flatten(0, -3))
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
        extremes = tuple(_extremes(planes, floor, _tail_length(probes, floor)))
        return cls(planes, probes, values, sigma, span, extremes)

    def without(self, stuck: list[Stuck]) -> "Look":
        """Look again, once the stuck samples are filled."""
        return (stuck and Look.at(Impulses(stuck).split(self.planes)[0].data)) or self


def _thinned(planes: Tensor) -> Tensor:
    """Keep evenly spaced bands of rows, from all planes in turn."""
    if planes.numel() <= SAMPLES:
        return planes
    rows = min(BAND, planes.shape[1])
    bands = planes.unfold(1, rows, rows).transpose(2, 3)
    count = max(SAMPLES // (rows * planes.shape[2]), 1)
    order = torch.arange(count, device=planes.device)
    return bands[
        order * max(len(planes) // count, 1) % len(planes), order * bands.shape[1] // count
    ]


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


def _extremes(planes: Tensor, noise: float, tail: float) -> list[Extremes]:
    """Find each block's sample that lies furthest above, and below, the mean of its sides."""
    inside = planes[:, 1:-1, 1:-1]
    sides = planes[:, 1:-1, 2:] + planes[:, 1:-1, :-2]
    sides.add_(planes[:, 2:, 1:-1]).add_(planes[:, :-2, 1:-1])
    excess = sides.sub_(inside, alpha=4).neg_()[:, 1:-1, 1:-1]
    side = min(max(math.ceil(math.sqrt(excess.numel() / BLOCKS)), 3), *excess.shape[1:])
    blocks = excess.unfold(1, side, side).unfold(2, side, side).flatten(3)
    ranges = (torch.arange(length, device=planes.device) for length in blocks.shape[:3])
    plane, down, right = (index.flatten() for index in torch.meshgrid(*ranges, indexing="ij"))
    # A thinned picture's planes lie one under the other; colour planes gain nothing from this.
    stacked = planes.shape[1] == BAND and len(planes) >= 4
    level = plane * 4 // len(planes) if stacked else down * 4 // blocks.shape[1]
    regions = 4 * level + right * 4 // blocks.shape[2]

    found = []
    for sign, best in (1, blocks.max(3).indices.flatten()), (-1, blocks.min(3).indices.flatten()):
        places = plane, down * side + best // side + REACH, right * side + best % side + REACH
        seen = Surroundings.of(planes, places)
        seen = seen._replace(height=sign * seen.height, lifts=sign * seen.lifts)
        spreads = seen.height / seen.spread.clamp(min=noise)
        tamed = spreads / tail if sign > 0 else spreads
        coordinates = (regions, 16), *((places[n], side * blocks.shape[n]) for n in (1, 2))
        found.append(Extremes(sign, planes[places], coordinates, seen, spreads, tamed))
    return found
