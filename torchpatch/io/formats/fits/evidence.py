"""What the headers of a FITS file say about the role of each image."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from torchpatch.io.appearance import sample_box, true_values
from torchpatch.io.picture import Picture, Pixels
from torchpatch.io.roles import Evidence, Role

# By keyword and value: ESO's classes, astropy's kinds of uncertainty, and Rubin's types.
_DECLARED = {
    "HDUCLAS3": {
        "RMSE": Role.DEVIATION,
        "MSE": Role.VARIANCE,
        "INVMSE": Role.WEIGHT,
        "INVRMSE": Role.OTHER,
    },
    "UTYPE": {
        "STDDEVUNCERTAINTY": Role.DEVIATION,
        "VARIANCEUNCERTAINTY": Role.VARIANCE,
        "INVERSEVARIANCE": Role.WEIGHT,
    },
    "HDUCLAS2": {
        "DATA": Role.PICTURE,
        "ERROR": Role.DEVIATION,
        "VARIANCE": Role.VARIANCE,
        "WEIGHT": Role.WEIGHT,
        "QUALITY": Role.DEFECTS,
        **dict.fromkeys(("EXPOSURE", "BKG", "DETMAP", "VIGNETTING", "PSF"), Role.OTHER),
    },
    "EXTTYPE": {
        "IMAGE": Role.PICTURE,
        "VARIANCE": Role.VARIANCE,
        "WEIGHT": Role.WEIGHT,
        "MASK": Role.MASK,
    },
}
_POINTERS = {"ERRDATA": Role.DEVIATION, "QUALDATA": Role.DEFECTS}


def _text(header: Any, key: str) -> str:
    return str(header.get(key) or "").strip()


def evidence(series: Sequence[Picture]) -> list[Evidence]:
    """Return what is known of each image. Those of one EXTVER belong together."""
    headers = [picture.native["fits"] for picture in series]
    pointed = {
        _text(header, key): (role, _text(header, "EXTNAME"))
        for header in headers
        for key, role in _POINTERS.items()
        if _text(header, key)
    }
    found = []
    for picture, header in zip(series, headers, strict=True):
        name = _text(header, "EXTNAME")
        role, subject = pointed.get(name, (None, ""))
        stated = (known.get(_text(header, key).upper()) for key, known in _DECLARED.items())
        role = next(filter(None, stated), role)
        # As astropy writes it, a plain mask of two values marks bad pixels.
        if name.upper() == "MASK" and role is None and len(np.unique(picture.pixels)) <= 2:
            role = Role.DEFECTS
        found.append(
            Evidence(
                name,
                picture.pixels.shape,
                partial(_sample, picture),
                group=str(header.get("EXTVER", 1)),
                declared=role,
                subject=_text(header, "SCIDATA") or subject,
                unit=_text(header, "BUNIT").lower(),
            )
        )
    return found


def _sample(picture: Picture) -> Pixels:
    plane = picture.pixels[sample_box(picture.pixels.shape, picture.frame_axes + "YXS")]
    return true_values(plane, picture.blank, picture.scale, picture.offset)
