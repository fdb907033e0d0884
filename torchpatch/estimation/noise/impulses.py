"""Detection of impulse noise: salt-and-pepper, random-valued impulses, hot pixels, cosmic rays.

Impulses differ from the scene's own spots in three ways: their neighbours share none of their flux,
they fall all over the picture, and they are not the tail of the ordinary noise.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchpatch.estimation.noise.batching import lower_median, to_numpy, where_given
from torchpatch.estimation.noise.outliers import SAMPLES, SMALLEST, Candidates, Evidence, Outliers
from torchpatch.observation.noise.impulses import DENSE, Impulses, Spikes, Stuck
from torchpatch.observation.noise.neighbourhoods import (
    MAD_TO_SIGMA,
    NEAR,
    Neighbourhoods,
    per_plane,
)
from torchpatch.observation.noise.tracks import COMPANION, Tracks
from torchpatch.ops.batches import among, only

CLEAR = 8.0  # A spike's least height in local sigmas. Gaussian noise never gets there.
CLEAR_STUCK = 3.5  # A sample at a stuck value needs less, because the value is evidence in itself.
SMALLEST_SPIKE = 0.08  # Specks under this share of the picture's range are dust or texture.
# Spikes under this many sigmas are left to the denoiser. If sparse, they may be faint stars.
SPARSE_SIGMAS, DENSE_SIGMAS = 6.0, 3.5
CROWDED = 0.2  # If more blocks have a spike, many have two, and the probes count them better.
PHOTON_GAIN = 0.15  # Variance over flux, in spike heights. Photons give 1, or less if rounded.
PHOTON_RATE = 0.004  # More bright spikes than this, on an empty field, are the picture itself.


@dataclass(frozen=True)
class Thresholds:
    """What outliers must show to count as impulses.

    Attributes:
        count: The fewest impulses.
        clear: A spike's least height in local sigmas.
        smeared: The most spots with a lit neighbour, beyond chance, for each without.
        coverage: The least of `Outliers.coverage`.
        lines: The most samples in the scene's own thin shapes, for each one in a track.
    """

    count: int
    clear: float
    smeared: float
    coverage: float
    lines: float = 1.0


# No picture of train_cc0 passes the blind ones, clean or with Gaussian, photon or speckle noise.
BLIND = Thresholds(count=6, clear=CLEAR, smeared=0.3, coverage=0.6)
# These hold once dense spikes of either sign have been found.
BESIDE_DENSE = Thresholds(count=6, clear=5.5, smeared=0.6, coverage=0.0)
# These hold when the user has said that there are impulses.
DECLARED = Thresholds(count=1, clear=6.5, smeared=2.0, coverage=0.0, lines=6.0)


@dataclass
class _Detection:
    """What has been found in a picture so far. `rest` is the evidence without the stuck samples."""

    evidence: Evidence
    rest: Evidence
    stuck: list[Stuck] = field(default_factory=list)
    spikes: list[Spikes] = field(default_factory=list)
    track_height: float | None = None


def find_impulses(pictures: Tensor) -> list[Impulses | None]:
    """Return the impulses of each of `(pictures, channels, *space)`, if it clearly has any."""
    if pictures.ndim < 4 or min(pictures.shape[-2:]) < SMALLEST:
        return [None] * len(pictures)
    candidates = Candidates.of(pictures)
    evidence = among(_are_suspect(candidates), candidates, Candidates.evidence)
    return where_given(evidence, _clear_impulses)


def _are_suspect(candidates: Candidates) -> Tensor:
    """Return which pictures have enough tall or equal outliers to pass any of the tests."""
    height, sigma = candidates.local.height, candidates.local.sigma
    # This floor is under the one that `Evidence` uses, so no picture is ruled out wrongly.
    sigma = sigma.maximum(sigma.flatten(1).quantile(0.25, 1).view(-1, 1, 1))
    tall = (height > CLEAR * sigma).sum(2)
    values = only(candidates.values, height > CLEAR_STUCK * sigma).sort().values
    bright, dark = (values[..., BLIND.count - 1 :] == values[..., : 1 - BLIND.count]).any(2).T
    return (tall >= BLIND.count).any(1) | bright | (dark & (tall[:, 1] > 1))


def _clear_impulses(evidence: list[Evidence]) -> list[Impulses | None]:
    detections = _detect_stuck(evidence, BLIND)
    for one in detections:
        one.spikes = _spikes(one.rest, BLIND)
    # Dense spikes form short rows by chance.
    _detect_tracks([d for d in detections if sum(k.share for k in d.spikes) <= DENSE / 4], BLIND)
    for one in detections:
        if one.track_height and not one.spikes:  # A ray that falls straight in hits one pixel.
            one.spikes = [Spikes(one.track_height, 1 / SAMPLES)]
    clear = [
        d if (d.stuck or d.spikes) and not _are_photons(d.evidence) else None for d in detections
    ]
    return where_given(clear, _models)


def fit_impulses(pictures: Tensor) -> list[Impulses]:
    """Return the impulses of each of several pictures that are known to have some."""
    if pictures.ndim < 4 or min(pictures.shape[-2:]) < SMALLEST:
        raise ValueError(
            f"impulses need a picture of at least {SMALLEST} x {SMALLEST} pixels, "
            f"got shape {tuple(pictures.shape[2:])}"
        )
    evidence = Candidates.of(pictures).evidence(quantised=False)
    if None in evidence:
        low, high = (float(value) for value in pictures[evidence.index(None)].detach().aminmax())
        raise ValueError(f"impulses need finite values that vary, got {low:g} to {high:g}")
    detections = _detect_stuck([one for one in evidence if one], DECLARED)
    for one in detections:
        one.spikes = _spikes(one.rest, BLIND if one.stuck else DECLARED)
        if not one.stuck and not one.spikes:
            height = max(CLEAR * one.evidence.sigma, SMALLEST_SPIKE * one.evidence.span)
            one.spikes = [Spikes(sign * height, 1 / SAMPLES) for sign in (1, -1)]
    _detect_tracks(detections, DECLARED)
    return _models(detections)


def _are_impulses(outliers: Outliers, chosen: np.ndarray, thresholds: Thresholds) -> bool:
    """Return whether the chosen samples are single pixels, strewn over the picture."""
    near, far, chosen = outliers.lit_near, outliers.lit_far, chosen & ~outliers.star
    kinds = np.stack([~near & ~far, near & ~far, ~near & far]) & chosen
    alone, smeared, accompanied = kinds.sum(1).tolist()
    if alone < thresholds.count:
        return False
    # Other impulses fall in the first ring half as often as in the second.
    by_chance = alone * (math.sqrt(1 + accompanied / alone) - 1)
    is_sharp = smeared - by_chance - math.sqrt(by_chance) <= thresholds.smeared * alone
    return is_sharp and outliers.coverage(chosen & ~near) >= thresholds.coverage


def _detect_stuck(evidence: Sequence[Evidence], thresholds: Thresholds) -> list[_Detection]:
    """Find each picture's stuck values, fill those samples in, and gather the evidence again."""
    detections = [_Detection(one, one) for one in evidence]
    found = [(d, value) for d in detections for value in _stuck_values(d.evidence, thresholds)]
    if not found:
        return detections
    planes = torch.stack([one.evidence.planes for one, _ in found])
    for (one, value), share in zip(found, _shares(planes, [v for _, v in found]), strict=True):
        one.stuck.append(Stuck(value, share))
    hit = [one for one in detections if one.stuck]
    planes = torch.stack([one.evidence.planes for one in hit])
    (part,) = Impulses._split_batch([Impulses(one.stuck) for one in hit], planes)
    again = Candidates.of(part.data).evidence()
    for one, rest in zip(hit, again, strict=True):
        one.rest = rest or one.evidence
    return detections


def _stuck_values(evidence: Evidence, thresholds: Thresholds) -> list[float]:
    """Return the bright and the dark value that outliers share, as far as there is one."""
    found: dict[float, bool] = {}
    for side in evidence.bright, evidence.dark:
        outlying = side.scores > CLEAR_STUCK
        values, counts = np.unique(side.values[outlying & ~side.lit_near], return_counts=True)
        if not len(values) or counts.max() < max(thresholds.count, 2):
            continue
        value = float(values[counts.argmax()])
        chosen = outlying & (side.values == value)
        # Clipped noise piles up at a value too, but more of it stops just short.
        with np.errstate(all="ignore"):
            short = side.sign * (value - side.values) * side.scores / side.height
        nearly = (side.scores + short > CLEAR_STUCK) & (short != 0) & (abs(short) < 1.5)
        scene_beyond = np.mean(side.sign * (evidence.probes.background - value) > 0)
        if chosen.sum() > 2 * nearly.sum() and scene_beyond < 0.01:
            # A tone curve stretches the dark tail of clipped noise, so that little stops short.
            is_clear = side.sign > 0 or np.quantile(side.scores[chosen], 0.75) > CLEAR
            is_sure = bool(is_clear) or thresholds is DECLARED
            found[value] = is_sure and _are_impulses(side, chosen, thresholds)
    # Salt is evidence of pepper, which a dark scene may leave little room to show.
    return list(found) if any(found.values()) else []


def _shares(pictures: Tensor, values: Sequence[float]) -> list[float]:
    """Return each value's share of the samples with no such neighbour: the scene has few such."""
    planes = pictures.flatten(0, 1)
    marked = planes == per_plane(values, planes)
    neighbours = Neighbourhoods(marked.to(torch.uint8))
    lone = ~functools.reduce(torch.logical_or, (neighbours.shifted(*offset) for offset in NEAR))
    hits, total = (mask.reshape(len(values), -1).sum(1) for mask in (marked & lone, lone))
    return [min(share, 0.45) for share in (hits / total.clamp(min=1)).tolist()]


def _spikes(evidence: Evidence, thresholds: Thresholds) -> list[Spikes]:
    """Return the bright and the dark impulses of no fixed value."""
    sides = evidence.bright, evidence.dark
    found = [_spikes_of_one_sign(evidence, side, thresholds) for side in sides]
    # Dense spikes of one sign are evidence of the other, which the scene may leave less room for.
    if any(kind and kind.share > DENSE / 4 for kind in found):
        found = [_spikes_of_one_sign(evidence, side, BESIDE_DENSE) for side in sides]
    return [kind for kind in found if kind]


def _spikes_of_one_sign(
    evidence: Evidence, side: Outliers, thresholds: Thresholds
) -> Spikes | None:
    tall = side.height > SMALLEST_SPIKE * evidence.span
    clear = tall & (side.deskewed > thresholds.clear)
    if not _are_impulses(side, clear, thresholds):
        return None
    single, probes = clear & ~side.lit_near, evidence.probes
    # The tail of speckle or of photon noise falls off fast, and that of impulses does not.
    tail = ~side.lit_near & tall & (side.deskewed > 0.75 * thresholds.clear) & ~clear
    if thresholds is BLIND and single.sum() < tail.sum():
        return None
    sigmas = DENSE_SIGMAS if thresholds is BESIDE_DENSE else SPARSE_SIGMAS
    least = max(sigmas * evidence.sigma, COMPANION * float(side.height[single].min()))
    share = float(single.sum()) / evidence.planes.numel()
    if clear.mean() >= CROWDED:
        share = max(
            share, float(np.mean(side.sign * probes.height > (3 * probes.sigma).clip(least)))
        )
    return Spikes(side.sign * least, share)


def _detect_tracks(detections: Sequence[_Detection], thresholds: Thresholds) -> None:
    """Set `track_height` where a picture has the tracks of cosmic rays."""
    heights = [_track_height(one.rest, thresholds) for one in detections]
    likely = [(one, h) for one, h in zip(detections, heights, strict=True) if h is not None]
    if not likely:
        return
    tracks = Tracks.of(torch.cat([one.rest.planes for one, _ in likely]), [h for _, h in likely])
    areas = tracks.mask.reshape(len(likely), -1).sum(1).tolist()
    each = zip(likely, tracks.directions, tracks.others, areas, strict=True)
    for (one, height), directions, others, area in each:
        enough = len(directions) >= max(thresholds.count, 2) and others <= thresholds.lines * area
        # Rain, hatching and trailed stars all point one way.
        if enough and abs(directions.mean()) <= 0.5 + 1 / math.sqrt(len(directions)):
            one.track_height = height


def _track_height(evidence: Evidence, thresholds: Thresholds) -> float | None:
    """Return the height from which to search for tracks, if the outliers suggest any."""
    bright = evidence.bright
    streaks = (bright.deskewed > 1.5 * CLEAR) & bright.lit_near & ~bright.star
    streaks &= bright.height > SMALLEST_SPIKE * evidence.span
    # A drawing has short strokes too, but no noise between them.
    if streaks.sum() < thresholds.count or (thresholds is BLIND and not evidence.sigma):
        return None
    typical = float(np.quantile(bright.height[streaks], 0.25))
    # The tail of speckle or of photon noise has many more samples a little lower.
    lower = (bright.deskewed > 0.75 * CLEAR) & (bright.deskewed <= 1.5 * CLEAR)
    lower &= ~bright.star & (bright.height > COMPANION * typical)
    if thresholds is BLIND and lower.sum() > streaks.sum():
        return None
    strewn = bright.coverage(streaks) >= thresholds.coverage
    return max(SPARSE_SIGMAS * evidence.sigma, COMPANION * typical) if strewn else None


def _are_photons(evidence: Evidence) -> bool:
    """Return whether the spikes may be single photons, whose noise would show in lit places."""
    bright, probes = evidence.bright, evidence.probes
    clear = (bright.scores > CLEAR) & ~bright.lit_near
    if not clear.any() or (evidence.dark.scores > CLEAR).sum() > 0.1 * clear.sum():
        return False
    photon = lower_median(bright.height[clear])
    flux = probes.background - np.quantile(probes.background, 0.05)
    lit = flux >= np.quantile(flux, 0.98)
    if (lit_flux := lower_median(flux[lit])) > 4 * evidence.sigma:
        if lower_median(probes.sigma[lit]) ** 2 < PHOTON_GAIN * photon * lit_flux:
            return False
        # Lit places that are few may be stars, whose gradients pass for noise.
        if np.quantile(flux, 0.9) > photon / 2:
            return True
    return bool(np.mean(probes.height - probes.near > 0.8 * photon) > PHOTON_RATE)


def _models(detections: Sequence[_Detection]) -> list[Impulses]:
    """Return the models, with the strengths that taking the impulses out reveals."""
    drafts = [Impulses(d.stuck, d.spikes, track_height=d.track_height) for d in detections]
    planes = torch.stack([one.evidence.planes for one in detections])
    ((cleaned, known),) = Impulses._split_batch(drafts, planes)
    assert known is not None
    errors = (planes - cleaned).flatten(1)
    unit = errors.abs().amax(1, keepdim=True)  # Dividing by it keeps the squares within float32.
    rms = unit[:, 0] * (errors / unit.where(unit > 0, 1)).square().mean(1).sqrt()
    found = to_numpy(_sigmas_between(cleaned, known), rms, (~known).flatten(1).float().mean(1))
    return [
        Impulses(
            draft.stuck,
            draft.spikes,
            track_height=draft.track_height,
            track_share=max(hit - draft.share, 0) if draft.track_height else 0.0,
            rest=rest,
            sigma=math.hypot(rest, error),
        )
        for draft, rest, error, hit in zip(drafts, *(f.tolist() for f in found), strict=True)
    ]


def _sigmas_between(planes: Tensor, known: Tensor) -> Tensor:
    """Return each picture's sigma, from the MAD of the diagonal Haar details free of impulses."""
    whole = known[..., 1:, :] & known[..., :-1, :]
    whole = whole[..., 1:] & whole[..., :-1]
    details = planes.diff(dim=2).diff(dim=3)[whole].split(whole.sum((1, 2, 3)).tolist())
    return MAD_TO_SIGMA * torch.stack([own[::3].abs().median() for own in details]).nan_to_num() / 2
