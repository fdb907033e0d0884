"""Removing noise, and measuring it."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from torch.compiler import is_dynamo_compiling

from torchpatch.backends.devices import Device, usable
from torchpatch.backends.settings import front_door
from torchpatch.engine.lazy import sampled_pictures
from torchpatch.engine.restorer import Restorer
from torchpatch.engine.sequence import Work, stream
from torchpatch.estimation.noise.batching import stacks
from torchpatch.estimation.noise.named import estimate
from torchpatch.estimation.validity.screening import for_noise_model
from torchpatch.methods.progressive.bayes import ProgressiveBayes, default_method
from torchpatch.methods.progressive.schedule import QUALITIES
from torchpatch.methods.progressive.strength import Strength, checked
from torchpatch.observation.fields import is_own
from torchpatch.observation.layout import Array, Data, Layout
from torchpatch.observation.noise.gaussian import Sigma, as_noise
from torchpatch.observation.noise.model import Noise, for_each_picture
from torchpatch.observation.operators.operator import Identity
from torchpatch.tasks.dtypes import DType, OutputType
from torchpatch.tasks.restoring import method_for, observe, on

# A graph can call only modules that were made outside it.
_DEFAULTS = {quality: default_method(quality) for quality in QUALITIES}


def denoise(
    y: Data,
    sigma: Sigma = None,
    quality: str = "balanced",
    *,
    strength: Strength = 1.0,
    ndim: int = 2,
    channel_axis: int | None = None,
    method: Restorer | None = None,
    device: Device = None,
    dtype: DType = None,
    refine: bool = True,
    weights: str | os.PathLike[str] | None = None,
    time_axis: int | None = None,
    pattern: str | None = None,
) -> Data:
    """Remove noise.

    Args:
        y: The noisy data.
        sigma: The noise, in the data's units. None measures it.
        strength: Below 1 keeps some grain, and above 1 smooths more. A pair sets brightness and
            colour apart. For the default method.
        ndim: The number of space axes.
        channel_axis: The channels' axis, if they do not come before space.
        quality: How much time to spend.
        method: Replaces the default method.
        device: Where to compute.
        dtype: The result's type, such as `"float32"`. None is the data's own.
        refine: False gives the patches' result, without the default method's network.
        weights: A file from `torchpatch.train`, for the default method. Each call reads it.
        time_axis: The axis that holds the frames of a video or a time-lapse, which then help each
            other. `sigma` may then be one number for each frame, or a map of one frame.
        pattern: For a sensor's mosaic, the colours of its top left square by rows, such as
            `"RGGB"`, or the 36 of X-Trans. The result is a mosaic too.

    Returns:
        The estimate, shaped like `y`.

    Examples:
        >>> import torch, torchpatch as tp
        >>> noisy = 0.5 + 0.1 * torch.randn(3, 48, 48)
        >>> bool(tp.denoise(noisy).std() < 0.03)
        True
    """
    method = _denoiser(quality, strength, method, refine, weights)
    usual = device is None and dtype is None and time_axis is None and pattern is None
    if is_dynamo_compiling() and usual and is_own(method.restore):
        return Restorer.forward(method, y, sigma, ndim=ndim, channel_axis=channel_axis)
    seen = observe(y, Identity(), sigma, ndim, channel_axis, time_axis)
    seen, output = replace(seen, pattern=pattern), OutputType.of(dtype)
    return output.cast(method.restore(output.observed(seen), variance=False, **on(device)).image)


def denoise_stream(
    frames: Iterable[Data],
    sigma: Sigma = None,
    quality: str = "balanced",
    *,
    strength: Strength = 1.0,
    ndim: int = 2,
    channel_axis: int | None = None,
    variance: bool = False,
    method: Restorer | None = None,
    device: Device = None,
    dtype: DType = None,
) -> Iterator[Any]:
    """Denoise a sequence of any length, as `denoise` does with a `time_axis`.

    It reads at most 33 frames ahead, and fewer if they are large. No gradients pass through it.

    Args:
        frames: Any iterable of pictures or volumes of one shape, such as a camera's or a decoder's.
        sigma: The noise of one frame: a number, a map or a noise model. None measures it.
        quality: How much time to spend.
        strength: Below 1 keeps some grain, and above 1 smooths more.
        ndim: The number of space axes.
        channel_axis: The channels' axis in one frame, if they do not come before space.
        variance: Whether to yield a `Restoration` of each frame, with its variance and its noise.
        method: Replaces the default method.
        device: Where to compute.
        dtype: The results' type, such as `"float32"`. None is the frames' own.

    Returns:
        An iterator of the estimates, each shaped like its frame.

    Examples:
        >>> import torch, torchpatch as tp
        >>> camera = (0.5 + 0.1 * torch.randn(32, 32) for _ in range(5))
        >>> [bool(frame.std() < 0.02) for frame in tp.denoise_stream(camera, 0.1)]
        [True, True, True, True, True]
    """
    if isinstance(frames, str | bytes | os.PathLike | Mapping) or not (
        isinstance(frames, Iterable) or hasattr(frames, "__getitem__")
    ):
        raise TypeError(f"frames must be an iterable of pictures, got {type(frames).__name__}")
    output, method = OutputType.of(dtype), _denoiser(quality, strength, method)
    work = Work(method, (), variance, usable(device))

    def work_for(layout: Layout) -> Work:
        noise = as_noise(method._own_sigma() if sigma is None else sigma, layout)
        return replace(work, noises=for_each_picture(noise.arranged(layout), 1) if noise else ())

    results = stream(map(output.widened, frames), ndim, channel_axis, work_for)
    if variance:
        return (replace(one, image=output.cast(one.image)) for one in results)
    return (output.cast(one.image) for one in results)


def _denoiser(
    quality: str,
    strength: Strength,
    method: Restorer | None,
    refine: bool = True,
    weights: str | os.PathLike[str] | None = None,
) -> Restorer:
    if refine is not True or weights is not None:
        if method is not None:
            raise ValueError(
                "refine and weights are settings of the default method: with method=, pass "
                "tp.ProgressiveBayes(refine=..., weights=...)"
            )
        method = ProgressiveBayes(quality, strength=strength, refine=refine, weights=weights)
    elif method is None and strength == 1 and quality in QUALITIES:
        method = _DEFAULTS[quality]
    elif method is None:
        method = default_method(quality, checked(strength))
    elif strength != 1:
        raise ValueError(
            f"strength={strength!r} is a setting of the default method: with method=, pass "
            "tp.ProgressiveBayes(strength=...)"
        )
    return method_for(quality, method)


@front_door
def estimate_noise(
    y: Array,
    model: str = "auto",
    *,
    ndim: int = 2,
    channel_axis: int | None = None,
    device: Device = None,
) -> Noise:
    """Measure the noise of a picture, or of each picture of a batch.

    Args:
        y: The noisy data.
        model: `"auto"` for whatever is there; or `"white"`, `"poisson-gaussian"`, `"correlated"`,
            `"impulse"`, `"speckle"`, `"stripes"` or `"rician"`.
        ndim: The number of space axes.
        channel_axis: The channels' axis, if they do not come before space.
        device: Where to compute.

    Returns:
        A model to pass as `sigma`, also for other pictures of the same camera. Its `.sigma` is the
        typical standard deviation in the data's units, and `.describe()` says what it is like.

    Examples:
        >>> import torch, torchpatch as tp
        >>> round(tp.estimate_noise(3 * torch.randn(200, 200), "white").sigma)
        3
    """
    layout = Layout.of(y, ndim, channel_axis)
    batches = stacks(sampled_pictures(y, layout, usable(device)))
    pictures = (picture for batch in batches for picture in for_noise_model(batch, model))
    return estimate(pictures, model, layout.batch_shape[2:])
