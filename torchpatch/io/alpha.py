"""Interpolating alpha, and colour that is weighted by it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from torchpatch.observation.layout import as_tensor, cast, float_type


def bicubic(batch: Tensor, zoom: int) -> Tensor:
    """Enlarge `(batch, channels, H, W)` floats. With `antialias`, the kernel is Catmull-Rom's."""
    return functional.interpolate(batch, scale_factor=zoom, mode="bicubic", antialias=True)


def enlarged_alpha(alpha: NDArray[Any], zoom: int) -> NDArray[Any]:
    """Interpolate `(*frames, H, W)` alpha, within the range of each pixel's neighbours.

    So what is opaque or clear stays so, with no ripple beside an edge.
    """
    given = as_tensor(alpha.reshape(-1, 1, *alpha.shape[-2:]), "alpha")
    values = given.to(float_type(given.dtype, given.device))
    low, high = (
        functional.interpolate(sign * functional.max_pool2d(sign * values, 3, 1, 1), None, zoom)
        for sign in (-1, 1)
    )
    larger = cast(bicubic(values, zoom).clamp(low, high), given.dtype)
    return np.reshape(larger.numpy(), (*alpha.shape[:-2], *larger.shape[-2:]))
