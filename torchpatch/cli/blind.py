"""`torchpatch deblur` without a kernel."""

import logging
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpatch import io
from torchpatch.aggregation.restoration import Restoration
from torchpatch.cli.observing import refuse_gaps
from torchpatch.engine.lazy import is_lazy
from torchpatch.io.picture import Picture
from torchpatch.noise import White
from torchpatch.observation.observation import Observation
from torchpatch.operators import Identity
from torchpatch.tasks import estimate_noise
from torchpatch.tasks.blind import EstimatedBlur, as_batch, blur_of

KERNEL_SUFFIXES, FLAT_SUFFIXES = (".npy", ".tif", ".tiff"), (".txt", ".png")

log = logging.getLogger("torchpatch")


def estimated_blur(picture: Picture, arguments: Namespace) -> EstimatedBlur:
    """Return the one blur of all the frames of a file."""
    if arguments.ndim != 2 or is_lazy(picture.pixels):
        found = "a Zarr array" if arguments.ndim == 2 else f"--ndim {arguments.ndim}"
        raise ValueError(f"only a picture's blur can be estimated: {found} needs --kernel or --psf")
    refuse_gaps(picture, "deblur without a kernel")
    batch = as_batch(picture.batch(2), 1)
    if len(batch) > 1:
        log.info("One blur is estimated for all %d frames", len(batch))
    return blur_of(batch, arguments.device, arguments.boundary)


def through(
    blur: EstimatedBlur, seen: Observation[Any]
) -> tuple[Observation[Any], Callable[[Restoration], Restoration]]:
    """Return the observation to restore, and the last step for its result."""
    if not blur.is_none:
        return blur.observed(seen), lambda result: replace(result, image=blur.calmed(result.image))

    def with_its_noise(result: Restoration) -> Restoration:
        """The picture is as it came, and so is as unsure as its noise makes it."""
        if result.variance is None:
            return result
        noise = seen.noise or estimate_noise(seen.data, "white", channel_axis=1)
        variance = torch.as_tensor(noise.sigma).square().reshape(-1, 1, 1, 1).to(result.variance)
        return Restoration(result.image, variance.expand_as(result.variance))

    return replace(seen, operator=Identity(), noise=White(0.0)), with_its_noise


def check_kernel_name(path: Path, ndim: int) -> None:
    """Refuse a format that `--kernel` could not read back."""
    allowed = KERNEL_SUFFIXES + (FLAT_SUFFIXES if ndim < 3 else ())
    if path.suffix.lower() not in allowed:
        raise ValueError(f"--save-kernel {path} must end in {', '.join(allowed)}")


def kernel_writer(kernel: Tensor, path: Path) -> Callable[[Path], object]:
    """Return a function that writes the kernel in the format of this name."""
    weights = np.atleast_2d(kernel.cpu().numpy().astype(np.float32))
    if path.suffix.lower() == ".txt":
        return lambda target: np.savetxt(target, weights, "%.6g")
    if path.suffix.lower() == ".png":
        weights = np.round(weights / weights.max() * 65535).astype(np.uint16)
    return io.encode(Picture(weights[..., None], "Z" * (weights.ndim - 2)), path)
