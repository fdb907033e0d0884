"""Global registration: a coarse search for the homography, then Gauss-Newton steps.

A homography maps the reference's coordinates to the frame's. They count from the picture's centre,
in units of half its longer side, so that one matrix serves all levels of the pyramid.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.devices import upload
from torchpatch.estimation.registration.warping import (
    gradients,
    inside,
    pixel_grid,
    subsample,
    warp_smoothing,
    weighted_correlation,
)
from torchpatch.ops.filters import binomial_filter
from torchpatch.ops.resampling import downsample

LEAST_SIDE = 24  # Smaller pictures are taken as aligned.
# The pyramid runs from this side up to this many pixels. Optical flow corrects what is finer.
SEARCH_SIDE, MOST_PIXELS = 96, 100_000
ROTATIONS = (0, -4, 4, -8, 8, -12, 12, -16, 16)  # The search tries these angles, in degrees.
# It also tries them upside down, as after a telescope's meridian flip. Many scenes look much the
# same that way, so such a match counts for this share.
UPSIDE_DOWN = 0.85
ROUNDS, CONVERGED = 10, 0.01  # Gauss-Newton stops after a step of under this many pixels.
# Each motion model may change these entries of the flattened matrix.
SHIFT, AFFINE, PROJECTIVE = slice(2, 6, 3), slice(6), slice(8)
NOISE_AREA = 16  # After smoothing, about this many pixels share one value of the noise.
# A shift must lower the chi-square by this much against no motion, and a homography against a
# shift. Two frames that differ only by noise, white or not, stay under it.
EVIDENCE = 40.0
# A registration with less correlation or overlap is refused: noise alone gives nearly as much.
LEAST_CORRELATION, LEAST_OVERLAP = 0.5, 0.25
# Values stay nearly as they are up to this multiple of this quantile of their deviations.
LINEAR, BULK = 2.0, 0.8
ONE_SIDED = 10.0  # Noise seldom makes the local power of two frames differ by this factor.


def apply_homography(
    matrix: Tensor, pixels: Tensor, space: Sequence[int], factor: int = 1
) -> Tensor:
    """Map `(2, ...)` pixels of a picture of extent `space`, that was downsampled by `factor`."""
    centre, unit = _centre_and_unit(pixels, space, factor)
    x, y = (pixels - centre) / unit
    mapped = matrix[:, 0, None, None] * x + (
        matrix[:, 1, None, None] * y + matrix[:, 2, None, None]
    )
    return mapped[:2] * (unit / mapped[2].clamp(min=0.1)) + centre


def _centre_and_unit(like: Tensor, space: Sequence[int], factor: int) -> tuple[Tensor, float]:
    centre = upload([(n / factor - 1) / 2 for n in reversed(space)], like)
    return centre[:, None, None], max(space) / factor / 2


def largest_shift(matrix: Tensor, space: Sequence[int]) -> Tensor:
    """Return how many pixels a homography moves the corner that it moves most."""
    corners = pixel_grid(matrix[:2, :2]) * upload(space[::-1], matrix)[:, None, None]
    return (apply_homography(matrix, corners, space) - corners).norm(dim=0).max()


class Match(NamedTuple):
    """The simplest motion that explains a frame, or None, and whether it shows above the noise."""

    motion: Tensor | None
    sure: bool


class Registration:
    """Finds the homographies from one grey `(1, H, W)` reference to other frames."""

    def __init__(self, reference: Tensor) -> None:
        self.space = tuple(reference.shape[1:])
        self.levels = [_Level(p, self.space, factor) for factor, p in self._pyramid(reference)]

    def _pyramid(self, picture: Tensor) -> list[tuple[int, Tensor]]:
        """Return the levels that are used, coarsest first, each with its factor."""
        sizes = [(1, picture)]
        while max(picture.shape) > SEARCH_SIDE and min(picture.shape[1:]) >= 2 * LEAST_SIDE:
            picture = downsample(picture)
            sizes.insert(0, (2 * sizes[0][0], picture))
        used = sizes[:1] + [size for size in sizes[1:] if size[1].numel() <= MOST_PIXELS]
        return [(factor, binomial_filter(_compressed(size))) for factor, size in used]

    def find(self, frame: Tensor) -> Tensor | None:
        """Return the simplest motion that explains a frame, or None if it is not seen to move."""
        return self.match(frame).motion

    def match(self, frame: Tensor) -> Match:
        """Do as `find` does, but tell a frame that did not move from one that does not match."""
        if min(self.space) < LEAST_SIDE:
            return Match(None, True)
        pictures = [picture for _, picture in self._pyramid(frame)]
        matrix = self.levels[0].refine(pictures[0], self.levels[0].search(pictures[0]), AFFINE)
        for level, picture in zip(self.levels, pictures, strict=True):
            matrix = level.refine(picture, matrix, PROJECTIVE)
        matches = self.levels[0].correlation(pictures[0], matrix) >= LEAST_CORRELATION
        if matches.is_cpu and not matches:  # The shortcut would make a GPU wait.
            return Match(None, False)
        still = torch.eye(3, dtype=frame.dtype, device=frame.device)
        shift = still.clone()
        shift[:2, :2] *= matrix[0, 0].sign()
        shift[:2, 2] = matrix[:2, 2]
        candidates = [still, level.refine(picture, shift, SHIFT, 3), matrix]
        best = level.simplest(picture, candidates)
        matrix = torch.stack(candidates).index_select(0, best[None])[0]
        sure, moved = torch.stack([matches, largest_shift(matrix, self.space) > CONVERGED]).tolist()
        return Match(matrix if sure and moved else None, sure)


class _Level:
    """The reference at one level of the pyramid."""

    def __init__(self, picture: Tensor, space: Sequence[int], factor: int) -> None:
        self.picture, self.space, self.factor = picture, space, factor
        self.pixels = pixel_grid(picture)
        self.smooth = warp_smoothing(picture, self.pixels)
        centre, self.unit = _centre_and_unit(picture, space, factor)
        self.centred = (self.pixels - centre) / self.unit
        self.gradients = gradients(self.smooth)
        self.steepness = self.gradients.square().sum(0, keepdim=True)

    def _warp(self, frame: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor]:
        coordinates = apply_homography(matrix, self.pixels, self.space, self.factor)
        height, width = frame.shape[1:]
        return warp_smoothing(frame, coordinates), inside(coordinates - 1, (height - 2, width - 2))

    def search(self, frame: Tensor) -> Tensor:
        """Return the rotation and the whole-pixel shift at which the frame correlates best."""
        height, width = frame.shape[1:]
        size = (2 * height, 2 * width)
        wanted = torch.fft.rfft2(_normalised_detail(self.smooth), size).conj()
        angles = [(math.cos(angle), math.sin(angle)) for angle in map(math.radians, ROTATIONS)]
        rotations = upload([[[c, -s, 0], [s, c, 0], [0, 0, 1]] for c, s in angles], frame)
        details = []
        for rotation in rotations:
            seen, valid = self._warp(frame, rotation)
            details.append(_normalised_detail(seen) * valid)
        upright = torch.cat(details)
        spectra = torch.fft.rfft2(torch.cat([upright, UPSIDE_DOWN * upright.flip(1, 2)]), size)
        peak = torch.fft.irfft2(spectra * wanted, size).argmax()
        rotations = torch.cat([rotations, rotations * upload([-1, -1, 1], frame)])
        x, y = (peak + width) % size[1] - width, (peak // size[1] + height) % size[0] - height
        shift = torch.eye(3, dtype=frame.dtype, device=frame.device)
        shift[:2, 2] = torch.stack([x, y]) / self.unit
        return rotations.index_select(0, peak[None] // math.prod(size))[0] @ shift

    def _match_exposure(self, seen: Tensor, weight: Tensor) -> Tensor:
        """Give a frame the reference's weighted mean and contrast."""
        both, share = torch.cat([seen, self.smooth]), weight / weight.sum().clamp(min=1e-6)
        mean = (both * share).sum((1, 2), keepdim=True)
        power = ((both - mean).square() * share).sum((1, 2)) + 1e-12
        return (seen - mean[0]) * (power[1] / power[0]).sqrt() + mean[1]

    def _robust_weights(self, seen: Tensor, valid: Tensor) -> Tensor:
        """Return weights that leave out what differs by more than noise and a small shift."""
        misfit = binomial_filter((seen - self.smooth).square())
        usual = 4 * subsample(misfit).median() + self.steepness / 4 + 1e-12
        return valid / (1 + (misfit / usual).square())

    def refine(self, frame: Tensor, matrix: Tensor, free: slice, rounds: int = ROUNDS) -> Tensor:
        """Improve the `free` entries of a homography, by reweighted least squares."""
        x, y = self.centred
        weight, converged = torch.ones_like(frame), frame.new_zeros((), dtype=torch.bool)
        for _ in range(rounds):
            seen, valid = self._warp(frame, matrix)
            seen = self._match_exposure(seen, weight * valid)
            weight = self._robust_weights(seen, valid)
            across, down = (self.gradients + gradients(seen)) / 2
            outward = -(across * x + down * y)
            columns = [across * x, across * y, across, down * x, down * y, down]
            columns += [outward * x, outward * y]
            jacobian = torch.stack(columns[free]).flatten(1)
            weighted = jacobian * weight.flatten()
            normal = weighted @ jacobian.T
            normal.diagonal().add_(1e-5 * normal.diagonal().sum() + 1e-12)
            step = torch.linalg.solve_ex(normal, weighted @ (self.smooth - seen).flatten())[0]
            change = torch.eye(3, dtype=frame.dtype, device=frame.device)
            change.view(9)[free] += step.nan_to_num().clamp(-4, 4) / self.unit
            moved = matrix @ change
            matrix = matrix.where(converged, moved / moved[2, 2])
            converged = converged | (step.abs().max() < CONVERGED)
            if converged.is_cpu and converged:  # A GPU runs on and discards the steps, not to wait.
                break
        return matrix

    def correlation(self, frame: Tensor, matrix: Tensor) -> Tensor:
        """Return the correlation with a warped frame: of the values or the detail, if higher."""
        seen, valid = self._warp(frame, matrix)
        pair = torch.cat([seen, self.smooth])
        detail = torch.cat([_normalised_detail(seen), _normalised_detail(self.smooth)])
        # Where one picture has far more contrast than the other, it alone shows something there.
        ratio = _local_power(_detail(pair)).add(1e-12).log().diff(dim=0)
        shared = valid * ((ratio - subsample(ratio).median()).abs() < math.log(ONE_SIDED))
        shared = shared.where(shared.mean() >= LEAST_OVERLAP, valid)
        each = [(pair, valid), (detail, valid), (detail, shared)]
        best = torch.stack([weighted_correlation(*one) for one in each]).max()
        return best * (valid.mean() >= LEAST_OVERLAP)

    def simplest(self, frame: Tensor, candidates: Sequence[Tensor]) -> Tensor:
        """Return the index of the best candidate, of which each must clearly beat those before."""
        views = [self._warp(frame, matrix) for matrix in candidates]
        valid = torch.stack([valid for _, valid in views]).prod(0)
        misfits = []
        for seen, _ in views:
            weight = self._robust_weights(self._match_exposure(seen, valid), valid)
            seen = self._match_exposure(seen, weight)
            misfits.append(binomial_filter((seen - self.smooth).square()))
        floor = torch.stack([subsample(misfit).median() for misfit in misfits]).min() + 1e-8
        costs = [2 * ((misfit + floor).log() * valid).sum() / NOISE_AREA for misfit in misfits]
        return torch.stack([cost + EVIDENCE * index for index, cost in enumerate(costs)]).argmin()


def _compressed(picture: Tensor) -> Tensor:
    """Flatten what is far brighter than the rest, or one trail would outweigh all the stars."""
    centred = picture - subsample(picture).median()
    sizes = subsample(centred).abs()
    usual = sizes.quantile(BULK).maximum(sizes.mean() / 4) + 1e-12
    return usual * LINEAR * (centred / (usual * LINEAR)).asinh()


def _normalised_detail(picture: Tensor) -> Tensor:
    """Return detail of even contrast, so that one bright thing that moves cannot take the lead."""
    power = _local_power(detail := _detail(picture))
    return detail / (power + power.mean() / 2 + 1e-12).sqrt()


def _detail(picture: Tensor) -> Tensor:
    return picture - binomial_filter(binomial_filter(picture))


def _local_power(detail: Tensor) -> Tensor:
    return binomial_filter(binomial_filter(detail.square()))
