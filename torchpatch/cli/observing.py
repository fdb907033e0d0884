"""From one picture and a command's options to an observation."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.estimation.noise.named import report
from torchpatch.io import arrays
from torchpatch.io.picture import Picture
from torchpatch.noise import Map, Rician
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.observation import Observation
from torchpatch.operators import Mosaic, Operator
from torchpatch.tasks import estimate_noise
from torchpatch.tasks.deblocking import Quantisation
from torchpatch.tasks.restoring import observe

CHANNELS = 1  # `Picture.batch` has its channels on this axis.


class Measurement(NamedTuple):
    """Observations of one series.

    Attributes:
        seen: The observations.
        template: The picture that gets the result.
        finish: A last step for the result.
        kernel: The blur, for `--save-kernel`.
        zoom: How many times larger the result is.
        channels: How many channels the result has, if not the template's.
        coded: A JPEG's tables, where they are its main noise.
    """

    seen: Sequence[Observation[Any]]
    template: Picture
    finish: Callable[[Restoration], Restoration] = lambda result: result
    kernel: Tensor | None = None
    zoom: int = 1
    channels: int | None = None
    coded: Quantisation | None = None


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
    if model == "auto" and (arguments.command != "denoise" or arguments.time):
        return None
    if (known := operator.measured()) is not None:
        data = np.ma.array(data, mask=np.broadcast_to(~known.numpy(), data.shape), keep_mask=True)
    if isinstance(operator, Mosaic):  # Each colour's samples are measured as a picture.
        height, width = (length // 2 * 2 for length in data.shape[-2:])
        cells = [data[..., i:height:2, j:width:2] for i in range(2) for j in range(2)]
        data = (np.ma if np.ma.isMaskedArray(data) else np).concatenate(cells, -2)
    noise = estimate_noise(data, model, ndim=data.ndim - 2, channel_axis=CHANNELS)
    report(noise)
    return noise


def observed(
    picture: Picture, operator: Operator, sigma: float | None, arguments: Namespace
) -> Observation[Any]:
    """Describe a picture as seen through an operator. Pixels without data are masked."""
    ndim = arguments.ndim
    data: Any = picture.batch(ndim)  # This is a NumPy or a Dask array.
    if (gaps := picture.gaps()) is not None:
        data = np.ma.array(data, mask=picture.batch_of(gaps, ndim))
    elif (gaps := arrays.lazy_gaps(picture)) is not None:
        data = data.map_blocks(np.ma.masked_array, picture.batch_of(gaps, ndim), meta=data._meta)
    sigma = None if sigma is None else sigma / abs(picture.scale)
    noise = given_noise(data, operator, sigma, arguments)
    if (own := getattr(arguments, "noise_map", None)) is not None:
        noise = Map(picture.batch_of(np.broadcast_to(own, picture.pixels.shape), ndim))
    seen = observe(data, operator, noise, ndim, CHANNELS)
    return replace(seen, nonnegative=getattr(arguments, "nonnegative", None))


def single(picture: Picture, operator: Operator, arguments: Namespace) -> Measurement:
    """Return the measurement of one picture, with the noise of `--sigma`."""
    return Measurement([observed(picture, operator, arguments.sigma, arguments)], picture)


def refuse_gaps(picture: Picture, command: str) -> None:
    """Refuse a picture with pixels without data, for a command that cannot leave them out."""
    if (gaps := picture.gaps()) is not None:
        raise ValueError(
            f"{command} needs every pixel, and {gaps.sum()} have no data: inpaint first"
        )


def check_units(picture: Picture, first: Picture) -> None:
    """Refuse captures whose stored values mean different things."""
    if (picture.scale, picture.offset) != (first.scale, first.offset):
        units = " and ".join(f"times {p.scale:g} plus {p.offset:g}" for p in (picture, first))
        raise ValueError(f"the captures must share their units, but are stored {units}")
