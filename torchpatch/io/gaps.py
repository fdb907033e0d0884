"""Pixels without data come out as they went in, and no others join them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def like(values: NDArray[Any], result: NDArray[Any]) -> NDArray[Any]:
    """Return `(..., H, W, samples)` values so that they broadcast to a larger or colour result."""
    zoom = result.shape[-2] // values.shape[-2]
    values = values if values.shape[-1] == result.shape[-1] else values[..., :1]
    return values if zoom == 1 else values.repeat(zoom, -2).repeat(zoom, -3)


def with_gaps_kept(
    result: NDArray[Any], source: NDArray[Any], gaps: NDArray[Any] | None, blank: float | None
) -> NDArray[Any]:
    """Copy the source's values into the gaps, and move other pixels off the `blank` value."""
    # Asking a lazy result whether it has that value would compute it twice.
    if blank is not None and (not isinstance(result, np.ndarray) or (result == blank).any()):
        value = result.dtype.type(blank)
        if result.dtype.kind == "f":
            beside = np.nextafter(value, result.dtype.type(value == 0))
        else:
            beside = value - 1 if value == np.iinfo(result.dtype).max else value + 1
        result = np.where(result == blank, beside, result)
    return result if gaps is None else np.where(like(gaps, result), like(source, result), result)
