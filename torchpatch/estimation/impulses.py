"""Whether a picture has impulses, and of which kinds.

Impulses differ from the scene's own spots in three ways: their neighbours know nothing of them,
they fall all over the picture, and they are not the tail of the ordinary noise.
"""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpatch.observation.noise.impulses import (
    COMPANION,
    DENSE,
    MEDIAN_TO_SIGMA,
    NEAR,
    REACH,
    Impulses,
    Neighbourhoods,
    Spikes,
    Stuck,
    Surroundings,
    Tracks,
)

SMALLEST = 12  # The least side with enough whole windows to judge.
SAMPLES = 1 << 20  # Looked at, at most. They hold ten impulses at a rate of 1e-5.
BAND = 64  # Rows that stay together when a large picture is thinned out.
BLOCKS = 2048  # Each offers its highest and its lowest sample for a close look.
PROBES = 4096  # Ordinary places, at which the noise and the scene are measured.

CLEAR = 8.0  # A spike's least height in local spreads. Gaussian noise never gets there.
CLEAR_STUCK = 3.5  # The same for a sample at a stuck value, which is evidence in itself.
SKEW_TO_TAIL = 3.0  # Doubles `CLEAR` for speckle of one look, which then stays under it too.
SPILL = 0.15  # A neighbour with this share of a spike's height has some of its light.
SMALLEST_SPIKE = 0.08  # As a share of the picture's range. Fainter specks are dust or texture.
# Spikes under this many sigmas are left to the denoiser. If sparse, they may be faint stars.
SPARSE_SIGMAS, DENSE_SIGMAS = 6.0, 3.5
CROWDED = 0.2  # If more blocks have a spike, many have two, and the probes count them better.
PHOTON_GAIN = 0.15  # Variance over light, in spike heights. Photons give 1, or less if rounded.
PHOTON_RATE = 0.004  # More bright spikes than this, on an empty field, are the picture itself.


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


# No picture of train_cc0 passes the blind ones, clean or with Gaussian, photon or speckle noise.
BLIND = Demands(count=6, clear=CLEAR, smeared=0.3, cover=0.6)
VOUCHED = Demands(count=6, clear=5.5, smeared=0.6, cover=0.0)
TOLD = Demands(count=1, clear=6.5, smeared=2.0, cover=0.0, lines=6.0)


def find_impulses(picture: Tensor) -> Impulses | None:
    """Return the impulses of a `(channels, *space)` picture, if it clearly has any."""
    look = Look.at(picture)
    if look is None:
        return None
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
