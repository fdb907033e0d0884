"""Filling missing pixels."""

from torchpatch.backends.devices import Device
from torchpatch.engine.restorer import Restorer
from torchpatch.observation.layout import ArrayLike, Data
from torchpatch.observation.noise.gaussian import Sigma
from torchpatch.observation.operators.pointwise import Mask, as_flags
from torchpatch.tasks.restoring import image_of, observe


def inpaint(
    y: Data,
    missing: ArrayLike,
    sigma: Sigma = 0.0,
    quality: str = "balanced",
    *,
    ndim: int = 2,
    channel_axis: int | None = None,
    method: Restorer | None = None,
    device: Device = None,
) -> Data:
    """Fill missing pixels.

    Args:
        y: The data. What lies at missing pixels is never read.
        missing: True where there is no data. It broadcasts to `y`.
        sigma: The noise of the other pixels, in the data's units. At 0 they come back exactly.
        ndim: The number of space axes.
        channel_axis: The channels' axis, if they do not come before space.
        quality: How much time to spend.
        method: Replaces the default method.
        device: Where to compute.

    Returns:
        The whole picture, shaped like `y`.

    >>> import torch, torchpatch as tp
    >>> y = torch.tensor([[2.0, 2.0], [torch.nan, 2.0]])
    >>> tp.inpaint(y, y.isnan()).round().tolist()
    [[2.0, 2.0], [2.0, 2.0]]
    """
    known = Mask(~as_flags(missing, "missing"))
    return image_of(observe(y, known, sigma, ndim, channel_axis), quality, method, device)
