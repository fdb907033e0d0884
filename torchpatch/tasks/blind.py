"""Blind deblurring: estimate the kernel, add its error to the noise, restore, and dering."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.devices import Device, move, usable, widen
from torchpatch.backends.settings import front_door
from torchpatch.engine import lazy
from torchpatch.estimation.blur.deringing import ringing
from torchpatch.estimation.blur.estimate import Verdict, find_blur
from torchpatch.estimation.blur.kernels import spread
from torchpatch.estimation.noise.batching import stacks
from torchpatch.estimation.noise.named import estimate, report
from torchpatch.estimation.noise.through import noises_through
from torchpatch.estimation.validity.screening import scene_only, screen
from torchpatch.estimation.validity.search import Search
from torchpatch.observation.layout import Array, Data, Layout, as_tensor, cast, float_type
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.blur import Blur
from torchpatch.ops.sampling import sample_mosaic

# The kernel's error is taken as this share of what one more blur would change. That grows with the
# contrast and with the kernel's extent, as the error does.
KERNEL_ERROR = 0.2
SEARCH_SHARE = 0.2  # The search for the kernel takes this share of the progress bar.

log = logging.getLogger("torchpatch")


class EstimatedBlur(Blur):
    """A blur that came from the picture, and so has an error that a restoration must allow for."""

    @property
    def is_none(self) -> bool:
        """Whether there is nothing to undo."""
        return self.kernel.numel() == 1


@front_door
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
    kernel, verdict = find_blur(scene_only(move(batch, usable(device) or batch.device)))
    if verdict is Verdict.SHAKE:
        log.info("Estimated blur: camera shake within %d x %d pixels", *kernel.shape)
    elif verdict is Verdict.DEFOCUS:
        log.info("Estimated blur: defocus, a disc of radius %.1f pixels", 2 * spread(kernel))
    elif verdict is Verdict.SHARP:
        log.info("The picture is sharp, at least in places, so there is no blur to undo")
    elif verdict is Verdict.UNEXPLAINED:
        log.info("No blur explains the picture better than none, so it counts as sharp")
    else:
        varies = "its blur varies from place to place, as with a turning camera or a deep scene"
        log.warning(
            "No kernel explains the picture, so it stays as it is: %s",
            f"{varies}. Try a crop"
            if verdict is Verdict.NONUNIFORM
            else "it has no edges to judge by",
        )
    return EstimatedBlur(move(kernel, batch.device), boundary)


def restore_blind(
    seen: Observation[Data],
    restore: Callable[[Observation[Data]], Restoration[Data]],
    variance: bool,
    noise: Noise | None = None,
) -> Restoration[Data]:
    """Undo the `EstimatedBlur` that all pictures of an observation share.

    Args:
        seen: The pictures, with that blur as their operator.
        restore: Restores an observation whose blur is taken as exact.
        variance: Whether `restore` gives a variance, so that pictures without blur need one too.
        noise: The `total_noise` of a larger picture, if `seen` is only a part of it.
    """
    blur, layout = seen.operator, Layout.of(seen.data, 2, seen.channel_axis)
    assert isinstance(blur, EstimatedBlur)
    if blur.is_none:  # The picture stays as it is, so its uncertainty is its noise.
        batch = as_batch(seen.data, seen.channel_axis)
        unchanged: Restoration[Data] = Restoration(layout.restore(batch.clone()))
        if not variance:
            return unchanged
        sigma = as_tensor((noise or total_noise(seen)).sigma, "sigma").reshape(-1, 1, 1, 1)
        variances = move(sigma.square().to(float_type(batch.dtype, batch.device)), batch.device)
        return replace(unchanged, variance=layout.restore(variances.expand_as(batch)))
    noise = noise or total_noise(seen)
    result = restore(replace(seen, operator=Blur(blur.kernel, blur.boundary), noise=noise))
    restored = layout.arrange(result.image, "the result")
    values = restored.to(float_type(restored.dtype, restored.device))
    kernel = move(blur.kernel, values.device)
    found = screen(values, Search(defects=False))
    rings = torch.stack([ringing(picture, kernel) for picture in (found.data if found else values)])
    values = values - (rings.where(~found.passed, 0) if found else rings)
    return replace(result, image=layout.restore(cast(values, restored.dtype)))


def total_noise(seen: Observation[Data]) -> Noise:
    """Return the noise under an `EstimatedBlur`. If white or unknown, it gains the blur's error."""
    blur, batch = seen.operator, as_batch(seen.data, seen.channel_axis).detach()
    assert isinstance(blur, EstimatedBlur)
    if seen.noise and (blur.is_none or not isinstance(seen.noise, White)):
        return seen.noise
    space = tuple(batch.shape[2:])
    samples = (widen(sample_mosaic(picture, space)) for picture in scene_only(batch))
    if blur.is_none:
        return estimate(samples, "white", space)
    sigmas, changes = [], []
    for stack in stacks(samples):
        changes.append(kernel_errors(blur, stack))
        if seen.noise is None:
            sigmas += [noise.sigma for noise in noises_through([blur] * len(stack), stack)]
    if seen.noise:
        given = seen.noise.arranged(Layout.of(batch, 2, 1)).sigma
        sigmas = as_tensor(given, "sigma").flatten().expand(len(batch)).tolist()
    totals = list(map(math.hypot, sigmas, torch.cat(changes).tolist()))
    noise = White(totals if len(totals) > 1 else totals[0])
    report(noise, "Noise, with the kernel's error")
    return noise


def kernel_errors(blur: Blur, batch: Tensor) -> Tensor:
    """Return for each picture the sigma that stands for an estimated kernel's error."""
    return KERNEL_ERROR * (batch - blur(batch)).flatten(1).std(1)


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
