"""A colour filter array: which colour each pixel of a sensor's mosaic measures."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.backends.devices import upload
from torchpatch.observation.noise.gaussian import Map

LETTERS = "RGB"
PERIODS = (2, 4, 6)


@dataclass(frozen=True)
class FilterArray:
    """The `letters` of the square that repeats from the top left, by rows."""

    letters: str

    @classmethod
    def of(cls, pattern: str) -> "FilterArray":
        """Read a user's pattern, in which spaces may part the rows."""
        letters = "".join(str(pattern).split()).upper()
        if len(letters) not in [n * n for n in PERIODS] or set(letters) != set(LETTERS):
            raise ValueError(
                "pattern must name the top left 2 x 2, 4 x 4 or 6 x 6 pixels by rows, in all of R, "
                f"G and B, as 'RGGB' does, got {pattern!r}"
            )
        return cls(letters)

    @property
    def period(self) -> int:
        """The square's side."""
        return math.isqrt(len(self.letters))

    @property
    def is_bayer(self) -> bool:
        """Whether the square is two diagonal greens, a red and a blue."""
        return self.letters in ("RGGB", "BGGR", "GRBG", "GBRG")

    def colours(self, like: Tensor) -> Tensor:
        """Return `(H, W)` indices into `LETTERS`, for mosaics like this one."""
        square = upload([LETTERS.index(one) for one in self.letters], like, torch.uint8)
        repeats = [-(-length // self.period) for length in like.shape[-2:]]
        return square.view(self.period, -1).repeat(*repeats)[: like.shape[-2], : like.shape[-1]]

    def planes(self, mosaic: Tensor) -> Tensor:
        """Split `(H, W)` into a plane for each letter. A last, partial square borrows its rest."""
        for axis, length in enumerate(mosaic.shape):
            if rest := -length % self.period:
                mosaic = torch.cat([mosaic, mosaic.narrow(axis, length - self.period, rest)], axis)
        return functional.pixel_unshuffle(mosaic[None], self.period)

    def mosaic(self, planes: Tensor, like: Tensor) -> Tensor:
        """Undo `planes`."""
        return functional.pixel_shuffle(planes, self.period)[0, : like.shape[-2], : like.shape[-1]]


class OnMosaic(Map):
    """Gaussian noise, with each pixel's colour. As a field of the noise, that follows any tile."""

    per_pixel = ("sigma", "colours")  # type: ignore[assignment]

    def __init__(self, sigma: Tensor, array: FilterArray, colours: Tensor) -> None:
        self.sigma, self.array, self.colours = sigma, array, colours

    def _kind(self) -> Hashable:
        return super()._kind(), self.array
