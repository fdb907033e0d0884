"""A picture's noise map and bad pixels, from the series that describe it.

Writers disagree on what their weights and flags mean, so each is checked against the picture.
"""

import logging
from dataclasses import replace

import numpy as np

from torchpatch.io.appearance import Appearance, sample_box, true_values
from torchpatch.io.content import Content
from torchpatch.io.picture import Picture, Pixels
from torchpatch.io.roles import POWERS, Role, sigma_from

# A map is used as it stands if the noise found, over the noise stated, lies in this range.
AS_STATED = (0.7, 1.4)
PROPORTIONAL = 1.6  # If the ratios differ by less, a map such as relative weights is scaled.
MOST_TEXTURE = 3  # Texture raises the ratio of the quietest pixels, by up to this factor.
RARE = 0.1  # A flag on a larger share of pixels that look sound is no mark of defects.
OUTLYING = 4  # Bad pixels lie this many times as far from their neighbours as others do.
_PROBES = 2000

log = logging.getLogger("torchpatch")


def describing(content: Content, index: int) -> list[tuple[int, Role]]:
    """Return the index and the role of each series that describes this one."""
    return [
        (other, verdict.role)
        for other, verdict in enumerate(content.verdicts)
        if index in verdict.describes
    ]


def _values(picture: Picture) -> Pixels:
    return true_values(picture.pixels, picture.blank, picture.scale, picture.offset)


def without_bad_pixels(content: Content, index: int) -> Picture:
    """Return a series in which flagged pixels, and those of zero weight, have no data."""
    picture = content.series[index]
    for other, role in describing(content, index):
        marks = content.series[other]
        if role in POWERS:
            bad = np.isposinf(sigma_from(_values(marks), role))
        else:
            bad = _flagged(picture, marks.pixels, role is Role.DEFECTS)
        if bad.any() and not bad.all():
            valid = ~np.broadcast_to(bad, picture.pixels.shape)
            picture = replace(
                picture, valid=valid if picture.valid is None else picture.valid & valid
            )
            share, label = 100 * bad.mean(), content.label(index)
            log.info("%s marks %.3g%% of %s as bad, which are left out", marks.name, share, label)
    return picture


def _flagged(picture: Picture, marks: Pixels, are_defects: bool) -> Pixels:
    """Return the pixels with a flag that means bad data. Others mark sources, or regions."""
    flags = marks != 0
    if (marks[flags] == marks.max()).all():
        # In a mask of two values, either may mean bad.
        candidates = iter([flags if flags.mean() <= 0.5 else ~flags, flags])
    elif marks.dtype.kind == "f":
        candidates = iter([flags])
    else:
        bits = marks.view(f"u{marks.itemsize}")
        present = int(np.bitwise_or.reduce(bits, None))
        candidates = (bits & (1 << n) != 0 for n in range(present.bit_length()) if present >> n & 1)
    bad = np.zeros(marks.shape, bool)
    for flag in candidates:
        if 0 < flag.mean() < 1 and (
            (are_defects and flag.mean() < RARE) or _look_bad(picture, flag)
        ):
            bad |= flag
    return bad


def _look_bad(picture: Picture, flag: Pixels) -> bool:
    """Return whether flagged pixels are stuck at one value, or stand out from their neighbours."""
    shape, rng = picture.pixels.shape, np.random.default_rng(0)
    flag, found = flag.reshape((1,) * (len(shape) - flag.ndim) + flag.shape), []
    for chosen in (flag, ~flag):
        at = np.unravel_index(rng.choice(np.flatnonzero(chosen), _PROBES), flag.shape)
        *frames, rows, columns, samples = (
            own if length > 1 else rng.integers(full, size=_PROBES)
            for own, length, full in zip(at, flag.shape, shape, strict=True)
        )
        window = np.array(
            [
                picture.pixels[
                    (*frames, (rows + i) % shape[-3], (columns + j) % shape[-2], samples)
                ]
                for i in (-1, 0, 1)
                for j in (-1, 0, 1)
            ],
            float,
        )
        # Pixels without data count as outliers.
        distance = np.nan_to_num(abs(window[4] - np.median(window, 0)), nan=np.inf)
        finite = distance[np.isfinite(distance)] if chosen is not flag else distance
        stuck = (window[4] == np.median(window[4])).mean() > 0.9
        found.append((np.median(finite) if finite.size else np.inf, stuck))
    (distance, stuck), (usual, usually_stuck) = found
    return bool(usual > 0 and not usually_stuck and (stuck or distance > OUTLYING * usual))


def noise_map(content: Content, index: int) -> Pixels | None:
    """Return a series' standard deviations in stored values, if a map of its own fits its noise."""
    picture, label = content.series[index], content.label(index)
    maps = [(other, role) for other, role in describing(content, index) if role in POWERS]
    if not maps:
        return None
    shape = picture.pixels.shape
    box = sample_box(shape, picture.frame_axes + "YXS")
    plane = true_values(picture.pixels[box], picture.blank, 1, 0)
    if picture.valid is not None:
        plane = np.where(np.broadcast_to(picture.valid, shape)[box], plane, np.nan)
    fits = []
    for other, role in maps:
        sigma = sigma_from(_values(content.series[other]), role) / abs(picture.scale)
        sample = np.broadcast_to(sigma, shape)[box]
        if (factor := _factor(Appearance(plane), sample)) is not None:
            fits.append((abs(np.log(factor)), other, factor, sigma))
    if not fits:
        names = ", ".join(content.label(other) for other, _ in maps)
        log.info("The noise of %s is estimated, because %s does not account for it", label, names)
        return None
    _, other, factor, sigma = min(fits, key=lambda fit: fit[:2])
    scaled = f", scaled by {factor:.3g} to fit" * (factor != 1)
    log.info("The noise of %s is taken from %s%s", label, content.label(other), scaled)
    usable = np.isfinite(sigma) & (sigma > 0)
    return np.where(usable, sigma, np.median(sigma[usable])) * factor


def _factor(looks: Appearance, sigma: Pixels) -> float | None:
    """Return what a map must be multiplied by, or None if the noise is better estimated."""
    if not (ratios := looks.noise_over(sigma)).size or not (lowest := float(ratios.min())):
        return None
    if AS_STATED[0] < lowest < AS_STATED[1] and ratios.max() < MOST_TEXTURE:
        return 1
    # A flat map says nothing that the estimate would not find, and that can also be coloured.
    low, high = np.percentile(sigma[np.isfinite(sigma) & (sigma > 0)], (10, 90))
    proportional = len(ratios) > 1 and ratios.max() < PROPORTIONAL * lowest
    return float(np.median(ratios)) if proportional and high > PROPORTIONAL * low else None
