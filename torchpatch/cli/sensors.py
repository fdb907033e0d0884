"""The commands that take a sensor's own data: `hdr` and `demosaic`."""

from argparse import Namespace
from collections.abc import Sequence

import numpy as np

from torchpatch.cli.observing import CHANNELS, Measurement, refuse_gaps, single
from torchpatch.io.matrix import read_matrix
from torchpatch.io.picture import Picture
from torchpatch.io.sensor import Sensor
from torchpatch.observation.camera import Camera
from torchpatch.observation.layout import as_tensor
from torchpatch.operators import Mosaic
from torchpatch.tasks.exposures import varying_exposures


def hdr(pictures: Sequence[Picture], arguments: Namespace) -> Measurement:
    """Describe one shot whose pixels have several exposures."""
    refuse_gaps(pictures[0], "hdr")
    if arguments.noise not in (None, "auto", "poisson-gaussian"):
        raise ValueError(
            f"--noise {arguments.noise} does not fit hdr, whose noise is the photon noise that "
            "--gain and --read-variance describe"
        )
    picture, exposure = pictures[0], read_matrix(arguments.exposure)
    sensor: Sensor | None = picture.native.get("sensor")
    pattern = arguments.pattern
    if sensor:
        sensor.check("hdr", pattern)
        picture, pattern = Picture(sensor.counts()), sensor.pattern()
    size = picture.pixels.shape[-3:-1]
    if exposure.ndim != 2 or any(
        n % period for n, period in zip(size, exposure.shape, strict=True)
    ):
        raise ValueError(
            f"the exposures' shape {exposure.shape} does not tile the picture's {size}"
        )
    exposure = np.tile(exposure, np.floor_divide(size, exposure.shape))
    if sensor:  # The exposures belong to the sensor's rows, however the camera was held.
        picture = Picture(sensor.upright(picture.pixels))
        exposure = sensor.upright(exposure[..., None])[..., 0]
    camera = Camera(
        arguments.gain, arguments.read_variance, arguments.black_level, arguments.saturation
    )
    raw = as_tensor(picture.batch(2), "raw")
    seen, finish = varying_exposures(raw, exposure, camera, pattern, CHANNELS)
    floats = picture.pixels[..., : picture.channels].astype(np.float32)
    kept = ("dpi", "exif", "xmp", "name", "spacing")
    template = Picture(floats, picture.frame_axes, **{key: getattr(picture, key) for key in kept})
    return Measurement([seen], template, finish, channels=3 if pattern else None)


def demosaic(pictures: Sequence[Picture], arguments: Namespace) -> Measurement:
    """Describe a Bayer mosaic."""
    picture, pattern = pictures[0], arguments.pattern
    if sensor := picture.native.get("sensor"):
        sensor.check("demosaic", pattern)
        if (pattern := sensor.pattern()) is None:
            raise ValueError("demosaic needs a Bayer mosaic, and this sensor has no colour filters")
        picture = sensor.mosaic()
    return single(picture, Mosaic(pattern or "RGGB"), arguments)._replace(channels=3)
