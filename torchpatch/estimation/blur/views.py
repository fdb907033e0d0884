"""What the search looks at: the picture at each size, or a few regions of it where it is large."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.estimation.blur.periodic import gradient

STEP = 2**0.5  # From one size to the next.
SMALLEST = 44  # The shorter side at the first size.
LEAST_SIDE = 64
WHOLE = 400**2  # Pixels. Of a larger picture, the search sees regions.
REGION_SIDE, REGION_KERNELS, MOST_REGIONS = 192, 5, 4  # A region holds this many kernels across.
CELL = 8
TYPICAL_SLOPE = 0.05  # Views are scaled to it, so that the thresholds suit any contrast.


@dataclass(frozen=True)
class View:
    """Regions of a grey picture at one size.

    Attributes:
        pictures: `(regions, H, W)`, with slopes of about `TYPICAL_SLOPE`.
        clipped: One where a light was cut off, so that no convolution explains the pixel.
        noise: The noise variance, in those units.
    """

    pictures: Tensor
    clipped: Tensor
    noise: float

    def trusted(self, reach: tuple[int, int]) -> Tensor:
        """Return one for the pixels whose blur touches no border and no clipped light."""
        (down, across), bad = reach, self.clipped
        if bad.any():
            bad = functional.max_pool2d(bad, (2 * down + 1, 1), 1, (down, 0))
            bad = functional.max_pool2d(bad, (1, 2 * across + 1), 1, (0, across))
            # Where lights are everywhere, they are still better than nothing.
            bad = bad if bad.mean() < 0.8 else self.clipped
        inner = 1 - bad[:, down : -down - 1, across : -across - 1]
        return functional.pad(inner, (across, across + 1, down, down + 1))


@dataclass(frozen=True)
class Size:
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
        slopes = gradient(functional.avg_pool2d(pictures, 2, 1))[..., :-1, :-1]
        gain = TYPICAL_SLOPE / max(float(2 * slopes.square().mean()) ** 0.5, 1e-6)
        centred = pictures - pictures.mean((1, 2), keepdim=True)
        return View(centred * gain, clipped, self.noise * gain**2)

    def _best_corners(self, height: int, width: int, count: int) -> list[tuple[int, int, int]]:
        """Choose regions apart from each other that have edges in all directions, and no lights."""
        half = functional.avg_pool2d(self.pictures, 2)
        down, across = half.diff(dim=1)[..., :-1], half.diff(dim=2)[:, :-1]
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


def sizes(pictures: Tensor, clipped: Tensor, noise: float) -> Iterator[Size]:
    """Yield the sizes from the smallest to the data's own."""
    made = [Size(pictures, clipped, noise, 1.0)]
    while min(pictures.shape[1:]) / (shrink := STEP ** len(made)) >= SMALLEST:
        shape = [round(length / shrink) for length in pictures.shape[1:]]
        source = made[max(len(made) - 4, 0)]  # Far enough up that the filters do not add up.
        small = functional.interpolate(source.pictures[None], shape, mode="bicubic", antialias=True)
        lit = functional.interpolate(source.clipped[None], shape, mode="area")[0] > 0.25
        made.append(Size(small[0], lit.to(pictures), noise / shrink**2, shrink))
    return reversed(made)
