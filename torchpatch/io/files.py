"""Reading any file, and writing it as any format that can hold it."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from torchpatch.io import conventions, exif, sidecars
from torchpatch.io.content import Content, Format, Plan, Writer
from torchpatch.io.picture import FileError, Picture
from torchpatch.io.registry import format_for, recognised
from torchpatch.io.video import is_video

DEFAULT_MAX_PIXELS = 1_000_000_000  # Over all pages: ten 100-megapixel frames.

# What any format may keep of another's picture, if its `holds` says so.
FEATURES: dict[str, Callable[[Picture], object]] = {
    "colour profile": lambda picture: picture.icc_profile,
    "EXIF data": lambda picture: picture.exif,
    "XMP data": lambda picture: picture.xmp,
    "resolution": lambda picture: picture.dpi,
    "spacing": lambda picture: picture.spacing,
    "axis names": lambda picture: picture.frame_axes.strip("QI"),
    "channel names": lambda picture: picture.channel_names,
    "no-data marks": lambda picture: picture.valid is not None or picture.blank is not None,
}
_ACQUISITION = "wavelengths, colours, and the times and positions of planes"

log = logging.getLogger("torchpatch")


def read_all(path: Path, max_pixels: int = DEFAULT_MAX_PIXELS) -> Content:
    """Read every series of a file in any supported format, whatever its name says."""
    try:
        if (kind := recognised(path)) is None:
            if is_video(path):
                raise FileError("it is a video, which only denoise, fuse and info take")
            raise FileError("not a picture in a supported format")
        content = kind.read(path, max_pixels)
    except (FileError, MemoryError):
        raise
    except Exception as error:  # Each decoder has its own exceptions for a damaged file.
        if isinstance(error, OSError) and error.strerror:
            raise FileError(error.strerror) from error
        raise FileError(f"the file is damaged or truncated ({error})") from error
    series = tuple(replace(picture, source=kind.name).upright() for picture in content.series)
    content = replace(content, series=series, source=kind.name)
    if not content.active:
        raise FileError(f"this {kind.name} file holds no picture to restore")
    return sidecars.noted(content, path)


def read(path: Path, max_pixels: int = DEFAULT_MAX_PIXELS) -> Picture:
    """Read a file of one series, such as a mask or a kernel."""
    active = read_all(path, max_pixels).active
    if len(active) > 1:
        raise FileError(f"it holds {len(active)} series, and one is needed here")
    return active[0]


def layout_of(picture: Picture) -> str:
    """Name what a picture's axes and samples need of a format."""
    if picture.frame_axes:
        return "several pages"
    names = {1: "grey", 3: "RGB"}
    layout = "CMYK" if picture.cmyk else names.get(picture.channels, f"{picture.channels} channels")
    return layout + " with alpha" * bool(picture.extra_samples)


def plan(content: Content, path: Path) -> Plan:
    """Return how to write a file and what that drops, or refuse a format that loses pixels."""
    kind = format_for(path, content.source)
    assert kind.plan is not None
    dropped, given = list(content.lost), content
    if kind.name == content.source:
        content = replace(content, series=tuple(picture.stored() for picture in content.series))
    else:
        dropped += content.own
        dropped += [p.name or "a further series" for p in content.series if p.passive]
        dropped += [name for picture in content.active for name in _lost_meaning(kind, picture)]
        content = replace(content, series=tuple(_for(kind, p) for p in content.active))
        if len(content.series) > 1 and not kind.several:
            raise _cannot_hold(kind, f"{len(content.series)} series", path)
        unheld = [name for name in FEATURES if name not in kind.holds]
        dropped += [name for name in unheld if any(map(FEATURES[name], content.series))]
    for picture in content.active:
        _check_fits(kind, picture, path)
    planned = kind.plan(content, path)
    planned = sidecars.added(
        Plan(planned.files, (*dropped, *planned.dropped)), given, path, kind.name
    )
    return Plan(planned.files, tuple(dict.fromkeys(planned.dropped)))


def _holds_values(kind: Format) -> bool:
    """Return whether a format holds true values. The others hold what a viewer shows."""
    return not kind.dtypes or "float32" in kind.dtypes


def _lost_meaning(kind: Format, picture: Picture) -> Iterator[str]:
    if not _holds_values(kind):
        if picture.calibrated:
            yield "the calibration of values: it gets the stored ones"
        if picture.mirror is not None:
            yield "the values, which are inverted to look the same"
    elif picture.mirror is not None:
        yield "the polarity: it gets the true values, of which the lowest was shown as white"
    if picture.native.get("ome_fields") and kind.name != "TIFF":
        yield _ACQUISITION


def _for(kind: Format, picture: Picture) -> Picture:
    """Return a picture so that it means the same in a format other than its own."""
    valued = conventions.in_true_units if _holds_values(kind) else conventions.uncalibrated
    picture = conventions.with_tones_for(valued(picture), kind.name)
    picture = conventions.with_alpha_for(picture, kind.name)
    return replace(
        conventions.with_depth_for(picture, kind.name),
        orientation=1,
        exif=exif.made_upright(picture.exif),
        xmp=exif.xmp_made_upright(picture.xmp),
    )


def _check_fits(kind: Format, picture: Picture, path: Path) -> None:
    if kind.name == picture.source and kind.several:  # Its own series fit, or its plan says not.
        return
    for found, allowed in (
        (picture.pixels.dtype.name, kind.dtypes),
        (layout_of(picture), kind.layouts),
    ):
        if allowed and found not in allowed:
            raise _cannot_hold(kind, found, path)


def _cannot_hold(kind: Format, what: str, path: Path) -> FileError:
    return FileError(f"{kind.name} cannot hold {what}: give {path.name} the suffix .tif")


def announce(content: Content, path: Path) -> Plan:
    """Return the plan for an output, and tell the user what it will drop or change."""
    planned = plan(content, path)
    if planned.dropped:
        log.warning("%s will not keep: %s", path, "; ".join(planned.dropped))
    for stale in sidecars.left_behind(content, path, planned):
        log.warning("%s is there already, and may not be true of %s", stale.name, path)
    kind = format_for(path, content.source)
    for picture in content.active[:1] if kind.name != content.source else ():
        if picture.calibrated and _holds_values(kind):
            log.info("%s: the calibration of values is applied, which gives floats", path)
        elif conventions.is_stretched(picture, kind.name):
            bits = 8 * picture.pixels.dtype.itemsize
            log.info("%s: %d-bit values are stretched to %d bits", path, picture.bits, bits)
        elif picture.bits and kind.name not in ("AVIF", "DICOM"):
            log.info(
                "%s: %d-bit values stay as they are, up to %d", path, picture.bits, picture.opaque
            )
    if any(picture.curve for picture in content.active):
        log.info("Noise is given and reported in stored values, before their calibration")
    return planned


def encode(picture: Picture, path: Path) -> Writer:
    """Return a function that writes one picture to any path, in the format of this one."""
    return announce(Content((picture,), picture.source), path).files[path]
