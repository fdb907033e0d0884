"""`--time` within one series: each position, channel or slice is a sequence of its own."""

import math
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchpatch.aggregation.restoration import Restoration
from torchpatch.cli.axes import described, for_series
from torchpatch.engine.restorer import Restorer
from torchpatch.io.picture import Picture
from torchpatch.observation.layout import Layout
from torchpatch.observation.noise.batch import PerPicture
from torchpatch.observation.noise.model import for_each_picture
from torchpatch.observation.observation import Observation
from torchpatch.reporting import steps


def check_follows_time(method: Restorer, advice: str) -> None:
    """Refuse a method that takes each frame alone."""
    if not method._follows_time():
        raise ValueError(
            f"only the default method, without a fusion, uses time, and this is "
            f"{type(method).__name__}: {advice}"
        )


def check_has_time(pictures: Sequence[Picture], arguments: Namespace) -> None:
    """Refuse `--time` for a file in which no series has frames left for it."""
    if not getattr(arguments, "time", None):
        return
    if all(for_series(picture, arguments).time_axis is None for picture in pictures):
        beside = " beside the volume's depth" * (arguments.ndim == 3)
        raise ValueError(
            f"--time needs an axis of frames{beside}, but this has {described(pictures[0])}: give "
            "a stack, or a folder with a file for each time point"
        )


class Sequences(NamedTuple):
    """The lengths of a batch's axes before time, of time, and of those after it."""

    before: int
    length: int
    after: int

    @classmethod
    def of(cls, picture: Picture, arguments: Namespace) -> "Sequences":
        """Describe `picture.batch`, for the options that `for_series` gave."""
        lengths, time = list(picture.pixels.shape[:-3]), arguments.time_axis
        if arguments.ndim == 3:
            lengths[picture.depth_axis()] = 1
        return cls(math.prod(lengths[:time]), lengths[time], math.prod(lengths[time + 1 :]))

    def restored(
        self, seen: Observation[Any], run: Callable[[Observation[Any]], Restoration[Any]]
    ) -> Restoration[Any]:
        """Run each sequence of a batch, which is a NumPy or a Dask array, and return a batch."""
        noises = None
        if seen.noise is not None:
            layout = Layout.of(seen.data, seen.ndim or 2, seen.channel_axis)
            noises = for_each_picture(seen.noise.arranged(layout), len(seen.data))
        span, results = self.length * self.after, []
        for outer, inner in steps(list(np.ndindex(self.before, self.after))):
            rows = slice(outer * span + inner, (outer + 1) * span, self.after)
            noise = noises and PerPicture(noises[rows])
            results.append(run(replace(seen, data=seen.data[rows], noise=noise, time_axis=0)))
        first = results[0]
        return Restoration(
            self._batch([one.image for one in results]),
            None if first.variance is None else self._batch([one.variance for one in results]),
            {
                name: self._batch([one.maps[name] for one in results])
                for name in first.maps
                if all(name in one.maps for one in results)
            },
            diagnostics=tuple(found for one in results for found in one.diagnostics),
        )

    def _batch(self, sequences: list[Any]) -> Any:
        if len(sequences) == 1:
            return sequences[0]
        groups = (sequences[at : at + self.after] for at in range(0, len(sequences), self.after))
        frame = sequences[0].shape[1:]
        return np.concatenate([np.stack(group, 1).reshape(-1, *frame) for group in groups])
