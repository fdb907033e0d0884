"""Super-resolution and demosaicking: pictures with more values than were measured."""

from torchpatch.backends.devices import Device
from torchpatch.backends.settings import front_door
from torchpatch.engine.restorer import Restorer
from torchpatch.observation.layout import Data
from torchpatch.observation.noise.gaussian import Sigma
from torchpatch.observation.operators.sampling import Downsample, Mosaic
from torchpatch.tasks.dtypes import DType
from torchpatch.tasks.restoring import image_of, observe


@front_door
def upscale(
    y: Data,
    factor: int = 2,
    sigma: Sigma = None,
    quality: str = "balanced",
    *,
    antialias: bool = True,
    channel_axis: int | None = None,
    method: Restorer | None = None,
    device: Device = None,
    dtype: DType = None,
) -> Data:
    """Enlarge by a whole factor: single-image super-resolution.

    Args:
        y: The small picture.
        factor: How many pixels each becomes, along either axis.
        sigma: The noise, in the data's units.
        antialias: Whether a pixel of `y` is its block's mean, as on a sensor, or its first pixel.
        channel_axis: The channels' axis, if they do not come before space.
        quality: How much time to spend.
        method: Replaces the default method.
        device: Where to compute.
        dtype: The result's type, such as `"float32"`. None is the data's own.

    Returns:
        A picture `factor` times as high and as wide.

    Examples:
        >>> import torch, torchpatch as tp
        >>> tp.upscale(torch.rand(12, 16), 2, quality="fast").shape
        torch.Size([24, 32])
    """
    operator = Downsample(factor, antialias=antialias)
    return image_of(observe(y, operator, sigma, 2, channel_axis), quality, method, device, dtype)


@front_door
def demosaic(
    y: Data,
    pattern: str = "RGGB",
    sigma: Sigma = None,
    quality: str = "balanced",
    *,
    channel_axis: int | None = None,
    method: Restorer | None = None,
    device: Device = None,
    dtype: DType = None,
) -> Data:
    """Turn a Bayer mosaic into RGB.

    Args:
        y: The sensor's data, with one channel or none.
        pattern: The colours of the top left 2 x 2 pixels, by rows.
        sigma: The noise, in the data's units.
        channel_axis: The channels' axis, if they do not come before space.
        quality: How much time to spend.
        method: Replaces the default method.
        device: Where to compute.
        dtype: The result's type, such as `"float32"`. None is the data's own.

    Returns:
        Three channels. An `(H, W)` tensor gives `(3, H, W)`, and an array `(H, W, 3)`.

    Examples:
        >>> import torch, torchpatch as tp
        >>> tp.demosaic(torch.rand(16, 24), quality="fast").shape
        torch.Size([3, 16, 24])
    """
    return image_of(
        observe(y, Mosaic(pattern), sigma, 2, channel_axis), quality, method, device, dtype
    )
