"""GeoTIFF's georeferencing, and GDAL's no-data value and band metadata."""

from collections.abc import Callable, Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchpatch.io.formats.tiff.tags import DOUBLE, Tags, numeric, text, without
from torchpatch.io.picture import Pixels
from torchpatch.io.voxels import spacing_of

PIXEL_SCALE, TIE_POINTS, MATRIX, KEYS, RPC = 33550, 33922, 34264, 34735, 50844
PLACE = (PIXEL_SCALE, TIE_POINTS, MATRIX, KEYS, 34736, 34737, RPC)
METADATA, NO_DATA = 42112, 42113
_RASTER_TYPE, _PIXEL_IS_POINT, _LINEAR_UNIT = 1025, 2, 3076
_METRES = {9001: 1.0, 9002: 0.3048, 9003: 1200 / 3937}  # The metre, the foot and the survey foot.


def blank_of(tags: Tags, dtype: np.dtype[Any]) -> float | None:
    """Return the no-data value, if it is finite and samples of this type can have it."""
    try:
        value = float(tags[NO_DATA].string.replace(b",", b"."))
    except (KeyError, ValueError):
        return None
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max)
        if abs(abs(value) / largest - 1) < 1e-5:  # It is often printed with too few digits.
            return largest if value > 0 else -largest
        return float(dtype.type(value)) if abs(value) <= largest else None
    if dtype.kind not in "iu" or not value.is_integer():
        return None
    whole = int(tags[NO_DATA].string) if tags[NO_DATA].string.isdigit() else int(value)
    return whole if np.iinfo(dtype).min <= whole <= np.iinfo(dtype).max else None


def band_names(tags: Tags, channels: int) -> tuple[str, ...]:
    """Return the bands' descriptions, if any has one."""
    names = _by_band(tags, "description")
    return tuple(names.get(n, f"band {n + 1}") for n in range(channels)) if names else ()


def naming_bands(names: Sequence[str]) -> Tags:
    """Return the tag that gives the samples these names."""
    root = ElementTree.Element("GDALMetadata")
    for band, name in enumerate(names):
        attributes = {"name": "DESCRIPTION", "sample": str(band), "role": "description"}
        ElementTree.SubElement(root, "Item", attributes).text = name
    return {METADATA: text(ElementTree.tostring(root, "unicode"))}


def spacing(tags: Tags) -> dict[str, float]:
    """Return the size of a pixel on the ground, where the map is in metres or feet."""
    if PIXEL_SCALE not in tags or not (unit := _METRES.get(_key(tags, _LINEAR_UNIT) or 0)):
        return {}
    across, down = tags[PIXEL_SCALE].numbers[:2] * unit
    return spacing_of({"Y": (down, "m"), "X": (across, "m")})


def calibration(tags: Tags, bands: Sequence[int]) -> Callable[[Pixels], Pixels] | None:
    """Return what gives the true values of these bands, if any has a scale or an offset."""
    stated = _by_band(tags, "scale"), _by_band(tags, "offset")
    try:
        scales = np.array([stated[0].get(band, 1) for band in bands], float)
        offsets = np.array([stated[1].get(band, 0) for band in bands], float)
    except ValueError:
        return None
    if (scales == 1).all() and not offsets.any():
        return None
    return lambda stored: stored * scales + offsets


def refreshed(tags: Tags, same_bands: bool, measure: bool) -> Tags:
    """Leave out the statistics, and what no longer applies to the bands."""
    if (root := _metadata(tags)) is None:
        return tags
    for item in list(root):
        is_stale = item.get("name", "").startswith("STATISTICS_")
        is_stale |= item.get("domain") == "IMAGE_STRUCTURE"
        # A deviation has the values' scale, but no offset.
        is_stale |= measure and item.get("role") in ("offset", "colorinterp")
        if is_stale or ("sample" in item.attrib and not same_bands):
            root.remove(item)
    if not len(root):
        return without(tags, [METADATA])
    return tags | {METADATA: text(ElementTree.tostring(root, "unicode"))}


def finer(tags: Tags, zoom: int) -> Tags:
    """Return the tags for pixels that are `zoom` times as fine, with the corners in place."""
    centred = (zoom - 1) / 2  # Where the centre of the first old pixel is, among the new centres.
    shift = centred if _key(tags, _RASTER_TYPE) == _PIXEL_IS_POINT else 0
    found = {
        c: tags[c].numbers.astype(float)
        for c in (PIXEL_SCALE, TIE_POINTS, MATRIX, RPC)
        if c in tags
    }
    if PIXEL_SCALE in found:
        found[PIXEL_SCALE][:2] /= zoom
    if TIE_POINTS in found:
        points = found[TIE_POINTS].reshape(-1, 6)
        points[:, :2] = points[:, :2] * zoom + shift
    if MATRIX in found:
        matrix = found[MATRIX].reshape(4, 4)
        matrix[:, :2] /= zoom
        matrix[:, 3] -= shift * matrix[:, :2].sum(1)
    if RPC in found:  # The offsets of lines and samples, and then their scales.
        found[RPC][2:4] = found[RPC][2:4] * zoom + centred
        found[RPC][7:9] *= zoom
    return tags | {code: numeric(DOUBLE, values) for code, values in found.items()}


def _key(tags: Tags, key: int) -> int | None:
    values = tags[KEYS].numbers.tolist() if KEYS in tags else []
    return dict(zip(values[4::4], values[7::4], strict=False)).get(key)


def _metadata(tags: Tags) -> ElementTree.Element | None:
    try:
        return ElementTree.fromstring(tags[METADATA].string) if METADATA in tags else None
    except ElementTree.ParseError:
        return None


def _by_band(tags: Tags, role: str) -> dict[int, str]:
    root = _metadata(tags)
    items = [] if root is None else root.findall(f"Item[@role='{role}'][@sample]")
    return {int(item.attrib["sample"]): item.text for item in items if item.text}
