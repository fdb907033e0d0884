"""The statistics behind impulse detection: a picture's outliers, beside ordinary samples."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.estimation.noise.batching import lower_median, to_numpy
from torchpatch.observation.noise.neighbourhoods import NEAR, REACH, LocalStatistics
from torchpatch.ops.batches import picked
from torchpatch.ops.sampling import scattered

SMALLEST = 12  # A picture with a shorter side has too few whole windows to judge.
SAMPLES = 1 << 20  # At most so many are examined. They hold ten impulses at a rate of 1e-5.
BAND = 64  # A large picture is subsampled in bands of so many rows.
BLOCKS = 2048  # Each block gives two outliers: its highest sample and its lowest.
PROBES = 4096  # The noise and the scene are measured at so many ordinary samples.
REGIONS = 4  # The picture is cut into so many regions along each axis.
SKEW_TO_TAIL = 3.0  # This halves the scores of one-look speckle, which then passes for no impulse.
SPILL = 0.15  # A neighbour with this share of a spike's height has some of its flux.


class Samples(NamedTuple):
    """Samples of one picture, on the host. `LocalStatistics` describes the unlisted fields.

    Attributes:
        near: The height of the highest neighbour in the first ring, and `far` in the second.
    """

    values: np.ndarray
    background: np.ndarray
    height: np.ndarray
    sigma: np.ndarray
    near: np.ndarray
    far: np.ndarray


def _summary(values: Tensor, local: LocalStatistics) -> tuple[Tensor, ...]:
    """Return the fields of `Samples` for a batch."""
    near, far = local.around[..., : len(NEAR)].amax(-1), local.around[..., len(NEAR) :].amax(-1)
    return values, local.background, local.height, local.sigma, near, far


@dataclass(frozen=True)
class Outliers:
    """One picture's bright outliers, or its dark ones with their heights made positive by `sign`.

    Attributes:
        scores: The height in units of the local sigma or the noise's, whichever is more.
        deskewed: The scores, less what the long tail of skewed noise adds.
        lit_near: Whether a neighbour in the first ring shares the flux; `lit_far` in the second.
        star: Whether the flux spills as it does behind a lens.
        coordinates: `(3, outliers)` regions, rows and columns, of which there are `extents`.
    """

    sign: int
    values: np.ndarray
    height: np.ndarray
    scores: np.ndarray
    deskewed: np.ndarray
    lit_near: np.ndarray
    lit_far: np.ndarray
    star: np.ndarray
    coordinates: np.ndarray
    extents: tuple[int, int, int]

    def coverage(self, chosen: np.ndarray) -> float:
        """Return the regions, rows or columns reached, as a share of what chance would reach.

        A label keeps to a region, and the dots of text or of a grid keep to a few rows.
        """
        places = self.coordinates[:, chosen]
        # An impulse in all channels counts once.
        count = len(np.unique(places[0] + REGIONS**2 * (places[1] + self.extents[1] * places[2])))
        return min(
            len(np.unique(index)) / (size * (1 - (1 - 1 / size) ** count))
            for index, size in zip(places, self.extents, strict=True)
        )


@dataclass(frozen=True)
class Evidence:
    """What one pass over a picture shows. Only `planes` is on the device.

    Attributes:
        planes: The part that was examined, `(planes, H, W)`.
        probes: Ordinary samples.
        sigma: The ordinary noise's standard deviation.
        span: The range of the scene's values.
    """

    planes: Tensor
    probes: Samples
    sigma: float
    span: float
    bright: Outliers
    dark: Outliers


@dataclass(frozen=True)
class Candidates:
    """Each block's sample that lies furthest above, and below, the mean of its four neighbours.

    Attributes:
        planes: The part of a batch that was examined, `(pictures, planes, H, W)`.
        values: `(pictures, 2, blocks)`, the highest samples and the lowest.
        local: Their local statistics, negated for the lowest so that heights are positive.
        coordinates: `(pictures, 2, 3, blocks)`; see `Outliers`.
    """

    planes: Tensor
    values: Tensor
    local: LocalStatistics
    coordinates: Tensor
    extents: tuple[int, int, int]

    @classmethod
    def of(cls, pictures: Tensor) -> "Candidates":
        """Find them in `(pictures, channels, *space)`, whose last sides are at least `SMALLEST`."""
        planes = _subsampled(pictures.detach().flatten(1, -3))
        count, depth, height, _ = planes.shape
        sides = planes[..., 1:-1, 2:] + planes[..., 1:-1, :-2]
        sides.add_(planes[..., 2:, 1:-1]).add_(planes[..., :-2, 1:-1])
        excess = sides.sub_(planes[..., 1:-1, 1:-1], alpha=4).neg_()[..., 1:-1, 1:-1]
        side = min(max(math.ceil(math.sqrt(excess[0].numel() / BLOCKS)), 3), *excess.shape[2:])
        blocks = excess.unfold(2, side, side).unfold(3, side, side).flatten(4)
        _, _, rows, columns, _ = blocks.shape
        ranges = [torch.arange(n, device=planes.device) for n in (count, depth, rows, columns)]
        plane, down, right = torch.cartesian_prod(*ranges[1:]).T
        # The bands of a subsampled picture lie one under the other, unlike colour planes.
        banded = height == BAND and depth >= REGIONS
        level = plane * REGIONS // depth if banded else down * REGIONS // rows
        regions = REGIONS * level + right * REGIONS // columns

        best = torch.stack([blocks.max(4).indices, blocks.min(4).indices], 1).flatten(2)
        row, column = down * side + best // side + REACH, right * side + best % side + REACH
        places = (ranges[0].view(-1, 1, 1) * depth + plane).expand_as(best), row, column
        local = LocalStatistics.of(planes.flatten(0, 1), places)
        local.height[:, 1].neg_()
        local.around[:, 1].neg_()
        coordinates = torch.stack([regions.expand_as(best), row, column], 2)
        extents = REGIONS**2, side * rows, side * columns
        return cls(planes, planes.flatten(0, 1)[places], local, coordinates, extents)

    def __len__(self) -> int:
        return len(self.planes)

    def __getitem__(self, places: list[int]) -> "Candidates":
        fields = self.planes, self.values, self.coordinates, *self.local
        planes, values, coordinates, *local = (picked(field, places) for field in fields)
        return Candidates(planes, values, LocalStatistics(*local), coordinates, self.extents)

    def evidence(self, quantised: bool = True) -> list[Evidence | None]:
        """Return each picture's, or None for one that is constant or not finite.

        If `quantised`, the noise is taken to be at least one step of the values.
        """
        planes, places = self.planes.flatten(0, 1), _probe_places(self.planes)
        limits, stars, coordinates, *fields = to_numpy(
            torch.stack([self.planes.amin((1, 2, 3)), self.planes.amax((1, 2, 3))], 1),
            self.local.is_star(),
            self.coordinates,
            *_summary(planes[places], LocalStatistics.of(planes, places)),
            *_summary(self.values, self.local),
        )

        def of_picture(index: int, own: Tensor) -> Evidence | None:
            low, high = limits[index].tolist()
            if not 0 < high - low < math.inf:
                return None
            probes = Samples(*(field[index] for field in fields[: len(Samples._fields)]))
            sigma = float(np.quantile(probes.sigma, 0.4))
            span = float(np.ptp(np.quantile(probes.background, [0.01, 0.99])))
            step = _quantisation_step(probes.values, limits[index]) if quantised else 0.0
            noise, sides = max(sigma, step, 1e-6 * (high - low)), []
            for side, sign, tail in (0, 1, _tail_length(probes, noise)), (1, -1, 1.0):
                found = Samples(*(field[index, side] for field in fields[len(Samples._fields) :]))
                unit = found.sigma.clip(noise)
                scores, lit = found.height / unit, np.maximum(SPILL * found.height, 2.5 * unit)
                near, far = ((ring > lit) & (found.height != 0) for ring in (found.near, found.far))
                measured = found.values, found.height, scores, scores / tail, near, far
                placed = stars[index, side], coordinates[index, side], self.extents
                sides.append(Outliers(sign, *measured, *placed))
            return Evidence(own, probes, sigma, span, *sides)

        return [of_picture(index, own) for index, own in enumerate(self.planes)]


def _subsampled(planes: Tensor) -> Tensor:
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
    """Return the same scattered indices in each picture."""
    count, depth, height, width = planes.shape
    flat = scattered(planes[0], PROBES)
    first = torch.arange(count, device=planes.device)[:, None] * depth
    return first + flat // (height * width), flat // width % height, flat % width


def _quantisation_step(values: np.ndarray, limits: np.ndarray) -> float:
    """Return the least gap between values. The few tones of a drawing are no quantisation."""
    gaps, paper = np.diff(np.unique(np.concatenate([values, limits]))), lower_median(values)
    is_drawing = len(gaps) > 1 and paper > limits[0] and np.mean(values == paper) > 0.6
    return 0.0 if is_drawing else float(gaps.min())


def _tail_length(probes: Samples, noise: float) -> float:
    """Return how much further than a Gaussian's the noise's bright tail reaches, from its skew."""
    low, high = np.quantile(probes.height / probes.sigma.clip(noise), [0.15, 0.85]).tolist()
    return 1 + SKEW_TO_TAIL * min(max((high + low) / max(high - low, 1), 0), 0.5)
