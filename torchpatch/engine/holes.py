"""Finding the few places that need work when the rest of a picture is exact."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from torchpatch.engine.capture import Box, Capture
from torchpatch.observation.noise.gaussian import Map
from torchpatch.observation.noise.model import kind_of, variances
from torchpatch.observation.operators.pointwise import Mask
from torchpatch.ops.batches import by_key
from torchpatch.ops.resampling import downsample

CELL = {1: 256, 2: 32, 3: 8}  # Holes within two cells of each other are filled together.
WORTHWHILE = 0.6  # Boxes that cover more of the picture than this save too little.


def hole_boxes(captures: Sequence[Capture]) -> list[list[Box] | None]:
    """Return boxes around each entry's missing pixels, with context, or None to restore it all."""
    capture = captures[0]
    given = not capture.estimated and all(isinstance(noise, Map) for noise in capture.noises)
    if len(captures) > 1 or not given or not isinstance(capture.operator, Mask):
        return [None] * len(capture)
    noisy = by_key(list(map(kind_of, capture.noises)), partial(_are_noisy, capture))
    if all(noisy):
        return [None] * len(capture)
    space, cell = capture.space, CELL[len(capture.space)]
    missing = ~capture.operator.known.all(1).expand(-1, *space)
    cells = (downsample(missing.float(), cell, len(space)) > 0).cpu().numpy()
    boxes = [_boxes(gaps, space, cell) for gaps in cells]
    return [None if noisy[n] else boxes[n % len(boxes)] for n in range(len(capture))]


def _are_noisy(capture: Capture, _: object, places: list[int]) -> list[bool]:
    own = capture[places]
    return variances(own.noises, own.data).flatten(1).any(1).tolist()


def _boxes(gaps: NDArray[np.bool_], space: Sequence[int], cell: int) -> list[Box] | None:
    from scipy import ndimage

    near = ndimage.maximum_filter(gaps, size=3)
    while True:  # Boxes of separate holes may overlap. Filling them in merges those.
        found = ndimage.find_objects(ndimage.label(near)[0])
        if all(near[cells].all() for cells in found):
            break
        for cells in found:
            near[cells] = True
    if near.sum() > WORTHWHILE * math.prod(near.shape):
        return None
    return [
        tuple(slice(s.start * cell, min(s.stop * cell, n)) for s, n in zip(box, space, strict=True))
        for box in found
    ]
