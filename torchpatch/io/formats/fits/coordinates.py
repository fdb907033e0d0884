"""World coordinates for finer pixels, whose corners stay in place."""

import re
from typing import Any

from torchpatch.io.picture import FileError

_TABULATED = re.compile(r"(CPDIS|CQDIS|D2IMDIS)\d|D2IMEXT|AXISCORR")
_IN_PIXELS = re.compile(r"CRPIX[12][A-Z]?|LTV[12]")
_PER_PIXEL = re.compile(
    r"CDELT[12][A-Z]?|CD\d_[12][A-Z]?|PC[3-9]_[12][A-Z]?|PC00[3-9]00[12]"
    r"|[XY]PIX(EL)?SZ|PIXSIZE[12]|PIXSCALE?[12]?|SECPIX[12]?"
)
_COUNTS = re.compile(
    r"PC[12]_[3-9][A-Z]?|PC00[12]00[3-9]|LTM[12]_[12]|CNPIX[12]|[AB]_DMAX|IMAGE[WH]"
)
_SIP = re.compile(r"[AB]P?_(\d+)_(\d+)")
_SECTION = re.compile(r"\[(\d+):(\d+),(\d+):(\d+)\]")
_SYSTEM = re.compile(r"(?:CTYPE|CRVAL|CRPIX|CDELT|CD[12]_)[12]([A-Z]?)")


def refine(header: Any, zoom: int) -> None:
    """Change a header to describe columns and rows that are `zoom` times as fine."""
    tabulated = [key for key in header if _TABULATED.fullmatch(key.split(".")[0])]
    tabulated += [k for k in ("CTYPE1", "CTYPE2") if str(header.get(k)).endswith("-TAB")]
    if tabulated:
        raise FileError(
            f"its world coordinates use a table ({tabulated[0]}), which cannot follow an "
            "enlargement: write a .tif, which has none"
        )
    _state_defaults(header)
    for key in dict.fromkeys(header):
        if key in ("DATASEC", "TRIMSEC", "BIASSEC"):
            header[key] = _finer_section(str(header[key]), zoom)
        elif _IN_PIXELS.fullmatch(key):
            header[key] = (_number(header, key) - 0.5) * zoom + 0.5
        elif _PER_PIXEL.fullmatch(key):
            header[key] = _number(header, key) / zoom
        elif _COUNTS.fullmatch(key):
            header[key] = _number(header, key) * zoom
        elif powers := _SIP.fullmatch(key):
            header[key] = _number(header, key) * zoom ** (1.0 - int(powers[1]) - int(powers[2]))
    header.remove("BAYERPAT", ignore_missing=True)


def _number(header: Any, key: str) -> float:
    value = header[key]
    try:
        return value if isinstance(value, int) else float(value)
    except (TypeError, ValueError) as error:
        raise FileError(f"{key} must follow the enlargement, but is {value!r}") from error


def _state_defaults(header: Any) -> None:
    """Write out the values that were implied, since they will be so no longer."""
    for system in sorted({found[1] for key in header if (found := _SYSTEM.fullmatch(key))}):
        has_matrix = any(re.fullmatch(rf"CD\d_\d{system}", key) for key in header)
        for axis in "12":
            header.setdefault(f"CRPIX{axis}{system}", 0.0)
            if not has_matrix:
                header.setdefault(f"CDELT{axis}{system}", 1.0)
    if any(key.startswith(("LTV", "LTM")) for key in header):
        for axis in "12":
            header.setdefault(f"LTV{axis}", 0.0)
            header.setdefault(f"LTM{axis}_{axis}", 1.0)


def _finer_section(section: str, zoom: int) -> str:
    if not (found := _SECTION.fullmatch(section.replace(" ", ""))):
        return section
    left, right, low, high = map(int, found.groups())
    spans = [
        f"{a * zoom - (zoom - 1) * (a <= b)}:{b * zoom - (zoom - 1) * (a > b)}"
        for a, b in ((left, right), (low, high))
    ]
    return f"[{','.join(spans)}]"
