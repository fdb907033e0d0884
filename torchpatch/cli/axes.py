"""How a command takes the axes of a series, and saying so."""

import copy
import logging
from argparse import Namespace

from torchpatch.io.picture import Picture

NAMES = {
    "Z": "depth",
    "T": "time",
    "C": "channel",
    "R": "position",
    "P": "phase",
    "M": "tile",
    "E": "wavelength",
    "A": "angle",
    "H": "lifetime",
}
VOLUME_COMMANDS = ("denoise", "inpaint", "deblur")

log = logging.getLogger("torchpatch")


def for_series(picture: Picture, arguments: Namespace) -> Namespace:
    """Return the options with the `ndim` of this series: the given one, or else the file's."""
    own = copy.copy(arguments)
    if getattr(arguments, "ndim", None) is None:
        blind = arguments.command == "deblur" and not (arguments.kernel or arguments.psf)
        is_volume = picture.volume and picture.length("Z") > 1
        own.ndim = 3 if is_volume and arguments.command in VOLUME_COMMANDS and not blind else 2
    return own


def described(picture: Picture) -> str:
    """Return the axes and their lengths, in words."""
    *frames, height, width, _ = picture.pixels.shape
    pairs = zip(picture.frame_axes, frames, strict=True)
    parts = [f"{NAMES.get(axis, 'frame')} {length}" for axis, length in pairs]
    parts += [f"height {height}", f"width {width}"]
    return ", ".join(parts + [f"samples {picture.channels}"] * (picture.channels > 1))


def say_how_taken(picture: Picture, label: str, ndim: int, arguments: Namespace) -> None:
    """Tell the user how the frames of a stack are restored, and how to change that."""
    count = len(picture.batch(ndim)) if picture.frame_axes else 1
    if count == 1 and ndim < 3:
        return
    kind = {1: "signal", 2: "picture", 3: "volume"}[ndim]
    how = f"one {kind}" if count == 1 else f"{count} {kind}s, each alone"
    if ndim == 3:
        depth = picture.frame_axes[picture.depth_axis()]
        how += f", with {NAMES.get(depth, 'the frames')} as the third axis"
    if getattr(arguments, "ndim", 0) is None and ndim == 3:
        how += ". --ndim 2 takes each slice alone"
    elif getattr(arguments, "ndim", 0) is None and any(picture.length(a) > 1 for a in "ZQI"):
        how += ". If this is a volume, --ndim 3 does better"
    log.info("%s%s: taken as %s", label, described(picture), how)
