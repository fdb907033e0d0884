"""Restoring any box of one plane or volume as it would come out of the whole."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import dask.array
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from torchpatch import _api
from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine import tiling
from torchpatch.engine.lazy import sampled_pictures
from torchpatch.estimation.noise.named import estimate, report
from torchpatch.estimation.noise.stacks import Frame
from torchpatch.estimation.noise.through import noise_through
from torchpatch.experiments.devices import device_named
from torchpatch.napari.job import METHODS, Box, Job, lengths, whole, within
from torchpatch.observation.layout import Layout
from torchpatch.observation.noise.boxes import in_box
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.rician import Rician
from torchpatch.observation.observation import Observation
from torchpatch.operators import Identity, Mask
from torchpatch.reporting import share
from torchpatch.tasks import estimate_noise, restore
from torchpatch.tasks.blind import (
    SEARCH_SHARE,
    EstimatedBlur,
    as_batch,
    blur_of,
    restore_blind,
    total_noise,
)
from torchpatch.tasks.kernels import lossless_blur

# Boxes start on multiples of this, which keeps most grids of patches, pyramids and holes in phase.
GRID = {2: 96, 3: 12}
# A hole is filled from this many pixels around it, plus half its own size.
AROUND_HOLES = {2: 96, 3: 24}
BLUR_SIDE = 4096  # The blur of a larger plane is estimated in its middle.
COLOURS = 3  # A fourth channel is alpha, and stays as it is.


class PictureRestorer:
    """The plane or volume of a job at `place`, which has an index for each axis but `space`."""

    def __init__(self, job: Job, place: Sequence[int | slice]) -> None:
        self.job, self.ndim = job, len(job.space)
        self.shape = tuple(job.shape[axis] for axis in job.space)
        data = lazy(job.data)[tuple(place)]
        self.channels = np.moveaxis(data, -1, 0) if job.rgb else data[None]
        self.data = self.channels[:COLOURS]
        if job.task == "Inpaint":
            self.mask = np.broadcast_to(lazy(job.mask), job.shape)[tuple(place)]

    @cached_property
    def options(self) -> dict[str, Any]:
        """The method and the device, as the tasks take them."""
        device = device_named(self.job.device)
        if self.job.method == METHODS[0]:
            return {"quality": self.job.quality, "device": device}
        return {"method": getattr(_api, self.job.method)(), "device": device}

    @property
    def _kind(self) -> str:
        """Left to themselves, the other methods take all noise as white."""
        return "white" if self.job.noise == "auto" and "method" in self.options else self.job.noise

    def restore(self, box: Box) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return a box with the data's axes, and the root of its variance over the colours."""
        blind = self.job.task == "Deblur" and self.job.psf is None
        with share(0, SEARCH_SHARE * blind):
            extent = self.extent(box)
        channels = self.read(extent)
        with share(SEARCH_SHARE * blind, 1):
            result = self._restored(channels[:COLOURS], extent)
        return shown(channels, result, within(box, extent), self.job.rgb)

    def read(self, box: Box) -> NDArray[Any]:
        """Return a copy of a box as `(channels, *space)`, with alpha."""
        return np.array(self.channels[(slice(None), *box)])

    def as_frame(self) -> Frame:
        """Return this picture's own noise, to compare with that of the others."""
        sample = next(sampled_pictures(self.data, Layout.of(self.data, self.ndim, 0), None))
        return Frame.of(estimate([sample], self._kind, self.shape), sample)

    def _restored(self, data: NDArray[Any], extent: Box) -> Restoration[Any]:
        run: Callable[..., Restoration[Any]] = partial(restore, **self.options)
        seen = Observation(data, ndim=self.ndim, channel_axis=0)
        if self.job.task == "Inpaint":
            missing = self._missing(extent)
            if not missing.any() and not self.job.sigma:
                return Restoration(data, np.zeros(data.shape, np.float32))
            seen = replace(seen, operator=Mask(~missing), noise=White(self.job.sigma or 0.0))
            return run(seen, texture=True)
        if isinstance(blur := self._operator, EstimatedBlur):
            return restore_blind(replace(seen, operator=blur), run, True, self.noise)
        if extent == whole(self.shape) and self.job.sigma is None and self.job.noise == "auto":
            return run(replace(seen, operator=blur))
        return run(replace(seen, operator=blur, noise=in_box(self.noise, extent)))

    @cached_property
    def _operator(self) -> Any:
        if self.job.task != "Deblur":
            return Identity()
        if self.job.psf is not None:
            return lossless_blur(np.asarray(self.job.psf), "unknown")
        starts = [max(length - BLUR_SIDE, 0) // 2 for length in self.shape]
        middle = self.data[(slice(None), *(slice(start, start + BLUR_SIDE) for start in starts))]
        return blur_of(as_batch(np.asarray(middle), 0), None)

    @cached_property
    def noise(self) -> Noise:
        """The noise of the whole picture, so that every box is treated alike."""
        given, blur = None if self.job.sigma is None else White(self.job.sigma), self._operator
        samples = sampled_pictures(self.data, Layout.of(self.data, self.ndim, 0), None)
        if isinstance(blur, EstimatedBlur):
            return total_noise(Observation(next(samples), blur, given, ndim=2, channel_axis=0))
        if given:
            return Rician(given.sigma) if self.job.noise == "rician" else given
        if isinstance(blur, Identity):
            noise = estimate_noise(self.data, self._kind, ndim=self.ndim, channel_axis=0)
        else:
            noise = noise_through(blur, next(samples))
        report(noise)
        return noise

    def _missing(self, box: Box) -> NDArray[np.bool_]:
        missing = np.asarray(self.mask[box]) != 0
        if self.data.dtype.kind == "f":
            missing |= ~np.isfinite(np.asarray(self.data[(slice(None), *box)])).all(0)
        return missing

    def extent(self, box: Box) -> Box:
        """Return all that the result in a box depends on."""
        extent = self._with_margin(box, tiling.halo([self._operator], self.ndim))
        while self.job.task == "Inpaint" and extent != whole(self.shape):
            holes, _ = ndimage.label(self._missing(extent), np.ones((3,) * self.ndim))
            found, needs = ndimage.find_objects(holes), [extent]
            for hole in filter(None, np.unique(holes[within(box, extent)])):
                tight = tuple(
                    slice(span.start + outer.start, span.stop + outer.start)
                    for span, outer in zip(found[hole - 1], extent, strict=True)
                )
                reach = AROUND_HOLES[self.ndim] + min(lengths(tight)) // 2
                needs.append(self._with_margin(tight, reach))
            needed = tuple(
                slice(min(span.start for span in spans), max(span.stop for span in spans))
                for spans in zip(*needs, strict=True)
            )
            if needed == extent:
                break
            extent = needed
        return extent

    def _with_margin(self, box: Box, margin: int) -> Box:
        grid = GRID[self.ndim]
        return tuple(
            slice(max(span.start - margin, 0) // grid * grid, min(span.stop + margin, length))
            for span, length in zip(box, self.shape, strict=True)
        )


def shown(
    channels: NDArray[Any], result: Restoration[Any], box: Box, rgb: bool
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Put a result into the channels that were read. Return a box of it, and of its error."""
    assert result.variance is not None
    channels[:COLOURS] = result.image
    core = (slice(None), *box)
    image = np.moveaxis(channels[core], 0, -1) if rgb else channels[core][0]
    return image, np.sqrt(result.variance[core].mean(0))


def lazy(data: Any) -> Any:
    """Return an array whose slices read nothing yet."""
    if isinstance(data, np.ndarray | dask.array.Array):
        return data
    return dask.array.from_array(data, getattr(data, "chunks", None) or "auto", name=False)
