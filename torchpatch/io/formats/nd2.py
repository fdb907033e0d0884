"""Nikon ND2. Each stage position is a series."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from torchpatch.io.content import Content, Format
from torchpatch.io.microscopes import Acquisition, Channel, check_sizes, usual_step
from torchpatch.io.picture import FileError, Pixels, optional

_SIGNATURE, _JPEG_2000 = b"\xda\xce\xbe\x0a", b"\0\0\0\x0cjP  "
_JULIAN_1970, _DAY = 2440587.5, 86400
_PLANE = ("DeltaT", "PositionX", "PositionY", "PositionZ")


def _recognises(start: bytes, path: Path) -> bool:
    return start.startswith(_SIGNATURE) or (
        start.startswith(_JPEG_2000) and path.suffix.lower() == ".nd2"
    )


def read(path: Path, max_pixels: int) -> Content:
    """Read each position. Frames that an interrupted run never took have no data."""
    with optional("nd2", "nd2").ND2File(path) as file:
        sizes = dict(file.sizes)
        check_sizes([[n for axis, n in sizes.items() if axis != "S"]], max_pixels)
        loops = [axis for axis in sizes if axis not in "CYXS"]
        shape = [sizes[axis] for axis in loops]
        taken = min(file.attributes.sequenceCount, int(np.prod(shape)))
        packed = file.is_legacy or file.attributes.compressionType
        if not packed and taken * file.nbytes // np.prod(shape) > path.stat().st_size:
            raise FileError("the ND2 file is truncated")
        values = file.asarray().reshape(*shape, *(sizes.get(axis, 1) for axis in "CYXS"))
        if file.is_rgb:
            values = values[..., [2, 1, 0, 3][: values.shape[-1]]]  # Nikon stores blue first.
        valid = (np.arange(np.prod(shape)) < taken).reshape(*shape, 1, 1, 1, 1)
        planes, date = _planes(file, shape, taken)
        channels, spacing, names = _channels(file), _spacing(file), _position_names(file)
        lost = ["Nikon's instrument, experiment and display settings"]
        if not file.is_legacy:
            lost += ["regions of interest"] * bool(file.rois)
            lost += ["binary layers"] * bool(file.binary_data)
    axes = "".join(axis if axis in "TZ" else "Q" for axis in loops if axis != "P") + "CYXS"
    series = []
    for index in range(sizes.get("P", 1)):
        at = tuple(index if axis == "P" else slice(None) for axis in loops)
        own = {key: stated[at] for key, stated in planes.items()}
        timed = "T" in axes and "DeltaT" in own
        steps = spacing | {"T": usual_step(own["DeltaT"], axes.index("T")) if timed else None}
        name = names.get(index) or f"Position {index}" * ("P" in sizes)
        series.append(Acquisition(values[at], axes, name, steps, channels, own, date, valid[at]))
    return Content(tuple(one.picture() for one in series), lost=tuple(lost))


def _planes(file: Any, shape: list[int], taken: int) -> tuple[dict[str, Pixels], str | None]:
    """Return each frame's time and stage position, and the date of the start."""
    if file.is_legacy or not file.metadata.channels:
        return {}, None
    table, start = np.full((int(np.prod(shape)), len(_PLANE)), np.nan), 0.0
    for index in range(taken):
        frame = file.frame_metadata(index).channels[0]
        seconds, stage = frame.time.relativeTimeMs / 1000, frame.position.stagePositionUm
        table[index] = seconds, stage.x, stage.y, stage.z
        start = start or (frame.time.absoluteJulianDayNumber - _JULIAN_1970) * _DAY - seconds
    known = 0 < start < 2**33
    date = datetime.fromtimestamp(start, UTC).isoformat(timespec="seconds") if known else None
    return {key: table[:, i].reshape(*shape, 1) for i, key in enumerate(_PLANE)}, date


def _described(file: Any) -> list[Any]:
    return list(getattr(file.metadata, "channels", None) or ())


def _channels(file: Any) -> list[Channel]:
    return [
        Channel(
            one.name,
            one.color.r << 16 | one.color.g << 8 | one.color.b,
            one.excitationLambdaNm,
            one.emissionLambdaNm,
        )
        for one in (channel.channel for channel in _described(file))
    ]


def _spacing(file: Any) -> dict[str, float | None]:
    """Return the calibrated steps. The library gives 1 for the others."""
    described = _described(file)
    known = described[0].volume.axesCalibrated if described else (False,) * 3
    return {a: step for a, step, flag in zip("XYZ", file.voxel_size(), known, strict=True) if flag}


def _position_names(file: Any) -> dict[int, str | None]:
    loops = [loop for loop in file.experiment if loop.type == "XYPosLoop"]
    return {i: point.name for loop in loops for i, point in enumerate(loop.parameters.points)}


FORMAT = Format("ND2", (".nd2",), _recognises, read, written_as=".ome.tif")
