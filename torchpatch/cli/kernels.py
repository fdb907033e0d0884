"""The blur of a command, from a kernel file, a microscope or the picture; and saving its kernel."""

import logging
from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchpatch import io
from torchpatch.cli.observing import CHANNELS, refuse_gaps
from torchpatch.engine.lazy import is_lazy
from torchpatch.io.matrix import read_matrix
from torchpatch.io.picture import Picture
from torchpatch.io.voxels import voxel_size
from torchpatch.operators import Blur
from torchpatch.tasks.blind import as_batch, blur_of
from torchpatch.tasks.kernels import lossless_blur

OPTICS = ("aperture", "wavelength", "refractive_index")
CONFOCAL_OPTICS = ("excitation", "pinhole")
KERNEL_SUFFIXES, FLAT_SUFFIXES = (".npy", ".tif", ".tiff"), (".txt", ".png")

log = logging.getLogger("torchpatch")


def given_blur(picture: Picture, arguments: Namespace) -> Blur:
    """Return the blur of `--kernel` or of `--psf`, or else the picture's own."""
    if arguments.psf:
        return _microscope(picture, arguments)
    if stray := _given(arguments, (*OPTICS, *CONFOCAL_OPTICS, "voxel_size")):
        if arguments.kernel is None:
            raise ValueError(f"{_flags(stray)} needs --psf")
        raise ValueError(f"only --psf takes {_flags(stray)}, and --kernel does not")
    if arguments.kernel is None:
        return _estimated_blur(picture, arguments)
    return blur_from_file(arguments.kernel, arguments)


def _estimated_blur(picture: Picture, arguments: Namespace) -> Blur:
    """Return the one blur of all the frames of a file."""
    if arguments.ndim != 2 or is_lazy(picture.pixels):
        found = "a Zarr array" if arguments.ndim == 2 else f"--ndim {arguments.ndim}"
        raise ValueError(f"only a picture's blur can be estimated: {found} needs --kernel or --psf")
    refuse_gaps(picture, "deblur without a kernel")
    batch = as_batch(picture.batch(2), CHANNELS)
    if len(batch) > 1:
        log.info("One blur is estimated for all %d frames", len(batch))
    return blur_of(batch, arguments.device, arguments.boundary)


def blur_from_file(path: str, arguments: Namespace) -> Blur:
    """Return the blur of a kernel file, and refuse one with more axes than the data."""
    ndim = arguments.ndim
    kernel = read_matrix(Path(path), ndim=ndim)
    # A signal's kernel may be a row or a column.
    if ndim == 1 and kernel.size == max(kernel.shape):
        kernel = kernel.ravel()
    while kernel.ndim > ndim and len(kernel) == 1:
        kernel = kernel[0]
    if kernel.ndim > ndim:
        if kernel.ndim > 3:
            advice = "save one channel and one time point of it"
        elif arguments.command == "deblur":
            advice = f"pass --ndim {kernel.ndim}, or give a {ndim}-D kernel"
        else:
            advice = f"{arguments.command} takes 2-D kernels, and only deblur has --ndim 3"
        raise ValueError(f"the kernel {path} is {_by(kernel.shape)}, so {kernel.ndim}-D: {advice}")
    return lossless_blur(kernel, arguments.boundary)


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


def _microscope(picture: Picture, arguments: Namespace) -> Blur:
    optics = _optics(arguments)
    space = picture.batch(arguments.ndim).shape[2:]
    steps = _voxel_size(picture, arguments)
    make = Blur.confocal if arguments.psf == "confocal" else Blur.widefield
    try:
        kernel = make(**optics, voxel_size=steps).kernel
    except ValueError as error:
        if arguments.voxel_size or "voxel size" not in str(error):
            raise
        raise ValueError(f"{error} from the file: give the right one with --voxel-size") from error
    # A kernel larger than the data costs much, and adds only light from far outside.
    for axis, (side, length) in enumerate(zip(kernel.shape, space, strict=True)):
        reach = min(side, length) // 2
        kernel = kernel.narrow(axis, side // 2 - reach, 2 * reach + 1)
    log.info(
        "Made a %s PSF of %s voxels, each %s micrometres (from %s), for %s",
        arguments.psf,
        _by(kernel.shape),
        _by(steps),
        "--voxel-size" if arguments.voxel_size else "the file",
        ", ".join(f"{name.replace('_', ' ')} {value:g}" for name, value in optics.items()),
    )
    if arguments.ndim == 2 and "Z" in picture.frame_axes:
        log.warning("Each slice is deblurred alone: pass --ndim 3 to remove light from the others")
    return Blur(kernel / kernel.sum(), arguments.boundary)


def _optics(arguments: Namespace) -> dict[str, Any]:
    optics, confocal = _given(arguments, OPTICS), _given(arguments, CONFOCAL_OPTICS)
    if missing := [name for name in OPTICS if name not in optics]:
        raise ValueError(f"--psf {arguments.psf} needs {_flags(missing)}")
    if arguments.ndim == 1:
        raise ValueError("--psf is for pictures and stacks, not for --ndim 1")
    if arguments.psf == "confocal":  # The defaults are spelled out, so that the note shows them.
        return optics | {"excitation": optics["wavelength"], "pinhole": 1.0} | confocal
    if confocal:
        raise ValueError(f"only --psf confocal takes {_flags(confocal)}")
    return optics


def _voxel_size(picture: Picture, arguments: Namespace) -> list[float]:
    ndim, text = arguments.ndim, arguments.voxel_size
    axes = "ZYX"[-ndim:]
    form = f"--voxel-size {','.join(axes)} in micrometres"
    if not text:
        stated = voxel_size(picture)[-ndim:]
        if unknown := [axis for axis, step in zip(axes, stated, strict=True) if step is None]:
            raise ValueError(f"the file states no voxel size for {', '.join(unknown)}: give {form}")
        return [step for step in stated if step]
    try:
        steps = [float(word) for word in text.split(",")]
    except ValueError:
        raise ValueError(f"expected {form}, got {text!r}") from None
    steps = steps * 2 if (len(steps), ndim) == (1, 2) else steps
    if len(steps) != ndim:
        hint = ": a stack needs --ndim 3" if len(steps) == 3 else ""
        raise ValueError(f"expected {form}, got {text!r}{hint}")
    return steps


def _given(arguments: Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _flags(names: Iterable[str]) -> str:
    return ", ".join(f"--{name.replace('_', '-')}" for name in names)


def _by(sizes: Iterable[float]) -> str:
    return " x ".join(f"{size:.4g}" for size in sizes)
