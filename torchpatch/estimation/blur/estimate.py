"""From photographs to their blur, or to the reason why there is none to undo."""

from dataclasses import replace
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.devices import widen
from torchpatch.estimation.blur.defocus import best_disc, radius_from_rings
from torchpatch.estimation.blur.kernels import (
    MARGIN,
    cleaned,
    core_share,
    disc,
    peak_correlation,
    scaled,
    spreads,
    squared_radii,
)
from torchpatch.estimation.blur.likelihood import mean_nll
from torchpatch.estimation.blur.periodic import gradient
from torchpatch.estimation.blur.pyramid import LEAST_SIDE, Level, View, pyramid
from torchpatch.estimation.blur.search import LARGEST_FITTED, search
from torchpatch.estimation.blur.sharpness import sharpness
from torchpatch.estimation.blur.tones import GAMMA, find_origins
from torchpatch.estimation.blur.uniformity import halves_differ, has_sharp_part
from torchpatch.estimation.blur.variational import polish
from torchpatch.estimation.noise.white import white_sigma
from torchpatch.estimation.saturation import find_ceiling
from torchpatch.reporting import share

# A picture over the first sharpness is sharp. Over the second, its kernel needs a clear shape.
SHARP, NEARLY_SHARP = 2.3, 1.75
CLEAR_SHAPE = 0.1  # A kernel has a clear shape if its NLL is this far below the best disc's.
DISC_ALLOWANCE = 0.01  # A disc is preferred unless its NLL is this far above the free kernel's.
ROUND, ROUND_ALLOWANCE = 0.8, 0.06  # The allowance is larger if the two correlate this well.
IN_FOCUS = 0.75  # A lens in focus keeps this share of the light in three by three pixels.
CENTRAL = 0.45  # A peak within this many spreads of the centre suggests a scene with soft edges.
# A shake may peak at the centre too. Its width over its length, and its core, are under these.
PATH_WIDTH, PATH_CORE = 0.4, 0.4
LEAD_OVER_NONE = 0.03  # In NLL. The least lead of a simulated blur of train_cc0 is twice this.
PAPER = 0.1  # If so much is at the ceiling and no blur fits the rest, it is taken for white paper.
POLISHED_FAINT = 0.03  # A polished kernel has less error around its path, so fainter weights stay.
EDGES_OVER_NOISE = 3.0
DIVERGED = 1 / 3  # A kernel grows to this share of the shorter side only if no edges constrain it.
SEARCH_SHARE = 0.4  # The search takes this share of the progress bar.
NEAR_CEILING = 0.98  # JPEG compression leaves a clipped highlight slightly under the ceiling.


class Verdict(Enum):
    """What the search concluded."""

    SHAKE = "shake"
    DEFOCUS = "defocus"
    SHARP = "sharp"
    UNEXPLAINED = "unexplained"
    FEATURELESS = "featureless"
    NONUNIFORM = "nonuniform"


class Found(NamedTuple):
    """A kernel on the host, which is one pixel unless the verdict is shake or defocus."""

    kernel: Tensor
    verdict: Verdict


def find_blur(batch: Tensor) -> Found:
    """Return the blur that all pictures of a `(batch, channels, H, W)` tensor share."""
    if min(batch.shape[2:]) < LEAST_SIDE:
        raise ValueError(
            f"a blur can be estimated from {LEAST_SIDE} x {LEAST_SIDE} pixels or more, got "
            f"{batch.shape[2]} x {batch.shape[3]}: give the kernel"
        )
    found = _find_in(_grey(batch))
    if found.kernel.numel() == 1:
        return found
    # A kernel that was fitted through a tone curve hides most of the curve, so a hint is enough.
    (origin,) = find_origins(batch[:1].detach(), found.kernel, least_gain=0.0)
    if origin is None:
        return found
    tones = widen(batch.detach()) - origin
    with share(1, 1):
        linear = _find_in(_grey((tones / tones.max()).clamp(min=0) ** GAMMA))
    clear = linear.kernel.numel() > 1 and find_origins(batch[:1].detach(), linear.kernel) != [None]
    return linear if clear else found


def _find_in(full: Level) -> Found:
    none = torch.ones(1, 1, dtype=torch.float32, device="cpu")
    levels = pyramid(full.pictures, full.clipped, full.noise)
    if not torch.stack([_has_edges(level) for level in levels]).any():
        return Found(none, Verdict.FEATURELESS)
    if (crisp := sharpness(full.pictures, full.clipped, full.noise)) > SHARP:
        return Found(none, Verdict.SHARP)

    with share(0, SEARCH_SHARE):
        kernel, verdict = search(levels), Verdict.SHAKE
    fine = [level for level in levels if max(kernel.shape) / level.shrink <= LARGEST_FITTED]
    level = (fine or levels[:1])[-1]
    small = scaled(kernel, 1 / level.shrink) if level.shrink > 1 else kernel
    view = level.view(max(small.shape))
    radius, disc_excess = best_disc(view, small)
    round_ = peak_correlation(small, disc(radius)) > ROUND
    if disc_excess < (ROUND_ALLOWANCE if round_ else DISC_ALLOWANCE):
        radius = radius_from_rings(view, radius)
        small, kernel = disc(radius), disc(radius * level.shrink)
        verdict = Verdict.DEFOCUS
    if not _beats_none(view, small):
        if full.clipped.mean() < PAPER:
            return Found(none, Verdict.UNEXPLAINED)
        with share(SEARCH_SHARE, 1):
            return _find_in(replace(full, clipped=torch.zeros_like(full.clipped)))
    if max(kernel.shape) > DIVERGED * min(full.pictures.shape[1:]) + 2 * MARGIN:
        return Found(none, Verdict.FEATURELESS)
    if core_share(kernel) > IN_FOCUS or (
        crisp > NEARLY_SHARP and _is_softness(kernel, disc_excess)
    ):
        return Found(none, Verdict.SHARP)
    with share(SEARCH_SHARE, 1):
        nonuniform = has_sharp_part(view, small) or halves_differ(full)
    if nonuniform:
        return Found(none, Verdict.NONUNIFORM)
    if verdict is Verdict.SHAKE and level.shrink == 1:
        return Found(_likeliest(view, kernel), verdict)
    return Found(cleaned(kernel, max(kernel.shape), margin=0), verdict)


def _likeliest(view: View, kernel: Tensor) -> Tensor:
    """Choose among a kernel, its polished form, and their mean, whose errors partly cancel."""
    polished, side = polish(view, kernel), max(kernel.shape)
    others = [polished, polished + kernel] if polished.any() else []
    kernels = [cleaned(kernel, side, 0), *(cleaned(k, side, 0, POLISHED_FAINT) for k in others)]
    return kernels[int(mean_nll(view, kernels).argmin())]


def _grey(batch: Tensor) -> Level:
    """Return the mean of the channels, on about 0 to 1."""
    values = batch.detach().to(torch.promote_types(batch.dtype, torch.float32))
    low, high = values.min(), values.max()
    if not (high - low).isfinite():
        count = int((~values.isfinite()).sum())
        raise ValueError(f"the data has {count} NaN or infinite values: inpaint them first")
    values = ((values - low) / (high - low).clamp(min=1e-30)).float()
    lit = values.amax(1) > (2 if find_ceiling(batch) is None else NEAR_CEILING)
    grey = values.mean(1)
    return Level(grey, lit.to(grey), white_sigma(grey) ** 2, 1.0)


def _beats_none(view: View, kernel: Tensor) -> bool:
    """Return whether a blur explains the view better than none does.

    White paper passes for a clipped highlight, and hides every edge. So the blur must also win with
    the highlights counted, where a few lamps weigh little.
    """
    views = view, replace(view, clipped=torch.zeros_like(view.clipped))
    return all(mean_nll(one, [kernel, disc(0)]).diff() > LEAD_OVER_NONE for one in views)


def _is_softness(kernel: Tensor, disc_excess: float) -> bool:
    """Return whether a kernel is what a scene's soft edges give: a blob, or a star round a peak."""
    peak = squared_radii(kernel).flatten()[kernel.argmax()].sqrt()
    width, length = spreads(kernel)
    is_path = width < PATH_WIDTH * length and core_share(kernel) < PATH_CORE
    is_central = float(peak) < max(CENTRAL * length, 1.5)
    return disc_excess < CLEAR_SHAPE or (is_central and not is_path)


def _has_edges(level: Level) -> Tensor:
    """Return whether gradients vary more than noise makes them. Those of a ramp do not."""
    gradients = gradient(level.pictures)[..., 1:-2, 1:-2]
    return gradients.var((2, 3)).max() > EDGES_OVER_NOISE * 2 * level.noise + 1e-6
