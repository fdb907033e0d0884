"""Restoring a picture with large holes: first the posterior mean, then texture in each hole."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.devices import Device, move, usable
from torchpatch.engine.lazy import is_lazy
from torchpatch.engine.masked import is_masked
from torchpatch.observation.layout import Layout, as_tensor, cast, float_type
from torchpatch.observation.noise.gaussian import Map, White
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.pointwise import Mask
from torchpatch.ops.resampling import downsample, upsample
from torchpatch.reporting import reached, share, steps
from torchpatch.solvers.biharmonic import biharmonic_fill, smoothness
from torchpatch.tasks.inpainting.holes import Hole, large_holes
from torchpatch.tasks.inpainting.synthesis import synthesise
from torchpatch.tasks.inpainting.variance import guess_variance

Restore = Callable[[Observation[Any]], Restoration[Any]]

# Texture needs only a coarse mean to start from, in which the hole is at most this deep.
COARSE_DEPTH = 12
# Scratches this near keep the full-size mean, on which theirs depends, unless the hole is so deep.
NEAR, DEEP = 96, 48
MARGIN = 64  # Patches come from this far around a hole, and as far again as it is deep.
SMOOTH_FIELD = 0.5  # From this value of `smoothness` on, there is no texture to copy.
OF_MEAN = 0.7  # The posterior mean's share of the progress.

log = logging.getLogger("torchpatch")


def restore_with_texture(
    seen: Observation[Any], restore: Restore, device: Device
) -> Restoration[Any]:
    """Restore an observation through a mask by `restore`, and give its large holes texture."""
    assert isinstance(seen.operator, Mask)
    layout = Layout.of(seen.data, 2, seen.channel_axis)
    known = seen.operator.arranged(layout).known.cpu()
    pictures, _, *space = layout.batch_shape
    found = [large_holes(gaps.numpy()) for gaps in ~known.any(1).expand(-1, *space)]
    if not any(found):
        return restore(seen)
    if is_lazy(seen.data):
        log.warning("The large holes of a Dask array get no texture: call .compute() first")
        return restore(seen)
    holes = [(index, hole) for index in range(pictures) for hole in found[index % len(found)]]
    barred = torch.zeros(pictures, *space, dtype=torch.bool, device="cpu")
    for index, hole in holes:
        barred[index][hole.box] |= hole.depths > 0
    if is_masked(seen.data):
        barred |= layout.arrange(np.ma.getmaskarray(seen.data), "the mask").any(1)

    with share(0, OF_MEAN):
        small_gaps = ~(known.all(1) | barred)
        quick = [(i, hole) for i, hole in holes if _needs_no_full_mean(hole, small_gaps[i])]
        with share(0, 0.5 if quick else 0):
            seen = _with_coarse_means(seen, layout, quick, restore)
        with share(0.5 if quick else 0, 1):
            result = restore(seen)
    with share(OF_MEAN, 1):
        # These are views, so the result changes in place.
        image = layout.arrange(result.image, "the image")
        variance = None if result.variance is None else layout.arrange(result.variance, "variance")
        for index, hole in steps(holes) if not image.is_complex() else ():
            spread = None if variance is None else variance[index]
            _add_texture(image[index], spread, hole, barred[index], usable(device) or image.device)
        reached(1)
    if "precision" in result.maps and variance is not None:
        precision = layout.arrange(result.maps["precision"], "the precision")
        precision.copy_((1 / variance).where(barred[:, None].to(variance.device), precision))
    return result


def _needs_no_full_mean(hole: Hole, small_gaps: Tensor) -> bool:
    return hole.depth > DEEP or not small_gaps[hole.within(NEAR, small_gaps.shape).box].any()


def _with_coarse_means(
    seen: Observation[Any], layout: Layout, holes: list[tuple[int, Hole]], restore: Restore
) -> Observation[Any]:
    """Put a quick posterior mean in these holes, and count it as known, if all else is exact."""
    exact = isinstance(seen.noise, Map) and not as_tensor(seen.noise.sigma, "sigma").any()
    if not holes or not exact or is_masked(seen.data):
        return seen
    assert isinstance(seen.operator, Mask)
    data = layout.arrange(seen.data, "the data").clone()
    if data.is_complex() or data.dtype == torch.bool:
        return seen
    measured = seen.operator.arranged(layout).known.to(data.device).expand_as(data)
    known = measured.clone()
    for index, tight in steps(holes):
        box, depths = tight.within(2 * max(tight.depth, COARSE_DEPTH), data.shape[2:])
        place: tuple[int | slice, ...] = (index, slice(None), *box)
        inside = (depths > 0).to(data.device)
        values = data[place].to(float_type(data.dtype, data.device))
        cell = math.ceil(tight.depth / COARSE_DEPTH)
        mean = _coarse_mean(values, measured[place], cell, restore)
        data[place] = cast(mean, data.dtype).where(inside, data[place])
        known[place] |= inside
    return replace(seen, data=layout.restore(data), operator=Mask(layout.reorder(known)))


def _coarse_mean(values: Tensor, known: Tensor, cell: int, restore: Restore) -> Tensor:
    """Return the posterior mean of the picture in cells, enlarged again."""
    weight = downsample(known.to(values.dtype), cell)
    small = downsample(values.where(known, 0), cell) / weight.clamp(min=1e-6)
    small = restore(Observation(small, Mask(weight > 0), White(0.0), ndim=2, channel_axis=0)).image
    return upsample(small, tuple(values.shape[1:]), cell)


def _add_texture(
    image: Tensor, variance: Tensor | None, tight: Hole, barred: Tensor, device: torch.device
) -> None:
    """Change one hole of a `(channels, H, W)` image and its variance, in place."""
    box, depths = tight.within(MARGIN + tight.depth, image.shape[1:])
    place, inside = (slice(None), *box), (depths > 0).to(image.device)
    values = image[place].to(float_type(image.dtype, image.device))
    fixed, barred, depths = values.detach(), barred[box].to(device), depths.to(device)
    low, high = fixed.amin((1, 2), keepdim=True), fixed.amax((1, 2), keepdim=True)
    scale = (high - low).max()
    if scale == 0:
        return
    smooth = move((fixed - low) / scale, device).float()
    if (of_field := float(smoothness(smooth[None], barred[None, None]))) > SMOOTH_FIELD:
        # The mean may have come from a coarse grid, which misses the slopes at the rim.
        field = biharmonic_fill(smooth[None], (depths > 0)[None, None])[0]
        filled = smooth = smooth.lerp(field, of_field)
    else:
        filled = synthesise(smooth, depths, barred)
    textured = (low + scale * filled.to(image.device).to(fixed.dtype)).clamp(low, high)
    # The texture counts as a constant, so gradients are those of the posterior mean.
    image[place] = cast(values + (textured - fixed), image.dtype).where(inside, image[place])
    if variance is not None:
        guess = guess_variance(filled, smooth, depths, barred).to(image.device) * scale**2
        variance[place] = variance[place].clone().maximum(guess.where(inside, 0))
