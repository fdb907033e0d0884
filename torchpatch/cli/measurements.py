"""How each command's files and options describe a measurement."""

import logging
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from torchpatch import io
from torchpatch.aggregation.restoration import Restoration
from torchpatch.cli.kernels import blur_from_file, given_blur
from torchpatch.estimation.named import report
from torchpatch.io.matrix import read_matrix
from torchpatch.io.picture import Picture, Pixels
from torchpatch.noise import Rician
from torchpatch.observation.camera import Camera
from torchpatch.observation.layout import as_tensor
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.observation import Observation
from torchpatch.operators import Downsample, Identity, Mask, Mosaic, Operator
from torchpatch.tasks import estimate_noise
from torchpatch.tasks.exposures import varying_exposures
from torchpatch.tasks.restoring import observe

CHANNELS = 1  # The channel axis of `Picture.batch`.

log = logging.getLogger("torchpatch")


class Measurement(NamedTuple):
    """Observations, a picture that stands for the output, and a last step for the result."""

    seen: Sequence[Observation[Any]]
    template: Picture
    finish: Callable[[Restoration], Restoration] = lambda result: result


def given_noise(
    data: Any, operator: Operator, sigma: float | None, arguments: Namespace
) -> float | Noise | None:
    """Return what `--sigma` and `--noise` say, or None to leave the estimate to the method."""
    model = arguments.noise
    if model is None or (model == "white" and sigma is not None):
        return sigma
    if model == "rician" and sigma is not None:
        return Rician(sigma)
    if sigma is not None:
        raise ValueError(f"--noise {model} estimates the noise, so leave out --sigma")
    if model == "auto" and arguments.command != "denoise":
        return None
    if (known := operator.measured()) is not None:
        data = np.ma.array(data, mask=np.broadcast_to(~known.numpy(), data.shape))
    if isinstance(operator, Mosaic):  # Each colour's samples, as one picture.
        height, width = (length // 2 * 2 for length in data.shape[-2:])
        cells = [data[..., i:height:2, j:width:2] for i in range(2) for j in range(2)]
        data = np.concatenate(cells, -2)
    noise = estimate_noise(data, model, ndim=data.ndim - 2, channel_axis=CHANNELS)
    report(noise)
    return noise


def _observed(
    picture: Picture, operator: Operator, sigma: float | None, arguments: Namespace
) -> Observation[Any]:
    ndim = getattr(arguments, "ndim", 2)
    data: Any = picture.batch(ndim)  # A NumPy or a Dask array.
    seen = observe(data, operator, given_noise(data, operator, sigma, arguments), ndim, CHANNELS)
    return replace(seen, nonnegative=getattr(arguments, "nonnegative", None))


def _single(picture: Picture, operator: Operator, arguments: Namespace) -> Measurement:
    return Measurement([_observed(picture, operator, arguments.sigma, arguments)], picture)


def _known(picture: Picture, arguments: Namespace) -> Pixels:
    try:
        mask = io.read(arguments.mask, arguments.max_pixels)
    except io.FileError as error:
        raise io.FileError(f"{arguments.mask}: {error}") from error
    sizes = [p.pixels.shape[:-1] for p in (mask, picture)]
    if sizes[0] not in (sizes[1], sizes[1][-2:]):
        found, wanted = (" x ".join(map(str, size)) for size in sizes)
        raise ValueError(f"the mask {arguments.mask} is {found} pixels, and the picture {wanted}")
    values = mask.pixels[..., : mask.channels + 1]  # With alpha, white counts only where opaque.
    peak = next((top for top in (1, 255) if values.max() <= top), 65535)
    white = (values > peak / 2).all(-1, keepdims=True)
    if not white.any():
        log.warning("The mask %s has no white pixels, so nothing is filled", arguments.mask)
    known = Picture(np.broadcast_to(~white, (*sizes[1], 1)), picture.frame_axes)
    return known.batch(arguments.ndim)


def _inpaint(pictures: Sequence[Picture], arguments: Namespace) -> Measurement:
    exact = arguments.sigma is None and arguments.noise is None
    known = Mask(_known(pictures[0], arguments))
    seen = _observed(pictures[0], known, 0.0 if exact else arguments.sigma, arguments)
    return Measurement([seen], pictures[0])


def _fuse(pictures: Sequence[Picture], arguments: Namespace) -> Measurement:
    kernels, sigmas = arguments.kernel or [], arguments.sigma or []
    if len(kernels) > len(pictures) or len(sigmas) not in (0, 1, len(pictures)):
        counts = f"{len(kernels)} kernels and {len(sigmas)} sigmas for {len(pictures)} captures"
        raise ValueError(f"got {counts}")
    if len(dtypes := {picture.pixels.dtype.name for picture in pictures}) > 1:
        raise ValueError(
            f"the captures must share their units, but are {' and '.join(sorted(dtypes))}"
        )
    sigmas = sigmas * len(pictures) if len(sigmas) == 1 else sigmas
    seen: list[Observation[Any]] = []
    for picture, kernel, sigma in zip_longest(pictures, kernels, sigmas):
        operator = Identity() if kernel in (None, "none") else blur_from_file(kernel, arguments)
        seen.append(_observed(picture, operator, sigma, arguments))
    return Measurement(seen, pictures[0])


def _hdr(pictures: Sequence[Picture], arguments: Namespace) -> Measurement:
    if arguments.noise not in (None, "auto", "poisson-gaussian"):
        raise ValueError(
            f"--noise {arguments.noise} does not fit hdr, whose noise is the photon noise that "
            "--gain and --read-variance describe"
        )
    picture, exposure = pictures[0], read_matrix(arguments.exposure)
    size = picture.pixels.shape[-3:-1]
    if exposure.ndim != 2 or any(
        n % period for n, period in zip(size, exposure.shape, strict=True)
    ):
        raise ValueError(
            f"the exposures' shape {exposure.shape} does not tile the picture's {size}"
        )
    exposure = np.tile(exposure, np.floor_divide(size, exposure.shape))
    camera = Camera(
        arguments.gain, arguments.read_variance, arguments.black_level, arguments.saturation
    )
    raw = as_tensor(picture.batch(2), "raw")
    seen, finish = varying_exposures(raw, exposure, camera, arguments.pattern, CHANNELS)
    floats = picture.pixels[..., : picture.channels].astype(np.float32)
    template = replace(Picture(floats, picture.frame_axes), dpi=picture.dpi)
    return Measurement([seen], template, finish)


MEASUREMENTS: dict[str, Callable[[Sequence[Picture], Namespace], Measurement]] = {
    "denoise": lambda pictures, given: _single(pictures[0], Identity(), given),
    "inpaint": _inpaint,
    "deblur": lambda pictures, given: _single(pictures[0], given_blur(pictures[0], given), given),
    "upscale": lambda pictures, given: _single(pictures[0], Downsample(given.factor), given),
    "demosaic": lambda pictures, given: _single(
        pictures[0], Mosaic(given.pattern or "RGGB"), given
    ),
    "hdr": _hdr,
    "fuse": _fuse,
}
