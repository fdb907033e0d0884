"""The TIFF structure of a DNG: uncompressed samples, under a JPEG preview if there is one."""

import io
from typing import BinaryIO

import numpy as np
from PIL import Image

from torchpatch.io.formats.raw import codes
from torchpatch.io.formats.tiff.tags import (
    BYTE,
    LONG,
    SHORT,
    Dialect,
    Tag,
    Tags,
    numeric,
    packed_directory,
)
from torchpatch.io.picture import Pixels

LARGEST = 2**32 - 2**26  # Bytes of samples. Offsets have 32 bits, and the tags need room too.
_HEADER = 8
_VERSION, _BACKWARD_VERSION = (1, 4, 0, 0), (1, 1, 0, 0)
_UNCOMPRESSED, _JPEG, _SRGB = 1, 7, 2
_PREVIEW_QUALITY = 90


def write(
    file: BinaryIO, samples: Pixels, first: Tags, of_samples: Tags, preview: Pixels | None = None
) -> None:
    """Write `(H, W, samples)` of 16 bits, and an 8-bit RGB preview."""
    kind = codes.CFA if codes.CFA_PATTERN in of_samples else codes.LINEAR_RAW
    raw = of_samples | _layout(samples, kind, _UNCOMPRESSED, _HEADER, samples.nbytes)
    raw[codes.SUBFILE_TYPE] = numeric(LONG, 0)
    first, jpeg, end = first | _versions(first), io.BytesIO(), _HEADER + samples.nbytes
    if preview is None:
        first |= raw
    else:
        Image.fromarray(preview).save(jpeg, "JPEG", quality=_PREVIEW_QUALITY, subsampling="4:2:0")
        first |= _layout(preview, codes.YCBCR, _JPEG, end, jpeg.tell()) | {
            codes.SUBFILE_TYPE: numeric(LONG, 1),
            codes.SUBSAMPLING: numeric(SHORT, (2, 2)),
            codes.POSITIONING: numeric(SHORT, 1),
            codes.PREVIEW_COLOUR_SPACE: numeric(LONG, _SRGB),
            codes.SUB_DIRECTORIES: Tag(LONG, b"", raw),
        }
        end += jpeg.tell() + jpeg.write(bytes(jpeg.tell() % 2))
    file.write(b"II*\0" + end.to_bytes(4, "little"))
    file.write(np.ascontiguousarray(samples, "<u2").data)
    file.write(jpeg.getvalue() + packed_directory(first, end, Dialect()))


def filter_tags(cells: Pixels, colours: str) -> Tags:
    """Return the tags of a colour filter array."""
    planes = np.array([codes.PLANE_LETTERS.index(letter) for letter in colours])
    return {
        codes.CFA_SIZE: numeric(SHORT, cells.shape),
        codes.CFA_PATTERN: numeric(BYTE, planes[cells]),
        codes.PLANE_COLOURS: numeric(BYTE, planes),
    }


def _versions(first: Tags) -> Tags:
    """Return the versions, which are the input's if its tags may need a later one."""
    least = {codes.DNG_VERSION: _VERSION, codes.BACKWARD_VERSION: _BACKWARD_VERSION}
    if codes.DNG_VERSION in first:  # An unstated backward version is that of the file.
        first = {codes.BACKWARD_VERSION: first[codes.DNG_VERSION]} | first
    return {
        code: numeric(BYTE, max(version, tuple(codes.values_of(first.get(code)))))
        for code, version in least.items()
    }


def _layout(pixels: Pixels, photometric: int, compression: int, start: int, length: int) -> Tags:
    height, width, samples = pixels.shape
    shorts = {
        codes.BITS: [8 * pixels.itemsize] * samples,
        codes.COMPRESSION: [compression],
        codes.PHOTOMETRIC: [photometric],
        codes.SAMPLES: [samples],
        codes.PLANAR: [1],
    }
    longs = {
        codes.WIDTH: width,
        codes.HEIGHT: height,
        codes.ROWS_PER_STRIP: height,
        codes.STRIP_OFFSETS: start,
        codes.STRIP_BYTES: length,
    }
    return {code: numeric(SHORT, values) for code, values in shorts.items()} | {
        code: numeric(LONG, value) for code, value in longs.items()
    }
