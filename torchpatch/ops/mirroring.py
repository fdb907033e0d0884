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


def inscribed_box(valid: np.ndarray) -> tuple[slice, ...]:
    """Return a large box of valid samples, grown from the innermost one, at even places."""
    from scipy import ndimage

    depths = ndimage.distance_transform_cdt(np.pad(valid, 1))[(slice(1, -1),) * valid.ndim]
    centre, reach = np.unravel_index(depths.argmax(), valid.shape), int(depths.max()) - 1
    box, grown = [slice(int(at) - reach, int(at) + reach + 1) for at in centre], True
    while grown:
        grown = False
        for axis, length in enumerate(valid.shape):
            for before in (True, False):
                span = box[axis]
                at = span.start - 1 if before else span.stop
                face = [*box[:axis], slice(at, at + 1), *box[axis + 1 :]]
                if 0 <= at < length and valid[tuple(face)].all():
                    box[axis], grown = slice(min(span.start, at), max(span.stop, at + 1)), True
    return tuple(slice(span.start + span.start % 2, span.stop) for span in box)
