"""Simulated raw files, written with tifffile, and LibRaw's development of any."""

import struct

import numpy as np
import skimage.data
import tifffile

BLACK, WHITE, GAIN, READ = 256, 4095, 4.0, 6.0
X_TRANS = "GGRGGBGGBGGRBRGRBGGGBGGRGGRGGBRBGBRG"
SCENE = 0.6 * (skimage.data.coffee()[90:210, 180:324] / 255) ** 2.2 * (0.5, 1, 2 / 3)
MATRIX = (6461, -1164, -857, -3825, 11597, 2534, -416, 1540, 6039)
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"/></x:xmpmeta>'
# One WarpRectilinear: a plane's four radial and two tangential terms, and the centre.
WARP = struct.pack(">6I8d", 1, 1, 0x01030000, 1, 68, 1, 1, 0.02, 0, 0, 0, 0, 0.5, 0.5)


def colours_of(pattern, shape):
    period, (rows, columns) = int(len(pattern) ** 0.5), np.indices(shape[:2])
    cells = np.reshape(["RGB".index(letter) for letter in pattern], (period, period))
    return cells[rows % period, columns % period]


def light_of(pattern, scene=SCENE):
    """Return the mosaic's counts above black."""
    colours = colours_of(pattern, scene.shape)[..., None]
    return (WHITE - BLACK) * np.take_along_axis(scene, colours, 2)[..., 0]


def noisy(light, seed=0):
    rng = np.random.default_rng(seed)
    return GAIN * rng.poisson(light / GAIN) + rng.normal(0, READ, light.shape)


def save(path, light, pattern="GRBG", border=0, black=((BLACK,),), more=()):
    """Write counts above black as a DNG, with a masked border at the top and left."""
    period, black, (height, width) = int(len(pattern) ** 0.5), np.array(black), light.shape
    tags = [
        (271, "s", 0, "Acme"),
        (272, "s", 0, "Acme One"),
        (33421, "H", 2, (period, period)),
        (33422, "B", len(pattern), ["RGB".index(letter) for letter in pattern]),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50708, "s", 0, "Acme One"),
        (50713, "H", 2, black.shape),
        (50714, "H", black.size, black.ravel().tolist()),
        (50717, "H", 1, WHITE),
        (50721, "2i", 9, [part for value in MATRIX for part in (value, 10000)]),
        (50728, "2I", 3, (1, 2, 1, 1, 2, 3)),
        (50778, "H", 1, 21),
        (50829, "I", 4, (border, border, border + height, border + width)),
        *more,
    ]
    counts = BLACK + noisy(np.zeros((height + border, width + border)), seed=9)
    rows, columns = np.indices(light.shape)
    counts[border:, border:] = light + black[rows % len(black), columns % black.shape[1]]
    counts = counts.round().clip(0, WHITE).astype(np.uint16)
    tifffile.imwrite(path, counts, photometric=32803, extratags=tags, metadata=None)


def page_of(file):
    """Return the directory of an open DNG's samples."""
    first = file.pages.first
    return first.pages[0] if first.subifds else first


def light_in(path):
    """Return a DNG's active area as LibRaw reads it, in the input's counts above black."""
    import rawpy

    with rawpy.imread(str(path)) as raw:
        black, values = raw.black_level_per_channel[0], raw.raw_image_visible.astype(float)
        return (values - black) / (raw.white_level - black) * (WHITE - BLACK)


def developed(path, **options):
    import rawpy

    plain = {"use_camera_wb": True, "no_auto_bright": True, "adjust_maximum_thr": 0}
    with rawpy.imread(str(path)) as raw:
        return raw.postprocess(gamma=(2.4, 12.92), **plain | options).astype(float)
