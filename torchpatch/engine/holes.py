"""Finding the few places that need work when the rest of a picture is exact."""

import math
from collections.abc import Sequence

import numpy as np

from torchpatch.engine.capture import Box, Capture
from torchpatch.observation.noise.gaussian import Map
from torchpatch.observation.operators.pointwise import Mask

CELL = {1: 256, 2: 32, 3: 8}  # Holes within two cells of each other are filled together.
WORTHWHILE = 0.6  # Boxes that cover more of the picture than this save too little.


def hole_boxes(captures: Sequence[Capture]) -> list[Box] | None:
    """Return boxes around the missing pixels, with context, or None to restore everything."""
    capture = captures[0]
    given = None if capture.estimated else capture.noise
    exact = isinstance(given, Map) and not given.sigma.any()
    if len(captures) > 1 or not exact or not isinstance(capture.operator, Mask):
        return None
    space = tuple(capture.data.shape[1:])
    cell = CELL[len(space)]
    known = capture.operator.known.expand(-1, *space)
    whole = (known[0] if len(known) == 1 else known.all(0)).cpu().numpy()
    for axis, length in enumerate(space):
        parts = np.split(whole, range(cell, length, cell), axis)
        whole = np.stack([part.all(axis) for part in parts], axis)
    from scipy import ndimage

    near = ndimage.maximum_filter(~whole, size=3)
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
