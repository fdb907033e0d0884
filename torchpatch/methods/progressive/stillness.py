"""What a still scene allows: the detail of all its frames, and transients at their full height.

The passes shrink a faint blink as they do any faint detail, and leave a little noise that differs
from frame to frame. Where a place is mostly unchanged, its few changes stand out from that noise.
"""

from functools import partial

from torch import Tensor

from torchpatch.aggregation.averages import with_precision
from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.devices import median
from torchpatch.ops.filters import box_mean
from torchpatch.ops.resampling import downsample, upsample

CELL, WINDOW = 4, 3  # Energies are means over windows of so many cells of so many pixels.
WIDE = 16  # Changes that are wider than this, such as bleaching, stay however faint they are.
SAMPLED = 7  # So many frames show what a place usually looks like.
# In variances of the noise: the change that the passes' own flicker seldom reaches, in the usual
# frame and in any.
STILL, EVENT = 0.04, 0.015
ABOVE_USUAL = 4.0  # An event has at least this factor on the energy of its place's usual change.


def with_stillness(
    data: Tensor, noise: Tensor, passes: Restoration, mean: Restoration
) -> Restoration:
    """Correct the passes' result, given the restoration of the frames' `mean`.

    `noise` is a map of the variance, or one value for each frame.
    """
    image, ndim, space = passes.image, data.ndim - 2, data.shape[2:]
    spread = partial(upsample, space=space, factor=CELL)

    def near(cells: Tensor) -> Tensor:
        return box_mean(cells, (WINDOW,) * ndim)

    def cells(pixels: Tensor) -> Tensor:
        return downsample(downsample(pixels, 2, ndim), 2, ndim).mean(1, keepdim=True)

    change = image - median(image.detach()[:: -(-len(image) // SAMPLED)], 0, keepdim=True)
    energy = near(cells(change.square()))
    relative = energy.detach() / (cells(noise.detach()) if noise[0].numel() > 1 else noise.detach())
    usual = median(relative, 0, keepdim=True)
    still = 1 / (1 + (usual / STILL) ** 4)
    quiet = 1 / (1 + (relative / (ABOVE_USUAL * usual + EVENT)).square())

    steady = spread(still * quiet)
    baseline = (steady * image).sum(0, keepdim=True) / (steady.sum(0, keepdim=True) + 1e-12)
    # Only steady places count, or a moving edge would cast a shadow on those beside it.
    drift, counted = (downsample(x, WIDE, ndim) for x in (steady * (image - baseline), steady))
    wide = upsample(drift, space, WIDE) / (upsample(counted, space, WIDE) + 1e-6)
    image = image.lerp(baseline + wide, steady)
    # Least squares: the multiple of an event's own shape that the data still holds. What the
    # residual has in all frames is no part of the event.
    residual = data - image
    residual = residual - residual.mean(0, keepdim=True)
    lost = near((1 - quiet) * near(cells(residual * change))) / (near(energy) + 1e-12)
    restored = change * spread(lost)
    result = image + restored
    result = result + spread(still) * (mean.image - result.mean(0, keepdim=True))
    if passes.variance is None or mean.variance is None:
        return Restoration(result)
    calm = mean.variance + spread(near(cells(wide.square()))).minimum(noise / WIDE**ndim)
    added = spread(near(cells(restored.square()))).minimum(noise)
    return with_precision(result, passes.variance.lerp(calm, steady) + added)
