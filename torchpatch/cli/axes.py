"""How a command takes the axes of a series, and saying so."""

import copy
import logging
import math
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
    """Return the options with this series' `time_axis`, and `ndim`: as given, or the file's."""
    own, in_time = copy.copy(arguments), getattr(arguments, "time", None)
    if getattr(arguments, "ndim", None) is None:
        blind = arguments.command == "deblur" and not (arguments.kernel or arguments.psf)
        is_volume = picture.volume and picture.length("Z") > 1
        own.ndim = 3 if is_volume and arguments.command in VOLUME_COMMANDS and not blind else 2
        if in_time and picture.time_axis(own.ndim) is None:  # Its only stack is then the sequence.
            own.ndim = 2
    own.time_axis = picture.time_axis(own.ndim) if in_time else None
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
    lengths = picture.pixels.shape[:-3]
    count = math.prod(lengths) // (lengths[picture.depth_axis()] if ndim == 3 else 1)
    count = len(picture.batch(1)) if ndim == 1 and lengths else count
    if count == 1 and ndim < 3:
        return
    kind = {1: "signal", 2: "picture", 3: "volume"}[ndim]
    how = f"one {kind}" if count == 1 else f"{count} {kind}s, each alone"
    time = picture.time_axis(ndim) if getattr(arguments, "time", None) else None
    if time is not None:
        sequences = count // lengths[time]
        how = "one sequence" if sequences == 1 else f"{sequences} sequences"
        how += f" of {kind}s" + ", with depth as time" * (picture.frame_axes[time] == "Z")
    depth = picture.frame_axes[picture.depth_axis()] if ndim == 3 else ""
    if depth:
        how += f", with {NAMES.get(depth, 'the frames')} as the third axis"
    log.info(
        "%s%s: taken as %s%s", label, described(picture), how, _hints(picture, ndim, arguments)
    )
    if depth == "T":
        log.warning(
            "%s--ndim 3 takes time for depth, which flattens brief events and shows them early%s",
            label,
            ": use --time instead" * hasattr(arguments, "time"),
        )


def _hints(picture: Picture, ndim: int, arguments: Namespace) -> str:
    hints, in_time = "", getattr(arguments, "time", False)  # Only `denoise` has the flag.
    if getattr(arguments, "ndim", 0) is None and ndim == 3:
        hints += ". --ndim 2 takes each slice alone"
    elif getattr(arguments, "ndim", 0) is None:
        stacked = sum(
            n > 1
            for a, n in zip(picture.frame_axes, picture.pixels.shape, strict=False)
            if a in "ZQI"
        )
        if stacked > (bool(in_time) and picture.length("T") == 1):
            hints += ". If this is a volume, --ndim 3 does better"
    if in_time is None and ndim > 1:
        depth = picture.frame_axes[picture.depth_axis()] if ndim == 3 else ""
        if picture.length("T") > 1 and depth != "T":
            hints += ". --time lets the frames help each other"
        elif depth != "T" and not picture.volume and picture.time_axis(2) is not None:
            hints += ". If the frames are time points, use --time"
    return hints
