"""`torchpatch info`: what a file holds, as the other commands see it."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchpatch import io
from torchpatch.cli import terminal
from torchpatch.cli.axes import described
from torchpatch.cli.jobs import sources_of
from torchpatch.cli.main import USER_ERRORS, one_line
from torchpatch.cli.observing import CHANNELS
from torchpatch.cli.streaming import is_large
from torchpatch.io import stores
from torchpatch.io.files import FEATURES
from torchpatch.io.formats.zarr.reading import read_lazily
from torchpatch.io.picture import Picture
from torchpatch.tasks import estimate_noise

MOST_CHANNELS = 8  # Those whose noise is listed.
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
    """Yield each channel's noise, measured on its middle frame, in the file's true units."""
    values, gaps = picture.pixels[..., : picture.channels], picture.gaps()
    count = picture.length("C")
    for channel in range(min(count, MOST_CHANNELS)):
        lengths = zip(picture.frame_axes, values.shape, strict=False)
        at = tuple(channel if axis == "C" else length // 2 for axis, length in lengths)
        frame = (
            values[at] * np.float32(picture.scale) + picture.offset
            if picture.scaled
            else values[at]
        )
        frame = np.moveaxis(frame if gaps is None else np.ma.array(frame, mask=gaps[at]), -1, 0)
        if gaps is not None and gaps[at].all():
            found = "unknown: the middle frame has no data"
        else:
            found = estimate_noise(frame[None], channel_axis=CHANNELS).describe()
        yield f"channel {channel}: {found}" if count > 1 else found
