"""From a DICOM file to its attributes and its stored values."""

import zlib
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

from torchpatch.io import packed
from torchpatch.io.formats.dicom.attributes import PIXEL_DATA, frame_count
from torchpatch.io.picture import FileError, Pixels

_CHUNK = 2**14  # Deflate expands it to 16 MB at most.
_META_START = 144  # After the preamble, the mark and the length of the group.
_JPEG_EXTENDED = "1.2.840.10008.1.2.4.51"


def opened(pydicom: Any, path: Path, max_pixels: int) -> Any:
    """Return a file's attributes, with its pixels still encoded."""
    with path.open("rb") as file:
        if file.read(132).endswith(b"DICM"):
            meta = pydicom.filereader.read_file_meta_info(path)
            if meta.get("TransferSyntaxUID") == pydicom.uid.DeflatedExplicitVRLittleEndian:
                file.seek(_META_START + meta.FileMetaInformationGroupLength)
                inflater, size = zlib.decompressobj(-zlib.MAX_WBITS), 0
                while not inflater.eof and (chunk := file.read(_CHUNK)):
                    size += len(inflater.decompress(chunk))
                    packed.check_metadata(size, max_pixels)
    dataset = pydicom.dcmread(path, force=True)
    if not dataset.file_meta.get("TransferSyntaxUID"):
        implicit, little = dataset.original_encoding
        uid = pydicom.uid
        explicit = uid.ExplicitVRLittleEndian if little else uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else explicit
    return dataset


def is_picture(dataset: Any) -> bool:
    """Return whether a file is a picture, and not a report, a plan or a segmentation."""
    uid = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID")
    kind = getattr(uid, "name", "")
    if any(name in dataset for name in PIXEL_DATA):
        return "Segmentation" not in kind
    if "Image Storage" in kind or not len(dataset):
        raise FileError("the file is truncated, or was saved without its pixels")
    return False


def decoded(pydicom: Any, dataset: Any) -> Pixels:
    """Take the pixels out of a dataset, as `(frames, H, W, samples)`. Colours become RGB."""
    syntax = dataset.file_meta.TransferSyntaxUID
    shape = (frame_count(dataset), dataset.Rows, dataset.Columns, dataset.SamplesPerPixel)
    if dataset.BitsAllocated == 1:
        raise FileError("it has one bit a pixel, which leaves nothing to restore")
    if decode := _codec(pydicom, dataset):
        array = _decoded_by(pydicom, decode, dataset, shape)
    else:
        try:
            array = pydicom.pixels.pixel_array(dataset, allow_excess_frames=False)
        except NotImplementedError as error:
            raise FileError(f"its compression, {syntax.name}, is not supported") from error
    array = array.reshape(shape).astype(array.dtype.newbyteorder("="), copy=False)
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        array = pydicom.pixels.apply_color_lut(array[..., 0], dataset)[..., :3]
        low, high = array.astype(np.uint16) & 255, array.astype(np.uint16) >> 8
        if array.dtype == np.uint16 and ((low == 0) | (low == high)).all():
            array = high.astype(np.uint8)
    for name in PIXEL_DATA:
        dataset.pop(name, None)
    return array


def _codec(pydicom: Any, dataset: Any) -> Any:
    """Return a decoder for the compressions that pydicom cannot all decode by itself."""
    syntax, uid = dataset.file_meta.TransferSyntaxUID, pydicom.uid
    if syntax in uid.JPEGLSTransferSyntaxes:
        return imagecodecs.jpegls_decode
    if syntax in uid.JPEG2000TransferSyntaxes:
        return imagecodecs.jpeg2k_decode
    deep = dataset.get("BitsStored", 0) > 8
    if syntax in (uid.JPEGLossless, uid.JPEGLosslessSV1) or (syntax == _JPEG_EXTENDED and deep):
        space = "RGB" if dataset.SamplesPerPixel > 1 else None  # The same in and out: as stored.
        return lambda data, out: imagecodecs.jpeg8_decode(
            data, colorspace=space, outcolorspace=space, out=out
        )
    return None


def _decoded_by(pydicom: Any, decode: Any, dataset: Any, shape: tuple[int, ...]) -> Pixels:
    size, signed = dataset.BitsAllocated // 8, bool(dataset.PixelRepresentation)
    streams = list(pydicom.encaps.generate_frames(dataset.PixelData, number_of_frames=shape[0]))
    if len(streams) != shape[0]:
        raise FileError(f"the file is damaged: it has {len(streams)} of {shape[0]} frames")
    array = np.empty(shape, f"{'ui'[signed]}{size}")
    for index, stream in enumerate(streams):
        array[index] = _plane(decode, stream, shape[1:], size)
    spare = 8 * size - dataset.BitsStored
    array = (array << spare) >> spare  # This extends the sign.
    if dataset.PhotometricInterpretation.startswith("YBR_FULL"):
        return pydicom.pixels.convert_color_space(array, "YBR_FULL", "RGB")
    return array


def _plane(decode: Any, stream: bytes, shape: tuple[int, ...], size: int) -> Pixels:
    """Decode into given memory, so that a stream cannot claim more than its header did."""
    failures = []
    for dtype in (f"u{size}", f"i{size}", "u1"):  # A stream has a type of its own.
        try:
            out = np.empty(shape if shape[-1] > 1 else shape[:-1], dtype)
            return decode(stream, out=out).reshape(shape)
        except ValueError as error:
            failures.append(error)
    raise failures[0]
