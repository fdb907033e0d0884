"""The commands that take a sensor's own data: `denoise` of a raw file, `demosaic` and `hdr`."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, map_pictures
from torchpatch.cli.observing import CHANNELS, Measurement, refuse_gaps, single
from torchpatch.estimation.noise.mosaics import sensor_noise
from torchpatch.estimation.noise.named import report
from torchpatch.io.formats.raw import noise_profiles
from torchpatch.io.matrix import read_matrix
from torchpatch.io.picture import Picture
from torchpatch.io.sensor import Sensor
from torchpatch.noise import PoissonGaussian
from torchpatch.observation.camera import Camera
from torchpatch.observation.filter_array import LETTERS, PERIODS, FilterArray
from torchpatch.observation.layout import as_tensor
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.observation import Observation
from torchpatch.operators import Identity, Mosaic
from torchpatch.tasks.exposures import varying_exposures

OF_A_SENSOR = (None, "auto", "poisson-gaussian")  # With these `--noise`, the file is evidence too.


def _array_of(picture: Picture) -> FilterArray | None:
    """Return the filters of a raw file's mosaic."""
    sensor = Sensor.of(picture)
    return FilterArray(sensor.pattern) if sensor and sensor.pattern else None


def _is_rgb(array: FilterArray) -> bool:
    return set(array.letters) == set(LETTERS) and array.period in PERIODS


def noise_of(picture: Picture) -> Noise | None:
    """Return the noise of a raw RGB mosaic, from its samples, its NoiseProfile and its border."""
    sensor, array = Sensor.of(picture), _array_of(picture)
    if not sensor or not array or not _is_rgb(array):
        return None
    stated = noise_profiles.stated(sensor)
    return sensor_noise(
        as_tensor(picture.pixels[..., 0], "the mosaic"),
        array,
        black=sensor.black,
        masked=sensor.masked_variance(),
        profile=stated and PoissonGaussian(*stated, sensor.black),
    )


def with_its_noise(seen: Observation[Any], picture: Picture) -> Observation[Any]:
    """Give the observation of a raw mosaic the sensor's noise, unless it has been given one."""
    is_mosaic = seen.pattern or isinstance(seen.operator, Mosaic)
    if seen.noise is not None or not is_mosaic or (noise := noise_of(picture)) is None:
        return seen
    report(noise)
    return replace(seen, noise=noise)


def _leaving_the_noise(arguments: Namespace) -> Namespace:
    """Return options that leave to `with_its_noise` the kinds of noise that it estimates."""
    is_left = arguments.noise in OF_A_SENSOR and arguments.sigma is None
    return Namespace(**vars(arguments) | {"noise": None}) if is_left else arguments


def in_planes(picture: Picture) -> Picture:
    """Return a raw mosaic with a channel for each cell of its pattern, and others as they are."""
    if (array := _array_of(picture)) is None:
        return picture
    planes = array.planes(as_tensor(picture.pixels[..., 0], "the mosaic"))
    return replace(picture, pixels=planes.permute(1, 2, 0).numpy())


def from_planes(result: Restoration[Any], picture: Picture) -> Restoration[Any]:
    """Undo `in_planes` for a result, whose pictures stay tensors or arrays."""
    if (array := _array_of(picture)) is None:
        return result
    like = as_tensor(picture.pixels[..., 0], "the mosaic")

    def joined(planes: Any) -> Any:
        each = as_tensor(planes[0], "the planes").expand(len(array.letters), -1, -1)
        mosaic = array.mosaic(each, like)[None, None]
        return mosaic if isinstance(planes, Tensor) else mosaic.numpy()

    return map_pictures(result, joined)


def denoise(pictures: Sequence[Picture], arguments: Namespace) -> Measurement:
    """Describe a noisy picture, which may be a raw file's mosaic."""
    picture = pictures[0]
    if (array := _array_of(picture)) is None:
        return single(picture, Identity(), arguments)
    if _is_rgb(array) and arguments.noise in (*OF_A_SENSOR, "white"):
        if arguments.noise == "white" and arguments.sigma is None:
            (seen,) = single(in_planes(picture), Identity(), arguments).seen
            seen = replace(seen, data=picture.batch(2))
        else:
            (seen,) = single(picture, Identity(), _leaving_the_noise(arguments)).seen
        return Measurement([replace(seen, pattern=array.letters)], picture)
    # Other filters, and the other kinds of noise, have no model as a mosaic.
    (seen,) = single(in_planes(picture), Identity(), arguments).seen
    return Measurement([seen], picture, lambda result: from_planes(result, picture))


def _bayer_pattern(sensor: Sensor, arguments: Namespace) -> str | None:
    """Refuse a sensor that is neither Bayer nor grey, and a `--pattern` that is not its own."""
    command, given = arguments.command, arguments.pattern
    if sensor.cells is None and sensor.colours:
        raise ValueError(
            f"{command} needs a mosaic, and this raw file is demosaicked already, as a linear "
            "DNG is: use denoise"
        )
    if sensor.pattern and not sensor.is_bayer:
        raise ValueError(
            f"{command} needs a Bayer mosaic, and this sensor's is {sensor.filters}: use denoise"
        )
    if given and given != sensor.pattern:
        raise ValueError(f"the file's pattern is {sensor.filters}: leave out --pattern {given}")
    return sensor.pattern


def demosaic(pictures: Sequence[Picture], arguments: Namespace) -> Measurement:
    """Describe a Bayer mosaic."""
    picture, pattern = pictures[0], arguments.pattern
    if sensor := Sensor.of(picture):
        if (pattern := _bayer_pattern(sensor, arguments)) is None:
            raise ValueError("demosaic needs a Bayer mosaic, and this sensor has no colour filters")
        arguments = _leaving_the_noise(arguments)
    return single(picture, Mosaic(pattern or "RGGB"), arguments)._replace(channels=3)


def hdr(pictures: Sequence[Picture], arguments: Namespace) -> Measurement:
    """Describe one shot whose pixels have several exposures."""
    refuse_gaps(pictures[0], "hdr")
    if arguments.noise not in OF_A_SENSOR:
        raise ValueError(
            f"--noise {arguments.noise} does not fit hdr, whose noise is the photon noise that "
            "--gain and --read-variance describe"
        )
    picture, exposure = pictures[0], read_matrix(arguments.exposure)
    sensor, pattern = Sensor.of(picture), arguments.pattern
    if sensor:
        _bayer_pattern(sensor, arguments)
        picture, pattern = Picture(sensor.counts), sensor.upright_pattern()
    size = picture.pixels.shape[-3:-1]
    if exposure.ndim != 2 or any(
        n % period for n, period in zip(size, exposure.shape, strict=True)
    ):
        raise ValueError(
            f"the exposures' shape {exposure.shape} does not tile the picture's {size}"
        )
    exposure = np.tile(exposure, np.floor_divide(size, exposure.shape))
    if sensor:  # The exposures belong to the sensor's rows, however the camera was held.
        picture = Picture(sensor.upright(picture.pixels).copy())
        exposure = sensor.upright(exposure[..., None])[..., 0].copy()
    camera = Camera(
        arguments.gain, arguments.read_variance, arguments.black_level, arguments.saturation
    )
    raw = as_tensor(picture.batch(2), "raw")
    seen, finish = varying_exposures(raw, exposure, camera, pattern, CHANNELS)
    floats = picture.pixels[..., : picture.channels].astype(np.float32)
    kept = ("dpi", "exif", "xmp", "name", "spacing")
    template = Picture(floats, picture.frame_axes, **{key: getattr(picture, key) for key in kept})
    return Measurement([seen], template, finish, channels=3 if pattern else None)
