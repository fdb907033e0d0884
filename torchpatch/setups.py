"""The observation behind each front door."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from torchpatch.aggregation.restoration import Restoration, map_pictures
from torchpatch.engine.evidence import rescale
from torchpatch.observation.camera import Camera
from torchpatch.observation.fields import finite
from torchpatch.observation.layout import Layout, float_type
from torchpatch.observation.noise.gaussian import Map, as_noise
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.blur import Blur
from torchpatch.observation.operators.operator import Operator
from torchpatch.observation.operators.pointwise import Mask
from torchpatch.observation.operators.sampling import Mosaic

# In standard deviations of the read noise: where the range turns from linear to logarithmic, and
# below which a short exposure is too noisy for the logarithm.
KNEE, UNDEREXPOSED = 3.0, 3.0


def observe(
    y: Any, operator: Operator, sigma: Any, ndim: int = 2, channel_axis: int | None = None
) -> Observation:
    """Describe data whose noise is given as a front door's `sigma`."""
    noise = as_noise(sigma, Layout.of(y, ndim, channel_axis))
    return Observation(y, operator, noise, ndim=ndim, channel_axis=channel_axis)


def lossless_blur(kernel: Any, boundary: str) -> Blur:
    """Return the blur of a kernel scaled to sum to one, so that it keeps the brightness."""
    weights = finite(kernel, "the kernel")
    total = float(weights.detach().sum())
    if not total > 1e-6 * float(weights.detach().abs().sum()):
        raise ValueError(f"a blur kernel must have a positive sum, got {total:g}")
    if abs(total - 1) > 1e-3:
        logging.getLogger("torchpatch").info("The kernel sums to %g, and is scaled to 1", total)
    return Blur(weights / weights.sum(), boundary)


def varying_exposures(
    raw: Any, exposure: Any, camera: Camera, pattern: str | None, channel_axis: int | None
) -> tuple[Observation, Callable[[Restoration], Restoration]]:
    """Describe a raw picture on a logarithmic scale, and return the way back to irradiance.

    On that scale an error beside a highlight is a share of its own pixel, so no halo forms.
    """
    layout = Layout.of(raw, 2, channel_axis)
    counts = layout.arrange(raw, "raw")
    dtype, counts = float_type(counts.dtype), finite(counts, "raw")
    exposure = finite(layout.arrange(exposure, "exposure"), "exposure", at_least=0).to(
        counts.device
    )
    longest = exposure.amax((1, 2, 3), keepdim=True)
    signal, read = counts - camera.black_level, max(camera.read_variance**0.5, camera.gain)
    saturated = (counts >= camera.saturation) & (exposure > 0)
    bright_enough = signal > UNDEREXPOSED * read * (exposure < longest / 2)
    known = bright_enough & ~saturated & (exposure > 0)
    if not known.any():
        raise ValueError(
            f"every pixel is saturated or underexposed: raw runs from {counts.min():g} to "
            f"{counts.max():g}, and the camera from {camera.black_level:g} to {camera.saturation:g}"
        )

    gain, knee = (
        camera.gain * exposure.where(exposure > 0, 1),
        KNEE * read / (camera.gain * longest),
    )
    irradiance = signal / gain
    sigma = (camera.gain * signal.clamp(min=0) + camera.read_variance).sqrt() / gain
    noise = Map((sigma / irradiance.hypot(knee)).detach())
    operator = Mask(known) @ Mosaic(pattern) if pattern else Mask(known)
    at_least = (irradiance * saturated).to(dtype)
    at_least = Mosaic(pattern).adjoint(at_least) if pattern else at_least

    def finish(result: Restoration) -> Restoration:
        image = (result.image.sinh() * knee.to(dtype)).maximum(at_least)
        linear = rescale(replace(result, image=image), torch.hypot(image, knee.to(dtype)))
        return map_pictures(linear, layout.restore)

    data = (irradiance / knee).asinh().to(dtype)
    return Observation(data, operator, noise, ndim=2, channel_axis=1), finish
