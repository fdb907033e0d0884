"""Hot, warm and dead pixels, known by staying at their place on the sensor from frame to frame.

They would hold a registration at zero. Pictures are `(channels, H, W)`.
"""

from typing import NamedTuple

from torch import Tensor
from torch.nn import functional

from torchpatch.backends.devices import in_rising_order, median, upload
from torchpatch.estimation.registration.warping import subsample

FEWEST_FRAMES = 3
CLEAR = 3.6  # A defect's excess is this multiple of the 0.9 quantile of all, or six sigmas.
LEAST_STEPS = 2.5  # It is also this many steps of the data, which may be photons.
STEADY = 1.5  # It is this many of its own deviations in time, as if it were in 70% of the frames.
LONE = 2.0  # It is this multiple of the second largest around it. A line crosses that ring twice.
SPILL = 0.3  # Its neighbours get less than this share of it. Those of a star get more.
NEAR, RING = (
    [(y, x) for y in range(-r, r + 1) for x in range(-r, r + 1) if r in (abs(y), abs(x))]
    for r in (1, 2)
)


class Defects(NamedTuple):
    """The flat indices of `(defects,)` samples, and those of their `(defects, 8)` neighbours."""

    places: Tensor
    neighbours: Tensor

    def filled(self, picture: Tensor) -> Tensor:
        """Return a picture with the median of its neighbours in place of each defect."""
        flat = picture.flatten()
        return flat.index_put((self.places,), median(flat[self.neighbours])).view_as(picture)


class DefectSearch:
    """Sums over the frames so far, of each pixel's excess over the median around it."""

    def __init__(self, like: Tensor) -> None:
        self.count, self._sums = 0, like.new_zeros(3, *like.shape)

    def add(self, frame: Tensor) -> None:
        """Take in a frame as the sensor gave it."""
        if min(frame.shape[1:]) > len(NEAR):
            background = _median_filter(frame)
            excess = frame - background
            for total, values in zip(self._sums, (background, excess, excess**2), strict=True):
                total += values
            self.count += 1

    def found(self, step: float) -> Defects | None:
        """Return the sharp points that stayed. If the scene stayed too, they may be a part of it.

        Args:
            step: The least gap between the data's values.
        """
        if self.count < FEWEST_FRAMES:
            return None
        background, excess, squares = self._sums / self.count
        size = excess.abs()
        least = (CLEAR * subsample(size).quantile(0.9)).clamp(min=LEAST_STEPS * step)
        marked = (size > least) & (size**2 > STEADY**2 * (squares - size**2))
        places = marked.flatten().nonzero()[:, 0]
        if not len(places):
            return None
        ring, height = _around(places, RING, size), size.flatten()[places]
        spill = background.flatten()[places] - median(background.flatten()[ring])
        lone = height > LONE * in_rising_order(size.flatten()[ring])[:, -2]
        places = places[lone & (spill.abs() < SPILL * height)]
        return Defects(places, _around(places, NEAR, size)) if len(places) else None


def _around(places: Tensor, offsets: list[tuple[int, int]], like: Tensor) -> Tensor:
    """Return the flat indices at some offsets. Those that would leave the picture turn around."""
    (height, width), (down, right) = like.shape[1:], upload(offsets, places).T
    row, column = places[:, None] // width % height, places[:, None] % width
    down = down.where((row + down >= 0) & (row + down < height), -down)
    right = right.where((column + right >= 0) & (column + right < width), -right)
    return places[:, None] + down * width + right


def _median_filter(picture: Tensor) -> Tensor:
    """Return the separable median of 3 x 3 pixels, which takes a few minima and maxima."""
    picture = functional.pad(picture, [1] * 4, mode="reflect")
    for axis in (1, 2):
        before, own, after = (picture.narrow(axis, n, picture.shape[axis] - 2) for n in range(3))
        picture = own.clamp(before.minimum(after), before.maximum(after))
    return picture
