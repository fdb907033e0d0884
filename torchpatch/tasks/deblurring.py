"""Undoing a blur."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch

from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.devices import Device
from torchpatch.backends.settings import front_door
from torchpatch.engine.lazy import is_lazy
from torchpatch.engine.restorer import Restorer
from torchpatch.observation.layout import ArrayLike, Data, Layout
from torchpatch.observation.noise.gaussian import Sigma
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.blur import Blur
from torchpatch.observation.operators.operator import Identity
from torchpatch.reporting import share, steps
from torchpatch.tasks.blind import SEARCH_SHARE, EstimatedBlur, as_batch, blur_of
from torchpatch.tasks.dtypes import DType, OutputType
from torchpatch.tasks.kernels import lossless_blur
from torchpatch.tasks.restoring import observe, restore
from torchpatch.tasks.tones import restore_blurred


@front_door
def deblur(
    y: Data,
    kernel: ArrayLike | Blur | None = None,
    sigma: Sigma = None,
    boundary: str = "unknown",
    quality: str = "balanced",
    *,
    ndim: int = 2,
    channel_axis: int | None = None,
    nonnegative: bool | None = None,
    linear: bool = False,
    method: Restorer | None = None,
    device: Device = None,
    dtype: DType = None,
) -> Data:
    """Undo `scipy.ndimage.convolve(picture, kernel)`.

    Args:
        y: The blurred data.
        kernel: The blur of one point, with its centre at `size // 2`, or a `Blur`. It is scaled to
            sum to one. `docs/kernels.md` has the forms that are repaired. None gives each
            picture its own `estimate_blur`, and leaves it as it is if that finds none.
        sigma: The noise, in the data's units. It must cover a given kernel's error too.
        boundary: `"unknown"` for real pictures, or `"circular"` for periodic ones.
        ndim: The number of space axes.
        channel_axis: The channels' axis, if they do not come before space.
        nonnegative: Whether the picture is light, and never under zero or the black level. It
            keeps stars and filaments from ringing. None says so for photon noise.
        linear: Whether the data is known to be proportional to light. If not, a picture whose blur
            clearly happened before a camera's tone curve is deblurred in linear light.
        quality: How much time to spend.
        method: Replaces the default method.
        device: Where to compute.
        dtype: The result's type, such as `"float32"`. None is the data's own.

    Returns:
        The sharp picture, shaped like `y`.

    Examples:
        >>> import torch, torchpatch as tp
        >>> edge = (torch.arange(32) >= 16).float().expand(32, 32)
        >>> blur = tp.operators.Blur.gaussian(1.0)
        >>> bool((tp.deblur(blur(edge), blur.kernel, 0.001) - edge).abs().max() < 0.1)
        True
    """
    if dtype is not None:
        output = OutputType.of(dtype)
        plain = partial(deblur, ndim=ndim, channel_axis=channel_axis, nonnegative=nonnegative)
        given = output.widened(y), kernel, sigma, boundary, quality
        return output.cast(plain(*given, linear=linear, method=method, device=device))
    exact = partial(restore, variance=False, quality=quality, method=method, device=device)
    run = partial(restore_blurred, restore=exact, variance=False, device=device, linear=linear)
    seen = replace(observe(y, Identity(), sigma, ndim, channel_axis), nonnegative=nonnegative)
    if kernel is None:
        return _deblur_each(seen, run, boundary, device)
    blur = lossless_blur(kernel, boundary)
    if blur.kernel.ndim > ndim:
        raise ValueError(f"the kernel has shape {tuple(blur.kernel.shape)}, but ndim={ndim}")
    if isinstance(kernel, EstimatedBlur) and ndim == 2 and not is_lazy(y):
        blur = EstimatedBlur(blur.kernel, blur.boundary)
    elif isinstance(blur, EstimatedBlur):
        blur = Blur(blur.kernel, blur.boundary)
    restored: Data = run(replace(seen, operator=blur)).image
    return restored


def _deblur_each(
    seen: Observation[Data],
    run: Callable[[Observation], Restoration],
    boundary: str,
    device: Device,
) -> Data:
    """Estimate and undo a blur of its own for each picture."""
    if seen.ndim != 2:
        raise ValueError(f"only a picture's blur can be estimated: ndim={seen.ndim} needs a kernel")
    batch = as_batch(seen.data, seen.channel_axis)
    layout = Layout.of(seen.data, 2, seen.channel_axis)
    noise, results = seen.noise and seen.noise.arranged(layout), []
    for index in steps(range(len(batch))):
        picture, own = batch[index : index + 1], noise and noise.for_picture(index)
        with share(0, SEARCH_SHARE):
            blur = blur_of(picture, device, boundary)
        one = Observation(picture, blur, own, ndim=2, channel_axis=1, nonnegative=seen.nonnegative)
        with share(SEARCH_SHARE, 1):
            results.append(run(one).image)
    restored: Data = layout.restore(torch.cat(results))
    return restored
