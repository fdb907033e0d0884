"""Clean pictures on 0 to 255, and the noise that is added to them."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import skimage.data
import torch
from torch import Tensor

from torchpatch import io
from torchpatch.io.conventions import in_true_units
from torchpatch.io.folders import picture_files as picture_files

PACKAGED = ("camera", "astronaut", "coffee", "coins")  # Public domain or CC0, in scikit-image.
LUMA = (0.299, 0.587, 0.114)
UNIT_PEAK = 2  # Floats that stay below this are on 0 to 1, with room for overshoot.

log = logging.getLogger("torchpatch")


def packaged(name: str) -> Tensor:
    """Return one of scikit-image's pictures as `(channels, H, W)`."""
    pixels = np.atleast_3d(getattr(skimage.data, name)())
    return torch.from_numpy(pixels.astype(np.float32)).permute(2, 0, 1).contiguous()


def load(path: Path) -> Tensor:
    """Return a file's first frame as `(channels, H, W)`.

    Unsigned integers, and floats of 0 to 1, go to 0 to 255.
    """
    try:
        picture = in_true_units(io.read(path).developed())
    except io.FileError as error:
        raise io.FileError(f"{path}: {error}") from error
    values = picture.batch(2)[0]
    peak = 2 ** (picture.bits or 8 * values.itemsize) - 1 if values.dtype.kind == "u" else 255
    if values.dtype.kind == "f":
        values = values.astype(np.promote_types(values.dtype, np.float32))
        if not np.isfinite(values).all():
            raise io.FileError(
                f"{path}: a clean picture needs every pixel, and this has NaN or inf"
            )
        if 0 < np.abs(values).max() < UNIT_PEAK:
            log.warning("%s: its floats are taken as 0 to 1, and scaled to 0 to 255", path)
            peak = 1
    return torch.from_numpy(np.ascontiguousarray(values * (255 / peak), np.float32))


def grey(picture: Tensor) -> Tensor:
    """Return a picture's luma."""
    if len(picture) != len(LUMA):
        return picture.mean(0, keepdim=True)
    return torch.tensordot(picture.new_tensor(LUMA), picture, 1)[None]


def standard_noise(shape: Sequence[int], seed: int) -> Tensor:
    """Return the unit Gaussian noise of a set's picture number `seed`, as benchmarks draw it."""
    channels_last = np.random.default_rng(seed).standard_normal((*shape[1:], shape[0]))
    return torch.from_numpy(channels_last.astype(np.float32)).movedim(-1, 0).contiguous()
