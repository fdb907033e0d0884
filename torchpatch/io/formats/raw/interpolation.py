"""Demosaicking a mosaic that has been restored already, and so needs no prior."""

import io

import numpy as np

from torchpatch.io.formats.raw import container
from torchpatch.io.picture import FileError, Pixels, optional
from torchpatch.io.sensor import Sensor, bands, tiled

_TOP = 65535


def in_colour(sensor: Sensor, pixels: Pixels) -> Pixels:
    """Return counts in all of the camera's colours."""
    if sensor.cells is None or pixels.shape[-1] > 1:
        return pixels
    known = len(sensor.cells) == 2 or sensor.is_x_trans
    return _by_libraw(sensor, sensor.cells, pixels) if known else _smoothly(sensor.cells, pixels)


def _by_libraw(sensor: Sensor, cells: Pixels, mosaic: Pixels) -> Pixels:
    """LibRaw takes 16 bits, and works best on balanced colours. A pedestal keeps the negatives."""
    low, high = min(float(mosaic.min()) - sensor.black, 0), float(mosaic.max()) - sensor.black
    gains = sensor.balance * (_TOP / sensor.balance.max() / max(high - low, 1))
    pedestal, samples = -low * gains.max(), np.empty(mosaic.shape, np.uint16)
    for rows in bands(len(mosaic)):
        own = tiled(gains[cells], rows, mosaic.shape[1])[..., None]
        samples[rows] = ((mosaic[rows] - sensor.black) * own + pedestal).round().clip(0, _TOP)
    rawpy, file = optional("rawpy", "raw"), io.BytesIO()
    container.write(file, samples, {}, container.filter_tags(cells, sensor.colours))
    file.seek(0)
    try:
        with rawpy.imread(file) as raw:
            colours = raw.postprocess(
                output_color=rawpy.ColorSpace.raw,
                output_bps=16,
                gamma=(1, 1),
                no_auto_bright=True,
                no_auto_scale=True,
            )
    except rawpy.LibRawError as error:
        raise FileError(f"LibRaw could not demosaic the picture ({error})") from error
    counts = np.multiply(colours, 1 / gains, dtype=np.float32)
    counts += sensor.black - pedestal / gains
    return counts


def _smoothly(cells: Pixels, mosaic: Pixels) -> Pixels:
    """Give each pixel each colour's mean near by, for patterns that LibRaw would misread."""
    from scipy.ndimage import gaussian_filter

    colours = tiled(cells, slice(0, len(mosaic)), mosaic.shape[1])
    planes = []
    for colour in range(cells.max() + 1):
        own = (colours == colour).astype(np.float32)
        total, count = (gaussian_filter(v, len(cells) / 4) for v in (mosaic[..., 0] * own, own))
        planes.append(total / count)
    return np.dstack(planes)
