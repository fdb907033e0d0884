"""A denoised layer at a lower strength, from the data and one result."""

import math
from typing import Any

import dask.array
import numpy as np
from numpy.typing import NDArray

from torchpatch.methods.progressive.strength import with_grain
from torchpatch.napari.job import Box, Job, whole
from torchpatch.napari.picture import COLOURS, lazy
from torchpatch.observation.layout import as_tensor, cast, float_type

AT_ONCE = 2**23  # A result of more values is blended only where napari reads it.
CHUNK_SIDE = 1024


def at_strength(
    job: Job, box: Box | None, image: NDArray[Any], strength: tuple[float, float]
) -> Any:
    """Return the result for a box of a job, at strengths up to 1 for brightness and colour."""
    if strength[0] == 1 and (strength[1] == 1 or not job.rgb):
        return image
    data = lazy(job.data)[box or whole(job.shape)]
    if math.prod(image.shape) <= AT_ONCE:
        return _blended(np.asarray(data), image, job.rgb, strength)
    sides = [CHUNK_SIDE if axis in job.space[-2:] else 1 for axis in range(len(job.shape))]
    chunks = (*sides, *[-1] * job.rgb)
    # Without `name=False`, Dask would read each array to name it.
    pair = (
        one.rechunk(chunks)
        if isinstance(one, dask.array.Array)
        else dask.array.from_array(_Uncopied(one), chunks, name=False, meta=np.empty(0, one.dtype))
        for one in (data, image)
    )
    return dask.array.map_blocks(_blended, *pair, job.rgb, strength, meta=np.empty(0, image.dtype))


class _Uncopied:
    """An array without a `copy` method, which Dask would call on all of it."""

    def __init__(self, array: NDArray[Any]) -> None:
        self.array, self.shape, self.dtype, self.ndim = array, array.shape, array.dtype, array.ndim

    def __getitem__(self, index: Any) -> Any:
        return self.array[index]


def _blended(
    data: NDArray[Any], image: NDArray[Any], rgb: bool, strength: tuple[float, float]
) -> NDArray[Any]:
    """Take each pixel as an entry of a batch. Alpha stays as it is."""
    channels = image.shape[-1] if rgb else 1
    noisy, result = (as_tensor(a.reshape(-1, channels)[:, :COLOURS], "a") for a in (data, image))
    floats, blend = float_type(result.dtype, result.device), np.array(image, order="C")
    mixed = with_grain(noisy.to(floats), result.to(floats), strength)
    blend.reshape(-1, channels)[:, :COLOURS] = cast(mixed, result.dtype).numpy()
    return blend
