"""What the formats of medical scans share."""

import numpy as np

from torchpatch.io.picture import Pixels

MILLIMETRE = 1000.0  # In micrometres.
JOINT_FROM = 8  # So many volumes of one subject are restored together, in their own components.

# The key in `Picture.native` of a matrix from (column, row, slice, 1) to millimetres towards the
# patient's right, front and head.
PATIENT_AFFINE = "patient_affine"


def finer_affine(affine: Pixels, zoom: int) -> Pixels:
    """Return the affine of columns and rows that are `zoom` times as fine, in the same corners."""
    to_coarse = np.diag([1 / zoom, 1 / zoom, 1, 1])
    to_coarse[:2, 3] = (1 / zoom - 1) / 2
    return affine @ to_coarse
