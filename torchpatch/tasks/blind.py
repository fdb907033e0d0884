"""Finding a photograph's blur, and describing the photograph as blurred by it."""

import logging
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.devices import Device, move, usable, widen
from torchpatch.engine import lazy
from torchpatch.estimation.blur.finding import Verdict, find_blur
from torchpatch.estimation.blur.ripples import ripples
from torchpatch.estimation.blur.shapes import spread
from torchpatch.estimation.noise.named import noise_through, report
from torchpatch.observation.layout import Array, Data, Layout, cast, float_type
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.blur import Blur
from torchpatch.ops.sampling import sample_mosaic

# Of what one more blur would change. That grows with the contrast and with the kernel's extent.
KERNEL_ERROR = 0.2

log = logging.getLogger("torchpatch")


class EstimatedBlur(Blur):
    """A blur that came from the picture, and so has an error that a restoration must allow for."""

    @property
    def is_none(self) -> bool:
        """Whether there is nothing to undo."""
        return self.kernel.numel() == 1

    def observed(self, seen: Observation[Data]) -> Observation[Data]:
        """Return an observation through this blur. White or unknown noise gains its error."""
        through = replace(seen, operator=Blur(self.kernel, self.boundary))
        if not isinstance(seen.noise, White | None):
            return through
        batch = as_batch(seen.data, seen.channel_axis)
        sigmas = []
        for index, picture in enumerate(batch):
            sample = widen(sample_mosaic(picture.detach(), tuple(picture.shape[1:])))
            if seen.noise is None:
                noise = noise_through(self, sample)
            else:
                noise = seen.noise.arranged(Layout.of(batch, 2, 1)).for_picture(index)
            sigmas.append(math.hypot(noise.sigma, KERNEL_ERROR * (sample - self(sample)).std()))
        noise = White(sigmas if len(sigmas) > 1 else sigmas[0])
        report(noise, "Noise, with the kernel's error")
        return replace(through, noise=noise)

    def calmed(self, restored: Tensor) -> Tensor:
        """Return a restored batch without the ringing that the kernel's error causes."""
        values = restored.to(float_type(restored.dtype, restored.device))
        kernel = move(self.kernel, values.device)
        calm = values - torch.stack([ripples(picture, kernel) for picture in values])
        return cast(calm, restored.dtype)


def estimate_blur(y: Array, *, channel_axis: int | None = None, device: Device = None) -> Blur:
    """Find the camera shake or defocus of a photograph, from the photograph alone.

    Args:
        y: `(H, W)`, `(C, H, W)`, or a batch whose pictures share one blur.
        channel_axis: The channels' axis, if they do not come before space.
        device: Where to compute.

    Returns:
        The blur. Its `kernel` is one pixel if the picture is sharp, or if no kernel explains it.
        The logger `torchpatch` says which.

    Examples:
        >>> import torch, torchpatch as tp
        >>> squares = torch.rand(12, 12, generator=torch.Generator().manual_seed(0))
        >>> sharp = torch.kron(squares, torch.ones(8, 8))
        >>> tuple(tp.estimate_blur(sharp).kernel.shape)
        (1, 1)
    """
    return blur_of(as_batch(y, channel_axis), device)


def blur_of(batch: Tensor, device: Device, boundary: str = "unknown") -> EstimatedBlur:
    """Return the blur of `(batch, channels, H, W)` pictures, and say what was found."""
    kernel, verdict = find_blur(move(batch, usable(device) or batch.device))
    if verdict is Verdict.SHAKE:
        log.info("Estimated blur: camera shake within %d x %d pixels", *kernel.shape)
    elif verdict is Verdict.DEFOCUS:
        log.info("Estimated blur: defocus, a disc of radius %.1f pixels", 2 * spread(kernel))
    elif verdict is Verdict.SHARP:
        log.info("The picture is sharp, at least in places, so there is no blur to undo")
    else:
        uneven = "its blur varies from place to place, as with a turning camera or a deep scene"
        log.warning(
            "No kernel explains the picture, so it stays as it is: %s",
            f"{uneven}. Try a crop" if verdict is Verdict.UNEVEN else "it has no edges to judge by",
        )
    return EstimatedBlur(move(kernel, batch.device), boundary)


def as_batch(y: Array, channel_axis: int | None) -> Tensor:
    """Return data as `(batch, channels, H, W)`, and refuse what a blur is not estimated from."""
    layout = Layout.of(y, 2, channel_axis)
    if lazy.is_lazy(y):
        raise TypeError(
            "a blur is estimated in memory, got a Dask array: call estimate_blur on a computed "
            "crop, and pass the result as the kernel"
        )
    if hidden := int(np.ma.count_masked(y)) if np.ma.isMaskedArray(y) else 0:
        raise ValueError(f"the data has {hidden} masked values: inpaint them first")
    batch = layout.arrange(y, "the data")
    if batch.is_complex() or batch.dtype == torch.bool:
        raise TypeError(f"a blur is estimated from real numbers, got {batch.dtype}")
    return batch
