"""Undoing a known blur."""

from dataclasses import replace

from torchpatch.backends.devices import Device
from torchpatch.engine.restorer import Restorer
from torchpatch.observation.layout import ArrayLike, Data
from torchpatch.observation.noise.gaussian import Sigma
from torchpatch.observation.operators.blur import Blur
from torchpatch.tasks.kernels import lossless_blur
from torchpatch.tasks.restoring import image_of, observe


def deblur(
    y: Data,
    kernel: ArrayLike | Blur,
    sigma: Sigma = None,
    boundary: str = "unknown",
    quality: str = "balanced",
    *,
    ndim: int = 2,
    channel_axis: int | None = None,
    nonnegative: bool | None = None,
    method: Restorer | None = None,
    device: Device = None,
) -> Data:
    """Undo `scipy.ndimage.convolve(picture, kernel)`.

    Args:
        y: The blurred data.
        kernel: The blur of one point, with its centre at `size // 2`, or a `Blur`. It is scaled to
            sum to one. `docs/kernels.md` has the forms that are repaired.
        sigma: The noise, in the data's units. It must cover the kernel's error too.
        boundary: `"unknown"` for real pictures, or `"circular"` for periodic ones.
        ndim: The number of space axes.
        channel_axis: The channels' axis, if they do not come before space.
        nonnegative: Whether the picture is light, and never under zero or the black level. It
            keeps stars and filaments from ringing. None says so for photon noise.
        quality: How much time to spend.
        method: Replaces the default method.
        device: Where to compute.

    Returns:
        The sharp picture, shaped like `y`.

    >>> import torch, torchpatch as tp
    >>> edge = (torch.arange(32) >= 16).float().expand(32, 32)
    >>> blur = tp.operators.Blur.gaussian(1.0)
    >>> bool((tp.deblur(blur(edge), blur.kernel, 0.001) - edge).abs().max() < 0.1)
    True
    """
    blur = lossless_blur(kernel, boundary)
    if blur.kernel.ndim > ndim:
        raise ValueError(f"the kernel has shape {tuple(blur.kernel.shape)}, but ndim={ndim}")
    seen = replace(observe(y, blur, sigma, ndim, channel_axis), nonnegative=nonnegative)
    return image_of(seen, quality, method, device)
