"""What the readers of microscope makers' files share: their series, in the terms of OME-TIFF."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from torchpatch.io.picture import FileError, Picture, Pixels, check_size

_PLANE_UNITS = {"DeltaT": "s", "ExposureTime": "s"} | {f"Position{a}": "µm" for a in "XYZ"}
_JITTER = 0.5  # Of a step. Beyond it a frame is nearer to another's time, as after a pause.


class Channel(NamedTuple):
    """A channel's name, its colour as `0xRRGGBB`, and its wavelengths in nanometres."""

    name: str = ""
    colour: int | None = None
    excitation: float | None = None
    emission: float | None = None

    def ome_fields(self) -> dict[str, Any]:
        """Return what is known, by OME's names. OME's colour is a signed RGBA number."""
        fields: dict[str, Any] = {"Name": self.name} if self.name else {}
        if self.colour is not None:
            fields["Color"] = int.from_bytes((self.colour << 8 | 255).to_bytes(4), signed=True)
        for key, value in (("Excitation", self.excitation), ("Emission", self.emission)):
            if value and value > 0:
                fields |= {f"{key}Wavelength": float(value), f"{key}WavelengthUnit": "nm"}
        return fields


@dataclass(frozen=True)
class Acquisition:
    """One series as it is stored.

    Attributes:
        values: The pixels.
        axes: A letter for each of their axes, with S for colour samples.
        name: What the file calls it.
        spacing: As in `Picture`. Steps that are None or zero are unknown.
        channels: Those along C.
        planes: By OME's names, each plane's time and position. They broadcast to the axes other
            than Y, X and S, and NaN is unknown.
        date: The start, in ISO 8601.
        valid: False where nothing was acquired. It broadcasts to `values`.
    """

    values: Pixels
    axes: str
    name: str = ""
    spacing: dict[str, float | None] = field(default_factory=dict)
    channels: Sequence[Channel] = ()
    planes: dict[str, Pixels] = field(default_factory=dict)
    date: str | None = None
    valid: Pixels | None = None

    def picture(self) -> Picture:
        """Return the series with time first, then depth and channels, without axes of one frame."""
        if self.values.dtype.kind not in "uif":
            raise FileError(f"expected real numbers, got {self.values.dtype}")
        lengths = dict(enumerate(self.values.shape))
        frames = [i for i, letter in enumerate(self.axes) if letter not in "YXS"]
        order = sorted(frames, key=lambda i: {"T": 0, "Z": 2, "C": 3}.get(self.axes[i], 1))
        kept = [i for i in order if lengths[i] > 1]
        last = [self.axes.find(letter) for letter in "YXS"]
        shape = [lengths.get(i, 1) for i in (*kept, *last)]

        def arranged(array: Pixels) -> Pixels:
            whole = np.broadcast_to(array, self.values.shape)
            return whole.transpose([*order, *(i for i in last if i >= 0)]).reshape(shape)

        plane: dict[str, Any] = {}
        for key, stated in self.planes.items():
            each = np.broadcast_to(stated, [lengths[i] for i in frames])
            if np.isfinite(each).all():
                plane[key] = each.transpose([frames.index(i) for i in order]).ravel().tolist()
                plane[f"{key}Unit"] = [_PLANE_UNITS[key]] * each.size
        letters = "".join(self.axes[i] for i in kept)
        count = shape[letters.index("C")] if "C" in letters else 1
        channels = self.channels if len(self.channels) == count else ()
        described = [channel.ome_fields() for channel in channels]
        fields = {
            "Channel": described if any(described) else None,
            "Plane": plane,
            "AcquisitionDate": self.date,
        }
        steps = {a: abs(s) for a, s in self.spacing.items() if s and a in f"{letters}YX"}
        names = tuple(channel.name for channel in channels)
        return Picture(
            np.array(arranged(self.values), self.values.dtype.newbyteorder("="), order="C"),
            letters,
            extra_samples=int(shape[-1] == 4),
            native={"ome_fields": {key: value for key, value in fields.items() if value}},
            name=self.name,
            spacing={a: float(f"{steps[a]:.15g}") for a in "TZYX" if a in steps},
            channel_names=names if any(names) else (),
            volume=True,
            valid=None if self.valid is None or self.valid.all() else arranged(self.valid),
        )


def check_sizes(shapes: Sequence[Sequence[int]], max_pixels: int) -> None:
    """Refuse series that are too large, each or together. Their shapes leave out the samples."""
    for shape in shapes:
        check_size(tuple(shape), 1, max_pixels)
    check_size((sum(math.prod(map(int, shape)) for shape in shapes),), 1, max_pixels)


def usual_step(places: Pixels, axis: int) -> float | None:
    """Return the median step of times or positions along an axis, unless they are uneven."""
    steps = np.diff(places, axis=axis)
    if not steps.size or not np.isfinite(steps).all():
        return None
    step = float(np.median(steps))
    return step if np.abs(steps - step).max() <= _JITTER * abs(step) else None
