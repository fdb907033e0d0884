"""The door for any observation, which the other tasks go through."""

import sys
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.devices import Device
from torchpatch.backends.settings import front_door
from torchpatch.engine.restorer import Restorer
from torchpatch.methods.progressive.bayes import default_method
from torchpatch.observation.layout import Data, Layout
from torchpatch.observation.noise.gaussian import Sigma, as_noise
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.operator import Operator
from torchpatch.observation.operators.pointwise import Mask
from torchpatch.tasks.dtypes import DType, OutputType
from torchpatch.tasks.inpainting.texturing import restore_with_texture


@front_door
def restore(
    seen: Observation[Data],
    *more: Observation[Data],
    method: Restorer | None = None,
    variance: bool = True,
    quality: str = "balanced",
    device: Device = None,
    texture: bool = False,
    dtype: DType = None,
) -> Restoration[Data]:
    """Restore the picture behind one or more observations of it, and say how sure that is.

    Args:
        seen: The observation whose container, dtype and device the result gets.
        *more: Further observations of the same picture, in the same units.
        variance: Whether to work out the variance and the maps.
        quality: How much time to spend.
        method: Replaces the default method.
        device: Where to compute.
        texture: Whether large holes get texture, as in `inpaint`, and the variance of a guess.
            It needs one observation, through a `Mask`.
        dtype: The image's type, such as `"float32"`. None is the data's own.

    Returns:
        The image, its variance in the data's units squared, the method's maps, the noise, and
        the diagnostics.

    Examples:
        >>> import torch, torchpatch as tp
        >>> seen = tp.Observation(torch.rand(32, 32), noise=tp.noise.White(0.1))
        >>> tp.restore(seen).variance.shape
        torch.Size([32, 32])
    """
    method, output = method_for(quality, method), OutputType.of(dtype)
    if output.dtype is not None:
        every = map(output.observed, (seen, *more))
        result = restore(*every, method=method, variance=variance, device=device, texture=texture)
        return replace(result, image=output.cast(result.image))
    if texture:
        if more or not isinstance(getattr(seen, "operator", None), Mask):
            found = " and ".join(repr(getattr(one, "operator", one)) for one in (seen, *more))
            raise ValueError(f"texture=True needs one observation through a Mask, got {found}")
        if (method.ndim if seen.ndim is None else seen.ndim) == 2:
            plain = partial(restore, method=method, variance=variance, device=device)
            return restore_with_texture(seen, plain, device)
    return method.restore(seen, *more, variance=variance, **on(device))


def on(device: Device) -> dict[str, Any]:
    """Return the options of `Restorer.restore`. A subclass's own need not know of devices."""
    return {} if device is None else {"device": device}


def method_for(quality: str, method: Restorer | None) -> Restorer:
    """Return the method that a front door's arguments ask for."""
    if method is None:
        return default_method(quality)
    if not isinstance(method, Restorer):
        raise TypeError(f"method must be an instance such as tp.HBE(), got {method!r}")
    if quality not in ("balanced", getattr(method, "quality", None)):
        warnings.warn(
            f"quality={quality!r} has no effect, because method={type(method).__name__} is given: "
            f"leave one out, or pass method=tp.ProgressiveBayes({quality!r})",
            stacklevel=_first_outside_frame(),
        )
    return method


def observe(
    y: Data,
    operator: Operator,
    sigma: Sigma,
    ndim: int = 2,
    channel_axis: int | None = None,
    time_axis: int | None = None,
) -> Observation[Data]:
    """Describe data whose noise is given as a front door's `sigma`."""
    noise = as_noise(sigma, Layout.of(y, ndim, channel_axis, time_axis))
    return Observation(
        y, operator, noise, ndim=ndim, channel_axis=channel_axis, time_axis=time_axis
    )


def image_of(
    seen: Observation[Data], quality: str, method: Restorer | None, device: Device, dtype: DType
) -> Data:
    """Return just the restored image."""
    return restore(
        seen, method=method, variance=False, quality=quality, device=device, dtype=dtype
    ).image


def _first_outside_frame() -> int:
    """Return the `stacklevel` at which a caller's warning names the user's own line."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("torchpatch."):
        frame, level = frame.f_back, level + 1
    return level
