"""The last corrections of a result, which conserve flux so that it can be measured."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.interface import Backend
from torchpatch.engine.capture import Capture
from torchpatch.engine.evidence import floor_of
from torchpatch.engine.layers import layers_of
from torchpatch.engine.point_sources import with_source_flux
from torchpatch.observation.operators.operator import Operator
from torchpatch.ops.filters import wide_mean

# Flux is balanced over three such cells along each axis: wide enough to add no visible noise.
CELL = {1: 256, 2: 16, 3: 6}
DARK = 0.02  # In photons: where there is no flux to scale, this much stands in.


def conserve_flux(
    result: Restoration,
    captures: Sequence[Capture],
    crop: Operator,
    backend: Backend,
    of_sources: bool,
) -> Restoration:
    """Keep the flux of point sources if asked to, the floor, and the count of photons.

    The captures' operators take the result as it is, and `crop` cuts the picture from it.
    """
    first = captures[0]
    altered = any(layer.alters_data() for layer in layers_of(first)[:1])
    # A sequence's sources get their flux from all its frames. One frame would only add its noise.
    alone = len(captures) == 1 and not first.in_time
    if of_sources and alone and not altered and not first.data.is_complex():
        result = with_source_flux(result, first, crop, backend.name == "fused")
    image = result.image
    if (floor := floor_of(captures, image)) is not None:
        image = image.maximum(floor)
    return replace(result, image=_with_photon_count(image, captures))


def _with_photon_count(image: Tensor, captures: Sequence[Capture]) -> Tensor:
    """Scale pictures smoothly, so that they explain as many photons as were counted near by."""
    sensors = [s for c in captures if c.operator.positive and (s := c.sensor(image))]
    if len(sensors) < len(captures) or any(capture.data.is_complex() for capture in captures):
        return image
    black = reduce(torch.minimum, [image.new_zeros(()) + sensor.black_level for sensor in sensors])
    flux = (image - black).clamp(min=0) + DARK * sensors[0].gain + sensors[0].read_variance ** 0.5
    missing = explained = torch.zeros_like(image)
    for capture, sensor in zip(captures, sensors, strict=True):
        operator, trusted = capture.operator._for_batches(), capture.trusted()
        weight = (1 if trusted is None else trusted.to(image.dtype)) / sensor.gain
        missing = missing + operator.adjoint(weight * (capture.values() - operator(image)))
        explained = explained + operator.adjoint(weight * operator(flux))
    ndim, space = image.ndim - 2, tuple(range(2, image.ndim))
    seen = wide_mean(explained, CELL[ndim], ndim)
    seen = seen + 1e-6 * seen.amax(space, keepdim=True) + 1e-30
    share = wide_mean(missing, CELL[ndim], ndim) / seen
    rest = (missing - share * explained).sum(space, keepdim=True)
    share = share + rest / explained.sum(space, keepdim=True).clamp(min=1e-30)
    return (image + share * flux).maximum(image.minimum(black))
