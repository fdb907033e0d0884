"""High dynamic range from one shot whose pixels have different exposures."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from torchpatch.aggregation.restoration import Restoration, map_pictures, rescale
from torchpatch.backends.devices import Device, move
from torchpatch.backends.settings import front_door
from torchpatch.engine.masked import is_masked, masked_like
from torchpatch.engine.restorer import Restorer
from torchpatch.observation.camera import Camera
from torchpatch.observation.fields import finite
from torchpatch.observation.layout import ArrayLike, Data, Layout, float_type
from torchpatch.observation.noise.gaussian import Map
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.operator import Operator
from torchpatch.observation.operators.pointwise import Mask
from torchpatch.observation.operators.sampling import Mosaic
from torchpatch.tasks.dtypes import DType, OutputType
from torchpatch.tasks.restoring import restore

# In standard deviations of the read noise: where the range turns from linear to logarithmic, and
# below which a short exposure is too noisy for the logarithm.
KNEE, UNDEREXPOSED = 3.0, 3.0


@front_door
def hdr(
    raw: Data,
    exposure: ArrayLike,
    camera: Camera,
    method: Restorer | None = None,
    quality: str = "balanced",
    *,
    pattern: str | None = None,
    channel_axis: int | None = None,
    device: Device = None,
    dtype: DType = None,
) -> Data:
    """Recover the irradiance behind a raw picture. Saturated and too dark pixels count as missing.

    Args:
        raw: Counts, `gain * exposure * irradiance + black_level` plus noise.
        exposure: Each pixel's exposure. It broadcasts to `raw`.
        camera: The sensor.
        pattern: A Bayer sensor's colours, such as `"RGGB"`, or None for a grey one.
        channel_axis: The channels' axis, if they do not come before space.
        quality: How much time to spend.
        method: Replaces the default method.
        device: Where to compute.
        dtype: The result's type, such as `"float32"`. None is float32, or float64 for wide data.

    Returns:
        The irradiance as floats, in photons for each unit of exposure.

    Examples:
        >>> import torch, torchpatch as tp
        >>> camera = tp.Camera(gain=1, read_variance=4, black_level=64, saturation=4095)
        >>> exposure = camera.exposures((24, 24), [1, 0.01])
        >>> raw = camera.capture(torch.full((24, 24), 1e5), exposure)
        >>> round(float(tp.hdr(raw, exposure, camera, quality="fast").mean()) / 1e5, 1)
        1.0
    """
    if is_masked(raw):  # An exposure of zero measures nothing.
        layout = Layout.of(raw, 2, channel_axis)
        valid = layout.arrange(~np.ma.getmaskarray(raw), "the mask")  # type: ignore[arg-type]
        lit = layout.restore(layout.arrange(exposure, "exposure").cpu() * valid)
        options = {
            "pattern": pattern,
            "channel_axis": channel_axis,
            "device": device,
            "dtype": dtype,
        }
        plain = Restoration(hdr(np.ma.filled(raw, 0), lit, camera, method, quality, **options))  # type: ignore[arg-type]
        return masked_like(plain, [Observation(raw, channel_axis=channel_axis)], 2).image
    output = OutputType.of(dtype)
    seen, finish = varying_exposures(output.widened(raw), exposure, camera, pattern, channel_axis)
    result = restore(seen, method=method, variance=False, quality=quality, device=device)
    return output.cast(finish(result).image)


def varying_exposures(
    raw: Data, exposure: ArrayLike, camera: Camera, pattern: str | None, channel_axis: int | None
) -> tuple[Observation, Callable[[Restoration], Restoration[Data]]]:
    """Describe a raw picture on a logarithmic scale, and return the way back to irradiance.

    On that scale an error beside a highlight is a share of its own pixel, so no halo forms.
    Equation numbers are those of Aguerrebere and others.
    """
    layout = Layout.of(raw, 2, channel_axis)
    counts = layout.arrange(raw, "raw")
    dtype = float_type(counts.dtype, counts.device)
    counts = finite(counts, "raw")
    exposure = finite(layout.arrange(exposure, "exposure"), "exposure", at_least=0)
    exposure = move(exposure, counts.device)
    longest = exposure.amax((1, 2, 3), keepdim=True)
    signal = counts - camera.black_level
    read = max(camera.read_variance**0.5, camera.gain)

    saturated = (counts >= camera.saturation) & (exposure > 0)
    bright_enough = signal > UNDEREXPOSED * read * (exposure < longest / 2)
    known = bright_enough & ~saturated & (exposure > 0)  # (16)
    if not known.any():
        raise ValueError(
            f"every pixel is saturated or underexposed: raw runs from {counts.min():g} to "
            f"{counts.max():g}, and the camera from {camera.black_level:g} to {camera.saturation:g}"
        )

    gain = camera.gain * exposure.where(exposure > 0, 1)
    irradiance = signal / gain  # (15)
    sigma = (camera.gain * signal.clamp(min=0) + camera.read_variance).sqrt() / gain  # (19)
    knee = KNEE * read / (camera.gain * longest)
    noise = Map((sigma / irradiance.hypot(knee)).detach())
    operator: Operator = Mask(known)
    at_least = (irradiance * saturated).to(dtype)
    if pattern:
        operator = operator @ Mosaic(pattern)
        at_least = Mosaic(pattern).adjoint(at_least)

    def finish(result: Restoration) -> Restoration[Data]:
        image = (result.image.sinh() * knee.to(dtype)).maximum(at_least)
        linear = rescale(replace(result, image=image), torch.hypot(image, knee.to(dtype)))
        return map_pictures(linear, layout.restore)

    data = (irradiance / knee).asinh().to(dtype)
    return Observation(data, operator, noise, ndim=2, channel_axis=1), finish
