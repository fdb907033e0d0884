"""A video's frames as a player shows them."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchpatch.io.picture import Pixels
from torchpatch.io.video.containers import library
from torchpatch.io.video.reading import MOST_PIXELS, Video
from torchpatch.io.video.tags import display_matrix


def frames(path: Path, max_pixels: int = MOST_PIXELS) -> Iterator[Pixels]:
    """Yield each frame upright, as `(H, W, 3)` of RGB or `(H, W)` of grey, without alpha.

    Values fill the range of uint8, or of uint16 if the video has more than 8 bits. Pixels that
    are not square stay so. `max_pixels` limits one frame. `Video(path).count` is their number.
    """
    with Video(Path(path), max_pixels) as video:
        names = ("gray", "gray16le") if video.sampling.model == "grey" else ("rgb24", "rgb48le")
        kinds = library().video.reformatter
        exact = kinds.Interpolation.ACCURATE_RND | kinds.Interpolation.FULL_CHR_H_INT
        options = {
            "format": names[video.sampling.bits > 8],
            "interpolation": kinds.Interpolation.BICUBIC | exact,
            "dst_color_range": kinds.ColorRange.JPEG,
        }
        matrix, converter = display_matrix(video.first), kinds.VideoReformatter()
        for frame in video:
            shown = converter.reformat(
                frame.picture, src_color_range=frame.picture.color_range, **options
            )
            yield np.array(_upright(shown.to_ndarray(), matrix), order="C")


def _upright(pixels: Pixels, matrix: list[int] | None) -> Pixels:
    """Apply the nearest quarter turn: a player shows (x, y) at (a x + c y, b x + d y)."""
    a, b, _, c, d, *_ = matrix or (1, 0, 0, 0, 1)
    if abs(b) > abs(a):
        pixels, a, d = pixels.swapaxes(0, 1), c, b
    return pixels[:: -1 if d < 0 else 1, :: -1 if a < 0 else 1]
