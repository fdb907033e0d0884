"""A job's outputs: checked and announced before the work, and written together after it."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from torch import Tensor

from torchpatch import io
from torchpatch.aggregation.restoration import Restoration
from torchpatch.cli.kernels import check_kernel_name, kernel_writer
from torchpatch.cli.observing import Measurement
from torchpatch.cli.paths import Job
from torchpatch.io.content import Content
from torchpatch.io.display import as_shades, tone_map
from torchpatch.io.files import FEATURES
from torchpatch.io.formats import jpeg
from torchpatch.io.formats.raw import dng
from torchpatch.io.outputs import Inputs
from torchpatch.io.picture import Picture, Pixels
from torchpatch.io.registry import format_for
from torchpatch.io.sensor import Sensor


def stand_in(measurement: Measurement, ndim: int) -> Restoration[Pixels]:
    """Return a result of the right shape and type, which takes no memory."""
    template = measurement.template
    count, channels, *space = template.batch(ndim).shape
    shape = (count, measurement.channels or channels, *(n * measurement.zoom for n in space))
    image = np.broadcast_to(template.pixels.dtype.type(0), shape)
    return Restoration(image, np.broadcast_to(np.float32(0), shape))


class Writing:
    """The outputs of one job, whose results go into `templates`, the active series of `content`."""

    def __init__(
        self,
        job: Job,
        content: Content,
        templates: Sequence[Picture],
        arguments: Namespace,
        inputs: Inputs,
    ) -> None:
        self.job, self.content, self.templates = job, content, templates
        self.overwrite, self.inputs = arguments.overwrite, Inputs(content.parts, inputs)
        self.floats, self.quality = bool(arguments.dtype), arguments.jpeg_quality

    def check(self, expected: Sequence[Restoration[Pixels]]) -> set[Path]:
        """Refuse what cannot be written, say what will be dropped, and return the planned files."""
        files: set[Path] = set()
        if self.floats and format_for(self.job.output, self.content.source).name == "DICOM":
            raise ValueError("DICOM would round --dtype float32 again: write a .nii.gz or a .tif")
        if self.floats and self.job.writes_dng:
            raise ValueError("a DNG has 16 bits: leave out --dtype float32, or write an .exr")
        if (
            self.quality
            and (kind := format_for(self.job.output, self.content.source)) is not jpeg.FORMAT
        ):
            raise ValueError(f"--jpeg-quality is for JPEG outputs, and this one is {kind.name}")
        if self.job.kernel:
            if len(expected) > 1:
                raise ValueError(f"--save-kernel takes one series, and there are {len(expected)}")
            check_kernel_name(self.job.kernel, expected[0].image.ndim - 2)
            io.check_output(self.job.kernel, self.overwrite, self.inputs)
        for path, content in self._contents(expected, rehearsal=True):
            # Only the result itself is expected to keep what the input had.
            planned = (io.announce if path == self.job.output else io.plan)(content, path)
            for file in planned.files:
                io.check_output(file, self.overwrite, self.inputs)
            files.update(planned.files)
        return files

    def write(self, results: Sequence[Restoration[Pixels]], kernel: Tensor | None) -> None:
        """Write all outputs, or none."""
        with io.Outputs(overwrite=self.overwrite) as outputs:
            self.stage(outputs, results, kernel)

    def stage(
        self, outputs: io.Outputs, results: Sequence[Restoration[Pixels]], kernel: Tensor | None
    ) -> None:
        """Write all outputs under hidden names, until `outputs` gives them their own."""
        for path, content in (*self._contents(results, rehearsal=False), *self._maps(results)):
            for file, write in io.plan(content, path).files.items():
                # The previous job has written its files since the first check.
                io.check_output(file, self.overwrite, self.inputs)
                outputs.add(file, write)
        if self.job.kernel and kernel is not None:
            outputs.add(self.job.kernel, kernel_writer(kernel, self.job.kernel))

    def _contents(
        self, results: Sequence[Restoration[Pixels]], rehearsal: bool
    ) -> Iterator[tuple[Path, Content]]:
        job, pairs = self.job, list(zip(self.templates, results, strict=True))
        pictures = [self._picture(template, result, rehearsal) for template, result in pairs]
        pictures = [picture.as_floats() for picture in pictures] if self.floats else pictures
        yield job.output, jpeg.with_quality(self._holding(pictures, passive=True), self.quality)
        if job.preview:
            first = pictures[0]
            shown = np.zeros(first.pixels.shape, np.uint8) if rehearsal else tone_map(first.pixels)
            yield job.preview, Content((Picture(shown, first.frame_axes, dpi=first.dpi),))
        if job.uncertainty:
            spreads = [_measure(t, _deviation(result, t, rehearsal)) for t, result in pairs]
            yield job.uncertainty, self._holding(spreads, passive=False)

    def _picture(self, template: Picture, result: Restoration[Pixels], rehearsal: bool) -> Picture:
        """Return a result as a picture. A sensor's counts are developed, unless a DNG gets them."""
        picture = template.with_batch(result.image)
        if not picture.develop:
            return picture
        if self.job.writes_dng:
            variance = None if result.variance is None else template.unbatch(result.variance)
            return replace(picture, native=picture.native | {dng.VARIANCE: variance})
        is_linear = format_for(self.job.output).name == "OpenEXR"
        return picture.like_developed() if rehearsal else picture.developed(is_linear)

    def _holding(self, pictures: Sequence[Picture], passive: bool) -> Content:
        if pictures[0].source != self.content.source:  # It is no longer of the input's kind.
            data = [p.name or "a further series" for p in self.content.series if p.passive]
            data += [
                name
                for name, has in (FEATURES | {"alpha": lambda p: p.extra_samples}).items()
                if any(map(has, self.content.active)) and not any(map(has, pictures))
            ]
            return Content(tuple(pictures), lost=(*self.content.lost, *self.content.own, *data))
        if passive:
            return self.content.with_active(pictures)
        return replace(self.content, series=tuple(pictures))

    def _maps(self, results: Sequence[Restoration[Pixels]]) -> Iterator[tuple[Path, Content]]:
        for index, (template, result) in enumerate(zip(self.templates, results, strict=True)):
            if not self.job.maps or result.variance is None:
                continue
            folder = self.job.maps / f"series-{index}" if len(results) > 1 else self.job.maps
            for name, values in ({"variance": result.variance} | result.maps).items():
                shown = as_shades(_measure(template, values.mean(1, keepdims=True)))
                yield folder / f"{name}{'.tif' if shown.frame_axes else '.png'}", Content((shown,))


def _measure(template: Picture, values: Pixels) -> Picture:
    """Return a map about a result. A sensor's is turned upright, as that result is shown."""
    picture, sensor = template.with_measure(values), Sensor.of(template)
    return replace(picture, pixels=sensor.upright(picture.pixels)) if sensor else picture


def _deviation(result: Restoration[Pixels], template: Picture, rehearsal: bool) -> Pixels:
    assert result.variance is not None
    return result.variance if rehearsal else abs(template.scale) * np.sqrt(result.variance)
