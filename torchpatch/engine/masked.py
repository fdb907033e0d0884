"""NumPy's masked arrays: what lies under the mask is never read, and the mask comes out again."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchpatch.aggregation.restoration import Restoration
from torchpatch.observation.layout import Layout
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.operator import Identity
from torchpatch.observation.operators.pointwise import Mask
from torchpatch.ops.mirroring import mirror_sources

# If a larger share of the pixels is masked and beside a valid one, copies of those would pass for
# signal, so the gaps are inpainted. Below it, denoising a mirrored picture is as good, and faster.
SCATTERED = 0.05


def is_masked(data: object) -> bool:
    """Return whether `data` is a masked array."""
    return isinstance(data, np.ma.MaskedArray)


def mirrored(data: Any, layout: Layout) -> tuple[NDArray[Any], float]:
    """Fill the gaps with mirror images of what is beside them, which has the same noise.

    Also return the share of the pixels that are masked and touch a valid one.
    """
    from scipy import ndimage

    filled, touching = data.filled(0).copy(), 0
    planes, gaps = (_planes(array, layout) for array in (filled, np.ma.getmaskarray(data)))
    for index in np.ndindex(planes.shape[: -layout.ndim]):
        plane, gap = planes[index], gaps[index]
        if gap.any() and not gap.all():
            plane[gap] = plane[tuple(mirror_sources(gap)[:, gap])]
            touching += int((gap & ndimage.maximum_filter(~gap, 3)).sum())
    return filled, touching / filled.size


def _planes(array: NDArray[Any], layout: Layout) -> NDArray[Any]:
    if layout.channel_axis is None:
        return array
    return np.moveaxis(array, layout.channel_axis, -layout.ndim - 1)


def unmasked(seen: Observation[Any], ndim: int, alone: bool, inpaints: bool) -> Observation[Any]:
    """Return an observation of plain data, with the mask in its operator if it needs to be."""
    if not is_masked(getattr(seen, "data", None)):
        return seen
    valid = ~np.ma.getmaskarray(seen.data)
    if valid.all():
        return replace(seen, data=seen.data.data)
    if isinstance(seen.operator, Identity) and alone and valid.any():
        filled, scattered = mirrored(seen.data, Layout.of(seen.data, ndim, seen.channel_axis))
        if scattered < SCATTERED or not inpaints:
            return replace(seen, data=filled)
    return replace(seen, data=seen.data.filled(0), operator=Mask(valid) @ seen.operator)


def masked_like(
    result: Restoration[Any], seen: Sequence[Observation[Any]], ndim: int
) -> Restoration[Any]:
    """Mask a result where every observation is masked, if the first is a masked array."""
    first = seen[0]
    if not is_masked(first.data):
        return result
    layout = Layout.of(first.data, ndim, first.channel_axis)
    masks = [np.ma.getmaskarray(one.data) for one in seen if one.data.shape == first.data.shape]
    gaps = _planes(np.logical_and.reduce(masks), layout)
    gaps = gaps[(None,) * (ndim + 2 - gaps.ndim)]

    def mask(picture: NDArray[Any]) -> Any:
        axis = first.channel_axis
        if picture.ndim > first.data.ndim:  # A colour picture from a mosaic.
            axis = -1
        shape = Layout(picture.shape, ndim, axis, numpy=True).batch_shape
        grown = gaps if gaps.shape[1] == shape[1] else gaps.all(1, keepdims=True)
        for index, length in enumerate(shape[2:], 2):
            grown = grown.take(np.arange(length) * grown.shape[index] // length, index)
        grown = layout.reorder(np.broadcast_to(grown, shape)).copy()
        same = picture.dtype == first.data.dtype
        return np.ma.array(picture, mask=grown, fill_value=first.data.fill_value if same else None)

    variance = None if result.variance is None else mask(result.variance)
    maps = {name: mask(picture) for name, picture in result.maps.items()}
    return replace(result, image=mask(result.image), variance=variance, maps=maps)
