"""From photographs to their blur, or to the reason why there is none to undo."""

from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.estimation.blur.evenness import halves_differ, harms_a_part
from torchpatch.estimation.blur.lens import best_disc, radius_from_rings
from torchpatch.estimation.blur.periodic import gradient
from torchpatch.estimation.blur.search import LARGEST_FITTED, search
from torchpatch.estimation.blur.shapes import (
    RIM,
    cleaned,
    core_share,
    disc,
    likeness,
    scaled,
    spreads,
    squared_radii,
)
from torchpatch.estimation.blur.sharpness import sharpness
from torchpatch.estimation.blur.views import LEAST_SIDE, Size, sizes
from torchpatch.estimation.noise.white import white_sigma
from torchpatch.estimation.saturation import find_ceiling
from torchpatch.reporting import share

SHARP, NEARLY_SHARP = 2.3, 1.75  # Between them, only a kernel with a clear shape counts.
CLEAR_SHAPE, DISC_ALLOWANCE = 0.1, 0.01  # The best disc's surprise, over the free kernel's.
ROUND, ROUND_ALLOWANCE = 0.8, 0.06  # A free kernel this like the disc gives way sooner.
IN_FOCUS = 0.75  # A lens in focus keeps this share of the light in three by three pixels.
CENTRAL = 0.45  # The peak's distance from the centre, over the spread.
PATH_WIDTH, PATH_CORE = 0.4, 0.4  # A steady hand may peak in the middle too, but is thin and even.
EDGES_OVER_NOISE = 3.0
RUN_AWAY = 1 / 3  # Of the shorter side. A kernel grows this far where no edges hold it.
SEARCH_SHARE = 0.4  # Of the progress.
NEAR_CEILING = 0.98  # JPEG ruffles a clipped light.


class Verdict(Enum):
    """What the search concluded."""

    SHAKE = "shake"
    DEFOCUS = "defocus"
    SHARP = "sharp"
    FEATURELESS = "featureless"
    UNEVEN = "uneven"


class Found(NamedTuple):
    """A kernel, which is one pixel unless the verdict is shake or defocus."""

    kernel: Tensor
    verdict: Verdict


def find_blur(batch: Tensor) -> Found:
    """Return the blur that all pictures of a `(batch, channels, H, W)` tensor share."""
    if min(batch.shape[2:]) < LEAST_SIDE:
        raise ValueError(
            f"a blur can be estimated from {LEAST_SIDE} x {LEAST_SIDE} pixels or more, got "
            f"{batch.shape[2]} x {batch.shape[3]}: give the kernel"
        )
    full = _grey(batch)
    none = full.pictures.new_ones(1, 1)
    pyramid = list(sizes(full.pictures, full.clipped, full.noise))
    if not any(map(_has_edges, pyramid)):
        return Found(none, Verdict.FEATURELESS)
    if (crisp := sharpness(full.pictures, full.clipped, full.noise)) > SHARP:
        return Found(none, Verdict.SHARP)

    with share(0, SEARCH_SHARE):
        kernel, verdict = search(pyramid), Verdict.SHAKE
    fine = [size for size in pyramid if max(kernel.shape) / size.shrink <= LARGEST_FITTED]
    size = (fine or pyramid[:1])[-1]
    small = scaled(kernel, 1 / size.shrink) if size.shrink > 1 else kernel
    view = size.view(max(small.shape))
    radius, behind = best_disc(view, small)
    round_ = likeness(small, disc(radius, small)) > ROUND
    if behind < (ROUND_ALLOWANCE if round_ else DISC_ALLOWANCE):
        radius = radius_from_rings(view, radius)
        small, kernel = disc(radius, kernel), disc(radius * size.shrink, kernel)
        verdict = Verdict.DEFOCUS
    if max(kernel.shape) > RUN_AWAY * min(batch.shape[2:]) + 2 * RIM:
        return Found(none, Verdict.FEATURELESS)
    if core_share(kernel) > IN_FOCUS or (crisp > NEARLY_SHARP and _is_softness(kernel, behind)):
        return Found(none, Verdict.SHARP)
    with share(SEARCH_SHARE, 1):
        uneven = harms_a_part(view, small) or halves_differ(full)
    if uneven:
        return Found(none, Verdict.UNEVEN)
    return Found(cleaned(kernel, max(kernel.shape), rim=0), verdict)


def _grey(batch: Tensor) -> Size:
    """Return the mean of the channels, on about 0 to 1."""
    values = batch.detach().to(torch.promote_types(batch.dtype, torch.float32))
    low, high = values.min(), values.max()
    if not (high - low).isfinite():
        count = int((~values.isfinite()).sum())
        raise ValueError(f"the data has {count} NaN or infinite values: inpaint them first")
    values = ((values - low) / (high - low).clamp(min=1e-30)).float()
    lit = values.amax(1) > (2 if find_ceiling(batch) is None else NEAR_CEILING)
    grey = values.mean(1)
    return Size(grey, lit.to(grey), white_sigma(grey) ** 2, 1.0)


def _is_softness(kernel: Tensor, behind: float) -> bool:
    """Return whether a kernel is what a scene's soft edges give: a blob, or a star round a peak."""
    peak = squared_radii(kernel).flatten()[kernel.argmax()].sqrt()
    width, length = spreads(kernel)
    is_path = width < PATH_WIDTH * length and core_share(kernel) < PATH_CORE
    return behind < CLEAR_SHAPE or (float(peak) < max(CENTRAL * length, 1.5) and not is_path)


def _has_edges(size: Size) -> bool:
    """Return whether slopes vary more than noise makes them. Those of a ramp do not."""
    slopes = gradient(size.pictures)[..., 1:-2, 1:-2]
    return bool(slopes.var((2, 3)).max() > EDGES_OVER_NOISE * 2 * size.noise + 1e-6)
