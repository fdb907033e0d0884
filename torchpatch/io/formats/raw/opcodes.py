"""A DNG's opcodes, such as lens corrections: which stay true of a result (DNG 1.4, chapter 7).

The first list works on stored values, the second on the linear mosaic, the third on colours.
"""

import struct
from typing import NamedTuple

import numpy as np

from torchpatch.io.formats.raw import codes
from torchpatch.io.formats.tiff.tags import Tag, Tags, without
from torchpatch.io.picture import Pixels

_NAMES = {
    1: "WarpRectilinear",
    2: "WarpFisheye",
    3: "FixVignetteRadial",
    4: "FixBadPixelsConstant",
    5: "FixBadPixelsList",
    6: "TrimBounds",
    7: "MapTable",
    8: "MapPolynomial",
    9: "GainMap",
    10: "DeltaPerRow",
    11: "DeltaPerColumn",
    12: "ScalePerRow",
    13: "ScalePerColumn",
    14: "WarpRectilinear2",
}
_MAP_POLYNOMIAL, _GAIN_MAP = 8, 9
_OF_PLACES = (1, 2, 5, 6, 14)  # These move or replace samples, whatever their values.
_OF_ALL_COLOURS = (1, 2, 3, 6, 14)  # These do the same to a mosaic and to its colours.
_HEADER = struct.Struct(">4I")
_AREA = struct.Struct(">4i4I")  # Top, left, bottom, right; first plane, planes; two pitches.
_GRID = struct.Struct(">2I4dI")  # A gain map's points, their spacing and origin, and its planes.
_ON_STORED, _ON_MOSAIC, _ = codes.OPCODE_LISTS


class _Opcode(NamedTuple):
    kind: int
    version: int
    flags: int
    body: bytes


def _parsed(tag: Tag | None) -> list[_Opcode]:
    found, at = [], 4
    while tag and at + _HEADER.size <= len(tag.data):
        kind, version, flags, length = _HEADER.unpack_from(tag.data, at)
        at += _HEADER.size + length
        found.append(_Opcode(kind, version, flags, tag.data[at - length : at]))
    return found


def _with_list(tags: Tags, code: int, opcodes: list[_Opcode]) -> Tags:
    data = b"".join(_HEADER.pack(*one[:3], len(one.body)) + one.body for one in opcodes)
    listed = {code: Tag(codes.UNDEFINED, len(opcodes).to_bytes(4) + data)} if opcodes else {}
    return without(tags, [code]) | listed


def _names(opcodes: list[_Opcode]) -> list[str]:
    return [f"the DNG's correction {_NAMES.get(one.kind, one.kind)}" for one in opcodes]


def without_tone_curves(tags: Tags) -> Tags:
    """Leave out the curves of a lossy DNG, which LibRaw applies as it decodes."""
    kept = [one for one in _parsed(tags.get(_ON_MOSAIC)) if one.kind != _MAP_POLYNOMIAL]
    return _with_list(tags, _ON_MOSAIC, kept)


def for_rescaled(tags: Tags, lost: list[str]) -> Tags:
    """Return the tags for samples in their old places, whose stored values have another scale."""
    opcodes = _parsed(tags.get(_ON_STORED))
    lost += _names([one for one in opcodes if one.kind not in _OF_PLACES])
    return _with_list(tags, _ON_STORED, [one for one in opcodes if one.kind in _OF_PLACES])


def for_demosaicked(tags: Tags, cells: Pixels, lost: list[str]) -> Tags:
    """Return the tags for a picture with all colours. Gain maps move from cells to colours."""
    lost += _names(_parsed(tags.get(_ON_STORED)))
    kept, maps = [], dict[int, list[_Opcode]]()
    for one in _parsed(tags.get(_ON_MOSAIC)):
        if one.kind in _OF_ALL_COLOURS:
            kept.append(one)
        elif one.kind != _GAIN_MAP or len(one.body) < _AREA.size + _GRID.size:
            lost += _names([one])
        else:
            top, left, _, _, _, _, *pitches = _AREA.unpack_from(one.body)
            if pitches == [1, 1]:
                kept += [_of_colour([one], colour, 1) for colour in range(cells.max() + 1)]
            elif pitches == list(cells.shape):
                maps.setdefault(cells[top % len(cells), left % len(cells)], []).append(one)
            else:
                lost += _names([one])
    kept = [_of_colour(own, colour, len(cells)) for colour, own in sorted(maps.items())] + kept
    return _with_list(without(tags, [_ON_STORED]), _ON_MOSAIC, kept)


def _of_colour(maps: list[_Opcode], colour: int, period: int) -> _Opcode:
    """Return the mean of the gain maps of a colour's cells, as a map of that colour's plane."""
    start, body = _AREA.size + _GRID.size, maps[0].body
    top, left, bottom, right, *_ = _AREA.unpack_from(body)
    area = _AREA.pack(top - top % period, left - left % period, bottom, right, colour, 1, 1, 1)
    alike = [one for one in maps if len(one.body) == len(body)]
    gains = np.mean([np.frombuffer(one.body, ">f4", offset=start) for one in alike], 0)
    return maps[0]._replace(body=area + body[_AREA.size : start] + gains.astype(">f4").tobytes())
