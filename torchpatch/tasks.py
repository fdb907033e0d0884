"""The front doors: one function for each task.

They share these conventions.

- Data is a tensor or NumPy array of `(H, W)`, `(C, H, W)` or `(B, C, H, W)`. `channel_axis` names
  the channels' axis if it is another. `ndim=1` selects signals, and `ndim=3` volumes.
- The result has the data's container, dtype and device. Integers are rounded and clipped.
- `sigma` is in the data's units: a number, one for each picture, a map, or one of
  `torchpatch.noise`. None estimates it.
- `quality` is `"fast"`, `"balanced"` or `"best"`.
"""

from typing import Any

from torchpatch import setups
from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine import lazy
from torchpatch.engine.restorer import Restorer
from torchpatch.estimation.named import estimate
from torchpatch.methods.progressive_bayes import ProgressiveBayes
from torchpatch.observation.camera import Camera
from torchpatch.observation.layout import Data, Layout
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.pointwise import Mask, as_flags
from torchpatch.observation.operators.sampling import Downsample, Mosaic


def _method(method: Restorer | None, quality: str) -> Restorer:
    if method is not None and not isinstance(method, Restorer):
        raise TypeError(f"method must be an instance such as tp.HBE(), got {method!r}")
    return ProgressiveBayes(quality=quality) if method is None else method


def _image(seen: Observation, quality: str) -> Any:
    return restore(seen, quality=quality, variance=False).image


def restore(
    seen: Observation,
    *more: Observation,
    method: Restorer | None = None,
    variance: bool = True,
    quality: str = "balanced",
) -> Restoration:
    """Restore the picture behind one or more observations of it, and say how sure that is.

    `quality` applies to the default method, `ProgressiveBayes`.

    >>> import torch, torchpatch as tp
    >>> seen = tp.Observation(torch.rand(32, 32), noise=tp.noise.White(0.1))
    >>> tp.restore(seen).variance.shape
    torch.Size([32, 32])
    """
    return _method(method, quality).restore(seen, *more, variance=variance)


def denoise(
    y: Data,
    sigma: Any = None,
    quality: str = "balanced",
    *,
    strength: float = 1.0,
    ndim: int = 2,
    channel_axis: int | None = None,
) -> Data:
    """Remove noise. A `strength` below 1 keeps some grain, and one above 1 smooths more.

    >>> import torch, torchpatch as tp
    >>> noisy = 0.5 + 0.1 * torch.randn(3, 48, 48)
    >>> bool(tp.denoise(noisy).std() < 0.03)
    True
    """
    method = ProgressiveBayes(quality=quality, strength=strength)
    return method(y, sigma, ndim=ndim, channel_axis=channel_axis)


def inpaint(
    y: Data,
    missing: Any,
    sigma: Any = 0.0,
    quality: str = "balanced",
    *,
    ndim: int = 2,
    channel_axis: int | None = None,
) -> Data:
    """Fill the pixels where `missing` is True. Without noise, the others come back exactly.

    >>> import torch, torchpatch as tp
    >>> y = torch.tensor([[2.0, 2.0], [torch.nan, 2.0]])
    >>> tp.inpaint(y, y.isnan()).round().tolist()
    [[2.0, 2.0], [2.0, 2.0]]
    """
    known = Mask(~as_flags(missing, "missing"))
    return _image(setups.observe(y, known, sigma, ndim, channel_axis), quality)


def deblur(
    y: Data,
    kernel: Any,
    sigma: Any = None,
    boundary: str = "unknown",
    quality: str = "balanced",
    *,
    ndim: int = 2,
    channel_axis: int | None = None,
) -> Data:
    """Undo `scipy.ndimage.convolve(picture, kernel)`. The kernel is scaled to sum to one.

    `boundary` is `"unknown"` for real pictures, or `"circular"` for periodic ones.
    """
    blur = setups.lossless_blur(kernel, boundary)
    if blur.kernel.ndim > ndim:
        raise ValueError(f"the kernel has shape {tuple(blur.kernel.shape)}, but ndim={ndim}")
    return _image(setups.observe(y, blur, sigma, ndim, channel_axis), quality)


def upscale(
    y: Data,
    factor: int = 2,
    sigma: Any = None,
    quality: str = "balanced",
    *,
    antialias: bool = True,
    channel_axis: int | None = None,
) -> Data:
    """Enlarge by a whole factor. Each pixel is a block's mean, or else its first pixel.

    >>> import torch, torchpatch as tp
    >>> tp.upscale(torch.rand(12, 16), 2, quality="fast").shape
    torch.Size([24, 32])
    """
    operator = Downsample(factor, antialias=antialias)
    return _image(setups.observe(y, operator, sigma, 2, channel_axis), quality)


def demosaic(
    y: Data,
    pattern: str = "RGGB",
    sigma: Any = None,
    quality: str = "balanced",
    *,
    channel_axis: int | None = None,
) -> Data:
    """Turn a Bayer mosaic into RGB. An `(H, W)` tensor gives `(3, H, W)`, an array `(H, W, 3)`."""
    return _image(setups.observe(y, Mosaic(pattern), sigma, 2, channel_axis), quality)


def hdr(
    raw: Data,
    exposure: Any,
    camera: Camera,
    method: Restorer | None = None,
    quality: str = "balanced",
    *,
    pattern: str | None = None,
    channel_axis: int | None = None,
) -> Data:
    """Return the float irradiance behind a raw picture that has one exposure for each pixel.

    Saturated and underexposed pixels count as missing. `pattern` names a Bayer sensor's colours.
    """
    seen, finish = setups.varying_exposures(raw, exposure, camera, pattern, channel_axis)
    return finish(restore(seen, method=method, quality=quality, variance=False)).image


def estimate_noise(
    y: Any, model: str = "auto", *, ndim: int = 2, channel_axis: int | None = None
) -> Noise:
    """Return a noise model that fits `y`. Its `.sigma` is the typical standard deviation.

    `model` is `"white"`, `"poisson-gaussian"`, `"correlated"`, or `"auto"` for the simplest that
    explains the data. A batch gets one estimate for each picture.

    >>> import torch, torchpatch as tp
    >>> round(tp.estimate_noise(3 * torch.randn(200, 200), "white").sigma)
    3
    """
    layout = Layout.of(y, ndim, channel_axis)
    return estimate(lazy.sampled_pictures(y, layout), model, layout.batch_shape[2:])
