"""How each command's files and options describe a measurement."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np

from torchpatch.aggregation.restoration import Restoration
from torchpatch.cli import masks, sensors
from torchpatch.cli.cutouts import CutOut, hidden_colours_replaced
from torchpatch.cli.jpegs import with_its_tables
from torchpatch.cli.kernels import blur_from_file, given_blur
from torchpatch.cli.observing import Measurement, check_units, observed, single
from torchpatch.io.picture import Picture
from torchpatch.observation.layout import as_tensor
from torchpatch.observation.observation import Observation
from torchpatch.operators import Downsample, Identity, Mask


def _inpaint(pictures: Sequence[Picture], arguments: Namespace) -> Measurement:
    picture, mask, ndim = pictures[0], arguments.mask, arguments.ndim
    holes = masks.painted(mask, picture, arguments.max_pixels) if mask else masks.erased(picture)
    template = masks.made_valid(masks.made_opaque(picture, holes, bool(mask)), holes)
    shown, hidden = hidden_colours_replaced(picture, holes)

    def finish(result: Restoration) -> Restoration:
        if not hidden.any():
            return result
        image = np.where(
            picture.batch_of(hidden[..., None], ndim), picture.batch(ndim), result.image.numpy()
        )
        return replace(result, image=as_tensor(image, "the image"))

    exact = arguments.sigma is None and arguments.noise is None
    known = ~holes[..., None] if (gaps := picture.gaps()) is None else ~(holes[..., None] | gaps)
    sigma = 0.0 if exact else arguments.sigma
    seen = observed(shown, Mask(picture.batch_of(known, ndim)), sigma, arguments)
    seen = replace(seen, data=np.ma.filled(seen.data, 0))  # The operator leaves the gaps out.
    return Measurement([seen], template, finish)


def _deblur(pictures: Sequence[Picture], arguments: Namespace) -> Measurement:
    blur = given_blur(pictures[0], arguments)
    return single(pictures[0], blur, arguments)._replace(kernel=blur.kernel)


def _upscale(pictures: Sequence[Picture], arguments: Namespace) -> Measurement:
    operator, cut_out = Downsample(arguments.factor), CutOut.of(pictures[0])
    picture = pictures[0] if cut_out is None else cut_out.to_restore()
    measurement = single(picture, operator, arguments)._replace(zoom=arguments.factor)
    if cut_out is None:
        return with_its_tables(measurement, arguments)
    return measurement._replace(finish=cut_out.zoomed)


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
        check_units(picture, pictures[0])
        operator = Identity() if kernel in (None, "none") else blur_from_file(kernel, arguments)
        seen.append(observed(picture, operator, sigma, arguments))
    return Measurement(seen, pictures[0])


MEASUREMENTS: dict[str, Callable[[Sequence[Picture], Namespace], Measurement]] = {
    "denoise": lambda pictures, given: with_its_tables(sensors.denoise(pictures, given), given),
    "inpaint": _inpaint,
    "deblur": _deblur,
    "upscale": _upscale,
    "demosaic": sensors.demosaic,
    "hdr": sensors.hdr,
    "fuse": _fuse,
}
