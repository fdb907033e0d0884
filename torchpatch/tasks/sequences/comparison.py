"""The first pass over a burst: a few numbers on how each frame relates to the reference."""

import math
import statistics
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.estimation.noise.captures import one_cameras_sigmas
from torchpatch.estimation.noise.white import white_sigma
from torchpatch.estimation.registration.blur import relative_sharpness
from torchpatch.estimation.registration.exposure import Exposure, find_exposure
from torchpatch.estimation.registration.homography import LEAST_OVERLAP, Aligner, places_of
from torchpatch.estimation.registration.warping import (
    CUBIC,
    QUINTIC,
    Spline,
    inside,
    pixel_places,
    read_sharp,
    thinned,
)
from torchpatch.estimation.saturation import find_ceiling
from torchpatch.ops.filters import binomial_filter
from torchpatch.ops.resampling import downsample
from torchpatch.reporting import steps
from torchpatch.tasks.sequences.frames import Frames, grey

BLURRED = 0.8  # Of the sharpest frame's sharpness.
COARSE_CELLS, FEWEST_CELLS = 64, 100  # Along the shorter side, and in all: for exposure and scene.
LEAST_CORRELATION = 0.6  # Of two views of one scene, over what their noise allows.
PLAIN = 0.7  # The share of the cells that gives a noise level. In the others, things may differ.
ALIKE = 1.3  # Variances within this factor of the usual one count as that.
RESAMPLING = 0.03  # Of a frame's fine power: what interpolation alone may change.
LEAST_SHARE = 0.02  # Of a difference's variance: less cannot be told from none.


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
    """

    index: int
    motion: Tensor | None = None
    exposure: Exposure | None = None
    ceiling: float | None = None
    sharpness: float = 1.0
    variance: float = 1.0

    @property
    def gain(self) -> float:
        """The factor that gives it the reference's exposure."""
        return self.exposure.gain if self.exposure else 1.0

    def places(self, pixels: Tensor, space: tuple[int, ...]) -> Tensor | None:
        """Return where the frame shows some of the reference's pixels, or None for right there."""
        return None if self.motion is None else places_of(self.motion, pixels, space)

    def view(
        self, frame: Tensor, places: Tensor | None, spline: Spline = QUINTIC
    ) -> tuple[Tensor, Tensor]:
        """Return the frame at these places in the reference's tones, and where it has data."""
        valid = torch.ones_like(frame[:1]) if places is None else inside(places, frame.shape[1:])
        seen = frame if places is None else read_sharp(frame, places, spline)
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

    def power(self, other: "_Sample | None" = None) -> float:
        """Return the power in the plainer cells: its own, or that of a difference."""
        detail = self.detail if other is None else self.detail - other.detail
        whole = downsample(self.valid if other is None else self.valid * other.valid, 4) > 0.99
        cells = downsample(detail.square().mean(0, keepdim=True), 4)
        cells = thinned(cells[whole] if whole.any() else cells)
        return float(cells.topk(math.ceil(PLAIN * len(cells)), largest=False).values.mean())


@torch.no_grad()
def compare(frames: Frames, reference: int, align: bool) -> list[Relation]:
    """Return the frames that show the reference's scene, itself first and then by nearness."""
    picture = frames[reference]
    aligner = Aligner(grey(picture)) if align else None
    pixels, wanted = frames.sample(pixel_places(picture)), frames.sample(picture)
    first = _Sample.of(wanted, torch.ones_like(wanted[:1]))
    others = sorted(set(range(len(frames))) - {reference}, key=lambda i: (abs(i - reference), i))
    found, own, gaps, shares, last = [Relation(reference)], [first.power()], [], [], None
    for index in steps(others):
        frame = frames[index]
        relation = Relation(index, aligner.find(grey(frame)) if aligner else None)
        places = relation.places(pixels, frames.space)
        seen, valid = relation.view(
            frames.sample(frame) if places is None else frame, places, CUBIC
        )
        if not _same_scene(wanted, seen, valid):
            continue
        relation = with_exposure(relation, wanted, seen, valid, frames.sample(frame))
        seen, unclipped = relation.view(seen, None)
        valid = valid * unclipped
        sample = _Sample.of(seen, valid)
        sharpness = relative_sharpness(grey(wanted), grey(seen), valid)
        found.append(replace(relation, sharpness=sharpness))
        own.append(sample.power())
        gaps.append(sample.power(first))
        if last is not None:  # Two differences from the reference share only its own noise.
            shares.append((gaps[-1] + gaps[-2] - sample.power(last)) / 2)
        last = sample
    if len(found) == 2:  # One difference cannot say whose noise it is.
        sigmas = one_cameras_sigmas([frames.sample(frames[one.index]) for one in found])
        variances = [(sigma * one.gain) ** 2 for sigma, one in zip(sigmas, found, strict=True)]
    else:
        variances = _variances(own, gaps, shares)
    variances = _evened(variances)
    found = [replace(one, variance=v) for one, v in zip(found, variances, strict=True)]
    return _with_long_exposure(frames, found) if len(found) > 2 else found


def _with_long_exposure(frames: Frames, found: list[Relation]) -> list[Relation]:
    """Measure the cleanest blurred frame's noise alone: differences take its blur for noise."""
    sharp = max(found, key=lambda one: one.sharpness)
    blurred = [one for one in found if one.sharpness < BLURRED * sharp.sharpness]
    if not blurred:
        return found
    long = min(blurred, key=lambda one: white_sigma(frames.sample(frames[one.index])) * one.gain)
    own, theirs = one_cameras_sigmas([frames.sample(frames[one.index]) for one in (long, sharp)])
    share = (own * long.gain / max(theirs * sharp.gain, 1e-6)) ** 2
    if share > 1 / ALIKE**2:
        return found
    variance = min(long.variance, max(share, 1e-6) * sharp.variance)
    return [replace(one, variance=variance) if one is long else one for one in found]


def _cell_size(picture: Tensor) -> int:
    return max(4, min(min(picture.shape[1:]) // 14, 8), min(picture.shape[1:]) // COARSE_CELLS)


def _same_scene(reference: Tensor, seen: Tensor, valid: Tensor) -> bool:
    """Return whether two pictures correlate as well as their noise lets them."""
    if valid.mean() < LEAST_OVERLAP:
        return False
    size = _cell_size(reference)
    cells = downsample(torch.cat([grey(reference), grey(seen)]), size)
    whole = downsample(valid, size)[0] > 0.99
    if whole.sum() < FEWEST_CELLS or min(whole.shape) < 2:
        return True
    # The finest diagonal detail bounds the noise of the cells, whether or not it is white.
    noise = (cells.diff(dim=1).diff(dim=2)[:, whole[1:, 1:]] / 2).abs().median(1).values / 0.6745
    values = cells[:, whole]
    signal = (1 - noise.square() / (values.var(1) + 1e-12)).clamp(min=0) * (values.var(1) > 1e-12)
    if signal.max() < 0.6:  # Nothing to see in either.
        return True
    # By rank, so that neither a tone curve nor one bright thing matters.
    correlation = torch.corrcoef(values.argsort(stable=True).argsort().float())[0, 1]
    correlation = correlation.maximum(torch.corrcoef(values)[0, 1])
    return bool(signal.min() > 0.2 and correlation > LEAST_CORRELATION * signal.prod().sqrt())


def with_exposure(
    relation: Relation, reference: Tensor, seen: Tensor, valid: Tensor, frame: Tensor
) -> Relation:
    """Fit the tones of `seen`, which is `frame` in the reference's view, to the reference's."""
    size, ceilings = _cell_size(reference), [find_ceiling(reference), find_ceiling(frame)]
    usable = valid
    for picture, ceiling in zip((reference, seen), ceilings, strict=True):
        if ceiling is not None:
            usable = usable * (picture < ceiling).all(0, keepdim=True)
    whole = downsample(usable, size)[0] > 0.95
    if whole.sum() < FEWEST_CELLS / 4:
        return relation
    exposure = find_exposure(
        downsample(reference, size)[:, whole], downsample(seen, size)[:, whole]
    )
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


def _evened(variances: list[float]) -> list[float]:
    """Return the variances over the usual one, without the differences that may be chance."""
    variances = [max(v, 1e-6 * max(variances), 1e-12) for v in variances]
    usual = statistics.median_low(variances)
    return [1.0 if 1 / ALIKE < v / usual < ALIKE else v / usual for v in variances]
