"""Clean pictures on 0 to 255, and the noise that is added to them."""

import logging
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import skimage.data
import torch
from torch import Tensor

from torchpatch import io
from torchpatch.io import video
from torchpatch.io.conventions import in_true_units
from torchpatch.io.folders import natural_order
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


def as_picture(item: Any) -> Tensor:
    """Return a data set's item as `load` would. Only a tensor has its channels first."""
    values = item.detach().cpu() if isinstance(item, Tensor) else torch.from_numpy(np.array(item))
    if values.ndim not in (2, 3):
        raise ValueError(f"a data set's pictures have 2 or 3 axes, got {tuple(values.shape)}")
    if values.ndim == 3 and not isinstance(item, Tensor):
        values = values.movedim(-1, 0)
    peak = 65535 if values.dtype == torch.uint16 else 255
    if values.is_floating_point() and 0 < values.abs().max() < UNIT_PEAK:
        peak = 1
    return values.float().reshape(-1, *values.shape[-2:]) * (255 / peak)


def load_clip(path: Path, count: int) -> Tensor:
    """Return at most so many frames of a video or a folder, as `(frames, channels, H, W)`."""
    if path.is_dir():
        frames = [load(file) for file in sorted(picture_files(path), key=natural_order)[:count]]
    else:
        try:
            arrays = [np.atleast_3d(frame) for frame in islice(video.frames(path), count)]
        except io.FileError as error:
            raise io.FileError(f"{path}: {error}") from error
        scale = np.float32(255 / np.iinfo(arrays[0].dtype).max)
        frames = [torch.from_numpy(array * scale).permute(2, 0, 1) for array in arrays]
    if len(shapes := {tuple(frame.shape) for frame in frames}) > 1:
        raise io.FileError(f"{path}: a clip's frames must be alike, but are {sorted(shapes)}")
    return torch.stack(frames)


def grey(picture: Tensor) -> Tensor:
    """Return a picture's luma, or that of each frame of a clip."""
    if picture.ndim == 4:
        return torch.stack([grey(frame) for frame in picture])
    if len(picture) != len(LUMA):
        return picture.mean(0, keepdim=True)
    return torch.tensordot(picture.new_tensor(LUMA), picture, 1)[None]


def standard_noise(shape: Sequence[int], seed: int) -> Tensor:
    """Return the unit Gaussian noise of a set's picture number `seed`, as benchmarks draw it."""
    channels_last = np.random.default_rng(seed).standard_normal((*shape[1:], shape[0]))
    return torch.from_numpy(channels_last.astype(np.float32)).movedim(-1, 0).contiguous()
