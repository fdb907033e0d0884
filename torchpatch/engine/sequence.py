"""Denoising a sequence run by run: from an array, from a stream of frames, or lazily with Dask."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, concatenate, map_pictures
from torchpatch.backends.devices import move
from torchpatch.backends.modes import refuse_unsupported_transforms
from torchpatch.backends.settings import front_door
from torchpatch.backends.threads import torch_on_one_thread
from torchpatch.engine import pipeline
from torchpatch.engine.algorithm import Algorithm
from torchpatch.engine.capture import Capture, check_finite
from torchpatch.engine.lazy import is_lazy
from torchpatch.engine.masked import is_masked, mirrored
from torchpatch.engine.runs import Cutting, Run, delivered, kept_for_next
from torchpatch.estimation.noise.named import report
from torchpatch.observation.layout import Layout, as_tensor
from torchpatch.observation.noise.batch import PerPicture
from torchpatch.observation.noise.model import Noise, for_each_picture
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.operator import Identity
from torchpatch.reporting import share, steps


@dataclass(frozen=True)
class Work:
    """What the runs of one sequence share. Its `noises` are none, one for all, or each frame's."""

    algorithm: Algorithm
    noises: tuple[Noise, ...]
    variance: bool
    device: torch.device | None
    nonnegative: bool | None = None

    def __post_init__(self) -> None:
        if not self.algorithm._follows_time():
            raise ValueError(
                f"{type(self.algorithm).__name__} cannot use time as it is set: leave out "
                "time_axis, or use ProgressiveBayes without a fusion"
            )

    @front_door
    def restored(self, frames: Any, run: Run) -> Restoration:
        """Restore one run's `(frames, channels, *space)`. The result is where the frames are."""
        if is_masked(frames):
            frames, _ = mirrored(frames, Layout.of(frames, frames.ndim - 2, 1))
        data = as_tensor(frames, "the data")
        if data.dtype == torch.bool or data.is_complex():
            raise TypeError(f"a sequence must hold integers or floats, got {data.dtype}")
        noises = self.noises[run.start : run.stop] if self.noises[1:] else self.noises * len(data)
        capture = Capture(data, Identity(), noises, self.nonnegative, in_time=True)
        capture = capture.map_fields(lambda field: move(field, self.device or data.device))
        try:
            check_finite(capture)
        except ValueError as error:
            raise ValueError(f"in frames {run.start} to {run.stop - 1}, {error}") from error
        result = pipeline.restore([capture], self.algorithm, self.variance)
        if not self.noises and not run.start:
            report(PerPicture(result.noise), f"Estimated noise of the first {len(data)} frames")
        result = map_pictures(result, lambda pictures: pictures.to(data.device))
        return replace(result, image=result.image.to(data.dtype))


def restore(
    seen: Observation[Any], algorithm: Algorithm, variance: bool, device: torch.device | None
) -> Restoration[Any]:
    """Return the restoration of an array with a `time_axis`. A Dask array's is lazy."""
    if not isinstance(seen.operator, Identity):
        raise ValueError(f"time_axis is for denoising only, got the operator {seen.operator!r}")
    refuse_unsupported_transforms(seen.data)
    layout = Layout.of(seen.data, seen.ndim or algorithm.ndim, seen.channel_axis, seen.time_axis)
    plain = is_lazy(seen.data) or isinstance(seen.data, Tensor | np.ndarray)
    frames = layout.frames_of(seen.data if plain else np.asarray(seen.data))
    noises = for_each_picture(seen.noise.arranged(layout), len(frames)) if seen.noise else ()
    work = Work(algorithm, noises, variance, device, seen.nonnegative)
    runs = list(Cutting.of(frames.shape[1:]).runs(len(frames)))
    if is_lazy(frames):
        return map_pictures(_lazily(frames, runs, work), layout.reorder)
    parts, kept = list[Restoration](), None
    for run in steps(runs):
        result = work.restored(frames[run.start : run.stop], run)
        parts += delivered(result, run, kept)
        kept = kept_for_next(result, run)
    return map_pictures(concatenate(parts), lambda one: _with_gaps(layout.restore(one), seen.data))


def _with_gaps(result: Any, data: Any) -> Any:
    if not is_masked(data):
        return result
    same = result.dtype == data.dtype
    gaps = np.ma.getmaskarray(data).copy()
    return np.ma.array(result, mask=gaps, fill_value=data.fill_value if same else None)


def _lazily(frames: Any, runs: list[Run], work: Work) -> Restoration[Any]:
    """Make a task of each run, and a small one that fades it in. No run waits for another."""
    import dask
    import dask.array

    shared, kept = dask.delayed(work, traverse=False), None
    kinds = [frames.dtype, *[np.promote_types(frames.dtype, np.float32)] * work.variance]
    blocks: list[list[Any]] = [[] for _ in kinds]
    for run in runs:
        own, place = frames[run.start : run.stop], dask.delayed(run, traverse=False)
        result = dask.delayed(_restored_block)(own, shared, place)
        fields = dask.delayed(_delivered_block)(result, place, kept, kinds)
        kept = dask.delayed(_kept_block)(result, place)
        shape = (run.last - run.first, *frames.shape[1:])
        for index, kind in enumerate(kinds):
            blocks[index].append(dask.array.from_delayed(fields[index], shape, kind))
    return Restoration(*map(dask.array.concatenate, blocks))


def _restored_block(frames: Any, work: Work, run: Run) -> tuple[Restoration, Any]:
    with torch_on_one_thread(loops=1):  # Dask runs a task on each core.
        result = work.restored(frames, run)
    gaps = np.ma.getmaskarray(frames) if is_masked(frames) else None
    return Restoration(result.image, result.variance), gaps


def _kept_block(block: tuple[Restoration, Any], run: Run) -> Restoration:
    return kept_for_next(block[0], run)


def _delivered_block(
    block: tuple[Restoration, Any], run: Run, kept: Restoration | None, kinds: list[Any]
) -> list[Any]:
    result, gaps = concatenate(delivered(block[0], run, kept)), block[1]
    fields = zip((result.image, result.variance), kinds, strict=False)
    arrays = [field.numpy().astype(kind, copy=False) for field, kind in fields if field is not None]
    if gaps is None:
        return arrays
    gaps = gaps[run.first - run.start : run.last - run.start]
    return [np.ma.array(array, mask=gaps) for array in arrays]


def stream(
    frames: Iterable[Any],
    ndim: int,
    channel_axis: int | None,
    work_for: Callable[[Layout], Work],
    cutting: Cutting | None = None,
) -> Iterator[Restoration[Any]]:
    """Yield a restoration of each frame, having read at most a run and one frame ahead."""
    waiting, source = _Waiting(ndim, channel_axis), iter(frames)
    if not waiting.take(source):
        return
    work, layout = work_for(waiting.layout), waiting.layout
    cutting = cutting or Cutting.of(layout.batch_shape)
    run, kept = None, None
    while run is None or run.stop < waiting.count:
        while waiting.count <= (run.last if run else 0) + cutting.length and waiting.take(source):
            pass
        run = cutting.after(run, waiting.count)
        gaps = waiting.gaps[run.first - waiting.start :]
        with torch.no_grad(), share(0, 0):  # A stream's length is unknown.
            result = work.restored(waiting.batch(run), run)
        waiting.drop_before(min(run.last, run.stop - cutting.length // 2))
        parts, kept = delivered(result, run, kept), kept_for_next(result, run)
        each = ((part, index) for part in parts for index in range(len(part.image)))
        for (part, index), gap in zip(each, gaps, strict=False):
            yield _frame(part, index, layout, gap)
        del result, parts, each, part


def _frame(part: Restoration, index: int, layout: Layout, gaps: Any) -> Restoration[Any]:
    """Return one frame as a copy, so that keeping it does not keep its run."""
    own = map_pictures(part, lambda one: _with_gaps(layout.restore(one[index, None].clone()), gaps))
    places = slice(index, index + 1)
    return replace(own, noise=part.noise[places], diagnostics=part.diagnostics[places])


class _Waiting:
    """The frames that have been read and are still needed, from number `start` to `count`.

    They are copies, since a camera's driver may hand out one buffer again and again.
    """

    layout: Layout

    def __init__(self, ndim: int, channel_axis: int | None) -> None:
        self.start = self.count = 0
        self.gaps: list[Any] = []  # Each masked frame itself, and else None.
        self._frames: list[Tensor] = []
        self._ndim, self._channel_axis, self._kind = ndim, channel_axis, ""

    def take(self, source: Iterator[Any]) -> bool:
        """Read one more frame, or return False at the end."""
        frame: Any = next(source, self)
        if frame is self:
            return False
        try:
            layout = Layout.of(frame, self._ndim, self._channel_axis)
            if self._ndim == 1 or len(layout.shape) > self._ndim + 1:
                raise ValueError(f"it must be one picture or volume, but is {layout.shape}")
            self.gaps.append(frame.copy() if is_masked(frame) else None)
            data = layout.arrange(mirrored(frame, layout)[0] if is_masked(frame) else frame, "it")
        except (ValueError, TypeError) as error:
            raise type(error)(f"frame {self.count}: {error}") from error
        kind = f"{layout.shape}, {data.dtype}, on {data.device}"
        if not self.count:
            self.layout, self._kind = layout, kind
        elif kind != self._kind:
            raise ValueError(
                "the frames must have one shape, dtype and device, but frame "
                f"{self.count} is {kind}, and frame 0 {self._kind}"
            )
        self._frames.append(data[0].detach().clone(memory_format=torch.contiguous_format))
        self.count += 1
        return True

    def batch(self, run: Run) -> Tensor:
        """Return a run's frames. They move into the batch one by one, to be in memory only once."""
        first = self._frames[0]
        batch = first.new_empty(run.stop - run.start, *first.shape)
        for place, row in enumerate(batch, run.start - self.start):
            self._frames[place] = row.copy_(self._frames[place])
        return batch

    def drop_before(self, number: int) -> None:
        """Forget the earlier frames, and free their batch."""
        dropped = max(number - self.start, 0)
        self._frames = [frame.clone() for frame in self._frames[dropped:]]
        self.gaps, self.start = self.gaps[dropped:], self.start + dropped
