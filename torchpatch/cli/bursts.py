"""The inputs of `torchpatch fuse` as a burst, which is read one frame at a time."""

import logging
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from torch import Tensor

from torchpatch import io
from torchpatch.aggregation.restoration import Restoration, concatenate, map_pictures
from torchpatch.cli.burst_frames import Frames, read_frames
from torchpatch.cli.observing import check_units, given_noise, refuse_gaps
from torchpatch.cli.paths import Job
from torchpatch.engine.restorer import Restorer
from torchpatch.io.formats.raw.interpolation import in_colour
from torchpatch.io.sensor import Sensor
from torchpatch.observation.layout import as_tensor
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise
from torchpatch.operators import Identity, Mosaic
from torchpatch.reporting import steps
from torchpatch.tasks.sequences.burst import Burst, checked_reference
from torchpatch.tasks.sequences.consensus import FEWEST_VOTERS
from torchpatch.tasks.sequences.fusing import Fusing, fuse_burst

REMOVING = ("FITS", "MRC")  # In astronomy and electron microscopy, what moves is a blemish.
ANY_BAYER = "RGGB"  # Each cell of the pattern is merged alone, so their order does not matter.

log = logging.getLogger("torchpatch")


def read_bursts(job: Job, arguments: Namespace) -> tuple[io.Content, list["SeriesBurst"]] | None:
    """Return the output's description and each series' burst, or None if there is no burst."""
    if arguments.command != "fuse":
        return None
    kernels = arguments.kernel or []
    if any(kernel != "none" for kernel in kernels) or len(kernels) > len(job.sources):
        _refuse_options(arguments, "needs alignment, which --kernel turns off: leave one out")
        return None
    content, series = read_frames(job.sources, arguments)
    if all(len(frames.names) == 1 for frames in series):
        checked_reference(arguments.reference, 1)
        _refuse_options(arguments, "needs several frames, and there is only one")
        log.warning("There is only one frame, so it is denoised: give a file for each, or a stack")
        return None
    return content, [SeriesBurst(frames, arguments) for frames in series]


def _refuse_options(arguments: Namespace, reason: str) -> None:
    given = {
        "--reference": arguments.reference,
        "--moving": arguments.moving,
        "--no-denoise": not arguments.denoise,
        "--pattern": arguments.pattern,
    }
    for flag in filter(given.__getitem__, given):
        raise ValueError(f"{flag} {reason}")


class SeriesBurst:
    """The frames of one series, and the reference as the `template` of the output."""

    def __init__(self, frames: Frames, arguments: Namespace) -> None:
        self.frames, self.arguments, count = frames, arguments, len(frames.names)
        if len(sigmas := arguments.sigma or []) not in (0, 1, count):
            raise ValueError(f"got {len(sigmas)} sigmas for {count} captures")
        self.reference = checked_reference(arguments.reference, count)
        self.template = self._prepared(frames.reference)
        self.pattern = _pattern(self.template, arguments.pattern)
        removes = self.template.source in REMOVING and count >= FEWEST_VOTERS
        self.moving = arguments.moving or ("remove" if removes else "keep")

    def _prepared(self, picture: io.Picture) -> io.Picture:
        """Keep a raw frame in counts, on the reference's black level."""
        refuse_gaps(picture, "a burst")
        sensor, first = Sensor.of(picture), Sensor.of(self.frames.reference)
        if bool(sensor) != bool(first):
            kinds = f"{picture.source}, and the reference {self.frames.reference.source}"
            raise ValueError(f"raw frames merge only with raw frames, but it is {kinds}")
        if not sensor or not first:
            return picture.as_floats() if self.arguments.dtype else picture
        counts = picture.pixels + (first.black - sensor.black)
        if sensor.cells is not None and len(sensor.cells) > 2:  # Its planes are too coarse to warp.
            counts = in_colour(replace(sensor, blacks=first.blacks), counts)
        return replace(picture, pixels=counts)

    def _picture(self, index: int) -> io.Picture:
        try:
            picture = self._prepared(self.frames.read(index))
            check_units(picture, self.template)
            if (own := _pattern(picture, self.arguments.pattern)) != self.pattern:
                both = f"{own or 'none'}, and the reference's {self.pattern or 'none'}"
                raise ValueError(f"its Bayer pattern is {both}")
        except ValueError as error:
            raise io.FileError(f"{self.frames.names[index]}: {error}") from error
        return picture

    def _frame(self, page: int, index: int) -> Tensor:
        wanted = self.template.batch(2)
        data = wanted if index == self.reference else self._picture(index).batch(2)
        path, first = self.frames.names[index], self.frames.names[self.reference]
        if data.dtype.name != wanted.dtype.name:
            kinds = f"{path} is {data.dtype.name} and {first} {wanted.dtype.name}"
            raise ValueError(f"the captures must share their units, but {kinds}")
        if data.shape != wanted.shape:
            sizes = f"{path} has the shape {data.shape[1:]} and {first} {wanted.shape[1:]}"
            pages = f", in {len(data)} and {len(wanted)} pages" * (len(data) != len(wanted))
            raise ValueError(f"the captures must show the same picture, but {sizes}{pages}")
        return as_tensor(data[page], "data")

    def _noises(self, page: int) -> list[Noise]:
        """Return what `--sigma` and `--noise` say: of each frame, of the reference, or nothing."""
        data = self._frame(page, self.reference).numpy()[None]
        scale, operator = abs(self.template.scale), Mosaic() if self.pattern else Identity()
        sigmas: Sequence[float | None] = [s / scale for s in self.arguments.sigma or []] or [None]
        given = [given_noise(data, operator, sigma, self.arguments) for sigma in sigmas]
        return [n if isinstance(n, Noise) else White(n) for n in given if n is not None]

    def fused(self, method: Restorer, variance: bool) -> Restoration:
        """Return the result as a batch. Frames of several pages are fused page by page."""
        given, names, pages = self.arguments, self.frames.names, []
        asked = Fusing(method, given.align, variance, self.moving, given.denoise, given.nonnegative)
        # A FITS header has the reference's coordinates and zero point, which must stay true.
        chosen = self.reference if self.template.source == "FITS" else given.reference
        for page in steps(range(len(self.template.batch(2)))):
            read, pattern = partial(self._frame, page), self.pattern and ANY_BAYER
            burst = Burst(read, names, chosen, 0, given.device, method.check, pattern)
            pages.append(fuse_burst(burst, self._noises(page), asked))
        count = min(page.frames for page in pages)
        how = ", without what is in few of them" * (self.moving == "remove")
        log.info("Combined %d of %d frames%s", count, len(names), how)
        self.template.native["frames_combined"] = count
        return concatenate([map_pictures(page.result, lambda one: one[None]) for page in pages])


def _pattern(picture: io.Picture, given: str | None) -> str | None:
    """Return the colours of a mosaic's cell, as the file or else the user names them."""
    sensor = Sensor.of(picture)
    if sensor and given and given != sensor.pattern:
        raise ValueError(f"the file's pattern is {sensor.filters}: leave out --pattern {given}")
    if sensor:
        return sensor.pattern if picture.channels == 1 else None
    own = picture.native.get("fits", {}).get("BAYERPAT") if picture.channels == 1 else None
    if not (own := str(own or "").strip().upper()) or own == "NONE":
        return given and Mosaic(given).pattern
    if len(own) != 4:
        raise ValueError(f"a mosaic must have cells of 2 x 2 pixels, and its BAYERPAT is {own}")
    if given and given != own:
        raise ValueError(f"the file's pattern is {own}: leave out --pattern {given}")
    return own
