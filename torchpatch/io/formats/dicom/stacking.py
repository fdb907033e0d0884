"""Which frames belong together, and in what order."""

import logging
from collections.abc import Sequence
from hashlib import sha256
from typing import Any, NamedTuple

import numpy as np

from torchpatch.io.formats.dicom.attributes import Frame, frame_count
from torchpatch.io.picture import Pixels

_SAME_PLACE = 1e-3  # Millimetres.
_EVEN = 0.05  # Of a step: how far a slice may lie from a regular grid.
_ALIKE = (
    *("SeriesInstanceUID", "SOPClassUID", "ImageType", "Rows", "Columns", "SamplesPerPixel"),
    *("PhotometricInterpretation", "BitsAllocated"),
)
_ECHOES = ("EchoNumbers", "EffectiveEchoTime")
_ORDER = (*_ECHOES, "TemporalPositionIdentifier", "TemporalPositionIndex", "InstanceNumber")

log = logging.getLogger("torchpatch")


class Stack(NamedTuple):
    """Frames in the order of a picture's axes, their lengths, and the usual step between slices."""

    frames: list[Frame]
    lengths: dict[str, int]
    step: Pixels | None = None
    is_even: bool = True


def grouped(files: dict[str, Any]) -> list[list[Frame]]:
    """Gather the files that are slices of one thing. A file of many frames stands alone."""
    groups: list[list[Frame]] = []
    by_kind: dict[tuple[str, ...], list[list[Frame]]] = {}
    for name, dataset in files.items():
        frames = [Frame(name, dataset, place) for place in range(frame_count(dataset))]
        kind = (name,) if len(frames) > 1 else tuple(str(dataset.get(key)) for key in _ALIKE)
        if table := frames[0].table:  # A series has one curve from stored values to true ones.
            kind += (str(table[0]), sha256(table[1].tobytes()).hexdigest())
        alike = by_kind.setdefault(kind, [])
        if group := next((group for group in alike if _parallel(group[0], frames[0])), None):
            group += frames
        else:
            alike.append(frames)
            groups.append(frames)
    return sorted(groups, key=lambda group: group[0].number("SeriesNumber"))


def _parallel(one: Frame, other: Frame) -> bool:
    pairs = ((one.directions, other.directions), (one.spacing, other.spacing))
    return all(a is b if a is None or b is None else np.allclose(a, b, atol=2e-3) for a, b in pairs)


def stacked(frames: Sequence[Frame], label: str) -> Stack:
    """Sort frames by position. Those that share one are times, echoes or diffusion directions."""
    ordered = sorted(frames, key=lambda frame: [frame.number(key) for key in _ORDER])
    if len(ordered) == 1:
        return Stack(ordered, {})
    if (depths := _depths(ordered)) is None:
        return Stack(list(frames) if frames[-1].place else ordered, {_axis(frames[0]): len(frames)})
    by_depth = np.argsort(depths, kind="stable")
    places = np.split(by_depth, np.flatnonzero(np.diff(depths[by_depth]) > _SAME_PLACE) + 1)
    if len(counts := {len(place) for place in places}) > 1:
        log.warning(
            "%s: its positions have %d to %d frames each, so it is not taken as a volume",
            *(label, min(counts), max(counts)),
        )
        return Stack(ordered, {"Q": len(ordered)})
    grid = np.sort(places).T
    repeats = [ordered[index] for index in grid[:, 0]]
    echoes = {tuple(frame.number(key) for key in _ECHOES) for frame in repeats}
    lengths = {
        "C" if len(echoes) > 1 or is_diffusion(repeats) else "T": len(grid),
        "Z": len(places),
    }
    stack = Stack([ordered[i] for i in grid.flat], {a: n for a, n in lengths.items() if n > 1})
    if len(places) == 1:
        return stack
    step, is_even = _step([ordered[index] for index in grid[0]], label)
    return stack._replace(step=step, is_even=is_even)


def is_diffusion(frames: Sequence[Frame]) -> bool:
    """Return whether any frame is weighted by diffusion."""
    named = "DIFFUSION" in str(frames[0].dataset.get("ImageType"))
    return named or any(frame.number("DiffusionBValue") for frame in frames)


def _depths(frames: Sequence[Frame]) -> Pixels | None:
    """Return how far along their normal the frames lie, if they are parallel and say so."""
    if not all(_parallel(frames[0], frame) for frame in frames):
        return None
    positions, directions = [frame.position for frame in frames], frames[0].directions
    if all(position is not None for position in positions):
        return np.array(positions) @ ((0, 0, 1) if directions is None else directions[2])
    locations = np.array([frame.number("SliceLocation", np.nan) for frame in frames])
    return None if np.isnan(locations).any() or not np.ptp(locations) else locations


def _axis(frame: Frame) -> str:
    """Name the axis of frames without positions."""
    dataset = frame.dataset
    if frame_count(dataset) == 1:
        return "Q"
    if "FrameTime" in dataset or "FrameTimeVector" in dataset:
        return "T"
    slices = frame.number("NumberOfSlices") == frame_count(dataset)
    spaced = frame.number("SpacingBetweenSlices") and not frame.number("NumberOfSlices")
    return "Z" if slices or spaced or "SliceLocationVector" in dataset else "Q"


def _step(slices: Sequence[Frame], label: str) -> tuple[Pixels, bool]:
    stated = [frame.position for frame in slices]
    if any(position is None for position in stated):
        stated = [np.array([0, 0, frame.number("SliceLocation")]) for frame in slices]
    points = np.array(stated)
    step = (points[-1] - points[0]) / (len(points) - 1)
    errors = points - np.linspace(points[0], points[-1], len(points))
    if np.abs(errors).max() <= _EVEN * np.linalg.norm(step):
        return step, True
    gaps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    log.warning(
        "%s: its slices are %.4g to %.4g mm apart, so some may be missing",
        *(label, gaps.min(), gaps.max()),
    )
    median = np.argsort(gaps)[(len(gaps) - 1) // 2]
    return points[median + 1] - points[median], False
