"""How each command's files and options describe a measurement."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.cli import blind, masks
from torchpatch.cli.cutouts import CutOut, hidden_colours_replaced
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
from torchpatch.tasks.blind import EstimatedBlur
from torchpatch.tasks.exposures import varying_exposures
from torchpatch.tasks.restoring import observe

CHANNELS = 1  # The channel axis of `Picture.batch`.


class Measurement(NamedTuple):
    """Observations, a picture that stands for the output, and a last step for the result."""

    seen: Sequence[Observation[Any]]
    template: Picture
    finish: Callable[[Restoration], Restoration] = lambda result: result
    kernel: Tensor | None = None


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


def _inpaint(pictures: Sequence[Picture], arguments: Namespace) -> Measurement:
    picture, mask, ndim = pictures[0], arguments.mask, arguments.ndim
    holes = masks.painted(mask, picture, arguments.max_pixels) if mask else masks.erased(picture)
    template = masks.made_opaque(picture, holes, keep_background=bool(mask))
    shown, hidden = hidden_colours_replaced(picture, holes)

    def as_batch(flags: Pixels) -> Pixels:
        return Picture(flags[..., None], picture.frame_axes).batch(ndim)

    def finish(result: Restoration) -> Restoration:
        if not hidden.any():
            return result
        image = np.where(as_batch(hidden), picture.batch(ndim), result.image.numpy())
        return replace(result, image=as_tensor(image, "the image"))

    exact = arguments.sigma is None and arguments.noise is None
    seen = _observed(shown, Mask(as_batch(~holes)), 0.0 if exact else arguments.sigma, arguments)
    return Measurement([seen], template, finish)


def _deblur(pictures: Sequence[Picture], arguments: Namespace) -> Measurement:
    blur = given_blur(pictures[0], arguments)
    measurement = _single(pictures[0], blur, arguments)._replace(kernel=blur.kernel)
    if not isinstance(blur, EstimatedBlur):
        return measurement
    seen, finish = blind.through(blur, measurement.seen[0])
    return measurement._replace(seen=[seen], finish=finish)


def _upscale(pictures: Sequence[Picture], arguments: Namespace) -> Measurement:
    operator, cut_out = Downsample(arguments.factor), CutOut.of(pictures[0])
    if cut_out is None:
        return _single(pictures[0], operator, arguments)
    return _single(cut_out.to_restore(), operator, arguments)._replace(finish=cut_out.zoomed)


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
    "deblur": _deblur,
    "upscale": _upscale,
    "demosaic": lambda pictures, given: _single(
        pictures[0], Mosaic(given.pattern or "RGGB"), given
    ),
    "hdr": _hdr,
    "fuse": _fuse,
}
