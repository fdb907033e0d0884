"""The noise that shows between frames, where one frame does not show it.

A codec removes the noise from some blocks and leaves it in others. In one frame that looks like a
clean picture with patches of texture. But a texture would be there in the next frames too.
"""

import torch
from torch import Tensor

from torchpatch import backends
from torchpatch.backends.devices import in_rising_order, median, nanmedian
from torchpatch.backends.indexing import flat_index, window_starts
from torchpatch.estimation.registration.tracking import CELL, Tracks
from torchpatch.ops.following import WINDOW, side_by_side
from torchpatch.ops.patches import Patches
from torchpatch.ops.resampling import downsample

BLOCK = 16
GAP, EVERY = 2, 4  # Frames this far apart are compared, once in so many frames.
FLATTEST = 0.25  # The share of the blocks that count: those with the least detail in common.
# A difference also holds the scene's own change. That is taken as this share of the common detail,
# which a subpixel shift leaves, and this multiple of what is coarser than white noise.
MISALIGNED, COARSE = 0.08, 2.0


@torch.no_grad()
def flicker_sigmas(frames: Tensor) -> list[float]:
    """Return a cautious sigma of each frame's fresh noise, or zero where it cannot be told."""
    if frames.ndim != 4 or min(frames.shape[2:]) < 3 * BLOCK or len(frames) <= GAP:
        return [0.0] * len(frames)
    starts = range(0, len(frames) - GAP, EVERY)
    found = torch.stack([_between(frames[n : n + GAP + 1]) for n in starts]).sqrt().tolist()
    # Between two comparisons there may be a cut, so the quieter one counts.
    firsts = (min(time // EVERY, max(len(found) - 2, 0)) for time in range(len(frames)))
    return [min(found[first : first + 2]) for first in firsts]


def _between(frames: Tensor) -> Tensor:
    """Return the variance by which blocks of the first frame differ from their best in the last."""
    space, patches = tuple(frames.shape[2:]), Patches.of(frames[0], BLOCK)
    centre, scale = frames.mean(), frames.std().clamp(min=torch.finfo(frames.dtype).tiny)
    frames, places = ((frames - centre) / scale).float(), patches.grid(BLOCK).flatten(0, -2)
    grey = frames.mean(1, keepdim=True)
    tracks = Tracks.of(grey, median(grey.diff().abs().flatten()[::7]).square(), len(frames))
    moved = places + tracks.at(places + BLOCK // 2, space, len(frames))[1][0, -1]
    pair = side_by_side(frames[::GAP])
    wide = tuple(pair.shape[2:])
    starts = flat_index(window_starts(moved, patches.counts, WINDOW[2]), wide) + space[1]
    corners = backends.choose(None, pair).match_windows(
        side_by_side(grey[::GAP]),
        flat_index(places, wide),
        starts[:, None],
        patches.size,
        WINDOW[2],
        2,
    )
    blocks = Patches.of(pair[0], BLOCK).extract(pair[0], corners).unflatten(2, (-1, BLOCK, BLOCK))
    first, second = (blocks - blocks.mean((3, 4), keepdim=True)).unbind(1)
    common, gap = (first * second).mean((1, 2, 3)), (first - second) / 2**0.5
    whole, coarse = (one.square().mean((1, 2, 3)) for one in (gap, downsample(gap, CELL)))
    scene = MISALIGNED * common.clamp(min=0) + COARSE * (coarse - whole / CELL**2).clamp(min=0)
    flattest = common <= in_rising_order(common)[int(FLATTEST * len(common))]
    noise = (whole - scene).clamp(min=0).where(flattest, torch.nan)
    return nanmedian(noise) * scale**2
