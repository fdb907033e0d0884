"""Where the gaps of an array on the host take their values from."""

import numpy as np

BOUNCES = 4  # So many mirror images fill a surround that is eight times as wide as the scene.


def nearest_valid(gaps: np.ndarray) -> np.ndarray:
    """Return `(ndim, *space)` indices: for each sample, the nearest one outside the gaps."""
    from scipy import ndimage

    found: np.ndarray = ndimage.distance_transform_edt(
        gaps, return_distances=False, return_indices=True
    )
    return found


def mirror_sources(gaps: np.ndarray) -> np.ndarray:
    """Do as `nearest_valid` does, but mirror the gaps at their border, which keeps the noise.

    A mirror image that falls into another gap, or beyond the array, is mirrored again.
    """
    nearest = nearest_valid(gaps)
    places, last = np.array(gaps.nonzero()), np.array(gaps.shape)[:, None] - 1
    for _ in range(BOUNCES):
        places = 2 * nearest[:, *places] - places
        places = (last - np.abs(last - np.abs(places))).clip(0, last)
    nearest[:, gaps] = nearest[:, *places]
    return nearest
