"""The camera's motion between two frames: a search at a small size, then Gauss-Newton steps.

A homography maps the reference's places to the frame's. Places count from the picture's centre, in
units of half its longer side, so that one matrix serves all sizes.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpatch.estimation.registration.warping import (
    inside,
    pixel_places,
    read_smooth,
    slopes,
    thinned,
)
from torchpatch.ops.filters import binomial_filter
from torchpatch.ops.resampling import downsample

LEAST_SIDE = 24  # Smaller pictures are taken as aligned.
SEARCH_SIDE, MOST_PIXELS = 96, 100_000  # The pyramid's two ends. Local flow does the rest.
TURNS = (0, -4, 4, -8, 8, -12, 12, -16, 16)  # Degrees. The steps find what lies between.
ROUNDS, SETTLED = 10, 0.01  # The latter in pixels.
SHIFT, AFFINE, PROJECTIVE = [2, 5], list(range(6)), list(range(8))  # The entries that may change.
NOISE_AREA = 16  # Pixels that share one value of the smoothed noise.
# The chi-square that a shift must gain over no motion, and a homography over a shift. Frames that
# differ only by noise, white or not, stay under it.
EVIDENCE = 40.0
LEAST_LIKENESS, LEAST_OVERLAP = 0.5, 0.25  # A search finds nearly as much in noise alone.


def places_of(matrix: Tensor, pixels: Tensor, space: Sequence[int], factor: int = 1) -> Tensor:
    """Map `(2, ...)` pixels of a picture of extent `space`, that was binned by `factor`."""
    centre, unit = _frame_of(pixels, space, factor)
    x, y = (pixels - centre) / unit
    mapped = matrix[:, 0, None, None] * x + (
        matrix[:, 1, None, None] * y + matrix[:, 2, None, None]
    )
    return mapped[:2] * (unit / mapped[2].clamp(min=0.1)) + centre


def _frame_of(like: Tensor, space: Sequence[int], factor: int) -> tuple[Tensor, float]:
    centre = like.new_tensor([(n / factor - 1) / 2 for n in reversed(space)])
    return centre[:, None, None], max(space) / factor / 2


def reach(matrix: Tensor, space: Sequence[int]) -> float:
    """Return how many pixels the corner that moves most does move."""
    corners = pixel_places(matrix[:2, :2]) * matrix.new_tensor(space[::-1])[:, None, None]
    return float((places_of(matrix, corners, space) - corners).norm(dim=0).max())


class Aligner:
    """Finds the homographies from one grey `(1, H, W)` reference to other frames."""

    def __init__(self, reference: Tensor) -> None:
        self.space = tuple(reference.shape[1:])
        self.levels = [_Level(p, self.space, factor) for factor, p in self._pyramid(reference)]

    def _pyramid(self, picture: Tensor) -> list[tuple[int, Tensor]]:
        """Return the sizes that are used, smallest first."""
        sizes = [(1, picture)]
        while max(picture.shape) > SEARCH_SIDE and min(picture.shape[1:]) >= 2 * LEAST_SIDE:
            picture = downsample(picture)
            sizes.insert(0, (2 * sizes[0][0], picture))
        used = sizes[:1] + [size for size in sizes[1:] if size[1].numel() <= MOST_PIXELS]
        return [(factor, binomial_filter(size)) for factor, size in used]

    def find(self, frame: Tensor) -> Tensor | None:
        """Return the simplest motion that explains a frame, or None if it did not move."""
        if min(self.space) < LEAST_SIDE:
            return None
        pictures = [picture for _, picture in self._pyramid(frame)]
        matrix = self.levels[0].refine(pictures[0], self.levels[0].search(pictures[0]), AFFINE)
        for level, picture in zip(self.levels, pictures, strict=True):
            matrix = level.refine(picture, matrix, PROJECTIVE)
        if self.levels[0].likeness(pictures[0], matrix) < LEAST_LIKENESS:
            return None
        still = torch.eye(3, dtype=frame.dtype, device=frame.device)
        shift = still.clone()
        shift[:2, 2] = matrix[:2, 2]
        candidates = [still, level.refine(picture, shift, SHIFT, 3), matrix]
        best = level.simplest(picture, candidates)
        return candidates[best] if best and reach(candidates[best], self.space) > SETTLED else None


class _Level:
    """The reference at one size."""

    def __init__(self, picture: Tensor, space: Sequence[int], factor: int) -> None:
        self.picture, self.space, self.factor = picture, space, factor
        self.pixels = pixel_places(picture)
        self.smooth = read_smooth(picture, self.pixels)
        centre, self.unit = _frame_of(picture, space, factor)
        self.centred = (self.pixels - centre) / self.unit
        self.slopes = slopes(self.smooth)
        self.steepness = self.slopes.square().sum(0, keepdim=True)

    def _read(self, frame: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor]:
        places = places_of(matrix, self.pixels, self.space, self.factor)
        height, width = frame.shape[1:]
        return read_smooth(frame, places), inside(places - 1, (height - 2, width - 2))

    def search(self, frame: Tensor) -> Tensor:
        """Return the turn and the whole shift at which the frame correlates best."""
        height, width = frame.shape[1:]
        size = (2 * height, 2 * width)
        wanted = torch.fft.rfft2(_outlines(self.smooth), size).conj()
        turns, scores = [], []
        for degrees in TURNS:
            cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
            turns.append(frame.new_tensor([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]))
            seen, valid = self._read(frame, turns[-1])
            spectrum = torch.fft.rfft2(_outlines(seen) * valid, size)
            scores.append(torch.fft.irfft2(spectrum * wanted, size))
        turn, place = divmod(int(torch.cat(scores).argmax()), math.prod(size))
        y, x = divmod(place, size[1])
        x, y = (x + width) % size[1] - width, (y + height) % size[0] - height
        shift = [[1, 0, x / self.unit], [0, 1, y / self.unit], [0, 0, 1]]
        return turns[turn] @ frame.new_tensor(shift)

    def _exposed(self, seen: Tensor, weight: Tensor) -> Tensor:
        """Give a frame the reference's weighted mean and contrast."""
        both, share = torch.cat([seen, self.smooth]), weight / weight.sum().clamp(min=1e-6)
        mean = (both * share).sum((1, 2), keepdim=True)
        power = ((both - mean).square() * share).sum((1, 2)) + 1e-12
        return (seen - mean[0]) * (power[1] / power[0]).sqrt() + mean[1]

    def _trust(self, seen: Tensor, valid: Tensor) -> Tensor:
        """Return weights that leave out what differs by more than noise and a small shift."""
        misfit = binomial_filter((seen - self.smooth).square())
        usual = 4 * thinned(misfit).median() + self.steepness / 4 + 1e-12
        return valid / (1 + (misfit / usual).square())

    def refine(
        self, frame: Tensor, matrix: Tensor, free: list[int], rounds: int = ROUNDS
    ) -> Tensor:
        """Improve the `free` entries of a homography, by reweighted least squares."""
        x, y = self.centred
        weight = torch.ones_like(frame)
        for _ in range(rounds):
            seen, valid = self._read(frame, matrix)
            seen = self._exposed(seen, weight * valid)
            weight = self._trust(seen, valid)
            across, down = (self.slopes + slopes(seen)) / 2
            outward = -(across * x + down * y)
            columns = [across * x, across * y, across, down * x, down * y, down]
            columns += [outward * x, outward * y]
            jacobian = torch.stack([columns[entry] for entry in free]).flatten(1)
            weighted = jacobian * weight.flatten()
            normal = weighted @ jacobian.T
            normal.diagonal().add_(1e-5 * normal.diagonal().sum() + 1e-12)
            step = torch.linalg.solve_ex(normal, weighted @ (self.smooth - seen).flatten())[0]
            change = matrix.new_tensor([1, 0, 0, 0, 1, 0, 0, 0, 1])
            change[free] += step.nan_to_num().clamp(-4, 4) / self.unit
            matrix = matrix @ change.view(3, 3)
            matrix = matrix / matrix[2, 2]
            if step.abs().max() < SETTLED:
                break
        return matrix

    def likeness(self, frame: Tensor, matrix: Tensor) -> float:
        """Return the correlation with a moved frame: of the tones or the outlines, if higher."""
        seen, valid = self._read(frame, matrix)
        if valid.mean() < LEAST_OVERLAP:
            return 0.0
        pairs = torch.cat([seen, self.smooth]), torch.cat([_outlines(seen), _outlines(self.smooth)])
        return max(float(torch.corrcoef(p[:, valid[0] > 0])[0, 1].nan_to_num()) for p in pairs)

    def simplest(self, frame: Tensor, candidates: Sequence[Tensor]) -> int:
        """Return the index of the best candidate, of which each must clearly beat those before."""
        views = [self._read(frame, matrix) for matrix in candidates]
        valid = torch.stack([valid for _, valid in views]).prod(0)
        misfits = []
        for seen, _ in views:
            seen = self._exposed(seen, self._trust(self._exposed(seen, valid), valid))
            misfits.append(binomial_filter((seen - self.smooth).square()))
        floor = torch.stack([thinned(misfit).median() for misfit in misfits]).min() + 1e-8
        costs = [2 * float(((m + floor).log() * valid).sum()) / NOISE_AREA for m in misfits]
        return min(range(len(costs)), key=lambda index: costs[index] + EVIDENCE * index)


def _outlines(picture: Tensor) -> Tensor:
    """Return detail of even contrast, so that one bright thing that moves cannot take the lead."""
    detail = picture - binomial_filter(binomial_filter(picture))
    power = binomial_filter(binomial_filter(detail.square()))
    return detail / (power + power.mean() / 2 + 1e-12).sqrt()
