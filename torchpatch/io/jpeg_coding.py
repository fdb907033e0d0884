"""How finely a JPEG file is coded: its quantisation tables, and the quality of its output."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchpatch.io.picture import Pixels

HIGHEST_QUALITY = 98  # With full-resolution colour, the loss is about one grey level.
# Under the input's own tables a restored picture would get its blocks back. So the output's steps
# are this many times finer, as far as its size stays under that many times the input's.
FINER, MOST_GROWTH = 4, 2.5
MEAN_STEP_AT_50 = 57.625  # Of the luminance table in Annex K of the JPEG standard.


class Coding(NamedTuple):
    """What a lossy JPEG's header says, of the picture as it is stored.

    Attributes:
        steps: The quantisation table of each component, `(components, 8, 8)`.
        subsampling: How many rows and columns share one sample of chroma.
        size: The bytes of the coded picture, without its metadata.
        is_ycbcr: Whether the components are luma alone, or luma and two like planes of chroma.
    """

    steps: Pixels
    subsampling: tuple[int, int]
    size: int
    is_ycbcr: bool

    @classmethod
    def of(cls, header: Any, size: int) -> "Coding | None":
        """Read Pillow's `JpegImageFile`. None means that the tables come later, or not at all."""
        names, across, down, tables = zip(*header.layer, strict=True)
        if not set(tables) <= set(header.quantization) or 0 in (*across, *down):
            return None
        steps = np.array([header.quantization[n] for n in tables], np.float32).reshape(-1, 8, 8)
        is_rgb = header.info.get("adobe_transform") == 0 or bytes(names) == b"RGB"
        chroma = set(zip(down[1:], across[1:], strict=True))
        is_colour = len(names) == 3 and not is_rgb and chroma == {(1, 1)}
        unsampled = len(names) == 3 and not is_rgb and chroma == {(down[0], across[0])}
        subsampling = (down[0], across[0]) if is_colour else (1, 1)
        return cls(steps.clip(min=1), subsampling, size, len(names) == 1 or is_colour or unsampled)

    def quality(self, finer: float = 1) -> int:
        """Return libjpeg's quality whose steps are like these, or so many times finer."""
        percent = 100 * float(self.steps[0].mean()) / MEAN_STEP_AT_50 / finer
        return 100 if self.steps[0].max() == 1 else _quality_of(percent)

    def ratios(self) -> str:
        """Return the nearest subsampling that encoders write, and that loses no more."""
        down, across = self.subsampling
        return "4:4:4" if across == 1 else "4:2:2" if down == 1 else "4:2:0"


def _quality_of(percent: float) -> int:
    """Invert libjpeg's scaling of its tables."""
    return max(round(100 - percent / 2 if percent <= 100 else 5000 / percent), 1)


def following(coding: Coding, zoom: int, encode: Callable[[int], bytes]) -> bytes:
    """Encode at the best quality that suits an input, and never under that input's own."""
    least = coding.quality()
    most = max(min(coding.quality(FINER), HIGHEST_QUALITY), least)
    room = MOST_GROWTH * coding.size * zoom**2
    if len(encoded := encode(most)) <= room:
        return encoded
    while most - least > 1:
        middle = (least + most) // 2
        least, most = (middle, most) if len(encode(middle)) <= room else (least, middle)
    return encode(least)
