"""Which frame of a burst serves for what, and what the user is told about them."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from torchpatch.estimation.registration.homography import Registration, largest_shift
from torchpatch.reporting import share
from torchpatch.tasks.sequences.burst import Burst, grey
from torchpatch.tasks.sequences.comparison import BLURRED, Relation, compare
from torchpatch.tasks.sequences.merging import SHARP_ENOUGH, precision_of
from torchpatch.tasks.sequences.motions import Motions, find_motions
from torchpatch.tasks.sequences.survey import survey

# A soft frame is deblurred if its variance is under this share of that of the sharp frames' mean.
CLEANER = 0.5
WITHIN_BLUR = 1.0  # A blurred reference defines its view only to within this many pixels.
LITTLE = 0.5  # A frame with less than this share of the usual weight gets a warning.
FURTHER_TRIES = 2
SURVEYED, REGISTERED = (
    0.1,
    0.6,
)  # These steps end at these shares of their part of the progress bar.

log = logging.getLogger("torchpatch")


class Roles(NamedTuple):
    """The frames that show the scene.

    Attributes:
        reference: Gives the view and the exposure.
        anchor: Is believed where frames disagree. It is the reference, unless that is blurred.
        others: Are added to the anchor, in this order.
        long: A blurred frame with much less noise than all those together, if there is one.
    """

    reference: Relation
    anchor: Relation
    others: list[Relation]
    long: Relation | None


def matching(burst: Burst, align: bool) -> list[Relation]:
    """Compare the frames with the reference, or with another if it alone shows something else."""
    with share(0, SURVEYED):
        indices, defects = survey(burst)
    defects = defects if align and burst.check else None

    def against(reference: int) -> tuple[Motions, list[Relation]]:
        burst.fill_in(defects)
        with share(0, REGISTERED):
            motions = find_motions(burst, indices, reference) if align else unmoved
        if defects and not motions.scene_moved(burst.space):
            burst.fill_in(None)  # In a scene that stands still, a sharp point may be a part of it.
        with share(REGISTERED, 1):
            return motions, compare(burst, reference, motions.each)

    reference, unmoved = burst.reference, Motions(dict.fromkeys(indices))
    with share(SURVEYED, 1):
        motions, found = against(reference)
    rest = [index for index in indices if index != reference]
    for other in rest[: min(FURTHER_TRIES, len(rest) - 1)] if len(found) == 1 else ():
        with share(1, 1):
            retried = against(other)
        if len(retried[1]) > 1:
            names = burst.names[reference], burst.names[other]
            log.warning("No frame matches the reference %s: the result has the view of %s", *names)
            motions, found = retried
            break
    for index in sorted(set(indices) - {one.index for one in found}):
        names = burst.names[index], burst.names[found[0].index]
        log.warning("%s is left out: it is blank, or does not line up with the scene of %s", *names)
    if not motions.sure and len(found) > 1:
        log.warning(
            "The frames show too little above their noise to be registered, and are taken as "
            "aligned: expect blur if the camera moved"
        )
    if not align and len(found) > 1:
        _warn_of_motion(burst, found[0].index, found[-1].index)
    return found


def _warn_of_motion(burst: Burst, first: int, last: int) -> None:
    motion = Registration(grey(burst[first])).find(grey(burst[last]))
    if motion is not None and (pixels := float(largest_shift(motion, burst.space))) > WITHIN_BLUR:
        names = burst.names[last], pixels, burst.names[first]
        log.warning("Alignment is off, but %s lies %.0f pixels from %s: expect blur", *names)


def assign(found: Sequence[Relation], space: Sequence[int], deblurs: bool) -> Roles:
    """Give the frames their roles. The first is the reference."""
    reference, best = found[0], max(one.sharpness for one in found)
    soft = [one for one in found if deblurs and one.sharpness < SHARP_ENOUGH * best]
    long = min(soft, key=lambda one: one.variance, default=None)
    sharp = [one for one in found if one.sharpness >= BLURRED * best and one is not long]
    if long and long.variance * sum(1 / one.variance for one in sharp) > CLEANER:
        long = None
    rest = [one for one in found if one is not long]
    anchor, *others = sorted(rest, key=lambda one: one.sharpness < BLURRED * best)
    moved = anchor.motion is not None and largest_shift(anchor.motion, space) > WITHIN_BLUR
    if anchor is not reference and not others and not moved:
        anchor = replace(anchor, motion=None)
    return Roles(reference, anchor, others, long)


def name_weak_frames(roles: Roles, agreed: Mapping[int, float], names: Sequence[str]) -> None:
    """Warn of each frame that counted for little, and say why."""
    used = [roles.anchor, *roles.others]
    weights = [precision_of(one, roles.anchor) for one in used]
    usual = sorted(weights)[len(used) // 2]
    best, gain = max(one.sharpness for one in used), sorted(one.gain for one in used)[0]
    for one, weight in zip(used, weights, strict=True):
        area = agreed.get(one.index, 1.0)
        weak = weight < LITTLE * usual
        if one.sharpness < (SHARP_ENOUGH if weak else BLURRED) * best and weight < usual:
            reason = "it is blurred"
        elif area < LITTLE and one.ceiling is not None:
            reason = "it is overexposed"
        elif area < LITTLE:
            reason = f"only {area:.0%} of it agrees with {names[roles.anchor.index]}"
        elif weak:
            reason = "it is dark" if one.gain > 1.3 * gain else "it is noisy"
        else:
            continue
        counted = 100 * area * min(weight / usual, 1)
        log.warning("%s counts less, at %.0f%%: %s", names[one.index], counted, reason)
