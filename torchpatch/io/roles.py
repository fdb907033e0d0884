"""Telling the pictures of a file from the data about them: errors, weights, masks and maps.

What the file declares counts first, then the names, and then the content, which is compared with
that of the file's main picture. In doubt a series is data, which passes through unchanged.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchpatch.io.appearance import Appearance
from torchpatch.io.picture import Pixels

NARROWEST = 8  # An array with fewer rows or columns than a patch is a table.
SMALLEST_SHARE = 1 / 16  # Kernels and thumbnails have less than this of a picture's samples.
LIKE_NOISE = 4  # Pictures from one instrument have noise within this factor of each other.
STRICT_MATCH = (0.75, 1.35)  # The noise found over the noise stated, for a map without a name.


class Role(Enum):
    """What a series is."""

    PICTURE = "a picture"
    DEVIATION = "errors"
    VARIANCE = "variances"
    WEIGHT = "weights"
    DEFECTS = "flags of bad pixels"
    MASK = "a mask"
    OTHER = "other data"


# The power of a map's values that is proportional to the noise's standard deviation.
POWERS = {Role.DEVIATION: 1.0, Role.VARIANCE: 0.5, Role.WEIGHT: -0.5}

# These words count anywhere in a name.
_WORDS = {
    Role.WEIGHT: r"wht|wgt|wt|weights?|wmap|(i|inv|inverse)var(iance)?|inverse",
    Role.VARIANCE: r"var|variances?",
    Role.DEVIATION: r"err(or)?s?|sigma|std(dev|err)?|unc(ert(aint(y|ies))?)?|rms",
    Role.DEFECTS: r"(pixel|group)?dq|qual(ity)?|bpm|bad(pix(els?)?)?|pixelmask",
    Role.MASK: r"\w*masks?|msk|flags?|valid",
    Role.OTHER: r"n(exp|obs|im(age)?s?|hits?)|hits?|covar(iance)?|ctx|context|coverage|psf|kernel"
    r"|seg(mentation)?|labels?|rois?|wcsdvarr|dimarr|exptime",
}
# These are also parts of pictures' names, as in time_lapse, and count only at the end.
_LAST_WORDS = {
    Role.VARIANCE: r"stat",
    Role.DEVIATION: r"sig|noise",
    Role.OTHER: r"con|cov|exp(osure)?|samp|time|area|wave(length)?|lat(itude)?|lon(gitude)?"
    r"|darks?|flats?|flatfield|white|bias|bkg|background",
}
_ENDING = re.compile(r"(?<=\w\w)(maps?|bits?|im(g|age)?|planes?|arr(ay)?|cube)$")
_SCIENCE = ("sci", "science")


class Verdict(NamedTuple):
    """A series' role, why it was given, and the indices of the pictures that it describes."""

    role: Role
    reason: str = ""
    describes: tuple[int, ...] = ()


@dataclass(frozen=True)
class Evidence:
    """What is known of one series.

    Attributes:
        name: Without the groups that it lies in.
        shape: `(*frames, H, W, samples)`.
        sample: Reads the middle of its middle plane, in true units.
        group: Series describe only those of their own group or version.
        declared: The role that the file's own metadata gives it.
        subject: The name of the series that the metadata says it describes.
        unit: That of its values, in formats whose pictures all have the same.
    """

    name: str
    shape: tuple[int, ...]
    sample: Callable[[], Pixels]
    group: str = ""
    declared: Role | None = None
    subject: str = ""
    unit: str = ""

    @cached_property
    def looks(self) -> Appearance:
        """The sample's statistics."""
        return Appearance(self.sample())

    @cached_property
    def words(self) -> list[str]:
        """The words of the name, in lower case and without numbers."""
        return [w.lower() for w in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", self.name)]

    def lines_up_with(self, picture: "Evidence") -> bool:
        """Return whether it has a value for each pixel, which frames and samples may share."""
        pairs = zip(self.shape[::-1], picture.shape[::-1], strict=False)
        fits = len(self.shape) <= len(picture.shape) and all(n in (1, m) for n, m in pairs)
        return fits and self.shape[-3:-1] == picture.shape[-3:-1]


def sigma_from(values: Pixels, role: Role) -> Pixels:
    """Return the standard deviations that errors, variances or weights stand for."""
    with np.errstate(all="ignore"):
        return np.asarray(np.where(values >= 0, values, np.nan) ** POWERS[role])


def judge(series: Sequence[Evidence]) -> tuple[Verdict, ...]:
    """Return what each series is. At least one is a picture."""
    if len(series) < 2:
        return (Verdict(Role.PICTURE),) * len(series)
    stated = [_stated(one) for one in series]
    main = _main(series, stated)
    with np.errstate(all="ignore"):
        verdicts = [
            Verdict(Role.PICTURE)
            if i == main
            else stated[i] or _by_content(one, series[main], series, bool(stated[main]))
            for i, one in enumerate(series)
        ]
    pictures = [index for index, verdict in enumerate(verdicts) if verdict.role is Role.PICTURE]
    return tuple(
        verdict
        if verdict.role in (Role.PICTURE, Role.OTHER)
        else verdict._replace(describes=_subjects(index, series, pictures))
        for index, verdict in enumerate(verdicts)
    )


def _stated(one: Evidence) -> Verdict | None:
    """Return what the metadata, the shape or the name says."""
    named = _named(one.words)
    if one.declared is Role.OTHER and one.subject and named:  # The name says in what way.
        return Verdict(named, "by the file's metadata")
    if one.declared:
        return Verdict(one.declared, "by the file's metadata")
    if min(one.shape[-3:-1]) < NARROWEST:
        return Verdict(Role.OTHER, "too narrow for a picture")
    if named:
        return Verdict(named, "by its name")
    return Verdict(Role.PICTURE) if set(one.words) & set(_SCIENCE) else None


def _named(words: Sequence[str]) -> Role | None:
    stems = [stem for word in (*words, "".join(words)) if (stem := _ENDING.sub("", word))]
    last = [word for word in words if word not in ("map", "image", "field", "frames")][-1:]
    for table, found in ((_WORDS, [*words, *stems]), (_LAST_WORDS, [*last, *stems[-1:]])):
        for role, pattern in table.items():
            if any(re.fullmatch(pattern, word) for word in found):
                return role
    return None


def _main(series: Sequence[Evidence], stated: Sequence[Verdict | None]) -> int:
    """Return the series that is most surely a picture."""

    def rank(index: int) -> tuple[int, int]:
        verdict, one = stated[index], series[index]
        if verdict and verdict.role is Role.PICTURE:
            return 4, 0
        if verdict:
            return int(min(one.shape[-3:-1]) >= NARROWEST), math.prod(one.shape)
        return 2 + _is_measured(one.looks), math.prod(one.shape)

    return max(range(len(series)), key=rank)


def _is_measured(looks: Appearance) -> bool:
    return not (looks.is_empty or looks.is_discrete or looks.is_smooth)


def _by_content(
    one: Evidence, picture: Evidence, series: Sequence[Evidence], singled_out: bool
) -> Verdict:
    """Compare a series with the main picture, which the file may have `singled_out` as such."""
    if one.words == picture.words and one.words:  # Such as CCD1 and CCD2.
        return Verdict(Role.PICTURE)
    small = math.prod(one.shape) < SMALLEST_SHARE * math.prod(picture.shape)
    if small and one.shape[-3:-1] != picture.shape[-3:-1]:
        return Verdict(Role.OTHER, f"far smaller than {picture.name or 'the picture'}")
    # A map describes a picture of its own group, which need not be the main one.
    if picture.group != one.group:
        namesakes = (s for s in series if s.group == one.group and s.words == picture.words)
        picture = next(namesakes, picture)
    looks, model = one.looks, picture.looks
    alike = (looks.is_discrete, looks.is_smooth) == (model.is_discrete, model.is_smooth)
    if looks.is_empty or (alike and not _is_measured(model)):
        return Verdict(Role.PICTURE)
    aligned = one.lines_up_with(picture)
    unlike = not model.noise / LIKE_NOISE < looks.noise < model.noise * LIKE_NOISE
    derived = aligned and looks.shares_noise(model)
    if aligned and (unlike or derived) and (role := _as_noise_map(looks, model)):
        return Verdict(role, f"it predicts the noise of {picture.name or 'the picture'}")
    if looks.is_discrete:
        return Verdict(Role.MASK, "it has few values, or flat regions")
    if looks.is_smooth:
        return Verdict(Role.OTHER, "it is smooth, without noise")
    if aligned and one.unit and picture.unit and one.unit != picture.unit:
        return Verdict(Role.OTHER, f"its unit is not that of {picture.name or 'the picture'}")
    # Errors, weights and counts are never negative.
    positive = not (looks.plane < 0).any()
    if aligned and unlike and positive and (derived or looks.is_featureless or singled_out):
        return Verdict(
            Role.OTHER, f"it lines up with {picture.name or 'the picture'}, and is unlike it"
        )
    return Verdict(Role.PICTURE)


def _as_noise_map(looks: Appearance, picture: Appearance) -> Role | None:
    low, high = STRICT_MATCH
    for role in POWERS:
        ratios = picture.noise_over(sigma_from(looks.plane, role))
        whole = (looks.plane > 0).mean() > 0.5
        if whole and ratios.size and low < ratios.min() and ratios.max() < high:
            return role
    return None


def _subjects(index: int, series: Sequence[Evidence], pictures: Sequence[int]) -> tuple[int, ...]:
    """Return the pictures that a map is about: those that it names, or else the one before it."""
    one = series[index]
    fitting = [i for i in pictures if series[i].group == one.group and one.lines_up_with(series[i])]
    if one.subject:
        return tuple(i for i in fitting if series[i].name == one.subject)

    def shared(other: int) -> int:
        own, theirs = (re.findall(r"[a-z]+|\d+", s.name.lower()) for s in (one, series[other]))
        return len(set(own) & set(theirs))

    most = max(map(shared, fitting), default=0)
    fitting = [other for other in fitting if shared(other) == most]
    return tuple([other for other in fitting if other < index][-1:] or fitting[:1])
