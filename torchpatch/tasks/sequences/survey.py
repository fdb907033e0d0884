"""A first look at a burst as the sensor gave it: frames that repeat, and pixels that never vary."""

import logging
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.estimation.noise.white import white_sigma
from torchpatch.estimation.registration.fixed_defects import Defects, DefectSearch
from torchpatch.ops.sampling import scattered
from torchpatch.reporting import steps
from torchpatch.tasks.sequences.burst import Burst

PROBES = 4096  # Frames are compared at this many samples.
# A repeat differs by less than this share of the power that fresh noise would give. It need not be
# exact, since a video codec may have coded it again.
REPEATED = 0.1

log = logging.getLogger("torchpatch")


class Survey(NamedTuple):
    """The frames with noise of their own, and the points that may be defects of the sensor."""

    distinct: list[int]
    defects: Defects | None


@torch.no_grad()
def survey(burst: Burst) -> Survey:
    """Read each frame once, and name those that repeat another."""
    first = burst[burst.reference]
    order = sorted(range(len(burst)), key=lambda index: index != burst.reference)
    search, places, probes = DefectSearch(first), scattered(first, PROBES), []
    for index in steps(order):
        frame = burst.unscreened(index)
        search.add(frame)
        probes.append(frame.flatten()[places])
    repeats = _repeats(torch.stack(probes).cpu(), white_sigma(burst.sample(first)))
    for repeat, original in repeats.items():
        names = burst.names[order[repeat]], burst.names[order[original]]
        log.warning("%s is left out: it repeats %s", *names)
    distinct = sorted(index for place, index in enumerate(order) if place not in repeats)
    return Survey(distinct, search.found(burst.step))


def _repeats(probes: Tensor, sigma: float) -> dict[int, int]:
    """Return the earlier row that each repeating row of `(frames, probes)` is a copy of.

    Texture may pass for noise in `sigma`, and motion in the usual difference, so both are bounds.
    """
    nearest, usual = {}, []
    for index in range(1, len(probes)):
        powers = (probes[:index] - probes[index]).square().mean(1)
        nearest[index] = float(powers.min()), int(powers.argmin())
        usual.append(float(powers.median()))
    fresh = min(2 * sigma**2, sorted(usual)[len(usual) // 2]) if usual else 0.0
    # Frames without noise lose nothing by being alike, and each has a vote on what moved.
    return {n: other for n, (gap, other) in nearest.items() if sigma and gap <= REPEATED * fresh}
