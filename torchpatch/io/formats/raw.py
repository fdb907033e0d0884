"""Camera raw, through the `raw` extra: the sensor's planes are restored before demosaicking."""

import io
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from torchpatch.io.content import Content, Format
from torchpatch.io.formats.tiff import SIGNATURES as TIFF_SIGNATURES
from torchpatch.io.formats.tiff.sources import tifffile_errors_raised
from torchpatch.io.picture import FileError, Picture, Pixels, check_size, optional
from torchpatch.io.sensor import Sensor

SUFFIXES = {".dng", ".cr2", ".cr3", ".nef", ".nrw", ".arw", ".orf", ".rw2", ".raf", ".pef", ".srw"}
_DNG_VERSION = 50706
_LOST = (
    "the undeveloped sensor data",
    "the camera's EXIF, GPS and XMP data, maker notes and previews",
)


def read(path: Path, max_pixels: int) -> Content:
    """Return one sample for each cell of the colour filter pattern, in the sensor's counts."""
    return Content((_planes(path, max_pixels),), lost=_LOST)


def _planes(path: Path, max_pixels: int) -> Picture:
    rawpy = optional("rawpy", "raw")
    sensor = rawpy.RawPy()
    sensor.open_buffer(io.BytesIO(path.read_bytes()))
    check_size((sensor.sizes.raw_height, sensor.sizes.raw_width), 1, max_pixels)
    sensor.unpack()
    if sensor.raw_image_visible.ndim != 2:  # The camera has demosaicked it already.
        return replace(_render(sensor), native={"developed": True, "sensor": Sensor(sensor)})
    period = len(sensor.raw_pattern)
    rows, columns = (length // period for length in sensor.raw_image_visible.shape)
    mosaic = sensor.raw_image_visible[: rows * period, : columns * period]

    def develop(planes: Pixels) -> Picture:
        cells = planes.reshape(rows, columns, period, period)
        mosaic[...] = cells.swapaxes(1, 2).reshape(mosaic.shape)
        return _render(sensor)

    cells = mosaic.reshape(rows, period, columns, period).swapaxes(1, 2)
    native = {"developed": True, "sensor": Sensor(sensor)}
    return Picture(np.array(cells.reshape(rows, columns, -1)), native=native, develop=develop)


def _render(sensor: Any) -> Picture:
    """Demosaic to upright 16-bit sRGB, with the camera's white balance."""
    try:
        pixels = sensor.postprocess(use_camera_wb=True, output_bps=16, gamma=(2.4, 12.92))
    except optional("rawpy", "raw").LibRawError as error:
        raise FileError(f"LibRaw could not develop the picture ({error})") from error
    return Picture(pixels, native={"developed": True})


def recognises(start: bytes, path: Path) -> bool:
    """Return whether a file is camera raw. Many makers build theirs on TIFF."""
    named_so = path.suffix.lower() in SUFFIXES
    if not start.startswith(TIFF_SIGNATURES):
        return named_so and bool(start) and not start.startswith((b"\xff\xd8", b"\x89PNG"))
    # A reader will name any damage.
    with suppress(Exception), tifffile_errors_raised(), tifffile.TiffFile(path) as file:
        tags = file.pages.first.tags
        return _DNG_VERSION in tags or (named_so and "Make" in tags)
    return named_so


FORMAT = Format("camera raw", tuple(sorted(SUFFIXES)), recognises, read, precedence=1)
