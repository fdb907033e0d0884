"""What a command takes of a file: the chosen series, and the file's own maps about them."""

import logging
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from torchpatch import io
from torchpatch.io import ancillary, arrays, choosing
from torchpatch.io.picture import Pixels

log = logging.getLogger("torchpatch")


def read_chosen(path: Path, arguments: Namespace, read: io.Content | None = None) -> io.Content:
    """Return a file in which the series of `--series` are active. It may be `read` already."""
    if arguments.series and (outline := choosing.outline(path, arguments.series)):
        return arrays.loaded(outline, arguments.max_pixels)
    return choosing.chosen(read or io.read_all(path, arguments.max_pixels), arguments.series)


def uses_ancillary(arguments: Namespace) -> bool:
    """Return whether a command can leave pixels out, and take a noise map, and may do so."""
    blind = arguments.command == "deblur" and not (arguments.kernel or arguments.psf)
    return arguments.ancillary and not blind and arguments.command not in ("hdr", "fuse")


def with_bad_pixels_marked(content: io.Content, arguments: Namespace) -> io.Content:
    """Return a content whose flagged pixels have no data."""
    if not uses_ancillary(arguments):
        return content
    marked = (
        picture if picture.passive else ancillary.without_bad_pixels(content, index)
        for index, picture in enumerate(content.series)
    )
    return replace(content, series=tuple(marked))


def without_empty_series(content: io.Content) -> io.Content:
    """Return a content whose series without any data pass through."""

    def is_empty(picture: io.Picture) -> bool:
        return (gaps := picture.gaps()) is not None and bool(gaps.all())

    if all(empty := [is_empty(picture) for picture in content.active]):
        raise ValueError("nothing is known: every pixel is NaN or marked as having no data")
    pairs = zip(content.active, empty, strict=True)
    return content.with_active([replace(picture, passive=flag) for picture, flag in pairs])


def noise_maps(content: io.Content, arguments: Namespace) -> list[Pixels | None]:
    """Return each active series' own noise map, unless an option describes the noise."""
    stated = arguments.noise or getattr(arguments, "sigma", None) is not None
    wanted = uses_ancillary(arguments) and not stated and arguments.command != "inpaint"
    return [
        ancillary.noise_map(content, index) if wanted else None
        for index, picture in enumerate(content.series)
        if not picture.passive
    ]


def say_units(picture: io.Picture, label: str) -> None:
    """Tell the user if the noise that is reported is not in true units."""
    if abs(picture.scale) != 1:
        log.info("%sNoise is reported in stored values, of %g each", label, abs(picture.scale))


def say_which(content: io.Content) -> None:
    """Tell the user which of several series are restored."""
    for heading, passive in (("Restored", False), ("Not restored", True)):
        names = [content.label(i) for i, p in enumerate(content.series) if p.passive == passive]
        if names and len(content.series) > 1:
            hint = ". --series chooses others" * passive
            log.info("%s: %s%s", heading, ", ".join(names), hint)
