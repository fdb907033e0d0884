"""MRC and CCP4: maps, tomograms and image stacks of electron microscopy."""

import math
import struct
from pathlib import Path
from typing import Any, Literal

import numpy as np

from torchpatch.io import packed
from torchpatch.io.content import Content, Format, Plan
from torchpatch.io.picture import FileError, Picture, Pixels, check_size, optional

ANGSTROM = 1e-4  # In micrometres.
_HEADER = 1024
_STACKS, _VOLUMES = (".mrcs", ".st", ".ali"), (".map", ".rec", ".ccp4")
_PLAIN = (".mrc", *_STACKS, *_VOLUMES)
_RGB, _NIBBLES, _COMPLEX = 16, 101, (3, 4)
_MODES = {0: "int8", 1: "int16", 2: "float32", 6: "uint16", 12: "float16"}
_TYPES = _MODES | {_RGB: "uint8", _NIBBLES: "uint8"}
_VOLUME_STACKS = range(401, 631)  # Space groups.
_IMOD = 1146047817
_FLIPPED = -2  # As `mapr`, IMOD's mark for rows that are stored in reverse.
_UPSIDE_DOWN = 4  # The EXIF orientation that says the same.
_START, _SAMPLING = ("nxstart", "nystart", "nzstart"), ("mx", "my", "mz")


def _byte_order(start: bytes) -> Literal["<", ">"] | None:
    """Return the order in which a header makes sense. The machine stamp is often wrong."""
    if len(start) < 76:
        return None
    for order in ("<", ">"):
        *shape, mode = struct.unpack_from(f"{order}4i", start)
        columns, rows, sections = struct.unpack_from(f"{order}3i", start, 64)
        axes = sorted((columns, 2 if rows == _FLIPPED else rows, sections))
        known = mode in _TYPES or mode in _COMPLEX
        if known and min(shape) > 0 and axes in ([1, 2, 3], [0, 0, 0]):
            return order
    return None


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def recognises(start: bytes, path: Path) -> bool:
    """Files from before the year 2000 have no mark, and need a fitting name."""
    start = packed.unpacked_start(start)
    return (start[208:211] == b"MAP" or _suffix(path) in _PLAIN) and bool(_byte_order(start))


def _header(block: bytes, order: str) -> Any:
    fields = optional("mrcfile.dtypes", "mrc").HEADER_DTYPE.newbyteorder(order)
    return np.frombuffer(bytearray(block), fields).reshape(())


def _imod_flags(block: bytes, order: str) -> int | None:
    stamp, flags = struct.unpack_from(f"{order}2i", block, 152)
    return flags if stamp == _IMOD else None


def _directions(header: Any) -> list[int]:
    """Return which of the cell's axes the columns, the rows and the sections run along."""
    found = [abs(int(header[name])) - 1 for name in ("mapc", "mapr", "maps")]
    return found if min(found) == 0 else [0, 1, 2]


def _steps(header: Any) -> list[float]:
    """Return the voxel's size along the cell's axes in ångströms, or zero if it is not stated."""
    pairs = zip(header["cella"].item(), (int(header[name]) for name in _SAMPLING), strict=True)
    return [side / count if count > 0 and 0 < side < math.inf else 0 for side, count in pairs]


def read(path: Path, max_pixels: int) -> Content:
    """Read the sections in the order in which they are stored."""
    with packed.unpacking(path) as file:
        block = bytes(packed.read_bytes(file, _HEADER))
        order = _byte_order(block) or "<"
        header = _header(block, order)
        mode, width, height, count = (int(header[name]) for name in ("mode", "nx", "ny", "nz"))
        if mode in _COMPLEX:
            raise FileError(f"it holds a Fourier transform (mode {mode}), and not a picture")
        check_size((count, height, width), 1, max_pixels)
        packed.check_metadata(int(header["nsymbt"]), max_pixels)
        extended = bytes(packed.read_bytes(file, int(header["nsymbt"])))
        flags = _imod_flags(block, order)
        unsigned = mode == 0 and flags is not None and not flags & 1
        dtype = np.dtype("uint8" if unsigned else _TYPES[mode]).newbyteorder(order)
        stored = (width + 1) // 2 if mode == _NIBBLES else width
        pixels = packed.read_array(file, (count, height, stored, 3 if mode == _RGB else 1), dtype)
    if mode == _NIBBLES:
        pixels = np.concatenate([pixels & 15, pixels >> 4], -1)
        pixels = pixels.reshape(count, height, -1, 1)[:, :, :width].astype(np.int8)

    frames = _frames(header, _suffix(path))
    steps = _steps(header)
    along = dict(zip("XYZ", (steps[axis] * ANGSTROM for axis in _directions(header)), strict=True))
    picture = Picture(
        pixels.reshape(*frames.values(), *pixels.shape[1:]),
        "".join(frames),
        orientation=_UPSIDE_DOWN if header["mapr"] == _FLIPPED else 1,
        native={"mrc": (block, order, extended)},
        spacing={a: along[a] for a in "ZYX" if along[a] and (a != "Z" or a in frames)},
        volume="Z" in frames,
    )
    own = ["the MRC header, with its origin and axis order"]
    own += ["the extended header"] * bool(extended)
    lost = ["the packing of 4-bit values, which become bytes"] * (mode == _NIBBLES)
    return Content((picture,), own=tuple(own), lost=tuple(lost))


def _frames(header: Any, suffix: str) -> dict[str, int]:
    """Tell a volume from a stack: by the name first, since many programs set no space group."""
    count, depth, group = (int(header[name]) for name in ("nz", "mz", "ispg"))
    if group in _VOLUME_STACKS and depth > 0 and count % depth == 0:
        frames = {"Q": count // depth, "Z": depth}
    else:
        is_volume = suffix in _VOLUMES or (group != 0 and suffix not in _STACKS)
        frames = {"Z" if is_volume else "Q": count}
    return {axis: length for axis, length in frames.items() if length > 1}


def plan(content: Content, path: Path) -> Plan:
    """Plan a file with the header that it had, and fresh statistics."""
    picture, dropped = content.series[0], []
    pixels, is_own = picture.pixels, content.source == FORMAT.name
    block, order, extended = picture.native["mrc"] if is_own else (bytes(_HEADER), "<", b"")
    header = _header(block, order)
    was_colour = is_own and header["mode"] == _RGB
    is_colour = was_colour and not picture.measure
    if "Z" in picture.frame_axes:
        pixels = np.moveaxis(pixels, picture.frame_axes.index("Z"), -4)
    if pixels.shape[-1] > 1 and not is_colour:
        pixels = np.moveaxis(pixels, -1, 0)[..., None]
        dropped.append("colour: each sample gets sections of its own")
    *frames, height, width, _ = pixels.shape
    count, depth = math.prod(frames), picture.length("Z")

    if not is_own:
        if depth == 1 and _suffix(path) in _VOLUMES:
            depth = count
        _describe(header, picture, (width, height, depth))
        dropped += ["the time step"] * ("T" in picture.spacing)
    elif picture.zoom > 1:
        dropped += _refine(header, picture.zoom, _imod_flags(block, order) is not None)
        dropped += ["any pixel size in the extended header, which is not updated"] * bool(extended)
    if count != header["nz"]:
        header["ispg"] = 0 if depth == 1 else 1 if depth == count else _VOLUME_STACKS[0]
        header["cella"]["z"], header["mz"] = _steps(header)[2] * depth, depth
    header["nx"], header["ny"], header["nz"] = width, height, count
    if (combined := picture.native.get("frames_combined")) and 0 <= header["nlabl"] < 10:
        header["label"][header["nlabl"]] = f"torchpatch: {combined} frames combined"
        header["nlabl"] += 1

    if is_own and pixels.dtype == np.uint8:
        dtype = pixels.dtype
    else:
        fitting = (name for name in ("int8", "uint16", "int16") if np.can_cast(pixels.dtype, name))
        dtype = np.dtype(next(fitting, "float16" if pixels.dtype == np.float16 else "float32"))
        header["mode"] = next(mode for mode, name in _MODES.items() if name == dtype.name)
        if not np.can_cast(pixels.dtype, dtype):
            dropped.append(f"the precision of {pixels.dtype}, which becomes float32")

    def write(target: Path) -> None:
        header["dmin"], header["dmax"], header["dmean"], header["rms"] = _statistics(pixels)
        with packed.packing(target, path) as file:
            file.write(header.tobytes() + extended)
            packed.write_array(file, pixels, np.dtype(order + dtype.char))

    return Plan(
        {path: write}, tuple(dropped + ["axis names"] * bool(picture.frame_axes.strip("ZQI")))
    )


def _describe(header: Any, picture: Picture, shape: tuple[int, int, int]) -> None:
    """Fill an empty header."""
    header["map"], header["machst"], header["nversion"] = b"MAP ", (0x44, 0x44, 0, 0), 20141
    header["mapc"], header["mapr"], header["maps"] = 1, 2, 3
    header["mx"], header["my"], header["mz"] = shape
    steps = [picture.spacing.get(axis, 0) / ANGSTROM for axis in "XYZ"]
    steps[2] = steps[2] or steps[0] * (shape[2] == 1)
    header["cella"], header["cellb"] = tuple(np.multiply(steps, shape)), (90, 90, 90)


def _refine(header: Any, zoom: int, from_corner: bool) -> list[str]:
    """Describe finer columns and rows. IMOD's origin is a corner, and others' a voxel's centre."""
    steps, directions = _steps(header), _directions(header)
    origin, starts = list(header["origin"].item()), [int(header[name]) for name in _START]
    # Viewers heed the start only without an origin, and a start cannot move by part of a voxel.
    folded = any(starts) and not any(origin) and not from_corner
    for index, (axis, start) in enumerate(zip(directions, starts, strict=True)):
        factor = zoom if index < 2 else 1
        header[_SAMPLING[axis]] *= factor
        header[_START[index]] = 0 if folded else start * factor
        origin[axis] += steps[axis] * (start * folded + (1 / factor - 1) / 2 * (not from_corner))
    header["origin"] = tuple(origin)
    return ["the start indices, which go into the origin"] * folded


def _statistics(pixels: Pixels) -> tuple[float, float, float, float]:
    """Return the least, the most, the mean and the deviation, or the marks for "not known"."""
    finite = np.isfinite(pixels)
    if not (values := pixels if finite.all() else pixels[finite]).size:
        return 0, -1, -2, -1
    return values.min(), values.max(), values.mean(dtype=float), values.std(dtype=float)


FORMAT = Format(
    "MRC",
    (*_PLAIN, ".mrc.gz", ".map.gz"),
    recognises,
    read,
    plan,
    written_as=".mrc",
    holds=("spacing", "axis names"),
)
