"""Combining the frames of a hand-held burst."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, overload

from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.devices import Device
from torchpatch.backends.settings import front_door
from torchpatch.engine.restorer import Restorer
from torchpatch.observation.layout import Data, as_tensor
from torchpatch.observation.noise.gaussian import Map, Sigma, White, as_noise
from torchpatch.observation.noise.model import Noise
from torchpatch.tasks.dtypes import DType, OutputType
from torchpatch.tasks.restoring import method_for
from torchpatch.tasks.sequences.burst import Burst
from torchpatch.tasks.sequences.fusing import Fusing, fuse_burst


@overload
def fuse(
    frames: Sequence[Data] | Data,
    sigma: Sigma = ...,
    quality: str = ...,
    *,
    variance: Literal[False] = ...,
    **options: Any,
) -> Data: ...
@overload
def fuse(
    frames: Sequence[Data] | Data,
    sigma: Sigma = ...,
    quality: str = ...,
    *,
    variance: Literal[True],
    **options: Any,
) -> Restoration[Data]: ...
@front_door  # type: ignore[misc]
def fuse(
    frames: Any,
    sigma: Sigma = None,
    quality: str = "balanced",
    *,
    reference: int | None = None,
    align: bool = True,
    moving: str = "keep",
    denoise: bool = True,
    pattern: str | None = None,
    channel_axis: int | None = None,
    variance: bool = False,
    method: Restorer | None = None,
    device: Device = None,
    dtype: DType = None,
) -> Any:
    """Register several pictures of one scene, and combine them into one with less noise.

    A frame that is dark or blurred counts less, and one that repeats another or shows another
    scene is left out. The logger `torchpatch` names each in a warning. A blurred long exposure
    beside noisy short ones is deblurred with their help.

    Args:
        frames: Pictures of `(H, W)` or `(C, H, W)`: a list, an array whose first axis holds them,
            or any sequence that reads them on demand. Only a few are in memory at a time.
        sigma: The noise of the reference, or a number for each frame. None measures it.
        reference: The index of the frame whose view and exposure the result has. None is the
            first, but captures from a camera that stands still get their mean of both.
        align: False takes the frames as aligned.
        moving: `"keep"` shows what moved where the reference does. `"remove"` rejects what is in
            few frames, such as trails and cosmic rays, also from the reference.
        denoise: False returns the plain robust mean, with the variance of its noise.
        pattern: For Bayer mosaics, the colours of the top left 2 x 2 pixels, such as `"RGGB"`.
            The result is such a mosaic too.
        channel_axis: The channels' axis in one frame, if they do not come before space.
        variance: Whether to return a `Restoration`. Its variance is high where few frames agreed,
            and its map `"frames"` says how many did.
        quality: How much time to spend.
        method: Replaces the default method.
        device: Where to compute.
        dtype: The result's type, such as `"float32"`. None is the data's own.

    Returns:
        The picture, shaped like one frame.

    Examples:
        >>> import torch, torchpatch as tp
        >>> scene = torch.rand(12, 12).kron(torch.ones(6, 6))
        >>> frames = [scene[i : i + 64, :64] + 0.1 * torch.randn(64, 64) for i in (0, 3, 7, 5)]
        >>> bool((tp.fuse(frames) - scene[:64, :64]).std() < 0.05)
        True
    """
    if isinstance(frames, str | Mapping) or not (
        hasattr(frames, "__len__") and hasattr(frames, "__getitem__")
    ):
        kind = type(frames).__name__
        raise TypeError(f"frames must be a list or an array of pictures, got {kind}")
    if hasattr(frames, "ndim") and frames.ndim < 3 + (channel_axis is not None):
        shape = tuple(frames.shape)
        raise ValueError(f"got one array of {shape}: give a list of pictures, or stack them")
    asked = Fusing(method_for(quality, method), align, variance, moving, denoise)
    output, names = OutputType.of(dtype), [f"frame {n}" for n in range(len(frames))]
    burst = Burst(
        lambda index: output.widened(frames[index]),
        names,
        reference,
        channel_axis,
        device,
        asked.method.check,
        pattern,
    )
    result = fuse_burst(burst, _noises(sigma, burst), asked).result
    image = output.cast(result.image)
    return replace(result, image=image) if variance else image


def _noises(sigma: Sigma, burst: Burst) -> list[Noise]:
    """Return no model, the reference's, or one for each frame."""
    count, layout = len(burst), burst.layout
    noise = as_noise(sigma, layout)
    if isinstance(noise, White):
        sigmas = as_tensor(noise.sigma, "sigma").flatten().tolist()
        if len(sigmas) not in (1, count):
            raise ValueError(f"got {len(sigmas)} values of sigma for {count} frames")
        return [White(value) for value in sigmas]
    if isinstance(noise, Map):
        field = layout.arrange(noise.sigma, "sigma")[0].expand(-1, *layout.batch_shape[-2:])
        return [Map(burst.planes(field))]
    return [] if noise is None else [noise]
