"""Whether a picture has impulses, and of which kinds.

Impulses differ from the scene's own spots in three ways: their neighbours know nothing of them,
they fall all over the picture, and they are not the tail of the ordinary noise.
"""

import functools
import math

import torch
from torch import Tensor

from torchpatch.estimation.noise.extremes import (
    SAMPLES,
    SMALLEST,
    Demands,
    Extremes,
    Look,
    Outliers,
)
from torchpatch.observation.noise.impulses import DENSE, Impulses, Spikes, Stuck
from torchpatch.observation.noise.neighbourhoods import (
    MEDIAN_TO_SIGMA,
    NEAR,
    Neighbourhoods,
)
from torchpatch.observation.noise.tracks import COMPANION, Tracks
from torchpatch.ops.batches import only

CLEAR = 8.0  # A spike's least height in local spreads. Gaussian noise never gets there.
CLEAR_STUCK = 3.5  # The same for a sample at a stuck value, which is evidence in itself.
SMALLEST_SPIKE = 0.08  # As a share of the picture's range. Fainter specks are dust or texture.
# Spikes under this many sigmas are left to the denoiser. If sparse, they may be faint stars.
SPARSE_SIGMAS, DENSE_SIGMAS = 6.0, 3.5
CROWDED = 0.2  # If more blocks have a spike, many have two, and the probes count them better.
PHOTON_GAIN = 0.15  # Variance over light, in spike heights. Photons give 1, or less if rounded.
PHOTON_RATE = 0.004  # More bright spikes than this, on an empty field, are the picture itself.


# No picture of train_cc0 passes the blind ones, clean or with Gaussian, photon or speckle noise.
BLIND = Demands(count=6, clear=CLEAR, smeared=0.3, cover=0.6)
VOUCHED = Demands(count=6, clear=5.5, smeared=0.6, cover=0.0)
TOLD = Demands(count=1, clear=6.5, smeared=2.0, cover=0.0, lines=6.0)


def find_impulses(pictures: Tensor) -> list[Impulses | None]:
    """Return the impulses of each of `(pictures, channels, *space)`, if it clearly has any."""
    if (outliers := Outliers.of(pictures)) is None:
        return [None] * len(pictures)
    suspects = enumerate(_are_suspect(outliers).tolist())
    looks = (Look.closer(outliers, index) if suspect else None for index, suspect in suspects)
    return [_clear_impulses(look) if look else None for look in looks]


def _are_suspect(outliers: Outliers) -> Tensor:
    """Return which pictures have enough tall or equal outliers to pass any of the tests."""
    height, spread = outliers.seen.height, outliers.seen.spread
    # Under the noise that a closer look finds, so that this lets more pass than that would.
    spread = spread.maximum(spread.flatten(1).quantile(0.25, 1).view(-1, 1, 1))
    tall = (height > CLEAR * spread).sum(2)
    values = only(outliers.values, height > CLEAR_STUCK * spread).sort().values
    bright, dark = (values[..., BLIND.count - 1 :] == values[..., : 1 - BLIND.count]).any(2).T
    return (tall >= BLIND.count).any(1) | bright | (dark & (tall[:, 1] > 1))


def _clear_impulses(look: Look) -> Impulses | None:
    stuck = _stuck_values(look, BLIND)
    look_again = look.without(stuck)
    spikes = _spikes(look_again, BLIND)
    # Dense spikes form short rows by chance.
    is_dense = sum(kind.share for kind in spikes) > DENSE / 4
    track_height = None if is_dense else _track_height(look_again, BLIND)
    if not (stuck or spikes or track_height) or _are_photons(look):
        return None
    if track_height and not spikes:  # A ray that falls straight in leaves a single pixel.
        spikes = [Spikes(track_height, 1 / SAMPLES)]
    return _measured(look, stuck, spikes, track_height)


def fit_impulses(picture: Tensor) -> Impulses:
    """Return the impulses of a picture that is known to have some."""
    if picture.ndim < 3 or min(picture.shape[-2:]) < SMALLEST:
        raise ValueError(
            f"impulses need a picture of at least {SMALLEST} x {SMALLEST} pixels, "
            f"got shape {tuple(picture.shape[1:])}"
        )
    look = Look.at(picture, quantised=False)
    if look is None:
        low, high = (float(value) for value in picture.detach().aminmax())
        raise ValueError(f"impulses need finite values that vary, got {low:g} to {high:g}")
    stuck = _stuck_values(look, TOLD)
    look_again = look.without(stuck)
    spikes = _spikes(look_again, BLIND if stuck else TOLD)
    if not stuck and not spikes:
        height = max(CLEAR * look.sigma, SMALLEST_SPIKE * look.span)
        spikes = [Spikes(sign * height, 1 / SAMPLES) for sign in (1, -1)]
    return _measured(look, stuck, spikes, _track_height(look_again, TOLD))


def _stuck_values(look: Look, demands: Demands) -> list[Stuck]:
    """Return the bright and the dark value that outliers share, as far as there is one."""
    found: dict[float, bool] = {}
    for extremes in look.extremes:
        outlying = extremes.spreads > CLEAR_STUCK
        values, counts = extremes.values[outlying & ~extremes.lit()[0]].unique(return_counts=True)
        if not len(values) or counts.max() < max(demands.count, 2):
            continue
        value = float(values[counts.argmax()])
        chosen = outlying & (extremes.values == value)
        # Clipped noise piles up at a value too, but more of it stops just short.
        short = extremes.sign * (value - extremes.values) * extremes.spreads / extremes.seen.height
        nearly = (extremes.spreads + short > CLEAR_STUCK) & (short != 0) & (short.abs() < 1.5)
        if chosen.sum() > 2 * nearly.sum() and _is_beyond_scene(look, value, extremes.sign):
            # A tone curve stretches the dark tail of clipped noise, so that little stops short.
            is_clear = extremes.sign > 0 or extremes.spreads[chosen].quantile(0.75) > CLEAR
            is_sure = bool(is_clear) or demands is TOLD
            found[value] = is_sure and extremes.are_impulses(chosen, demands)
    # Salt vouches for pepper, which a dark scene may leave little room to show.
    return [Stuck(value, _stuck_share(look, value)) for value in found if any(found.values())]


def _is_beyond_scene(look: Look, value: float, sign: int) -> bool:
    """Return whether hardly any of the scene lies beyond a value."""
    return bool((sign * (look.probes.background - value) > 0).float().mean() < 0.01)


def _stuck_share(look: Look, value: float) -> float:
    """Return a value's share of the samples with no such neighbour: the scene has few of those."""
    marked = Neighbourhoods((look.planes == value).to(torch.uint8))
    clear = ~functools.reduce(torch.logical_or, (marked.shifted(*offset) for offset in NEAR))
    return min(float(marked.shifted(0, 0)[clear].sum() / clear.sum().clamp(min=1)), 0.45)


def _spikes(look: Look, demands: Demands) -> list[Spikes]:
    """Return the bright and the dark impulses of no fixed value."""
    found = [_spikes_of_one_sign(look, extremes, demands) for extremes in look.extremes]
    # Dense spikes of one sign vouch for the other, which the scene may leave less room to show.
    if any(kind and kind.share > DENSE / 4 for kind in found):
        found = [_spikes_of_one_sign(look, extremes, VOUCHED) for extremes in look.extremes]
    return [kind for kind in found if kind]


def _spikes_of_one_sign(look: Look, extremes: Extremes, demands: Demands) -> Spikes | None:
    height = extremes.seen.height
    tall = height > SMALLEST_SPIKE * look.span
    clear = tall & (extremes.tamed > demands.clear)
    if not extremes.are_impulses(clear, demands):
        return None
    single = ~extremes.lit()[0]
    # The tail of speckle or of photon noise falls off fast, and that of impulses does not.
    tail = single & tall & (extremes.tamed > 0.75 * demands.clear) & ~clear
    if demands is BLIND and (clear & single).sum() < tail.sum():
        return None
    sigmas = DENSE_SIGMAS if demands is VOUCHED else SPARSE_SIGMAS
    least = max(sigmas * look.sigma, COMPANION * float(height[clear & single].min()))
    counted = float((clear & single).sum()) / look.planes.numel()
    if clear.float().mean() < CROWDED:
        return Spikes(extremes.sign * least, counted)
    probed = extremes.sign * look.probes.height > (3 * look.probes.spread).clamp(min=least)
    return Spikes(extremes.sign * least, max(float(probed.float().mean()), counted))


def _track_height(look: Look, demands: Demands) -> float | None:
    """Return the height from which to look for cosmic rays, if there are any."""
    bright = look.extremes[0]
    near, _ = bright.lit()
    streaks = (bright.tamed > 1.5 * CLEAR) & near & ~bright.seen.is_star()
    streaks &= bright.seen.height > SMALLEST_SPIKE * look.span
    # A drawing has short strokes too, but no noise between them.
    if streaks.sum() < demands.count or (demands is BLIND and not look.sigma):
        return None
    typical = float(bright.seen.height[streaks].quantile(0.25))
    # The tail of speckle or of photon noise has many more samples a little lower.
    lower = (bright.tamed > 0.75 * CLEAR) & (bright.tamed <= 1.5 * CLEAR)
    lower &= ~bright.seen.is_star() & (bright.seen.height > COMPANION * typical)
    if demands is BLIND and lower.sum() > streaks.sum():
        return None
    height = max(SPARSE_SIGMAS * look.sigma, COMPANION * typical)
    tracks = Tracks.of(look.planes, height)
    count = len(tracks.directions)
    if count < max(demands.count, 2) or tracks.others > demands.lines * tracks.mask.sum():
        return None
    # Rain, hatching and trailed stars all point one way.
    aligned = abs(tracks.directions.mean()) > 0.5 + 1 / math.sqrt(count)
    strewn = bright.cover(streaks) >= demands.cover
    return height if strewn and not aligned else None


def _are_photons(look: Look) -> bool:
    """Return whether the spikes may be single photons, whose noise would show in lit places."""
    bright, dark = look.extremes
    clear = (bright.spreads > CLEAR) & ~bright.lit()[0]
    if not clear.any() or (dark.spreads > CLEAR).sum() > 0.1 * clear.sum():
        return False
    probes, photon = look.probes, bright.seen.height[clear].median()
    light = probes.background - probes.background.quantile(0.05)
    lit = light >= light.quantile(0.98)
    if light[lit].median() > 4 * look.sigma:
        spread = probes.spread[lit].median()
        if spread / light[lit].median() * spread < PHOTON_GAIN * photon:
            return False
        # Lit places that are few may be stars, whose slopes pass for noise.
        if light.quantile(0.9) > photon / 2:
            return True
    single = probes.height - probes.lifts[:, : len(NEAR)].amax(1) > 0.8 * photon
    return bool(single.float().mean() > PHOTON_RATE)


def _measured(
    look: Look, stuck: list[Stuck], spikes: list[Spikes], track_height: float | None
) -> Impulses:
    """Return the model, with the strengths that taking the impulses out reveals."""
    cleaned, known = Impulses(stuck, spikes, track_height=track_height).split(look.planes)[0]
    assert known is not None
    rest = _noise_between(cleaned, known)
    errors = look.planes - cleaned
    unit = float(errors.abs().max()) or 1.0  # Keeps the squares within float32.
    sigma = math.hypot(rest, unit * math.sqrt((errors / unit).square().mean()))
    unexplained = float((~known).float().mean()) - Impulses(stuck, spikes).share
    track_share = max(unexplained, 0) if track_height else 0.0
    return Impulses(
        stuck, spikes, track_height=track_height, track_share=track_share, rest=rest, sigma=sigma
    )


def _noise_between(planes: Tensor, known: Tensor) -> float:
    """Return the noise's deviation, from the 2 x 2 squares that no impulse touches."""
    whole = known[:, 1:] & known[:, :-1]
    gaps = planes.diff(dim=1).diff(dim=2)[whole[..., 1:] & whole[..., :-1]]
    return MEDIAN_TO_SIGMA * float(gaps[::3].abs().median().nan_to_num()) / 2
