"""The files of `torchpatch fuse` as a burst, which is read one frame at a time."""

import logging
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from torch import Tensor

from torchpatch import io
from torchpatch.aggregation.restoration import Restoration, concatenate, map_pictures
from torchpatch.cli.contents import read_chosen
from torchpatch.cli.observing import check_units, given_noise, refuse_gaps
from torchpatch.cli.paths import Job
from torchpatch.engine.restorer import Restorer
from torchpatch.observation.layout import as_tensor
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise
from torchpatch.operators import Identity
from torchpatch.reporting import steps
from torchpatch.tasks.sequences.burst import Burst, checked_reference
from torchpatch.tasks.sequences.fusing import fuse_burst

log = logging.getLogger("torchpatch")


def is_burst(job: Job, arguments: Namespace) -> bool:
    """Return whether a job is frames to align, and not captures whose kernels are given."""
    if arguments.command != "fuse":
        return False
    checked_reference(arguments.reference, len(job.sources))
    if len(job.sources) == 1:
        log.warning("There is only one file, so it is denoised: give a file for each frame")
        return False
    if all(kernel == "none" for kernel in arguments.kernel or []):
        return len(arguments.kernel or []) <= len(job.sources)
    if arguments.reference:
        raise ValueError("--reference needs alignment, which --kernel turns off: leave one out")
    return False


class BurstFiles:
    """One series of each file, and the reference's as the `template` of the output."""

    def __init__(
        self, paths: Sequence[Path], series: int, template: io.Picture, arguments: Namespace
    ) -> None:
        self.paths, self.series, self.arguments = paths, series, arguments
        if len(sigmas := arguments.sigma or []) not in (0, 1, len(paths)):
            raise ValueError(f"got {len(sigmas)} sigmas for {len(paths)} captures")
        self.reference = checked_reference(arguments.reference, len(paths))
        self.template = template
        refuse_gaps(template, "a burst")

    def _picture(self, index: int) -> io.Picture:
        try:
            active = read_chosen(self.paths[index], self.arguments).active
            if len(active) <= self.series:
                raise ValueError(f"it has {len(active)} series, fewer than the reference")
            picture = active[self.series].developed()
            picture = picture.as_floats() if self.arguments.dtype else picture
            refuse_gaps(picture, "a burst")
            check_units(picture, self.template)
        except ValueError as error:
            raise io.FileError(f"{self.paths[index]}: {error}") from error
        return picture

    def _frame(self, page: int, index: int) -> Tensor:
        wanted = self.template.batch(2)
        data = wanted if index == self.reference else self._picture(index).batch(2)
        path, first = self.paths[index], self.paths[self.reference]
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
        data = self.template.batch(2)[page : page + 1]
        scale = abs(self.template.scale)
        sigmas: Sequence[float | None] = [s / scale for s in self.arguments.sigma or []] or [None]
        given = [given_noise(data, Identity(), sigma, self.arguments) for sigma in sigmas]
        return [n if isinstance(n, Noise) else White(n) for n in given if n is not None]

    def fused(self, method: Restorer, variance: bool) -> Restoration:
        """Return the result as a batch. Files of several pages are fused page by page."""
        results, given, names = [], self.arguments, list(map(str, self.paths))
        for page in steps(range(len(self.template.batch(2)))):
            burst = Burst(
                partial(self._frame, page), names, self.reference, 0, given.device, method.check
            )
            noises = self._noises(page)
            result = fuse_burst(burst, method, noises, given.align, variance, given.nonnegative)
            results.append(map_pictures(result, lambda picture: picture[None]))
        return concatenate(results)
