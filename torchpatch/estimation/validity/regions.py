"""Regions that show no scene: fill values and lamps, constant surrounds, and overlays.

All functions take one picture on the host. What gives such a region away is its border: the scene
approaches a saturated sky or a crushed shadow gradually, but meets a surround in one step.
"""

import numpy as np

from torchpatch.estimation.validity.survey import BULK, FEWEST, PROBES, bulk_of, piles
from torchpatch.observation.noise.neighbourhoods import MAD_TO_SIGMA
from torchpatch.observation.noise.tracks import lone_marks

FAR = 2.0  # An empty gap of so many times the scene's range sets values apart from it.
# A gap of so many ranges is no light: a 16-bit sensor stays under it, and float32 keeps one digit.
ABSURD = 1e6
BRIGHTEST = 1e4  # In ranges of the scene. A saturation level beyond this is a fill value.
HUGE = 1e30  # The fill values of float32 are beyond this, where its sums overflow.
NO_INK = 100.0  # In ranges of a blank field. Ink on paper is closer, down to a noise of 0.1%.
GLOW = 0.01  # A star of sigma 0.7 pixels rises by twice this share of the next step, or more.
RUN = 16  # The means of so many samples show a scene of a third of a photon a pixel.
BLANK = 12.0  # In sigmas. The range of a billion samples of pure noise stays under this.
# The step at a region's border over the next difference outside it. Clipping gives 0.5 on a slope
# and 1.1 in noise. A magnitude's noise floor beside zeros gives 1.7.
STEP = 1.5
STEP_DOUBT = 6.0  # Over the root of the border's length, this is what chance may add to that ratio.
OVERLAY_STEP = 2.5  # Thin marks need more, because the glints of a photograph reach 2.
GRAIN = (
    3.0  # Steps of so many counts occur between a JPEG's flat blocks, and beside single photons.
)
TELLING = 0.25  # With a smaller share of such border pixels, a value's parts are not judged apart.
CROSSING = (
    0.15  # Noise crosses its own level between half of its pairs, and a smooth scene in none.
)
DRAWN = 0.6  # If more of the neighbours are equal, the picture has no noise to tell a region by.
CORE = {1: 15, 2: 5, 3: 3}  # A region is thick if a box of this side fits in it.
LARGE = 0.01  # A region with this share of the pixels is no flat block of a compressed picture.


def roughness(plane: np.ndarray) -> float:
    """Return a robust sigma of the noise and the finest texture. NaN is left out."""
    rows = plane.reshape(-1, plane.shape[-1]) if plane.size else np.zeros((0, 3))
    with np.errstate(all="ignore"):
        bends = np.abs(np.diff(rows[:: max(plane.size // PROBES, 1)], 2))
    bends = bends[np.isfinite(bends)]
    return MAD_TO_SIGMA * float(np.median(bends)) / 6**0.5 if bends.size else 0.0


def quantum(values: np.ndarray) -> float:
    """Return the least gap between the values of a sample. NaN is left out."""
    sample = values.ravel()[:: max(values.size // PROBES, 1) | 1].astype(float)
    levels, counts = np.unique(sample[~np.isnan(sample)], return_counts=True)
    # A few defects off the levels must not make photon counts pass for continuous values.
    common = counts >= FEWEST
    on_levels = common.sum() > 2 and counts[common].sum() > (1 - BULK) * counts.sum()
    gaps = np.diff(levels[common] if on_levels else levels)
    return float(gaps.min()) if gaps.size else 0.0


def far_values(channel: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the samples that a wide gap sets apart from the scene, and the absurd among them."""
    sample = channel.ravel()[:: max(channel.size // PROBES, 1) | 1].astype(float)
    if not (sample := sample[~np.isnan(sample)]).size:
        return None
    # Without its commonest value, the bulk leaves out a fill value however much that covers.
    values, counts = np.unique(sample, return_counts=True)
    if len(values) == 1 and abs(values[0]) > HUGE:  # A tile that holds nothing but a fill value.
        return (channel == values[0],) * 2 if (channel == values[0]).all() else None
    others = sample[sample != values[counts.argmax()]]
    found = _beyond_gap(channel, sample)
    return found or (_beyond_gap(channel, others) if counts.max() > BULK * sample.size else None)


def _beyond_gap(channel: np.ndarray, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    low, high = map(float, bulk_of(sample)) if sample.size else (0.0, 0.0)
    least, most = float(np.nanmin(channel)), float(np.nanmax(channel))
    if low == high or max(low - least, most - high) <= FAR * (high - low):
        return None
    wide = channel.astype(float)
    top = _before_gap(np.r_[high, np.sort(wide[wide > high])], low)
    bottom = -_before_gap(np.r_[-low, np.sort(-wide[wide < low])], -top)
    with np.errstate(over="ignore"):
        beyond = np.fmax(wide - top, bottom - wide) / (top - bottom)
    if not (far := beyond > 0).any():
        return None
    rest = np.where(far, np.nan, wide)
    sigma = roughness(rest)
    far &= ~_glowing(wide, far, sigma, top - bottom) | ((wide < bottom) & (beyond > NO_INK))
    # What stands out from a blank field is the scene, as ink is on paper. So are a drawing's lines.
    if not sigma or (top - bottom < BLANK * sigma and _is_featureless(rest)):
        far &= (beyond > NO_INK) | (thick_parts(far) & (not sigma))
    far |= (absurd := beyond > ABSURD)
    return (far, absurd) if far.any() else None


def _glowing(channel: np.ndarray, far: np.ndarray, sigma: float, span: float) -> np.ndarray:
    """Return the parts towards which the scene rises, as it does towards the core of a star."""
    labels, thick = _components(far)
    inner, first, second = _border(far, ~far & ~np.isnan(channel), 1)
    level, near, beyond = (channel.ravel()[index] for index in (inner, first, second))
    owners = labels.ravel()[inner]
    length = np.bincount(owners, minlength=len(thick)).clip(1)
    rise, step = (
        np.bincount(owners, values, len(thick)) / length
        for values in ((near - beyond) * np.sign(level - near), np.abs(level - near))
    )
    return (rise > np.maximum(3 * sigma, np.minimum(step, 5 * span) * GLOW))[labels]


def _is_featureless(values: np.ndarray) -> bool:
    """Return whether the means of runs vary no more than independent noise makes them."""
    known = values[~np.isnan(values)]
    runs = known[: known.size // RUN * RUN].reshape(-1, RUN)
    return not runs.size or bool(RUN * runs.mean(1).var() < (1 + 6 / len(runs) ** 0.5) * runs.var())


def _before_gap(rising: np.ndarray, start: float) -> float:
    """Return the last value before a gap that is wide beside the range from `start` up to it."""
    gaps = np.flatnonzero(np.diff(rising) > FAR * (rising[:-1] - start))
    return float(rising[gaps[0] if gaps.size else -1])


def saturated_lights(channel: np.ndarray, footprint: np.ndarray) -> np.ndarray:
    """Return the samples at the highest value, if they have the shape of a blur's `footprint`.

    They end in a step, as an overlay does, but they are light, which deblurring puts back.
    """
    from scipy import ndimage

    at_top = channel == (top := np.fmax.reduce(channel, None))
    shape = footprint[(None,) * (channel.ndim - footprint.ndim)]
    rest = channel[channel < top]
    low, high = map(float, bulk_of(rest[:: rest.size // PROBES | 1])) if rest.size else (0.0, 0.0)
    if (
        at_top.sum() < FEWEST
        or float(top) - high > BRIGHTEST * (high - low)
        or shape.ndim > channel.ndim
    ):
        return np.zeros_like(at_top)
    at_top &= ~thick_parts(at_top)  # A wide one hides all that it covers in either case.
    lights: np.ndarray = at_top & (ndimage.binary_opening(at_top, shape).sum() > 0.9 * at_top.sum())
    return lights


def thick_parts(marked: np.ndarray) -> np.ndarray:
    """Return the connected parts of a mask that are wide along every axis."""
    labels, thick = _components(marked)
    return thick[labels]


def _components(marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels of the connected parts, and for each label whether it is thick."""
    from scipy import ndimage

    labels, count = ndimage.label(marked, np.ones((3,) * marked.ndim))
    return labels, np.bincount(labels[_cores(marked)], minlength=count + 1) > 0


def _cores(marked: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    return ndimage.minimum_filter(marked, CORE[marked.ndim])


def constant_regions(
    picture: np.ndarray, usable: np.ndarray, period: int, blurred: bool
) -> np.ndarray:
    """Return the surrounds, the padding and the overlays of `(channels, *space)`.

    Args:
        picture: Finite values.
        usable: The pixels that were measured, and are not yet known to be invalid.
        period: The distance between samples of one colour.
        blurred: Whether the scene has no sharp edge, so that one is evidence even without noise.
    """
    key, found = picture.sum(0), np.zeros_like(usable)
    sample = key.ravel() if usable.all() else key[usable]
    for value in piles(sample[:: max(sample.size // (8 * PROBES), 1) | 1]):
        found |= _at_one_value(picture, key == value, usable & ~found, period)
    if not found.any():
        return found
    rest = usable & ~found
    pairs = rest[..., period:] & rest[..., :-period]
    equal = (key[..., period:] == key[..., :-period]) & pairs
    scene = thick_parts(~thick_parts(found))
    is_drawing = not blurred and equal.sum() > DRAWN * pairs.sum()
    # Paper leaves only thin ink, and the zeros of sparse counts only single photons.
    if is_drawing or (_cores(~found) & rest).sum() <= rest.sum() / 3:
        return np.zeros_like(found)
    return found | (rest & ~scene)  # Labels that are written in a surround belong to it.


def _at_one_value(
    picture: np.ndarray, marked: np.ndarray, usable: np.ndarray, period: int
) -> np.ndarray:
    """Return the parts of a constant mask whose border shows that they are not of the scene."""
    inner, first, second = _border(marked, usable & ~marked, period)
    flat, grain = picture.reshape(len(picture), -1), GRAIN * quantum(picture)
    level, near, beyond = (flat[:, index].astype(float) for index in (inner, first, second))
    steps, slopes = np.abs(near - level).mean(0), np.abs(beyond - near).mean(0)
    # Clipping leaves noise on one side only. Noise on both sides of a constant has no such cause.
    crosses = ((near - level) * (beyond - level) < 0).mean(0) * (slopes > grain)
    telling = (steps > STEP * slopes + grain).sum() + 2 * crosses.sum()
    if marked.ndim > 1 and telling <= TELLING * len(steps):
        return np.zeros_like(marked)
    labels, thick = _components(marked)
    owners, sizes = labels.ravel()[inner], np.bincount(labels.ravel())

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(owners, values, len(thick))

    length, step, slope = np.bincount(owners, minlength=len(thick)), total(steps), total(slopes)
    slack = grain * length
    abrupt = step > (STEP + STEP_DOUBT / np.sqrt(length.clip(1))) * slope + slack
    amid_noise = (total(crosses) > CROSSING * length) & (slope > slack)
    if marked.ndim == 1:  # A signal's border is two samples, so the whole signal must tell.
        rest, own = picture[0, usable & ~marked], picture[0, marked][0]
        inside = rest.size and rest.min() < own < rest.max() and roughness(rest) > 2 * quantum(rest)
        # A signal that was clipped would have gone on beyond the constant.
        short = total(((level - 2 * near + beyond) * np.sign(level - near)).mean(0))
        amid_noise = bool(inside) | (short > BLANK * (roughness(rest) * length + slack))
    chosen = thick & (abrupt | (amid_noise & (sizes > LARGE * marked.size)))

    thin = ~thick & (step > STEP * slope + slack)
    thin[0] = False
    specks = (thin & (sizes <= 2)).sum() > thin.sum() / 2
    others = np.r_[False, ~thick[1:]]
    if chosen.any():  # Ragged fills leave crumbs of the same value.
        chosen |= thin & (step > STEP_DOUBT * slope)
    if not specks and step[others].sum() > OVERLAY_STEP * slope[others].sum():
        marks = thin[labels]
        if lone_marks(as_planes(marks)).sum() < marks.sum() / 2:  # Else they are defects.
            chosen |= thin
    return chosen[labels]


def as_planes(array: np.ndarray, ndim: int | None = None) -> np.ndarray:
    """Return `(planes, H, W)`, where a signal is a plane of one row."""
    height = array.shape[-2] if (ndim or array.ndim) > 1 else 1
    return array.reshape(-1, height, array.shape[-1])


def _border(marked: np.ndarray, outside: np.ndarray, period: int) -> np.ndarray:
    """Return the flat indices of each marked pixel at a border, and of the next two beyond it."""
    found = []
    for axis, length in enumerate(marked.shape):
        spans = [slice(k * period, max(length - (2 - k) * period, 0)) for k in range(3)]
        stride = period * int(np.prod(marked.shape[axis + 1 :]))
        for order in (0, 1, 2), (2, 1, 0):
            here, near, beyond = ((slice(None),) * axis + (spans[k],) for k in order)
            at_border = marked[here] & outside[near] & outside[beyond]
            starts = np.unravel_index(np.flatnonzero(at_border), at_border.shape)
            found.append(np.ravel_multi_index(starts, marked.shape) + stride * np.c_[list(order)])
    return np.concatenate(found, 1)
