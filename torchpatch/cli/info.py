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
from torchpatch.cli.sensors import in_planes, noise_of
from torchpatch.cli.streaming import is_large
from torchpatch.io import arrays, choosing
from torchpatch.io.conventions import in_true_units
from torchpatch.io.files import FEATURES
from torchpatch.io.picture import Picture
from torchpatch.io.sensor import Sensor
from torchpatch.io.video import Video, is_video, planes, tags
from torchpatch.io.video.containers import NAMES
from torchpatch.tasks import estimate_noise

MOST_CHANNELS = 8  # The noise is listed for at most this many channels.
# Of a large store's middle picture, or volume, only this much is read along each axis.
LARGEST_SIDE = {2: 2048, 3: 192}
LONGEST_LINE = 120
UNITS = {"m": 1e6, "mm": 1e3, "µm": 1.0, "nm": 1e-3}


def run(arguments: Namespace) -> int:
    """Describe each input, going on past those that cannot be read."""
    status = 0
    with terminal.notes(quiet=True):
        for path in sources_of(arguments.inputs, videos=True):
            try:
                if is_video(path):
                    lines = _video_lines(path, arguments.max_pixels)
                else:
                    lines = _lines(path, *_opened(path, arguments.max_pixels))
                print(*lines, sep="\n")
            except USER_ERRORS as error:
                print(f"torchpatch: {path}: {one_line(error)}", file=sys.stderr)
                status = 1
    return status


def _opened(path: Path, max_pixels: int) -> tuple[io.Content, bool]:
    """Return a file, and whether its pixels were read. A large store gives only its outline."""
    if (outline := choosing.outline(path)) and is_large(outline):
        arrays.check_chunks(outline.active, max_pixels)
        return outline, False
    return io.read_all(path, max_pixels), True


def _lines(path: Path, content: io.Content, whole: bool) -> Iterator[str]:
    yield f"{path}: {content.source}, {len(content.series)} series"
    for index, picture in enumerate(content.series):
        if len(content.series) > 1 or content.source == "HDF5":
            yield f"  series {index}" + f": {picture.name}" * bool(picture.name)
        facts = [*_role(content, index), *_facts(picture, whole)]
        yield from (f"    {name:10}{value}" for name, value in facts)
    held = [name for name, has in FEATURES.items() if any(map(has, content.series))]
    if names := [*held, *content.own, *content.lost]:
        yield f"  metadata: {', '.join(names)}"


def _video_lines(path: Path, max_pixels: int) -> Iterator[str]:
    with Video(path, max_pixels) as video:
        yield f"{path}: {NAMES[video.kind]}, {video.stream.codec_context.codec.canonical_name}"
        facts = list(tags.facts(video))
        for name, part in planes.parts_of(video.frame_at(0.5), video.interlaced).items():
            noise = estimate_noise(part, channel_axis=0).describe()
            facts.append(("noise", textwrap.shorten(f"{name}: {noise}", LONGEST_LINE)))
        yield from (f"    {name:10}{value}" for name, value in facts)
        if names := list(tags.stated(video)):
            yield f"  metadata: {', '.join(name.removeprefix('the ') for name in names)}"


def _role(content: io.Content, index: int) -> Iterator[tuple[str, str]]:
    if content.verdicts and content.series[index].passive:
        role, reason, describes = content.verdicts[index]
        about = f" for {', '.join(map(content.label, describes))}" * bool(describes)
        yield "taken as", f"{role.value}{about}" + f": {reason}" * bool(reason)


def _facts(picture: Picture, whole: bool) -> Iterator[tuple[str, str]]:
    yield "axes", described(picture)
    kind = [picture.pixels.dtype.name, *[f"{picture.bits} bits used"] * bool(picture.bits)]
    kind += [f"times {picture.scale:g} plus {picture.offset:g}"] * picture.scaled
    yield "type", ", ".join(kind + ["with alpha"] * (picture.alpha is not None))
    if sensor := Sensor.of(picture):
        yield "sensor", f"filters {sensor.filters}, black {sensor.black:g}, white {sensor.white}"
    steps = [_step(axis, step) for axis, step in picture.spacing.items()]
    printed = f"{picture.dpi[0]:.4g} dpi" if picture.dpi else "not stated"
    yield "spacing", ", ".join(steps) or printed
    if picture.channel_names:
        yield "channels", ", ".join(picture.channel_names)
    if picture.passive:
        yield "noise", "not estimated: this series passes through untouched"
        return
    if whole and (gaps := picture.gaps()) is not None:
        yield "no data", f"{100 * gaps.mean():.3g}% of the samples"
    if own := noise_of(picture):
        yield "noise", own.describe()
    else:
        yield from (("noise", noise) for noise in _noises(in_planes(picture), whole))


def _step(axis: str, step: float) -> str:
    if axis == "T":
        return f"T {step:.4g} s"
    unit = next((unit for unit, size in UNITS.items() if step >= size / 10), "nm")
    return f"{axis} {step / UNITS[unit]:.4g} {unit}"


def _noises(picture: Picture, whole: bool) -> Iterator[str]:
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
        part = _frames(picture, at) if whole else _middle(picture, at, ndim)
        part = in_true_units(replace(part, curve=None))  # The units that --sigma takes.
        yield f"channel {channel}: " * (count > 1) + _noise(part, ndim)
    if count > MOST_CHANNELS:
        yield f"not estimated for {count - MOST_CHANNELS} more channels"


def _frames(picture: Picture, at: tuple[slice, ...]) -> Picture:
    valid = picture.valid
    if valid is not None:
        valid = np.broadcast_to(valid, picture.pixels.shape)[at]
    return replace(picture, pixels=picture.pixels[at], valid=valid)


def _middle(outline: Picture, at: tuple[slice, ...], ndim: int) -> Picture:
    side, box = LARGEST_SIDE[ndim], []
    for span, length in zip((*at, slice(None), slice(None)), outline.pixels.shape, strict=False):
        start = max(length - side, 0) // 2
        box.append(slice(start, start + side) if span == slice(None) else span)
    return arrays.part(outline, tuple(box))


def _noise(picture: Picture, ndim: int) -> str:
    data, gaps = picture.batch(ndim), picture.gaps()
    if gaps is not None:
        if gaps.all():
            return "unknown: the middle frame has no data"
        data = np.ma.array(data, mask=picture.batch_of(gaps, ndim))
    noise = estimate_noise(data, ndim=ndim, channel_axis=CHANNELS)
    return textwrap.shorten(noise.describe(), LONGEST_LINE)
