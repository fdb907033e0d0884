"""Filling missing pixels."""

from torchpatch.backends.devices import Device
from torchpatch.backends.settings import front_door
from torchpatch.engine.restorer import Restorer
from torchpatch.observation.layout import ArrayLike, Data
from torchpatch.observation.noise.gaussian import Sigma
from torchpatch.observation.operators.pointwise import Mask, as_flags
from torchpatch.tasks.dtypes import DType
from torchpatch.tasks.restoring import observe, restore


@front_door
def inpaint(
    y: Data,
    missing: ArrayLike,
    sigma: Sigma = 0.0,
    quality: str = "balanced",
    *,
    texture: bool = True,
    ndim: int = 2,
    channel_axis: int | None = None,
    method: Restorer | None = None,
    device: Device = None,
    dtype: DType = None,
) -> Data:
    """Fill missing pixels.

    Args:
        y: The data. What lies at missing pixels is never read.
        missing: True where there is no data. It broadcasts to `y`.
        sigma: The noise of the other pixels, in the data's units. At 0 they come back exactly.
        texture: Whether holes of 15 pixels across or more get texture, copied from around them.
            False gives the posterior mean, which is smooth. Signals, volumes and complex data
            always get that.
        ndim: The number of space axes.
        channel_axis: The channels' axis, if they do not come before space.
        quality: How much time to spend.
        method: Replaces the default method.
        device: Where to compute.
        dtype: The result's type, such as `"float32"`. None is the data's own.

    Returns:
        The whole picture, shaped like `y`.

    Examples:
        >>> import torch, torchpatch as tp
        >>> y = torch.tensor([[2.0, 2.0], [torch.nan, 2.0]])
        >>> tp.inpaint(y, y.isnan()).round().tolist()
        [[2.0, 2.0], [2.0, 2.0]]
    """
    seen = observe(y, Mask(~as_flags(missing, "missing")), sigma, ndim, channel_axis)
    return restore(
        seen,
        method=method,
        variance=False,
        quality=quality,
        device=device,
        texture=texture,
        dtype=dtype,
    ).image
