"""How linear light is shown: a tone curve that clips nothing, and sRGB's colour profile."""

import struct
from functools import cache
from typing import NamedTuple

import numpy as np

from torchpatch.io.picture import Pixels

TOP = 65535
_UNCLIPPED = 0.99  # Brightening takes this share of the pixels up to white, as LibRaw's does.
_KNEE = 0.6  # Above this linear value, the tone curve bends to make room for the rest.
_SAMPLED = 2**20  # So many pixels decide the brightness.


class ToneCurve(NamedTuple):
    """A gain, a shoulder that takes the brightest value to white, and sRGB's encoding."""

    gain: float
    peak: float

    @classmethod
    def of(cls, linear: Pixels) -> "ToneCurve":
        """Return the curve that shows a linear picture brightly. The sensor's white is one."""
        step = int((linear[..., 0].size / _SAMPLED) ** 0.5) | 1
        white = float(np.quantile(linear[::step, ::step], _UNCLIPPED, axis=(0, 1)).max())
        white = white if 0 < white < 1 else 1.0
        return cls(1 / white, max(float(linear.max()), white))

    def shown(self, linear: Pixels) -> Pixels:
        """Return sRGB values from 0 to 1. The shoulder is Reinhard's curve with a white point."""
        bright = np.maximum(linear * self.gain, 0)
        above = np.maximum(bright - _KNEE, 0) / (1 - _KNEE)
        white = (self.peak * self.gain - _KNEE) / (1 - _KNEE)
        shoulder = above * (1 + above / white**2) / (1 + above)
        bent = np.minimum(np.minimum(bright, _KNEE) + (1 - _KNEE) * shoulder, 1)
        return np.where(bent < 0.0031308, 12.92 * bent, 1.055 * bent ** (1 / 2.4) - 0.055)

    def undone(self, shown: Pixels) -> Pixels:
        """Return the linear light of values from 0 to 65535."""
        levels = self.peak * np.linspace(0, 1, TOP + 1) ** 3
        table = np.interp(np.arange(TOP + 1), TOP * self.shown(levels), levels).astype(np.float32)
        return table[shown if shown.dtype.kind == "u" else shown.round().clip(0, TOP).astype("u2")]


@cache
def srgb_profile(grey: bool) -> bytes:
    """Return sRGB's ICC profile, or one for grey with the same curve."""
    from PIL import ImageCms

    profile = bytearray(ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes())
    struct.pack_into(">6H", profile, 24, 2000, 1, 1, 0, 0, 0)  # A fixed date, so that files repeat.
    if grey:
        profile[16:20] = b"GRAY"
        entries = [profile[at : at + 12] for at in range(132, 132 + 12 * profile[131], 12)]
        kept = [
            entry for entry in entries if bytes(entry[:4]) in (b"desc", b"cprt", b"wtpt", b"chad")
        ]
        kept += [bytearray(b"kTRC") + entry[4:] for entry in entries if entry[:4] == b"gTRC"]
        profile[131 : 132 + 12 * len(kept)] = bytes([len(kept)]) + b"".join(kept)
    return bytes(profile)
