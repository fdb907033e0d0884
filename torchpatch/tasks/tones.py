"""Deblurring in linear light, for the pictures whose blur shows that they have a tone curve."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, in_order, map_pictures
from torchpatch.backends.devices import Device, move
from torchpatch.backends.modes import is_tracing
from torchpatch.engine.dithering import rounded
from torchpatch.engine.lazy import is_lazy
from torchpatch.estimation.blur.tones import GAMMA, find_origins
from torchpatch.estimation.noise.white import white_sigmas
from torchpatch.methods.progressive.bayes import default_method
from torchpatch.observation.layout import Layout, as_tensor, float_type
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.blur import Blur
from torchpatch.ops.batches import per_entry, picked, places_by_key
from torchpatch.ops.sampling import sample_mosaic
from torchpatch.reporting import share, steps
from torchpatch.tasks.blind import EstimatedBlur, kernel_errors, restore_blind

PICTURE_CHANNELS = (1, 3)

log = logging.getLogger("torchpatch")

Restore = Callable[[Observation], Restoration]


def restore_blurred(
    seen: Observation[Any], restore: Restore, variance: bool, device: Device, linear: bool = False
) -> Restoration[Any]:
    """Undo a given or an estimated blur.

    Args:
        seen: The pictures, with the blur as their operator.
        restore: Restores an observation whose blur is taken as exact, and acts on its values.
        variance: Whether `restore` gives a variance.
        device: Where to compute.
        linear: Whether the data is known to be linear, so that no curve is looked for.
    """

    def as_given(own: Observation) -> Restoration:
        blind = isinstance(own.operator, EstimatedBlur)
        return restore_blind(own, restore, variance) if blind else restore(own)

    blur = seen.operator
    if linear or not isinstance(blur, Blur) or (batch := _photographs(seen, blur)) is None:
        return as_given(seen)
    origins = find_origins(batch.detach(), move(blur.kernel.detach().float(), batch.device))
    groups, results = places_by_key([origin is not None for origin in origins]), []
    if True not in groups:
        return as_given(seen)
    log.info("The blur happened before a tone curve, so it is undone in linear light")
    layout, sigmas = Layout.of(seen.data, 2, seen.channel_axis), None
    if seen.noise:
        sigmas = as_tensor(seen.noise.arranged(layout).sigma, "sigma").flatten().expand(len(batch))
    for curved, places in steps(list(groups.items())):
        noise = None if sigmas is None else White(sigmas[places].tolist())
        own = replace(seen, data=picked(batch, places), noise=noise, channel_axis=1)
        found = [origin for place in places if (origin := origins[place]) is not None]
        results.append(
            _through_curve(own, blur, found, as_given, device) if curved else as_given(own)
        )
    return map_pictures(in_order(results, list(groups.values())), layout.restore)


def _photographs(seen: Observation, blur: Blur) -> Tensor | None:
    """Return the data as a batch, unless it is known not to come from a camera's tone curve."""
    data = seen.data
    if seen.ndim != 2 or is_tracing() or is_lazy(data) or np.ma.isMaskedArray(data):
        return None
    if blur.kernel.ndim != 2 or blur.kernel.numel() == 1:
        return None
    if not blur.positive or not (seen.noise is None or type(seen.noise) is White):
        return None
    batch = Layout.of(data, 2, seen.channel_axis).arrange(data, "the data")
    real = not batch.is_complex() and batch.dtype != torch.bool
    return batch if real and len(batch) and batch.shape[1] in PICTURE_CHANNELS else None


def _through_curve(
    seen: Observation[Tensor], blur: Blur, origins: list[float], restore: Restore, device: Device
) -> Restoration:
    """Deblur in linear light, and then in the data's own tones, in which the noise is white.

    The first result, whose noise is uneven, serves to take from the data what the curve added to
    the blur. That leaves an ordinary convolution.
    """
    values = seen.data.to(float_type(seen.data.dtype, seen.data.device))
    origin = per_entry(origins, values)
    unit = values.detach().amax((1, 2, 3), keepdim=True) - origin
    tones = (values - origin) / unit
    noise = _carried_noise(seen, blur, tones.detach(), unit)
    linear = Observation(tones**GAMMA, Blur(blur.kernel, blur.boundary), noise, channel_axis=1)
    # The curve is steepest at its origin, so nothing is made darker than halfway there.
    least = (tones.detach().amin((1, 2, 3), keepdim=True) / 2) ** GAMMA
    with share(0, 0.5):
        # A check would only find that the noise is uneven.
        light = (
            default_method("balanced", check=False)
            .restore(linear, variance=False, device=device)
            .image
        )
    light = light.maximum(least)
    added = blur(light).maximum(least) ** (1 / GAMMA) - blur(light ** (1 / GAMMA))
    with share(0.5, 1):  # Saturated samples keep their value, by which they are known.
        result = restore(replace(seen, data=values - unit * added * (tones < 1)))
    return replace(result, image=rounded(result.image, seen.data, seen.data.dtype))


def _carried_noise(seen: Observation[Tensor], blur: Blur, tones: Tensor, unit: Tensor) -> Noise:
    """Return white noise with the mean variance that the data's has in linear light."""
    tones = sample_mosaic(tones, tones.shape[2:])
    light, blind = tones**GAMMA, isinstance(blur, EstimatedBlur)
    if seen.noise:
        given = as_tensor(seen.noise.sigma, "sigma").to(unit.dtype)
        sigma = move(given, unit.device).flatten() / unit.flatten()
    else:
        sigma = per_entry(white_sigmas(tones), tones).flatten()
    sigma = sigma * (GAMMA * light / tones).square().mean((1, 2, 3)).sqrt()
    if blind:
        sigma = sigma.hypot(kernel_errors(blur, light))
    elif not seen.noise:
        sigma = sigma.maximum(per_entry(list(map(blur.least_noise, light)), light).flatten())
    return White(sigma.tolist())
