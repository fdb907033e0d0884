"""Reading a raw file: LibRaw decodes the samples, and a DNG's own tags describe them."""

import io
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from torchpatch.io.content import Content
from torchpatch.io.formats.raw import codes, metadata, opcodes
from torchpatch.io.formats.raw.codes import rationals, values_of
from torchpatch.io.formats.raw.developing import undeveloped
from torchpatch.io.formats.tiff import tags
from torchpatch.io.formats.tiff.tags import Tags
from torchpatch.io.picture import FileError, Pixels, check_size, optional
from torchpatch.io.sensor import BlackLevels, Box, Sensor

_ORIENTATIONS = (1, 2, 4, 3, 5, 8, 6, 7)  # EXIF's, for each of LibRaw's flips.
_XYZ_OF_SRGB = np.array(
    [[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]]
)
_D65, _LOSSY_JPEG, _LARGEST_PERIOD, _PREVIEWS = 21, 34892, 8, (1, 0x10001)
# These makers store corrections that editors apply unasked, each in a model of its own.
_CORRECTING = (b"SONY", b"FUJI", b"PANASONIC", b"LEICA", b"OLYMPUS", b"OM ", b"NIKON", b"CANON")
# Tags that a DNG keeps beside its samples, and that stay true of a result.
_OF_THE_SAMPLES = (
    *range(codes.DEFAULT_SCALE, codes.CROP_SIZE + 1),
    *(codes.CFA_LAYOUT, codes.GREEN_SPLIT, codes.MASKED_AREAS, codes.NOISE_PROFILE),
    *(*codes.OPCODE_LISTS, 50737, 50738, 50780, 51125, 52525),
)
# Tags that the writer makes anew; digests and the layout of the old samples; the old preview's.
_STALE = (
    *(codes.CFA_SIZE, codes.CFA_PATTERN, codes.PLANE_COLOURS, codes.ACTIVE_AREA),
    *range(codes.LINEARIZATION, codes.WHITE + 1),
    *(50781, 50935, 50972, 50974, 50975, 51111, 52547, *range(50966, 50972), codes.EXTRA_PROFILES),
)


def read(path: Path, max_pixels: int) -> Content:
    """Return the active area in the sensor's counts and rows."""
    rawpy, data = optional("rawpy", "raw"), path.read_bytes()
    try:
        with rawpy.RawPy() as raw:
            raw.open_buffer(io.BytesIO(data))
            check_size((raw.sizes.raw_height, raw.sizes.raw_width), 1, max_pixels)
            raw.unpack()
            found = metadata.found_in(data, raw)
            sensor = _as_libraw_sees_it(raw, found.lost)
            if codes.DNG_VERSION in found.tags:
                sensor = _as_its_tags_say(sensor, data, found)
            else:
                sensor = _described_as_dng(sensor, raw, found)
                found.lost += ["the file's further frames"] * _has_more_frames(data)
            found.lost += ["the input's own preview"] * _has_preview(raw)
    except rawpy.LibRawError as error:
        reason = error.args[0].decode() if isinstance(error.args[0], bytes) else error
        raise FileError(f"LibRaw cannot read it: it is damaged, or too new ({reason})") from error
    if sensor.span <= 0:
        raise FileError(f"its white level {sensor.white} is not above black, {sensor.black:g}")
    own, lost = ["the undeveloped sensor data"], found.lost
    if found.notes and codes.PRIVATE_DATA not in sensor.tags:
        sensor = replace(sensor, tags=sensor.tags | {codes.PRIVATE_DATA: found.notes})
        lost = [name for name in lost if name != metadata.NOTES]
    own += [metadata.NOTES] * bool(found.notes or codes.PRIVATE_DATA in sensor.tags)
    own += ["the DNG's corrections (opcodes)"] * any(map(sensor.raw_tags.get, codes.OPCODE_LISTS))
    own += ["IPTC data"] * (tags.IPTC in sensor.tags)
    return Content((undeveloped(sensor),), own=tuple(own), lost=tuple(dict.fromkeys(lost)))


def is_known_to_libraw(path: Path) -> bool:
    """Return whether LibRaw, if it is installed, knows a file by its header or by its size."""
    with suppress(Exception), optional("rawpy", "raw").RawPy() as raw:
        raw.open_file(str(path))
        return True
    return False


def _has_preview(raw: Any) -> bool:
    with suppress(optional("rawpy", "raw").LibRawError, NotImplementedError):
        return raw.extract_thumb() is not None
    return False


def _has_more_frames(data: bytes) -> bool:
    """Return whether there is a second frame, as of a pixel shift or of dual pixels."""
    rawpy = optional("rawpy", "raw")
    with suppress(rawpy.LibRawError), rawpy.RawPy() as raw:
        raw.set_unpack_params(shot_select=1)
        raw.open_buffer(io.BytesIO(data))
        raw.unpack()
        return True
    return False


def _as_libraw_sees_it(raw: Any, lost: list[str]) -> Sensor:
    sizes, count, cells = raw.sizes, raw.num_colors, None
    top, left, white = sizes.top_margin, sizes.left_margin, raw.white_level
    area = (top, left, top + sizes.height, left + sizes.width)
    stored = np.array(np.atleast_3d(raw.raw_image)[..., :count])
    pattern = np.array(raw.black_level_per_channel, np.float32)
    period = 1 if raw.raw_pattern is None else len(raw.raw_pattern)
    balance, to_srgb, aspect = _balance(raw), _to_srgb(raw), sizes.pixel_aspect
    if period > _LARGEST_PERIOD or area[2] > sizes.raw_height or area[3] > sizes.raw_width:
        lost.append("the mosaic, which is no small square of upright pixels: it is interpolated")
        stored, white, pattern = _interpolated(raw), 65535, np.zeros((1, 1, count), np.float32)
        area = (0, 0, len(stored), stored.shape[1])
        aspect = 1.0  # LibRaw has made the pixels square.
    elif period > 1 and count > 1:
        places = range(period)
        cells = np.array([[raw.raw_color(top + i, left + j) for j in places] for i in places])
        pattern = pattern[cells][..., None]
        cells[cells >= count] = 1  # LibRaw counts the second green as a fourth colour.
    else:
        pattern = pattern[None, None, : stored.shape[2]]
    height, width = area[2] - area[0], area[3] - area[1]
    return Sensor(
        stored,
        area,
        _left_border(area),
        # DNG has no code for Sony's emerald filter, which is nearest to cyan.
        raw.color_desc.decode()[:count].replace("E", "C") if count > 1 else "",
        cells,
        BlackLevels(pattern, np.zeros(height, np.float32), np.zeros(width, np.float32)),
        white,
        balance,
        to_srgb,
        _ORIENTATIONS[sizes.flip],
        aspect,
        {},
        {},
    )


def _interpolated(raw: Any) -> Pixels:
    """Return the camera's linear colours from black to 65535, as LibRaw demosaics them."""
    return np.array(
        raw.postprocess(
            output_color=optional("rawpy", "raw").ColorSpace.raw,
            output_bps=16,
            gamma=(1, 1),
            no_auto_bright=True,
            user_wb=[1.0] * 4,
            user_flip=0,
        )
    )


def _left_border(area: Box) -> tuple[Box, ...]:
    """Return the middle of the left margin. Its sides may hold the camera's data, or light."""
    top, left, bottom, _ = area
    return ((top, left // 4, bottom, 3 * left // 4),)


def _balance(raw: Any) -> Pixels:
    for stated in (raw.camera_whitebalance, raw.daylight_whitebalance):
        multipliers = np.array(stated[: raw.num_colors], np.float32)
        if np.isfinite(multipliers).all() and multipliers.min() > 0:
            return multipliers / multipliers.min()
    return np.ones(raw.num_colors, np.float32)


def _to_srgb(raw: Any) -> Pixels:
    """Return the file's own matrix, or else the one that LibRaw knows for its camera."""
    count = raw.num_colors
    if count == 1:
        return np.ones((1, 1), np.float32)
    if (own := raw.color_matrix[:, :count]).any():
        return own
    if not (of_srgb := raw.rgb_xyz_matrix[:count] @ _XYZ_OF_SRGB).sum(1).all():
        return np.eye(3, count, dtype=np.float32)
    return np.linalg.pinv(of_srgb / of_srgb.sum(1, keepdims=True)).astype(np.float32)


def _described_as_dng(sensor: Sensor, raw: Any, found: metadata.Metadata) -> Sensor:
    """Add the DNG tags for what LibRaw knows of a maker's own format."""
    first, count, sizes = dict(found.tags), len(sensor.colours), raw.sizes
    if count:
        if not (of_xyz := raw.rgb_xyz_matrix[:count]).any():
            of_xyz = np.linalg.pinv(_XYZ_OF_SRGB @ sensor.to_srgb)
            daylight = np.array(raw.daylight_whitebalance[:count])
            of_xyz = of_xyz * (daylight.min() / daylight[:, None] if daylight.all() else 1)
        first[codes.COLOUR_MATRIX] = rationals(of_xyz, codes.SIGNED_RATIONAL)
        first[codes.ILLUMINANT] = tags.numeric(tags.SHORT, _D65)
        first[codes.AS_SHOT_NEUTRAL] = rationals(1 / sensor.balance)
    own = {codes.DEFAULT_SCALE: rationals([max(sensor.aspect, 1), max(1 / sensor.aspect, 1)])}
    top, left, bottom, right = sensor.area
    x, y = max(sizes.crop_left_margin, left), max(sizes.crop_top_margin, top)
    size = min(sizes.crop_width, right - x), min(sizes.crop_height, bottom - y)
    if min(size) <= 0 or sensor.stored.shape[:2] != (sizes.raw_height, sizes.raw_width):
        x, y, size = left, top, (right - left, bottom - top)
    own[codes.CROP_ORIGIN] = tags.numeric(tags.LONG, (x - left, y - top))
    own[codes.CROP_SIZE] = tags.numeric(tags.LONG, size)
    if codes.MAKE in first and first[codes.MAKE].data.upper().startswith(_CORRECTING):
        found.lost.append("any lens corrections in the maker's own tags")
    return replace(sensor, white=_clipping_level(sensor), tags=first, raw_tags=own)


def _clipping_level(sensor: Sensor) -> int:
    """Return where the samples pile up, if that is under the level in LibRaw's table.

    Many sensors clip early, by an amount that depends on the ISO speed. An editor would show such
    highlights in magenta. Like LibRaw, this looks in the top quarter of the range.
    """
    top, width = int(sensor.counts.max()), sensor.span / 256
    if not sensor.white - sensor.span / 4 < top < sensor.white:
        return sensor.white
    highest = sensor.counts[sensor.counts > int(top - 5 * width)]
    pile = highest[highest > top - width]
    is_pile = len(pile) >= 32 and len(pile) > 2 * (len(highest) - len(pile))
    return int(np.quantile(pile, 0.02)) if is_pile else sensor.white


def _as_its_tags_say(sensor: Sensor, data: bytes, found: metadata.Metadata) -> Sensor:
    """Describe a DNG. LibRaw moves the active area, and gives only the least of a black pattern."""
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        pages = list(metadata.pages_of(file))
    pages = [page for page in pages if page.subfiletype not in _PREVIEWS]
    page = next((page for page in pages if page.photometric in codes.RAW_PHOTOMETRICS), None)
    if page is None:
        raise FileError("the DNG has no full-size raw picture")
    found.lost += ["the DNG's further frames, masks or depth maps"] * (len(pages) > 1)
    found.lost += ["the DNG's extra camera profiles"] * (codes.EXTRA_PROFILES in found.tags)
    own = tags.read_directory(io.BytesIO(data), page.offset, metadata.dialect_of(data), found.lost)
    first = tags.without(found.tags, (*_STALE, *_OF_THE_SAMPLES))
    kept = {code: tag for code, tag in (found.tags | own).items() if code in _OF_THE_SAMPLES}
    height, width = page.imagelength, page.imagewidth
    if height > sensor.stored.shape[0] or width > sensor.stored.shape[1]:
        raise FileError(f"LibRaw decodes only a part of its {height} x {width} samples")
    area = _boxes(values_of(own.get(codes.ACTIVE_AREA), (0, 0, height, width)))[0]
    if not (area[0] < area[2] <= height and area[1] < area[3] <= width):
        raise FileError(f"its active area {area} is not within its {height} x {width} samples")
    sensor = replace(
        sensor,
        stored=sensor.stored[:height, :width],
        area=area,
        masked=_boxes(values_of(own.get(codes.MASKED_AREAS))) or _left_border(area),
        cells=None if sensor.cells is None else _cells(own, sensor.colours),
        tags=first,
        raw_tags=kept,
    )
    if page.compression == _LOSSY_JPEG:
        sensor = replace(sensor, raw_tags=opcodes.without_tone_curves(kept))
    if page.compression == _LOSSY_JPEG or page.sampleformat == tifffile.SAMPLEFORMAT.IEEEFP:
        # LibRaw has turned these samples into integers of its own scale.
        found.lost += ["the range of floating-point samples"] * (page.compression != _LOSSY_JPEG)
        rows, columns = (np.zeros(length, np.float32) for length in sensor.counts.shape[:2])
        return replace(sensor, blacks=BlackLevels(sensor.blacks.pattern, rows, columns))
    return _with_stated_levels(sensor, own)


def _boxes(numbers: Pixels) -> tuple[Box, ...]:
    return tuple(tuple(box) for box in numbers.astype(int).reshape(-1, 4).tolist())


def _cells(own: Tags, colours: str) -> Pixels:
    letters = (codes.PLANE_LETTERS[code] for code in own[codes.CFA_PATTERN].numbers)
    cells = np.array([colours.index(one) for one in letters]).reshape(own[codes.CFA_SIZE].numbers)
    return np.tile(cells, [math.lcm(*cells.shape) // length for length in cells.shape])


def _with_stated_levels(sensor: Sensor, own: Tags) -> Sensor:
    height, width, samples = sensor.counts.shape
    size = values_of(own.get(codes.BLACK_SIZE), (1, 1)).astype(int)
    pattern, rows, columns = (
        np.resize(values_of(own.get(code), [0]), shape).astype(np.float32)
        for code, shape in (
            (codes.BLACK, (*size, samples)),
            (codes.BLACK_OF_ROWS, (height,)),
            (codes.BLACK_OF_COLUMNS, (width,)),
        )
    )
    whites = values_of(own.get(codes.WHITE), [sensor.white])[:samples].clip(max=65535)
    if whites.min() < whites.max():  # Each colour is stretched to the highest white level.
        gains = (whites.max() / whites).astype(np.float32)
        stored = (sensor.stored * gains).round().clip(max=65535).astype(np.uint16)
        sensor, pattern = replace(sensor, stored=stored), pattern * gains
    return replace(sensor, blacks=BlackLevels(pattern, rows, columns), white=int(whites.max()))
