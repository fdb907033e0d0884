"""Deblurring in linear light, for the pictures whose blur shows that they have a tone curve."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, in_order, map_pictures, rescale
from torchpatch.backends.devices import move
from torchpatch.backends.modes import is_tracing
from torchpatch.engine.lazy import is_lazy
from torchpatch.estimation.blur.tones import GAMMA, find_origins
from torchpatch.estimation.noise.white import white_sigmas
from torchpatch.observation.layout import Data, Layout, as_tensor, cast, float_type
from torchpatch.observation.noise.batch import PerPicture
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.poisson import PoissonGaussian
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.blur import Blur
from torchpatch.ops.batches import per_entry, picked, places_by_key
from torchpatch.ops.sampling import sample_mosaic
from torchpatch.reporting import steps
from torchpatch.tasks.blind import EstimatedBlur, kernel_errors, restore_blind

# This share of the noise does not grow with the light. It covers the curve's error in the shadows.
EVEN_SHARE = 0.03
PICTURE_CHANNELS = (1, 3)

log = logging.getLogger("torchpatch")

Restore = Callable[[Observation], Restoration]


def restore_blurred(
    seen: Observation[Data], restore: Restore, variance: bool, linear: bool = False
) -> Restoration[Data]:
    """Undo a given or an estimated blur.

    Args:
        seen: The pictures, with the blur as their operator.
        restore: Restores an observation whose blur is taken as exact, and acts on its values.
        variance: Whether `restore` gives a variance.
        linear: Whether the data is known to be linear, so that no curve is looked for.
    """

    def as_given(own: Observation) -> Restoration:
        blind = isinstance(own.operator, EstimatedBlur)
        return restore_blind(own, restore, variance) if blind else restore(own)

    if linear or (batch := _photographs(seen)) is None:
        return as_given(seen)
    assert isinstance(blur := seen.operator, Blur)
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
        results.append(_in_linear_light(own, found, as_given) if curved else as_given(own))
    return map_pictures(in_order(results, list(groups.values())), layout.restore)


def _photographs(seen: Observation) -> Tensor | None:
    """Return the data as a batch, unless it is known not to come from a camera's tone curve."""
    blur, data = seen.operator, seen.data
    if seen.ndim != 2 or is_tracing() or is_lazy(data) or np.ma.isMaskedArray(data):
        return None
    if not isinstance(blur, Blur) or blur.kernel.ndim != 2 or blur.kernel.numel() == 1:
        return None
    if not blur.positive or not (seen.noise is None or type(seen.noise) is White):
        return None
    batch = Layout.of(data, 2, seen.channel_axis).arrange(data, "the data")
    real = not batch.is_complex() and batch.dtype != torch.bool
    return batch if real and len(batch) and batch.shape[1] in PICTURE_CHANNELS else None


def _in_linear_light(
    seen: Observation[Tensor], origins: list[float], restore: Restore
) -> Restoration:
    values = seen.data.to(float_type(seen.data.dtype, seen.data.device))
    origin = per_entry(origins, values)
    unit = values.detach().amax((1, 2, 3), keepdim=True) - origin
    tones = (values - origin) / unit
    noise = _carried_noise(seen, tones.detach(), unit)
    result = restore(replace(seen, data=tones**GAMMA, noise=noise, nonnegative=None))
    # The curve is steepest at its origin, so nothing is made darker than halfway there.
    least = tones.detach().amin((1, 2, 3), keepdim=True) / 2
    tones = result.image.maximum(least**GAMMA) ** (1 / GAMMA)
    image = cast(origin + unit * tones, seen.data.dtype)
    return rescale(replace(result, image=image), unit / GAMMA * tones ** (1 - GAMMA))


def _carried_noise(seen: Observation[Tensor], tones: Tensor, unit: Tensor) -> Noise:
    """Return white noise after the curve, where its variance grows as that of photons does."""
    assert isinstance(blur := seen.operator, Blur)
    tones = sample_mosaic(tones, tones.shape[2:])
    light, axes = tones**GAMMA, (1, 2, 3)
    if seen.noise:
        sigma = move(as_tensor(seen.noise.sigma, "sigma").to(unit.dtype), unit.device)
        sigma, least = sigma.flatten() / unit.flatten(), [0.0] * len(light)
    else:
        sigma = per_entry(white_sigmas(tones), tones).flatten()
        blind = isinstance(blur, EstimatedBlur)
        least = [0.0 if blind else blur.least_noise(picture) for picture in light]
    mean = sigma.square() * (GAMMA * light / tones).square().mean(axes)
    error = kernel_errors(blur, light) if isinstance(blur, EstimatedBlur) else 0 * mean
    models = []
    for floor, row in zip(
        least, torch.stack([mean, error, light.mean(axes)], 1).tolist(), strict=True
    ):
        variance, level = max(row[0], floor**2, 1e-12) + row[1] ** 2, row[2]
        models.append(PoissonGaussian((1 - EVEN_SHARE) * variance / level, EVEN_SHARE * variance))
    return models[0] if len(models) == 1 else PerPicture(models)
