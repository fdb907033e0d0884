"""ImageJ's calibration of values: the function `cf`, with the coefficients `c0` to `c4`."""

from collections.abc import Callable
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np

from torchpatch.io.picture import Pixels

_LINE, _OPTICAL_DENSITY = 0, 21
_SIGNED_SHIFT = 32768  # ImageJ adds it to signed samples, and calibrates the sum.


def _polynomial(x: Pixels, *coefficients: float) -> Pixels:
    return np.polyval(coefficients[::-1], x)


def _inverse_rodbard(x: Pixels, a: float, b: float, c: float, d: float) -> Pixels:
    return np.where((a <= x) & (x < d), c * ((x - a) / (d - x)) ** (1 / b), 0)


def _gamma_variate(x: Pixels, a: float, b: float, c: float, d: float) -> Pixels:
    return np.where(x > a, b * (x - a) ** c * np.exp((a - x) / d), 0)


# By the codes of ImageJ's `Calibration`: the number of coefficients, and the formula.
_FUNCTIONS: dict[int, tuple[int, Callable[..., Pixels]]] = {
    **{code: (code + 2, _polynomial) for code in range(4)},
    4: (2, lambda x, a, b: a * np.exp(b * x)),
    5: (2, lambda x, a, b: a * x**b),
    6: (2, lambda x, a, b: a * np.where(x == 0, -1000, np.log(b * x))),
    7: (4, lambda x, a, b, c, d: d + (a - d) / (1 + (x / c) ** b)),
    8: (4, _gamma_variate),
    9: (3, lambda x, a, b, c: a + b * np.log(x - c)),
    10: (4, _inverse_rodbard),
    11: (3, lambda x, a, b, c: a * np.exp(-b * x) + c),
    12: (4, lambda x, a, b, c, d: a + (b - a) * np.exp(-((x - c) ** 2) / (2 * d**2))),
    13: (3, lambda x, a, b, c: a * (1 - np.exp(-b * x)) + c),
    _OPTICAL_DENSITY: (0, lambda x: np.log10(255 / (255 - np.minimum(x, 254.5)))),
}


def fields(entries: dict[str, Any], dtype: np.dtype[Any], samples: int) -> dict[str, Any]:
    """Return the calibration as fields of a `Picture`. ImageJ has none for floats and colours."""
    stated = (entries.get(f"c{index}") for index in range(5))
    numbers = list(takewhile(lambda value: isinstance(value, int | float), stated))
    code = entries.get("cf", _LINE)
    if dtype.name not in ("uint8", "uint16", "int16") or samples > 1 or code not in _FUNCTIONS:
        return {}
    count, formula = _FUNCTIONS[code]
    if len(numbers) < count or (code == _OPTICAL_DENSITY and dtype != np.uint8):
        return {}
    coefficients: list[Any] = numbers[:count]
    shift, clipped = _SIGNED_SHIFT * (dtype.kind == "i"), entries.get("zeroclip") is True
    if code == _LINE and coefficients[1] and not clipped:
        offset, scale = map(float, coefficients)
        return {"scale": scale, "offset": offset + scale * shift}
    return {"curve": partial(_evaluated, formula, coefficients, shift, clipped)}


def _evaluated(
    formula: Callable[..., Pixels], coefficients: list[float], shift: int, clipped: bool, x: Pixels
) -> Pixels:
    with np.errstate(all="ignore"):  # Outside its domain a formula gives NaN, as in ImageJ.
        values = formula(x + shift, *np.array(coefficients, float))
    return np.maximum(values, 0) if clipped else values
