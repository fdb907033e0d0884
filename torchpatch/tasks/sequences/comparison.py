"""A few numbers on how each frame relates to the reference."""

import statistics
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.devices import in_rising_order, nanmedian
from torchpatch.estimation.noise.captures import one_cameras_sigmas
from torchpatch.estimation.noise.white import white_sigma
from torchpatch.estimation.registration.exposure import Exposure, find_exposure
from torchpatch.estimation.registration.homography import LEAST_OVERLAP, apply_homography
from torchpatch.estimation.registration.sharpness import relative_sharpness
from torchpatch.estimation.registration.warping import (
    CUBIC,
    QUINTIC,
    Spline,
    inside,
    pixel_grid,
    warp_spline,
    weighted_correlation,
)
from torchpatch.estimation.saturation import find_ceiling
from torchpatch.observation.noise.neighbourhoods import MAD_TO_SIGMA
from torchpatch.ops.batches import only
from torchpatch.ops.filters import binomial_filter
from torchpatch.ops.resampling import downsample
from torchpatch.reporting import steps
from torchpatch.tasks.sequences.burst import Burst, grey
from torchpatch.tasks.sequences.mosaics import warp_planes

BLURRED = 0.8  # A frame with less than this share of the sharpest one's sharpness is blurred.
# Exposure and scene are compared on about this many cells a side, and need this many in all.
COARSE_CELLS, FEWEST_CELLS = 64, 100
# Two views of one scene reach this share of the correlation that their noise allows.
LEAST_CORRELATION = 0.6
# Without this share of the cells, where they differ most, they reach this share of it.
TRIMMED, LEAST_TRIMMED = 0.25, 0.9
FAINT = 0.6  # In a faint picture, the scene makes less than this share of the cells' variance.
PLAIN = 0.7  # This share of the cells gives a noise level. In the others, objects may have moved.
ALIKE = 1.3  # Variances within this factor of the usual one count as that.
RESAMPLING = 0.03  # Interpolation alone may change this share of a frame's fine power.
LEAST_SHARE = 0.02  # A smaller share of a difference's variance cannot be told from none.


@dataclass(frozen=True)
class Relation:
    """How one frame relates to the reference.

    Attributes:
        index: Its place in the burst.
        motion: The homography, or None if the camera did not move.
        exposure: The change to the reference's tones, or None for none.
        ceiling: The value at which it saturates, if the reference does not there.
        sharpness: The strength of its fine detail, over the reference's.
        variance: Its noise's, in the reference's tones, up to a factor that all frames share.
        mosaic: Whether its channels are the planes of a Bayer mosaic.
    """

    index: int
    motion: Tensor | None = None
    exposure: Exposure | None = None
    ceiling: float | None = None
    sharpness: float = 1.0
    variance: float = 1.0
    mosaic: bool = False

    @property
    def gain(self) -> float:
        """The factor that gives it the reference's exposure."""
        return self.exposure.gain if self.exposure else 1.0

    def coordinates(self, pixels: Tensor, space: tuple[int, ...]) -> Tensor | None:
        """Return where the frame shows some of the reference's pixels, or None for right there."""
        return None if self.motion is None else apply_homography(self.motion, pixels, space)

    def warp(
        self, frame: Tensor, coordinates: Tensor | None, spline: Spline = QUINTIC
    ) -> tuple[Tensor, Tensor]:
        """Return the frame at these coordinates in the reference's tones, and where it has data."""
        valid = (
            torch.ones_like(frame[:1])
            if coordinates is None
            else inside(coordinates, frame.shape[1:])
        )
        if coordinates is not None and self.mosaic:
            seen = warp_planes(frame, coordinates, self.motion, spline)
        else:
            seen = frame if coordinates is None else warp_spline(frame, coordinates, spline)
        if self.ceiling is not None:
            valid = valid * (
                binomial_filter((seen >= self.ceiling).any(0, keepdim=True).float()) < 0.2
            )
        return self.exposure(seen) if self.exposure else seen, valid


class _Sample(NamedTuple):
    """A frame's noise and fine detail, at half size, where interpolation has changed little."""

    detail: Tensor
    valid: Tensor

    @classmethod
    def of(cls, seen: Tensor, valid: Tensor) -> "_Sample":
        half = downsample(seen)
        return cls(half - binomial_filter(half), downsample(valid))

    def power(self, other: "_Sample | None" = None) -> Tensor:
        """Return the power in the plainer cells: its own, or that of a difference."""
        detail = self.detail if other is None else self.detail - other.detail
        whole = downsample(self.valid if other is None else self.valid * other.valid, 4) > 0.99
        cells = downsample(detail.square().mean(0, keepdim=True), 4)
        whole |= ~whole.any()
        cells = in_rising_order(cells.where(whole, torch.inf).flatten())
        plain = torch.arange(len(cells), device=cells.device) < PLAIN * whole.sum()
        return cells.where(plain, 0).sum() / plain.sum()


@torch.no_grad()
def compare(burst: Burst, reference: int, motions: Mapping[int, Tensor | None]) -> list[Relation]:
    """Return the frames that show the reference's scene, itself first and then by nearness."""
    picture = burst[reference]
    pixels, wanted = burst.sample(pixel_grid(picture)), burst.sample(picture)
    first = _Sample.of(wanted, torch.ones_like(wanted[:1]))
    others = sorted(set(motions) - {reference}, key=lambda i: (abs(i - reference), i))
    found, own, last = [Relation(reference)], [first.power()], None
    gaps: list[Tensor] = []
    shares: list[Tensor] = []
    for index in steps(others):
        frame = burst[index]
        relation = Relation(index, motions[index], mosaic=bool(burst.mosaic))
        coordinates = relation.coordinates(pixels, burst.space)
        seen, valid = relation.warp(
            burst.sample(frame) if coordinates is None else frame, coordinates, CUBIC
        )
        same, faint = _same_scene(wanted, seen, valid, burst.step)
        if not same:
            continue
        if not faint:  # Else noise would pass for a change of the exposure or of the focus.
            relation = with_exposure(relation, wanted, seen, valid, burst.sample(frame))
        seen, unclipped = relation.warp(seen, None)
        valid = valid * unclipped
        sample = _Sample.of(seen, valid)
        sharpness = 1.0 if faint else relative_sharpness(grey(wanted), grey(seen), valid)
        found.append(replace(relation, sharpness=sharpness))
        own.append(sample.power())
        gaps.append(sample.power(first))
        if last is not None:  # Two differences from the reference share only its own noise.
            shares.append((gaps[-1] + gaps[-2] - sample.power(last)) / 2)
        last = sample
    if len(found) == 2:  # One difference cannot say whose noise it is.
        sigmas = one_cameras_sigmas([burst.sample(burst[one.index]) for one in found])
        variances = [(sigma * one.gain) ** 2 for sigma, one in zip(sigmas, found, strict=True)]
    else:
        variances = _variances(*(torch.stack(x).tolist() if x else [] for x in (own, gaps, shares)))
        # Sparse counts leave the plainer cells empty, and say no more than rounding would.
        variances = [max(variance, burst.step**2 / 48) for variance in variances]
    variances = _relative_variances(variances)
    found = [replace(one, variance=v) for one, v in zip(found, variances, strict=True)]
    return _with_long_exposure(burst, found) if len(found) > 2 else found


def _with_long_exposure(burst: Burst, found: list[Relation]) -> list[Relation]:
    """Measure the cleanest blurred frame's noise alone: differences take its blur for noise."""
    sharp = max(found, key=lambda one: one.sharpness)
    blurred = [one for one in found if one.sharpness < BLURRED * sharp.sharpness]
    if not blurred:
        return found
    long = min(blurred, key=lambda one: white_sigma(burst.sample(burst[one.index])) * one.gain)
    own, theirs = one_cameras_sigmas([burst.sample(burst[one.index]) for one in (long, sharp)])
    share = (own * long.gain / max(theirs * sharp.gain, 1e-6)) ** 2
    if share > 1 / ALIKE**2:
        return found
    variance = min(long.variance, max(share, 1e-6) * sharp.variance)
    return [replace(one, variance=variance) if one is long else one for one in found]


def _cell_size(picture: Tensor) -> int:
    return max(4, min(min(picture.shape[1:]) // 14, 8), min(picture.shape[1:]) // COARSE_CELLS)


def _same_scene(reference: Tensor, seen: Tensor, valid: Tensor, step: float) -> list[bool]:
    """Return whether two pictures correlate as well as noise lets them, and if both are faint."""
    overlaps, size = valid.mean() >= LEAST_OVERLAP, _cell_size(reference)
    cells = downsample(torch.cat([grey(reference), grey(seen)]), size)
    whole = downsample(valid, size)[0] > 0.99
    if min(whole.shape) < 2:
        return [bool(overlaps), False]
    # The finest diagonal detail bounds the noise of the cells, whether or not it is white.
    detail = only(cells.diff(dim=1).diff(dim=2).abs() / 2, whole[1:, 1:])
    noise = MAD_TO_SIGMA * nanmedian(detail.flatten(1), 1)
    noise = noise.clamp(min=step / size**2)  # Most cells of sparse counts are empty.
    values = only(cells, whole).flatten(1)
    variance = (values - values.nanmean(1, keepdim=True)).square().nansum(1) / (whole.sum() - 1)
    signal = (1 - noise.square() / (variance + 1e-12)).clamp(min=0) * (variance > 1e-12)
    faint = signal.max() < FAINT
    undecidable = (whole.sum() < FEWEST_CELLS) | faint
    # The correlation of ranks is disturbed neither by a tone curve nor by one bright object.
    ranks = values.nan_to_num(torch.inf).argsort(stable=True).argsort().float().view_as(cells)
    correlation = weighted_correlation(ranks, whole).maximum(weighted_correlation(cells, whole))
    # Among stars, most ranks are noise. There the cells of a bright trail must be left out.
    gaps = (values[0] - values[1]).abs().view_as(whole)
    trimmed = weighted_correlation(cells, gaps <= gaps.nanquantile(1 - TRIMMED))
    most = signal.prod().sqrt()
    alike = (correlation > LEAST_CORRELATION * most) | (trimmed > LEAST_TRIMMED * most)
    alike &= signal.min() > 0.2
    return torch.stack([overlaps & (undecidable | alike), faint]).tolist()


def with_exposure(
    relation: Relation, reference: Tensor, seen: Tensor, valid: Tensor, frame: Tensor
) -> Relation:
    """Fit the tones of `seen`, which is `frame` in the reference's view, to the reference's."""
    size, ceilings = _cell_size(reference), [find_ceiling(reference), find_ceiling(frame)]
    usable = valid
    for picture, ceiling in zip((reference, seen), ceilings, strict=True):
        if ceiling is not None:
            usable = usable * (picture < ceiling).all(0, keepdim=True)
    rows, columns = (downsample(usable, size)[0] > 0.95).nonzero(as_tuple=True)
    if len(rows) < FEWEST_CELLS / 4:
        return relation
    exposure = find_exposure(*(downsample(x, size)[:, rows, columns] for x in (reference, seen)))
    brighter = exposure is not None and exposure.gain < 0.9
    return replace(relation, exposure=exposure, ceiling=ceilings[1] if brighter else None)


def _variances(own: list[float], gaps: list[float], shares: list[float]) -> list[float]:
    """Split the differences from the reference between it and the other frames.

    Args:
        own: Each frame's fine power, which is its noise and more.
        gaps: The power of each other frame's difference from the reference.
        shares: Estimates of the reference's noise.
    """
    if not gaps or min(gaps) <= 1e-12:
        return [1.0] * len(own)
    first = statistics.median(shares)
    first = min(max(first, LEAST_SHARE * min(gaps)), (1 - LEAST_SHARE) * min(gaps))
    variances = [first] + [gap - first for gap in gaps]
    return [min(max(v, RESAMPLING * most), most) for v, most in zip(variances, own, strict=True)]


def _relative_variances(variances: list[float]) -> list[float]:
    """Return the variances over the usual one, without the differences that may be chance."""
    variances = [max(v, 1e-6 * max(variances), 1e-12) for v in variances]
    usual = statistics.median_low(variances)
    return [1.0 if 1 / ALIKE < v / usual < ALIKE else v / usual for v in variances]
