"""What to restore, as plain arrays and settings."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from numpy.typing import NDArray

Box = tuple[slice, ...]

TASKS = {"Denoise": "denoised", "Deblur": "deblurred", "Inpaint": "inpainted"}


@dataclass(frozen=True, eq=False)
class Job:
    """One task on one array.

    Attributes:
        task: A key of `TASKS`.
        data: Any array that can be sliced, in memory or not.
        space: The two axes of a plane, or the three of a volume. The others tell pictures apart.
        rgb: Whether the data ends in an axis of colours, which `space` and boxes leave out.
        mask: Not zero where pixels are to be filled. It has the data's last axes.
        psf: The blur of one point. None estimates it.
        sigma: The noise. None measures it, or in inpainting keeps the other pixels as they are.
        quality: How much time to spend.
        time: The axis of frames that help each other, in denoising.
    """

    task: str
    data: Any
    space: tuple[int, ...]
    rgb: bool = False
    mask: Any = None
    psf: Any = None
    sigma: float | None = None
    quality: str = "balanced"
    time: int | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The data's shape without its colours."""
        return tuple(self.data.shape[: len(self.data.shape) - self.rgb])


class Result(NamedTuple):
    """A restored box, each pixel's expected error, and the largest of the usual errors."""

    image: NDArray[Any]
    error: NDArray[Any]
    high_error: float


def whole(shape: tuple[int, ...]) -> Box:
    """Return the box of all of an array."""
    return tuple(slice(0, length) for length in shape)


def lengths(box: Box) -> tuple[int, ...]:
    """Return the shape of what a box cuts."""
    return tuple(span.stop - span.start for span in box)


def within(box: Box, outer: Box) -> Box:
    """Return where a box lies in an array that was cut to `outer`."""
    pairs = zip(box, outer, strict=True)
    return tuple(slice(span.start - out.start, span.stop - out.start) for span, out in pairs)
