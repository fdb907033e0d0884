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


class FileError(ValueError):
    """A file cannot be read or written as asked."""


@dataclass(frozen=True)
class Picture:
    """The content of a picture file.

    Attributes:
        pixels: `(*frames, H, W, samples)`, upright, with white as the high value.
        frame_axes: A letter for each leading axis, as in tifffile: Z, T, C, or Q for unknown.
        extra_samples: How many of the last samples are alpha or the like, and are not restored.
        bits: The significant bits of unsigned samples, if fewer than the dtype's.
        cmyk: Whether the samples are inks.
        orientation: The EXIF orientation in which the file stored the pixels.
        dpi: The upright picture's horizontal and vertical resolution.
        icc_profile: The colour profile.
        exif: The EXIF block, without the JPEG prefix.
        source: The name of the file's format.
        native: What only that format's writer understands.
        develop: For camera raw, turns the sensor's planes into a colour picture.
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
    develop: "Callable[[Pixels], Picture] | None" = None

    @property
    def channels(self) -> int:
        """The number of samples that are restored."""
        return int(self.pixels.shape[-1]) - self.extra_samples

    @property
    def alpha(self) -> int | None:
        """The index of the sample that is alpha. TIFF and OpenEXR have other extra samples too."""
        flags = [True] * self.extra_samples
        if self.extra_samples and "extrasamples" in self.native:
            flags = [bool(kind) for kind in self.native["extrasamples"]]
        elif "names" in self.native:
            flags = [name == "A" for name in self.native["names"][self.channels :]]
        return self.channels + flags.index(True) if True in flags else None

    @property
    def premultiplied(self) -> bool:
        """Whether the colours are stored times alpha: in OpenEXR, and TIFF's associated alpha."""
        associated = "names" in self.native or 1 in self.native.get("extrasamples", ())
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

    def developed(self) -> "Picture":
        """Return a camera raw picture in colour, and any other as it is."""
        return self.develop(self.pixels) if self.develop else self

    def upright(self) -> "Picture":
        """Turn pixels that were just read to the way that they are displayed."""
        swap, flip_rows, flip_columns = _TURNS.get(self.orientation, (False, False, False))
        pixels = self.pixels.swapaxes(-2, -3) if swap else self.pixels
        pixels = pixels[..., :: -1 if flip_rows else 1, :: -1 if flip_columns else 1, :]
        return replace(self, pixels=pixels, dpi=self.dpi[::-1] if swap and self.dpi else self.dpi)

    def stored(self) -> "Picture":
        """Undo `upright`."""
        inverse = {6: 8, 8: 6}.get(self.orientation, self.orientation)
        return replace(replace(self, orientation=inverse).upright(), orientation=self.orientation)

    def _batch_order(self, ndim: int) -> list[int]:
        """Return the axes of `pixels` in the order `(*batch, samples, *space)`."""
        frames = list(range(len(self.frame_axes)))
        space = [len(frames), len(frames) + 1]
        if ndim == 1:
            frames.append(space.pop(int(self.pixels.shape[-2] == 1)))
        if ndim == 3:
            stacked = [axis for axis in frames if self.frame_axes[axis] != "C"]
            if not stacked:
                raise FileError("--ndim 3 needs a stack, and this file holds a single picture")
            depth = self.frame_axes.index("Z") if "Z" in self.frame_axes else stacked[-1]
            frames.remove(depth)
            space.insert(0, depth)
        return [*frames, self.pixels.ndim - 1, *space]

    def batch(self, ndim: int) -> Pixels:
        """Return the samples to restore, as `(batch, channels, *space)`."""
        moved = self.pixels[..., : self.channels].transpose(self._batch_order(ndim))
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
        if self.extra_samples:
            extra = self.pixels[..., self.channels :].repeat(zoom, -2).repeat(zoom, -3)
            pixels = np.concatenate([pixels, extra], -1)
            if zoom > 1 and self.alpha is not None:
                alpha = enlarged_alpha(self.pixels[..., self.alpha], zoom)
                pixels[..., self.alpha - self.pixels.shape[-1]] = alpha
        dpi = (self.dpi[0] * zoom, self.dpi[1] * zoom) if self.dpi else None
        same_colours = batch.shape[1] == self.channels
        profile = self.icc_profile if same_colours else None
        native = self.native | {"zoom": zoom}
        return replace(self, pixels=pixels, dpi=dpi, icc_profile=profile, native=native)

    def with_measure(self, batch: Pixels) -> "Picture":
        """Return a float picture, such as an uncertainty, that lines up with this one."""
        shaped = self.with_batch(np.zeros(batch.shape, self.pixels.dtype))
        pixels = self.unbatch(batch).astype(np.float32)
        layout: dict[str, Any] = {
            key: self.native[key] for key in ("shape", "planar") if key in self.native
        }
        source = self.source if self.source == "NumPy" else ""
        return Picture(pixels, self.frame_axes, dpi=shaped.dpi, source=source, native=layout)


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
        raise FileError(
            f"this needs {module}: in torchpatch's source folder, run pip install '.[{extra}]'"
        ) from error
