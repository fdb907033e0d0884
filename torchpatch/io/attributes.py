"""What an array's attributes in Zarr or HDF5 say, by the CF conventions that xarray follows."""

import base64
import binascii
import struct
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from torchpatch.io.picture import FileError, Pixels
from torchpatch.io.roles import Role
from torchpatch.io.voxels import spacing_of

Attributes = Mapping[str, Any]

NO_DATA = ("_FillValue", "missing_value")
# These describe stored values, and so do not hold for an uncertainty.
OF_THE_VALUES = (
    *NO_DATA,
    "scale_factor",
    "add_offset",
    "valid_range",
    "valid_min",
    "valid_max",
    "actual_range",
    "standard_name",
    "ancillary_variables",
)


def words(value: Any) -> list[str]:
    """Return the words of a text, or of a list of texts, in any of HDF5's string types."""
    items = np.ravel(np.asarray(value if value is not None else (), object))
    texts = (i.decode(errors="replace") if isinstance(i, bytes) else str(i) for i in items)
    return [word for text in texts for word in text.replace(":", " ").replace(",", " ").split()]


def _number(value: Any, key: str) -> Any:
    if not isinstance(value, str | bytes):
        return value
    with suppress(ValueError):
        return float(value)
    with suppress(binascii.Error, struct.error):  # This is how xarray writes a float in Zarr 3.
        return struct.unpack("<d", base64.b64decode(value, validate=True))[0]
    raise FileError(f"the attribute {key} must be a number, got {value!r}")


def encoded(blank: float) -> str:
    """Return a `_FillValue` for floats as xarray needs it in Zarr 3."""
    return base64.b64encode(struct.pack("<d", blank)).decode()


def _numbers(attributes: Attributes, key: str) -> list[Any]:
    stated = np.ravel(np.asarray(attributes.get(key), object))
    return [
        _number(value, key)
        for value in stated
        if isinstance(value, str | bytes | int | float | np.number)
    ]


def no_data_values(attributes: Attributes, dtype: np.dtype[Any]) -> list[Any]:
    """Return the finite values that mark no data, rounded as the array's type holds them."""
    stated = [value for key in NO_DATA for value in _numbers(attributes, key)]
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            held = [dtype.type(value) for value in stated]
        return list(dict.fromkeys(float(value) for value in held if np.isfinite(value)))
    if dtype.kind == "b":
        return []
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    return list(dict.fromkeys(int(v) for v in stated if low <= v <= high and v == int(v)))


def calibration(attributes: Attributes) -> tuple[float, float]:
    """Return the scale and the offset that give true values."""
    scale, offset = (_numbers(attributes, key)[:1] for key in ("scale_factor", "add_offset"))
    found = float(scale[0]) if scale else 1.0, float(offset[0]) if offset else 0.0
    if not found[0] or not np.isfinite(found).all():
        raise FileError(f"scale_factor {found[0]:g} and add_offset {found[1]:g} give no values")
    return found


def spacing(coordinates: Mapping[str, tuple[Pixels, Any]]) -> dict[str, float]:
    """Return `Picture.spacing` from each axis' coordinates and unit, where the steps are even."""
    stated = {}
    for letter, (values, unit) in coordinates.items():
        if letter in "TZYX" and values.dtype.kind in "uif" and len(values) > 1:
            steps = np.diff(values.astype(float))
            if np.allclose(steps, steps.mean(), rtol=1e-3, atol=0):
                # A time's unit goes on, as in "days since 2000-01-01".
                stated[letter] = float(f"{steps.mean():.12g}"), "".join(words(unit)[:1])
    return spacing_of(stated)


def declared_roles(group: Mapping[str, Attributes]) -> dict[str, tuple[Role, str]]:
    """Return the role, and the subject if any, that the arrays of a group give each other."""
    roles: dict[str, tuple[Role, str]] = {}
    for name, attributes in group.items():
        for key in ("coordinates", "bounds", "cell_measures"):
            roles |= dict.fromkeys(words(attributes.get(key)), (Role.OTHER, ""))
        roles |= dict.fromkeys(words(attributes.get("ancillary_variables")), (Role.OTHER, name))
    for name, attributes in group.items():
        subject, kind = roles.get(name, (None, ""))[1], words(attributes.get("standard_name"))[-1:]
        if kind == ["standard_error"]:
            roles[name] = Role.DEVIATION, subject
        elif {"flag_values", "flag_masks", "flag_meanings"} & set(attributes):
            roles[name] = Role.MASK, subject
        elif kind in (["latitude"], ["longitude"], ["number_of_observations"]):
            roles[name] = Role.OTHER, ""
    return roles
