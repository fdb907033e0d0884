"""Telling large holes from scratches and scattered pixels."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchpatch.engine.capture import Box

LEAST_SIDE = 15  # A gap that holds no such square is bridged well by the posterior mean.
RIM = 6  # How far a hole reaches beyond its squares, which takes in a round one's sides.
LEAST_KNOWN = 0.15  # With a smaller share known around it, a gap is chance among sparse samples.


class Hole(NamedTuple):
    """One large hole.

    Attributes:
        box: A box around it.
        depths: In that box, each pixel's distance from the rim, and zero outside the hole.
    """

    box: Box
    depths: Tensor

    @property
    def depth(self) -> float:
        """The radius of the largest disc that it holds."""
        return float(self.depths.max())

    def within(self, margin: float, space: tuple[int, ...]) -> "Hole":
        """Return the same hole in a box that is wider by `margin`, as far as the picture goes."""
        box = _widened(self.box, round(margin), space)
        depths = self.depths.new_zeros([span.stop - span.start for span in box])
        inner = zip(self.box, box, strict=True)
        depths[tuple(slice(a.start - b.start, a.stop - b.start) for a, b in inner)] = self.depths
        return Hole(box, depths)


def large_holes(missing: NDArray[np.bool_]) -> list[Hole]:
    """Return the large holes of an `(H, W)` mask."""
    if missing.all() or not missing.any():
        return []
    area = box_around(missing, 2 * RIM)
    gaps = missing[area]
    from scipy import ndimage

    cores = ndimage.minimum_filter(gaps, LEAST_SIDE, mode="constant")
    if not cores.any():
        return []
    labels, _ = ndimage.label(gaps & ndimage.maximum_filter(cores, LEAST_SIDE + 2 * RIM))

    holes = []
    for label, tight in enumerate(ndimage.find_objects(labels), 1):
        box = _widened(tight, RIM, gaps.shape)
        inside = labels[box] == label
        if not cores[box][inside].any():
            continue
        around = ndimage.maximum_filter(inside, 2 * RIM + 1) & ~inside
        if 1 - gaps[box][around].mean() >= LEAST_KNOWN:
            depths = ndimage.distance_transform_edt(inside).astype(np.float32)
            spans = zip(box, area, strict=True)
            placed = tuple(slice(a.start + b.start, a.stop + b.start) for a, b in spans)
            holes.append(Hole(placed, torch.from_numpy(depths)))
    return holes


def box_around(flags: NDArray[np.bool_], margin: int) -> Box:
    """Return the box that holds all flagged pixels of an `(H, W)` mask, and a margin."""
    lines = (np.flatnonzero(flags.any(axis)) for axis in (1, 0))
    return _widened(tuple(slice(int(at[0]), int(at[-1]) + 1) for at in lines), margin, flags.shape)


def _widened(box: Box, margin: int, space: tuple[int, ...]) -> Box:
    spans = zip(box, space, strict=True)
    return tuple(slice(max(s.start - margin, 0), min(s.stop + margin, n)) for s, n in spans)
