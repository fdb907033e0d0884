"""`torchpatch info`: what a file holds, as the other commands see it."""

import sys
import textwrap
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchpatch import io
from torchpatch.cli import terminal
from torchpatch.cli.axes import described
from torchpatch.cli.main import USER_ERRORS, one_line
from torchpatch.cli.observing import CHANNELS
from torchpatch.cli.paths import sources_of
from torchpatch.cli.streaming import is_large
from torchpatch.io import stores
from torchpatch.io.conventions import in_true_units
from torchpatch.io.files import FEATURES
from torchpatch.io.formats.zarr.reading import read_lazily
from torchpatch.io.picture import Picture
from torchpatch.tasks import estimate_noise

MOST_CHANNELS = 8  # The noise is listed for at most this many channels.
LONGEST_LINE = 120
UNITS = {"m": 1e6, "mm": 1e3, "µm": 1.0, "nm": 1e-3}


def run(arguments: Namespace) -> int:
    """Describe each input, going on past those that cannot be read."""
    status = 0
    with terminal.notes(quiet=True):
        for path in sources_of(arguments.inputs):
            try:
                print(*_lines(path, _opened(path, arguments.max_pixels)), sep="\n")
            except USER_ERRORS as error:
                print(f"torchpatch: {path}: {one_line(error)}", file=sys.stderr)
                status = 1
    return status


def _opened(path: Path, max_pixels: int) -> io.Content:
    if stores.is_node(path) and is_large(content := read_lazily(path)):
        return content
    return io.read_all(path, max_pixels)


def _lines(path: Path, content: io.Content) -> Iterator[str]:
    yield f"{path}: {content.source}, {len(content.series)} series"
    for index, picture in enumerate(content.series):
        if len(content.series) > 1:
            yield f"  series {index}" + f": {picture.name}" * bool(picture.name)
        yield from (f"    {name:10}{value}" for name, value in _facts(picture))
    held = [name for name, has in FEATURES.items() if any(map(has, content.series))]
    if names := [*held, *content.own, *content.lost]:
        yield f"  metadata: {', '.join(names)}"


def _facts(picture: Picture) -> Iterator[tuple[str, str]]:
    yield "axes", described(picture)
    kind = [picture.pixels.dtype.name, *[f"{picture.bits} bits used"] * bool(picture.bits)]
    kind += [f"times {picture.scale:g} plus {picture.offset:g}"] * picture.scaled
    yield "type", ", ".join(kind + ["with alpha"] * (picture.alpha is not None))
    steps = [_step(axis, step) for axis, step in picture.spacing.items()]
    printed = f"{picture.dpi[0]:.4g} dpi" if picture.dpi else "not stated"
    yield "spacing", ", ".join(steps) or printed
    if picture.channel_names:
        yield "channels", ", ".join(picture.channel_names)
    if picture.passive:
        yield "noise", "not estimated: this series passes through untouched"
        return
    if (gaps := picture.gaps()) is not None:
        yield "no data", f"{100 * gaps.mean():.3g}% of the samples"
    yield from (("noise", noise) for noise in _noises(picture))


def _step(axis: str, step: float) -> str:
    if axis == "T":
        return f"T {step:.4g} s"
    unit = next((unit for unit, size in UNITS.items() if step >= size / 10), "nm")
    return f"{axis} {step / UNITS[unit]:.4g} {unit}"


def _noises(picture: Picture) -> Iterator[str]:
    """Yield each channel's noise, in true units, on the middle picture or volume of the series."""
    ndim = 3 if picture.volume and picture.length("Z") > 1 else 2
    count, lengths = picture.length("C"), picture.pixels.shape
    for channel in range(min(count, MOST_CHANNELS)):
        places = (
            channel if a == "C" else n // 2
            for a, n in zip(picture.frame_axes, lengths, strict=False)
        )
        at = tuple(
            slice(None) if axis == "Z" and ndim == 3 else slice(place, place + 1)
            for axis, place in zip(picture.frame_axes, places, strict=True)
        )
        valid = picture.valid
        if valid is not None:
            valid = np.broadcast_to(valid, picture.pixels.shape)[at]
        part = in_true_units(replace(picture, pixels=np.asarray(picture.pixels[at]), valid=valid))
        yield f"channel {channel}: " * (count > 1) + _noise(part, ndim)
    if count > MOST_CHANNELS:
        yield f"not estimated for {count - MOST_CHANNELS} more channels"


def _noise(picture: Picture, ndim: int) -> str:
    data, gaps = picture.batch(ndim), picture.gaps()
    if gaps is not None:
        if gaps.all():
            return "unknown: the middle frame has no data"
        data = np.ma.array(data, mask=picture.batch_of(gaps, ndim))
    noise = estimate_noise(data, ndim=ndim, channel_axis=CHANNELS)
    return textwrap.shorten(noise.describe(), LONGEST_LINE)
