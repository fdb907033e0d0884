"""A picture as a viewer shows it, with what its file said about it."""

import importlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchpatch.io.alpha import enlarged_alpha
from torchpatch.io.gaps import like, with_gaps_kept

Pixels = NDArray[Any]

# For each EXIF orientation: whether to swap the axes, then to flip the rows, and the columns.
_TURNS = {
    2: (False, False, True),
    3: (False, True, True),
    4: (False, True, False),
    5: (True, False, False),
    6: (True, False, True),
    7: (True, True, True),
    8: (True, True, False),
}
_SWAPPED = {"X": "Y", "Y": "X"}


class FileError(ValueError):
    """A file cannot be read or written as asked."""


@dataclass(frozen=True)
class Picture:
    """One series of a file.

    Attributes:
        pixels: `(*frames, H, W, samples)`, upright, with white as the high value.
        frame_axes: A letter for each leading axis, as in tifffile: Z, T, C, R for position, or Q
            for unknown.
        extra_samples: How many of the last samples are alpha or the like, and are not restored.
        bits: The significant bits of unsigned samples, if fewer than the dtype's.
        cmyk: Whether the samples are inks.
        orientation: The EXIF orientation in which the file stored the pixels.
        dpi: The upright picture's horizontal and vertical resolution.
        icc_profile: The colour profile.
        exif: The EXIF block, without the JPEG prefix.
        source: The name of the file's format.
        native: What only that format's writer understands.
        develop: For camera raw, turns the sensor's counts into sRGB, or into linear light.
        xmp: The XMP packet.
        name: What the file calls this series.
        spacing: The steps that the file states, by axis: Z, Y and X in micrometres, T in seconds.
            Y and X are those of the upright picture.
        channel_names: Those along the axis C, or else of the samples.
        volume: Whether Z is restored as a third axis of space, unless the user says otherwise.
        passive: Whether this is data that passes through untouched, such as depth or labels.
        valid: False where there is no data: `(..., H, W, 1)`, or one flag for each sample.
        blank: The value that marks no data. NaN and the infinities always do.
        scale: With `offset`, gives the true value of a stored one.
        offset: See `scale`.
        curve: In place of those two, gives the true values of stored ones, `(..., channels)`.
        mirror: If measured values were inverted to make white high: a pixel plus its stored value.
        zoom: How many times finer the pixels are than the file's were. Corners stay in place.
        measure: Whether the pixels are floats about the file's, such as their uncertainty.
    """

    pixels: Pixels
    frame_axes: str = ""
    extra_samples: int = 0
    bits: int | None = None
    cmyk: bool = False
    orientation: int = 1
    dpi: tuple[float, float] | None = None
    icc_profile: bytes | None = None
    exif: bytes | None = None
    source: str = ""
    native: dict[str, Any] = field(default_factory=dict)
    develop: "Callable[[Pixels, bool], Picture] | None" = None
    xmp: bytes | None = None
    name: str = ""
    spacing: dict[str, float] = field(default_factory=dict)
    channel_names: tuple[str, ...] = ()
    volume: bool = False
    passive: bool = False
    valid: Pixels | None = None
    blank: float | None = None
    scale: float = 1.0
    offset: float = 0.0
    zoom: int = 1
    measure: bool = False
    curve: Callable[[Pixels], Pixels] | None = None
    mirror: float | None = None

    @property
    def scaled(self) -> bool:
        """Whether there is a scale or an offset."""
        return (self.scale, self.offset) != (1, 0)

    @property
    def calibrated(self) -> bool:
        """Whether the stored values differ from the true ones."""
        return self.scaled or self.curve is not None

    def length(self, axis: str) -> int:
        """Return the length of a frame axis, or one if there is none."""
        return self.pixels.shape[self.frame_axes.index(axis)] if axis in self.frame_axes else 1

    def gaps(self) -> Pixels | None:
        """Return which of the samples to restore have no data, or None if all have."""
        if not isinstance(self.pixels, np.ndarray):  # A lazy array is never read whole.
            return None
        values = self.pixels[..., : self.channels]
        found = ~np.isfinite(values) if values.dtype.kind == "f" else np.zeros((), bool)
        if self.blank is not None:
            found = found | (values == self.blank)
        if self.valid is not None:
            found = found | ~np.broadcast_to(self.valid, self.pixels.shape)[..., : self.channels]
        return found if found.any() else None

    @property
    def channels(self) -> int:
        """The number of samples that are restored."""
        return int(self.pixels.shape[-1]) - self.extra_samples

    @property
    def alpha(self) -> int | None:
        """The index of the sample that is alpha. TIFF has other extra samples too."""
        flags = [True] * self.extra_samples
        if self.extra_samples and "extrasamples" in self.native:
            flags = [bool(kind) for kind in self.native["extrasamples"]]
        return self.channels + flags.index(True) if True in flags else None

    @property
    def premultiplied(self) -> bool:
        """Whether the colours are stored times alpha: in OpenEXR, and TIFF's associated alpha."""
        associated = self.source == "OpenEXR" or 1 in self.native.get("extrasamples", ())
        return associated and self.alpha is not None

    @property
    def opaque(self) -> int:
        """The value of full alpha."""
        if self.pixels.dtype.kind == "f":
            return 1
        return 2**self.bits - 1 if self.bits else int(np.iinfo(self.pixels.dtype).max)

    def opacity(self) -> Pixels | None:
        """Return alpha as `(*frames, H, W)` from 0 to 1, if there is any."""
        if self.alpha is None:
            return None
        return (self.pixels[..., self.alpha].astype(np.float32) / self.opaque).clip(0, 1)

    def developed(self, linear: bool = False) -> "Picture":
        """Return a camera raw picture in colour, and any other as it is."""
        return self.develop(self.pixels, linear) if self.develop else self

    def like_developed(self) -> "Picture":
        """Return a picture of the kind that `developed` gives, without the work."""
        if not self.develop:
            return self
        return replace(self, pixels=np.zeros((1, 1, 3), np.uint16), develop=None)

    def as_floats(self) -> "Picture":
        """Return this picture with float32 samples of the same values. Alpha runs to one."""
        if self.pixels.dtype.kind == "c" or self.pixels.dtype == np.float32:
            return self
        units = np.ones(self.pixels.shape[-1], np.float32)
        if self.alpha is not None:
            units[self.alpha] = self.opaque
        return replace(self, pixels=self.pixels.astype(np.float32) / units, bits=None)

    def upright(self) -> "Picture":
        """Turn pixels that were just read to the way that they are displayed."""
        if self.orientation not in _TURNS:
            return self
        swap, flip_rows, flip_columns = _TURNS[self.orientation]

        def turned(array: Pixels) -> Pixels:
            array = array.swapaxes(-2, -3) if swap else array
            return array[..., :: -1 if flip_rows else 1, :: -1 if flip_columns else 1, :]

        return replace(
            self,
            pixels=turned(self.pixels),
            valid=None if self.valid is None else turned(self.valid),
            dpi=self.dpi[::-1] if swap and self.dpi else self.dpi,
            spacing={_SWAPPED.get(a, a) if swap else a: step for a, step in self.spacing.items()},
        )

    def stored(self) -> "Picture":
        """Undo `upright`."""
        inverse = {6: 8, 8: 6}.get(self.orientation, self.orientation)
        return replace(replace(self, orientation=inverse).upright(), orientation=self.orientation)

    def depth_axis(self) -> int:
        """Return the frame axis that a volume runs along."""
        stacked = [index for index, axis in enumerate(self.frame_axes) if axis not in "CR"]
        if not stacked:
            raise FileError("--ndim 3 needs a stack, and this file holds a single picture")
        if "Z" in self.frame_axes:
            return self.frame_axes.index("Z")
        return ([index for index in stacked if self.frame_axes[index] != "T"] or stacked)[-1]

    def time_axis(self, ndim: int) -> int | None:
        """Return the frame axis that a sequence of planes or of volumes runs along, if any.

        That is T, or else an axis without a name, or else Z: ImageJ calls any plain stack so.
        """
        depth = self.depth_axis() if ndim == 3 else None
        # NIfTI's fourth axis is read as channels if the header has no unit of time.
        order = "TCQIZ" if self.source == "NIfTI" else "TQIZ"
        found = [
            (order.index(axis), index)
            for index, axis in enumerate(self.frame_axes)
            if axis in order and index != depth and self.pixels.shape[index] > 1
        ]
        return min(found)[1] if found else None

    def _batch_order(self, ndim: int) -> list[int]:
        """Return the axes of `pixels` in the order `(*batch, samples, *space)`."""
        frames = list(range(len(self.frame_axes)))
        space = [len(frames), len(frames) + 1]
        if ndim == 1:
            frames.append(space.pop(int(self.pixels.shape[-2] == 1)))
        if ndim == 3:
            depth = self.depth_axis()
            frames.remove(depth)
            space.insert(0, depth)
        return [*frames, self.pixels.ndim - 1, *space]

    def batch(self, ndim: int) -> Pixels:
        """Return the samples to restore, as `(batch, channels, *space)`."""
        return self.batch_of(self.pixels[..., : self.channels], ndim)

    def batch_of(self, values: Pixels, ndim: int) -> Pixels:
        """Arrange an array with the axes of `pixels` as `batch` does."""
        moved = values.transpose(self._batch_order(ndim))
        return moved.reshape(-1, *moved.shape[-ndim - 1 :])

    def unbatch(self, batch: Pixels) -> Pixels:
        """Undo `batch`, for a result that may differ in its channels, extent and dtype."""
        order = self._batch_order(batch.ndim - 2)
        frames = [self.pixels.shape[axis] for axis in order[: 1 - batch.ndim]]
        return batch.reshape(*frames, *batch.shape[1:]).transpose(np.argsort(order).tolist())

    def with_batch(self, batch: Pixels) -> "Picture":
        """Return this picture with restored samples. Alpha and resolution follow an enlargement."""
        pixels = self.unbatch(batch)
        if self.bits and pixels.dtype.kind == "u":
            pixels = np.minimum(pixels, 2**self.bits - 1)
        zoom = pixels.shape[-2] // self.pixels.shape[-2]
        pixels = with_gaps_kept(pixels, self.pixels[..., : self.channels], self.gaps(), self.blank)
        if self.extra_samples:
            extra = self.pixels[..., self.channels :].repeat(zoom, -2).repeat(zoom, -3)
            pixels = np.concatenate([pixels, extra], -1)
            if zoom > 1 and self.alpha is not None:
                alpha = enlarged_alpha(self.pixels[..., self.alpha], zoom)
                pixels[..., self.alpha - self.pixels.shape[-1]] = alpha
        same_colours = batch.shape[1] == self.channels
        profile = self.icc_profile if same_colours else None
        return replace(self._finer(zoom), pixels=pixels, icc_profile=profile)

    def with_measure(self, batch: Pixels) -> "Picture":
        """Return a float picture, such as an uncertainty, that lines up with this one.

        It has the geometry, and NaN where there is no data.
        """
        pixels = self.unbatch(batch).astype(np.float32, copy=False)
        if (gaps := self.gaps()) is not None:
            pixels = np.where(like(gaps, pixels), np.float32("nan"), pixels)
        finer = self._finer(pixels.shape[-2] // self.pixels.shape[-2])
        kept = ("orientation", "dpi", "source", "native", "name", "spacing", "volume", "zoom")
        geometry: dict[str, Any] = {name: getattr(finer, name) for name in kept}
        curve = self._true_deviation if self.curve else None
        return Picture(pixels, self.frame_axes, measure=True, curve=curve, **geometry)

    def _true_deviation(self, deviation: Pixels) -> Pixels:
        """Return a deviation of stored values times the slope of the curve at each pixel."""
        assert self.curve is not None
        stored = self.pixels[..., : self.channels].astype(np.float64)
        stored = stored if self.mirror is None else self.mirror - stored
        slope = np.abs(self.curve(stored + 0.5) - self.curve(stored - 0.5))
        return deviation * like(slope, deviation)

    def _finer(self, zoom: int) -> "Picture":
        """Return the description of this picture for pixels that are `zoom` times as fine."""
        if zoom == 1:
            return self
        return replace(
            self,
            dpi=self.dpi and (self.dpi[0] * zoom, self.dpi[1] * zoom),
            spacing={a: step / zoom if a in "YX" else step for a, step in self.spacing.items()},
            valid=None if self.valid is None else self.valid.repeat(zoom, -2).repeat(zoom, -3),
            zoom=self.zoom * zoom,
        )


def check_size(shape: tuple[int, ...], samples: int, max_pixels: int) -> None:
    """Refuse a header that claims too much, before anything is allocated."""
    if math.prod(map(int, shape)) * -(-samples // 4) > max_pixels:
        raise FileError(
            f"its header claims {' x '.join(map(str, shape))} pixels, above the limit of "
            f"{max_pixels:,}: raise --max-pixels if that is right"
        )


def optional(module: str, extra: str) -> ModuleType:
    """Import a module that an extra provides, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        absent = isinstance(error, ModuleNotFoundError) and module.startswith(error.name or "?")
        state = "" if absent else f", which fails to import ({error})"
        cure = f"in torchpatch's source folder, run pip install '.[{extra}]'"
        raise FileError(f"this needs {module}{state}: {cure}") from error
