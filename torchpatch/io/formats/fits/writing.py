"""Writing pictures into the units that they came from, or into new ones."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchpatch.io import packed
from torchpatch.io.content import Content, Plan
from torchpatch.io.formats.fits import units
from torchpatch.io.formats.fits.coordinates import refine
from torchpatch.io.formats.fits.units import Unit
from torchpatch.io.picture import FileError, Picture, Pixels

_KINDS = {"X": "X", "Y": "Y", "Z": "Z", "T": "TIME", "C": "CHANNEL", "S": "SAMPLE"}
_FOR_COORDINATES = ("WCSDVARR", "D2IMARR", "WCS-TAB")
_STATISTICS: dict[str, Callable[[Pixels], Any]] = {
    **dict.fromkeys(("DATAMIN", "IRAF-MIN"), np.min),
    **dict.fromkeys(("DATAMAX", "IRAF-MAX"), np.max),
    "DATAMEAN": np.mean,
}
_OF_THE_VALUES = ("CBLACK", "CWHITE", "PEDESTAL", "SATURATE", "ERRDATA", "QUALDATA")


class Image(NamedTuple):
    """A unit still to be made. `before` is the header that it was stored with."""

    header: Any
    picture: Picture
    shape: tuple[int, ...]
    before: Any


def plan(content: Content, path: Path) -> Plan:
    """Plan a file. Images are compressed in tiles if they were so, or if it is named `.fz`."""
    tiled = path.suffix.lower() == ".fz"
    with units.library() as fits:
        if "fits_units" in content.native:
            parts, dropped = _own_parts(fits, content), []
        else:
            parts = [_new_image(fits, p, index == 0) for index, p in enumerate(content.series)]
            dropped = [name for picture in content.series for name in _unheld(picture)]
        first = parts[0]
        if "SIMPLE" not in first.header or (isinstance(first, Image) and _is_tiled(first, tiled)):
            parts.insert(0, units.empty_primary(fits))
        try:
            for part in parts:
                if isinstance(part, Image):
                    if count := part.picture.native.get("frames_combined"):
                        part.header["NCOMBINE"] = count, "number of frames combined"
                    part.header.tostring()
        except (fits.VerifyError, ValueError) as error:
            raise FileError(f"a card of its header cannot be written: {error}") from error

    def write(target: Path) -> None:
        with units.library() as fits, packed.packing(target, path) as file:
            for part in parts:
                file.write((_made(fits, part, tiled) if isinstance(part, Image) else part).stored)

    return Plan({path: write}, tuple(dropped))


def _is_tiled(image: Image, asked: bool) -> bool:
    return asked or bool(image.before.get("ZIMAGE"))


def _unheld(picture: Picture) -> list[str]:
    float_blank = picture.blank is not None and picture.pixels.dtype.kind == "f"
    found = {
        "no-data marks": picture.valid is not None or float_blank,
        "the meaning of alpha": picture.extra_samples,
        "axis names": set(picture.frame_axes) - set("ZTCQI"),
    }
    return [name for name, lacking in found.items() if lacking]


def _own_parts(fits: Any, content: Content) -> list[Unit | Image]:
    pictures = {picture.native["fits_index"]: picture for picture in content.series}
    zoom, measure = content.active[0].zoom, content.active[0].measure
    planes = {tuple(n // zoom for n in picture.pixels.shape[-3:-1]) for picture in content.active}
    parts: list[Unit | Image] = []
    for index, unit in enumerate(content.native["fits_units"]):
        picture = pictures.get(index)
        if picture is None:
            is_bare = not unit.data and not units.image_shape(unit.header)
            parts += [unit] * (not measure or is_bare or unit.name in _FOR_COORDINATES)
            continue
        if picture.passive and zoom > 1 and picture.pixels.shape[-3:-1] in planes:
            # Errors and masks must go on lining up with their picture.
            pixels = picture.pixels.repeat(zoom, -2).repeat(zoom, -3)
            picture = replace(picture, pixels=pixels, zoom=zoom)
        elif picture.passive and unit.data:
            parts.append(unit)
            continue
        parts.append(_own_image(picture, unit.header))
    return parts


def _own_image(picture: Picture, before: Any) -> Image:
    header, (*_, height, width, samples) = picture.native["fits"].copy(), picture.pixels.shape
    was = units.image_shape(before)
    shape = (*was[:-2], height, width) if len(was) > 1 or height > 1 else (width,)
    if (axis := picture.native.get("axis_combined")) is not None:
        shape = _collapsed(shape, axis + picture.native["fits_colours"])
        header.remove(f"NAXIS{len(shape) + 1}", ignore_missing=True)
    if samples > 1 and not picture.native["fits_colours"]:
        shape = (samples, *shape)
        header.remove("BAYERPAT", ignore_missing=True)
        if len(shape) > 3:
            header[f"CTYPE{len(shape)}"] = "RGB"
    if picture.zoom > 1:
        refine(header, picture.zoom)
    if picture.measure:
        for key in (*units.SCALING, *_OF_THE_VALUES):
            header.remove(key, ignore_missing=True)
    if not picture.passive:
        done = "The uncertainty of a restoration" if picture.measure else "Restored"
        header.add_history(f"{done} by torchpatch")
    return Image(header, picture, shape, before)


def _collapsed(shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    """Shorten one of the long axes to one. Only the slowest may go, since cards count them."""
    place = [index for index, length in enumerate(shape) if length > 1][axis]
    return (*shape[:place], *[1] * (place > 0), *shape[place + 1 :])


def _new_image(fits: Any, picture: Picture, is_first: bool) -> Unit | Image:
    header = fits.Header({"SIMPLE": True} if is_first else {"XTENSION": "IMAGE"})
    header.update({"BITPIX": 8, "NAXIS": 0})
    header.update({"EXTEND": True} if is_first else {"PCOUNT": 0, "GCOUNT": 1})
    *shape, samples = picture.pixels.shape
    axes = "S" * (samples > 1) + picture.frame_axes + "YX"
    for number, axis in enumerate(axes[::-1], 1):
        if step := picture.spacing.get(axis):
            header[f"CDELT{number}"] = step
            header[f"CUNIT{number}"] = "s" if axis == "T" else "um"
            header[f"CRPIX{number}"] = 1.0
        if step or number > 2:
            header[f"CTYPE{number}"] = _KINDS.get(axis, "FRAME")
    if picture.name:
        header["EXTNAME"] = picture.name.encode("unicode_escape").decode()[:68]
    if picture.blank is not None and picture.pixels.dtype.kind != "f":
        header["BLANK"] = int(picture.blank) - units.sign_offset(picture.pixels.dtype)
    return Image(header, picture, (*[samples] * (samples > 1), *shape), {})


def _made(fits: Any, image: Image, tiled: bool) -> Unit:
    header, picture = image.header.copy(), image.picture
    array = np.moveaxis(picture.pixels, -1, 0).reshape(image.shape)
    if offset := units.sign_offset(array.dtype):
        array = units.other_sign(array)
        header["BSCALE"], header["BZERO"] = 1, offset
    array = array.astype(np.float32) if array.dtype == np.float16 else array
    header["BITPIX"] = 8 * array.dtype.itemsize * (-1 if array.dtype.kind == "f" else 1)
    header["NAXIS"] = array.ndim
    for number, length in enumerate(array.shape[::-1], 1):
        header.set(f"NAXIS{number}", length, after=f"NAXIS{number - 1 or ''}")
    stated = [key for key in _STATISTICS if key in header]
    if stated and (values := _true_values(picture)).size:
        header.update({key: float(_STATISTICS[key](values)) for key in stated})

    if _is_tiled(image, tiled):
        unit = units.compressed(fits, header, np.ascontiguousarray(array), image.before)
    else:
        unit = units.unit_of(header, array.astype(units.TYPES[header["BITPIX"]]).tobytes())
    is_summed = "CHECKSUM" in image.before or "DATASUM" in image.before
    return units.with_checksums(unit) if is_summed else unit


def _true_values(picture: Picture) -> Pixels:
    values = picture.pixels if (gaps := picture.gaps()) is None else picture.pixels[~gaps]
    return values.astype(np.float64) * picture.scale + picture.offset
