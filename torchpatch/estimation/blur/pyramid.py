"""The image pyramid of the search, and the regions of a large level that it looks at."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.estimation.blur.periodic import gradient

STEP = 2**0.5  # Each level is this many times as wide as the one before.
SMALLEST = 44  # The coarsest level's shorter side has at least this many pixels.
LEAST_SIDE = 64
WHOLE = 400**2  # Of a level with more pixels than this, the search sees only a few regions.
# A region is at least this many pixels wide, and this many kernels.
REGION_SIDE, REGION_KERNELS, MOST_REGIONS = 192, 5, 4
CELL = 8
TYPICAL_GRADIENT = 0.05  # Views are scaled to it, so that the thresholds suit any contrast.


@dataclass(frozen=True)
class View:
    """Regions of a grey picture at one level.

    Attributes:
        pictures: `(regions, H, W)`, with gradients of about `TYPICAL_GRADIENT`.
        clipped: One where a highlight was clipped, so that no convolution explains the pixel.
        noise: The noise variance, in those units.
    """

    pictures: Tensor
    clipped: Tensor
    noise: float

    def trusted(self, reach: tuple[int, int]) -> Tensor:
        """Return one for the pixels whose blur touches no border and no highlight."""
        (down, across), bad = reach, self.clipped
        if not bad.is_cpu or bad.any():  # The shortcut would make a GPU wait.
            bad = functional.max_pool2d(bad, (2 * down + 1, 1), 1, (down, 0))
            bad = functional.max_pool2d(bad, (1, 2 * across + 1), 1, (0, across))
            # If highlights are everywhere, the pixels around them are better than none.
            bad = bad.where(bad.mean() < 0.8, self.clipped)
        inner = 1 - bad[:, down : -down - 1, across : -across - 1]
        return functional.pad(inner, (across, across + 1, down, down + 1))


@dataclass(frozen=True)
class Level:
    """Grey `(frames, H, W)` pictures, `shrink` times smaller than the data, as for `View`."""

    pictures: Tensor
    clipped: Tensor
    noise: float
    shrink: float

    def view(self, kernel_side: int) -> View:
        """Return all of it, or the regions that say most about a kernel of this side."""
        pictures, clipped = self.pictures, self.clipped
        if pictures.numel() > WHOLE:
            side = max(REGION_SIDE, REGION_KERNELS * kernel_side)
            height, width = (min(side, length) for length in pictures.shape[1:])
            count = max(1, min(MOST_REGIONS, round(1.5 * WHOLE / (height * width))))
            corners = self._best_corners(height, width, count)
            pictures, clipped = (
                torch.stack([all_[f, y : y + height, x : x + width] for f, y, x in corners])
                for all_ in (pictures, clipped)
            )
        gradients = gradient(functional.avg_pool2d(pictures, 2, 1))[..., :-1, :-1]
        gain = TYPICAL_GRADIENT / max(float(2 * gradients.square().mean()) ** 0.5, 1e-6)
        centred = pictures - pictures.mean((1, 2), keepdim=True)
        return View(centred * gain, clipped, self.noise * gain**2)

    def _best_corners(self, height: int, width: int, count: int) -> list[tuple[int, int, int]]:
        """Choose separate regions that have edges in all directions, and no clipping."""
        down, across = gradient(functional.avg_pool2d(self.pictures, 2))[..., :-1, :-1]
        products = torch.stack([down * down, across * across, down * across], 1)
        products = functional.avg_pool2d(products, CELL // 2)
        lit = functional.max_pool2d(functional.max_pool2d(self.clipped, CELL), 5, 1, 2)
        products = products * (1 - 0.99 * lit[:, None, : products.shape[2], : products.shape[3]])
        rows = min(-(-height // CELL), products.shape[2])
        columns = min(-(-width // CELL), products.shape[3])
        means = functional.avg_pool2d(
            functional.avg_pool2d(products, (rows, 1), 1), (1, columns), 1
        )
        first, second, mixed = means.unbind(1)
        weakest = (first + second - torch.hypot(first - second, 2 * mixed)).clamp(min=0).cpu()
        corners: list[tuple[int, int, int]] = []
        while len(corners) < count and weakest.max() >= 0:
            frame, y, x = map(int, torch.unravel_index(weakest.argmax(), weakest.shape))
            corners.append((frame, y * CELL, x * CELL))
            near_y, near_x = 3 * rows // 4, 3 * columns // 4
            weakest[frame, max(y - near_y, 0) : y + near_y, max(x - near_x, 0) : x + near_x] = -1
        return corners


def pyramid(pictures: Tensor, clipped: Tensor, noise: float) -> list[Level]:
    """Return the levels, from the coarsest to the data's own size."""
    made = [Level(pictures, clipped, noise, 1.0)]
    while min(pictures.shape[1:]) / (shrink := STEP ** len(made)) >= SMALLEST:
        shape = [round(length / shrink) for length in pictures.shape[1:]]
        # A source several levels up keeps the antialiasing filters from adding up.
        source = made[max(len(made) - 4, 0)]
        small = functional.interpolate(source.pictures[None], shape, mode="bicubic", antialias=True)
        lit = functional.interpolate(source.clipped[None], shape, mode="area")[0] > 0.25
        made.append(Level(small[0], lit.to(pictures), noise / shrink**2, shrink))
    return made[::-1]
