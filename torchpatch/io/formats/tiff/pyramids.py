"""A pyramid's levels, made again from the result."""

from dataclasses import replace

import numpy as np

from torchpatch.io.gaps import with_gaps_kept
from torchpatch.io.picture import Picture, Pixels


def reduced(picture: Picture, size: tuple[int, int]) -> Picture:
    """Return a smaller picture, in which each pixel is the mean of those with data under it."""
    pixels = np.asarray(picture.pixels)
    known = np.ones(pixels.shape, bool)
    if (gaps := picture.gaps()) is not None:
        known[..., : picture.channels] = ~gaps
    starts = [
        np.arange(new) * old // new for new, old in zip(size, pixels.shape[-3:-1], strict=True)
    ]

    def summed(values: Pixels) -> Pixels:
        rows = np.add.reduceat(values, starts[0], -3, np.result_type(values.dtype, np.float64))
        return np.add.reduceat(rows, starts[1], -2)

    counts = summed(known)
    means = summed(pixels if gaps is None else np.where(known, pixels, 0)) / counts.clip(1)
    means = (means.round() if pixels.dtype.kind in "iu" else means).astype(pixels.dtype)
    corners = pixels[..., starts[0][:, None], starts[1], :]
    return replace(
        picture,
        pixels=with_gaps_kept(means, corners, counts == 0, picture.blank),
        valid=None if picture.valid is None else summed(picture.valid) > 0,
    )
