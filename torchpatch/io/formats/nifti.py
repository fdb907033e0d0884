"""NIfTI 1 and 2. nibabel explains the header, and what it need not change stays byte for byte."""

import logging
import math
from pathlib import Path
from typing import Any

import numpy as np

from torchpatch.io import packed
from torchpatch.io.content import Content, Format, Plan
from torchpatch.io.picture import FileError, Picture, Pixels, check_size, optional
from torchpatch.io.scans import JOINT_FROM, MILLIMETRE, PATIENT_AFFINE, finer_affine

_SIZES = {1: 348, 2: 540}  # Of the header, by version.
_NO_EXTENSIONS = bytes(4)
_LONGEST_IN_VERSION_1 = 32767
_MICROMETRES = {1: 1e6, 2: MILLIMETRE, 3: 1.0}  # By the low bits of `xyzt_units`.
_SECONDS = {8: 1.0, 16: 1e-3, 24: 1e-6}
_COLOURS = {3: 128, 4: 2304}  # The data type of so many bytes a voxel.
_LABELS, _VECTOR, _CIFTI = (1002, 1003), 1007, range(3000, 3100)  # Intents.

log = logging.getLogger("torchpatch")


def _version(start: bytes) -> int | None:
    marks = {1: start[344:348], 2: start[4:8]}
    for version, size in _SIZES.items():
        sized = start[:4] in (size.to_bytes(4, "little"), size.to_bytes(4, "big"))
        if sized and marks[version] in (b"n+%d\0" % version, b"ni%d\0" % version):
            return version
    return None


def _header_class(version: int) -> Any:
    return getattr(optional("nibabel", "nifti"), f"Nifti{version}Header")


def read(path: Path, max_pixels: int) -> Content:
    """Read a file, or the `.hdr` of a pair."""
    with packed.unpacking(path) as file:
        version = _version(file.read(_SIZES[1]))
        assert version is not None
        file.seek(0)
        block = bytes(packed.read_bytes(file, _SIZES[version]))
        header = _header_class(version)(block, check=False)
        shape, dtype = _stored_as(header)
        check_size(shape[7 - header["dim"][0] : -1], shape[-1], max_pixels)
        offset, parts = int(header["vox_offset"]), []
        packed.check_metadata(offset, max_pixels)
        if header["magic"] == header.single_magic:
            extensions = bytes(packed.read_bytes(file, max(offset - len(block), 4)))
            array = packed.read_array(file, shape, dtype)
        else:
            extensions = file.read(2**24).ljust(4, b"\0")
            parts.append(_image_of_pair(path))
            with packed.unpacking(parts[0]) as image:
                image.seek(offset)
                array = packed.read_array(image, shape, dtype)
    if header["intent_code"] in _LABELS:
        log.warning("%s: its header says that the values are labels, not brightness", path)
    picture = _picture(array, header, _has_gradients(path), extensions)
    if picture.length("T") >= JOINT_FROM:
        log.info("%s: a .bval file beside it would have its volumes restored together", path)
    own = ["the NIfTI header"] + ["the affines"] * (PATIENT_AFFINE in picture.native)
    own += ["NIfTI extensions"] * bool(extensions[0])
    if int(header["xyzt_units"]) & 7 not in _MICROMETRES and set(picture.spacing) - {"T"}:
        own.append("the unknown unit of its steps, which is assumed to be the millimetre")
    return Content((picture,), parts=tuple(parts), own=tuple(own))


def _image_of_pair(path: Path) -> Path:
    stem = Path(path.name.removesuffix(".gz")).stem
    names = [path.with_name(stem + suffix) for suffix in (".img", ".img.gz", ".IMG")]
    if found := next((name for name in names if name.is_file()), None):
        return found
    raise FileError(f"this is only a header, and its voxels, {names[0].name}, are missing")


def _has_gradients(path: Path) -> bool:
    stem = Path(path.name.removesuffix(".gz")).stem
    names = (f"{stem}.bval", f"{stem}.bvals", f"{stem}.bvec", *["bvals"] * (stem == "data"))
    return any(path.with_name(name).is_file() for name in names)


def _stored_as(header: Any) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """Return the shape, as seven axes from the slowest and then the colours, and the type."""
    count, *lengths = map(int, header["dim"])
    if not 1 <= count <= 7 or min(lengths[:count]) < 1:
        raise FileError(f"the header is damaged: its dimensions are {[count, *lengths]}")
    if int(header["intent_code"]) in _CIFTI:
        raise FileError("this is CIFTI, a table of values on a surface, and not a grid of voxels")
    shape, dtype = (*[1] * (7 - count), *lengths[:count][::-1]), header.get_data_dtype()
    if dtype.names:
        return (*shape, len(dtype.names)), np.dtype(np.uint8)
    if dtype.kind not in "uif" or dtype.itemsize > 8:
        kind = header.get_value_label("datatype")
        raise FileError(f"its voxels are {kind}: save the magnitude, or each part, as real numbers")
    return (*shape, 1), dtype


def _picture(array: Pixels, header: Any, gradients: bool, extensions: bytes) -> Picture:
    units, steps = int(header["xyzt_units"]), np.abs(header["pixdim"][1:5]).tolist()
    unit, second = _MICROMETRES.get(units & 7, MILLIMETRE), _SECONDS.get(units & 56)
    colours = array.shape[-1]
    letters = "QQC" + ("T" if second and not gradients else "C") + "Z"
    if array.shape[2] > 1:
        letters = letters.replace("CC", "CQ")
    frames = {axis: letters[axis] for axis, length in enumerate(array.shape[:5]) if length > 1}
    pixels = array.reshape(*(array.shape[axis] for axis in frames), *array.shape[-3:])
    axes = "".join(frames.values())
    joint = axes in ("C", "CZ") and colours == 1 and len(pixels) >= JOINT_FROM
    if joint:
        pixels, axes = np.moveaxis(pixels[..., 0], 0, -1), axes[1:]

    sizes = zip("XYZT", steps, (unit, unit, unit, second or 0), strict=True)
    spacing = {a: step * size for a, step, size in sizes if a in axes + "YX"}
    if units & 7 not in _MICROMETRES and all(spacing.get(a, unit) == unit for a in "ZYX"):
        spacing = {"T": spacing.get("T", 0)}  # Steps of one without a unit are placeholders.
    native = {"nifti": header, "nifti_extensions": extensions, "nifti_joint": joint}
    if header["sform_code"] > 0 or header["qform_code"] > 0:
        affine = header.get_sform() if header["sform_code"] > 0 else _qform(header)
        native[PATIENT_AFFINE] = np.diag([*[unit / MILLIMETRE] * 3, 1]) @ affine
    slope, intercept = float(header["scl_slope"]), float(header["scl_inter"])
    scaled = colours == 1 and slope != 0 and math.isfinite(slope)
    return Picture(
        pixels,
        axes,
        extra_samples=int(colours == 4),
        native=native,
        spacing={a: spacing[a] for a in "TZYX" if 0 < spacing.get(a, 0) < math.inf},
        volume="Z" in axes,
        scale=slope if scaled else 1.0,
        offset=intercept if scaled and math.isfinite(intercept) else 0.0,
    )


def _qform(header: Any) -> Pixels:
    """Return the quaternion's affine, with the signs that the standard takes for granted."""
    header = header.copy()
    header["pixdim"] = [-1 if header["pixdim"][0] < 0 else 1, *np.abs(header["pixdim"][1:])]
    # Rounding can make the quaternion longer than one. The standard's library then normalises it.
    names = [f"quatern_{part}" for part in "bcd"]
    if (length := math.hypot(*(float(header[name]) for name in names))) > 1:
        for name in names:
            header[name] = float(header[name]) / length
    return header.get_qform()


def plan(content: Content, path: Path) -> Plan:
    """Plan a single file, of the version that it had."""
    picture = content.series[0]
    is_own = content.source == FORMAT.name
    array = _own_array(picture) if is_own else _foreign_array(picture)
    header = _own_header(picture) if is_own else _new_header(picture, max(array.shape))
    lengths = list(array.shape[-2::-1])
    if not is_own or lengths[2:] != list(_stored_as(header)[0][-4::-1]):
        count = max(index + 1 for index, n in enumerate(lengths) if n > 1 or index < 2)
        header["dim"] = [count, *lengths]
        if lengths[4] > 1:  # Readers take a fifth axis only if it is declared.
            header["intent_code"] = _VECTOR
    elif max(lengths) > np.iinfo(header["dim"].dtype).max:
        raise FileError(f"NIfTI-1 cannot hold a side of {max(lengths)}: write a .tif")
    else:
        header["dim"][1:3] = lengths[:2]
        header["dim"][0] = max(header["dim"][0], 1 + (lengths[1] > 1))

    dtype = np.dtype(np.float32) if array.dtype == np.float16 else array.dtype
    header.set_data_dtype(_COLOURS.get(array.shape[-1], dtype))
    extensions = picture.native["nifti_extensions"] if is_own else _NO_EXTENSIONS
    header["magic"], header["vox_offset"] = header.single_magic, header.sizeof_hdr + len(extensions)

    def write(target: Path) -> None:
        if "glmax" in header and (header["glmax"] or header["glmin"]):
            finite = array[np.isfinite(array)].clip(-(2.0**30), 2.0**30)
            header["glmin"], header["glmax"] = (
                (finite.min(), finite.max()) if finite.size else (0, 0)
            )
        with packed.packing(target, path) as file:
            file.write(header.binaryblock + extensions)
            packed.write_array(file, array, dtype.newbyteorder(header.endianness))

    dropped = ["the meaning of alpha"] * (picture.extra_samples > 0 and array.shape[-1] == 1)
    dropped += ["axis names"] * bool(set(picture.frame_axes) - set("ZTCQI"))
    if not is_own and header.get_xyzt_units()[0] == "mm":  # One unit covers all three steps.
        dropped += [
            f"an unknown {axis} step, which is assumed to be {step:g} mm"
            for axis, step, length in zip("XYZ", header["pixdim"][1:4], lengths, strict=False)
            if axis not in picture.spacing and length > 1
        ]
    return Plan({path: write}, tuple(dropped))


def _with_samples_placed(array: Pixels, picture: Picture) -> Pixels:
    """Give the samples of an array of eight axes a free axis, unless they are bytes of colour."""
    is_colour = array.dtype == np.uint8 and picture.channels == 3 and not picture.cmyk
    if array.shape[-1] == 1 or (is_colour and array.shape[-1] in _COLOURS and not picture.scaled):
        return array
    if (free := next((axis for axis in (2, 1, 0) if array.shape[axis] == 1), None)) is None:
        raise FileError("NIfTI cannot hold more than seven axes: write a .tif")
    return array.swapaxes(free, -1)


def _own_array(picture: Picture) -> Pixels:
    frames, pixels = _stored_as(picture.native["nifti"])[0][:5], picture.pixels
    if picture.native["nifti_joint"]:
        pixels = np.moveaxis(pixels, -1, 0)[..., None]
    return _with_samples_placed(pixels.reshape(*frames, *pixels.shape[-3:]), picture)


def _foreign_array(picture: Picture) -> Pixels:
    """Put depth third and time fourth. Other axes take the places that are left."""
    axes, pixels = picture.frame_axes, picture.pixels
    if pixels.shape[-1] >= JOINT_FROM and "C" not in axes:
        axes, pixels = "C" + axes, np.moveaxis(pixels, -1, 0)[..., None]
    places = [axes.find("Z"), axes.find("T"), -1, -1, -1]
    for index in reversed([index for index in range(len(axes)) if index not in places]):
        first = 0 if axes[index] in "QI" else 1
        if -1 not in places[first:]:
            raise FileError(f"NIfTI cannot hold the axes {axes}YX: write a .tif")
        places[places.index(-1, first)] = index
    order = [index for index in places[::-1] if index >= 0]
    frames = [pixels.shape[index] if index >= 0 else 1 for index in places[::-1]]
    moved = pixels.transpose(*order, -3, -2, -1)
    return _with_samples_placed(moved.reshape(*frames, *pixels.shape[-3:]), picture)


def _own_header(picture: Picture) -> Any:
    header, zoom = picture.native["nifti"].copy(), picture.zoom
    if zoom > 1:
        if header["qform_code"] > 0:
            corner = finer_affine(_qform(header), zoom)[:3, 3]
            header["qoffset_x"], header["qoffset_y"], header["qoffset_z"] = corner
        rows = finer_affine(header.get_sform(), zoom)[:3]
        header["srow_x"], header["srow_y"], header["srow_z"] = rows
        header["pixdim"][1:3] /= zoom
    if picture.measure:
        header["scl_slope"], header["scl_inter"] = 1, 0
        header["cal_min"] = header["cal_max"] = 0
        if header["intent_code"] != _VECTOR:
            header.set_intent("none")
    return header


def _new_header(picture: Picture, longest: int) -> Any:
    header = _header_class(1 if longest <= _LONGEST_IN_VERSION_1 else 2)()
    if (affine := picture.native.get(PATIENT_AFFINE)) is not None:
        affine = finer_affine(affine, picture.zoom)
        header.set_sform(affine, "scanner")
        header.set_qform(affine, "scanner")
        if not np.allclose(header.get_qform(), affine, atol=1e-3):  # A tilted gantry shears.
            header["qform_code"] = 0
    else:
        known = [picture.spacing[axis] for axis in "XYZ" if axis in picture.spacing]
        steps = [picture.spacing.get(axis, (*known, MILLIMETRE)[0]) for axis in "XYZ"]
        header["pixdim"][1:4] = np.divide(steps, MILLIMETRE)
    if "T" in picture.frame_axes:
        header["pixdim"][4] = picture.spacing.get("T", 0)  # Zero says that it is unknown.
    has_size = affine is not None or bool(set(picture.spacing) - {"T"})
    header.set_xyzt_units("mm" if has_size else None, "sec" if "T" in picture.frame_axes else None)
    return header


FORMAT = Format(
    "NIfTI",
    (".nii", ".nii.gz"),
    lambda start, _: _version(packed.unpacked_start(start)) is not None,
    read,
    plan,
    written_as=".nii",
    holds=("spacing", "axis names"),
)
