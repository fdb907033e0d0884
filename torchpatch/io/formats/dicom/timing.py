"""The time from one frame, or volume, of a series to the next."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from torchpatch.io.formats.dicom.attributes import Frame, frame_count
from torchpatch.io.picture import Pixels

_OFFSETS = {  # Attributes that time a frame, and their unit in seconds.
    **dict.fromkeys(("TriggerTime", "NominalCardiacTriggerDelayTime", "FrameReferenceTime"), 1e-3),
    "TemporalPositionTimeOffset": 1.0,
}
_CLOCKS = {"FrameAcquisitionDateTime": 8, "AcquisitionDateTime": 8, "AcquisitionTime": 0}
_DAY = 86400
_EVEN = 0.1  # Of a step: how far a frame may lie from a regular grid.
_SHORTEST_VOLUME = 0.1  # Seconds. A shorter repetition time is that of one line of k-space.


def time_step(repeats: Sequence[Frame]) -> tuple[float, list[str]]:
    """Return the seconds between frames of one position, or zero, and what that leaves out."""
    first = repeats[0]
    if stated := first.number("FrameTime") or first.number("TemporalResolution"):
        return stated / 1000, []
    repetition = first.number("RepetitionTime") / 1000
    times = next((times for times in _times(repeats) if (np.diff(times) > 0).all()), None)
    if times is None:
        if repetition < _SHORTEST_VOLUME or first.dataset.get("MRAcquisitionType") == "3D":
            return 0, []
        # Only echo-planar imaging is sure to take a whole volume in one repetition.
        is_sure = "EP" in (first.dataset.get("ScanningSequence") or "")
        assumed = f"an unknown time step, which is assumed to be RepetitionTime, {repetition:g} s"
        return repetition, [assumed] * (not is_sure)
    elapsed, counts = times - times[0], np.arange(len(times))
    rounding = float((times % 1 == 0).all())  # Some scanners state whole seconds.
    if repetition and np.abs(elapsed - counts * repetition).max() < rounding + _EVEN * repetition:
        return repetition, []
    step = elapsed[-1] / counts[-1]
    if np.abs(elapsed - counts * step).max() <= _EVEN * step:
        return round(float(step), 9), []
    return 0, ["the uneven times of its frames"]


def _times(frames: Sequence[Frame]) -> Iterator[Pixels]:
    """Yield the frames' times in seconds, by each attribute that may hold them, or else NaN."""
    vector = frames[0].numbers("FrameTimeVector", frame_count(frames[0].dataset))
    if vector is not None and len(vector) == len(frames):
        yield np.cumsum(vector) / 1000
    for keyword, unit in _OFFSETS.items():
        yield np.array([frame.number(keyword, np.nan) for frame in frames]) * unit
    for keyword, date_length in _CLOCKS.items():
        clock = np.array([_seconds(frame.value(keyword), date_length) for frame in frames])
        yield np.unwrap(clock, period=_DAY)  # A series may run past midnight.


def _seconds(value: Any, date_length: int) -> float:
    """Return the time of day of `HHMMSS.FFFFFF`, which may follow a date and precede a zone."""
    text = str(value)[date_length:].replace(":", "").replace("-", "+").partition("+")[0]
    with suppress(ValueError):
        return 3600 * int(text[:2]) + 60 * int(text[2:4]) + float(text[4:])
    return np.nan
