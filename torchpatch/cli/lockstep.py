"""Denoising side by side the sequences in one stream of frames, such as luma and chroma."""

import logging
from argparse import Namespace
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any, Generic, TypeVar

import numpy as np

from torchpatch.aggregation.restoration import Restoration, map_pictures
from torchpatch.cli import terminal
from torchpatch.cli.observing import given_noise
from torchpatch.engine.restorer import Restorer
from torchpatch.io.picture import Picture, Pixels
from torchpatch.observation.noise.gaussian import Sigma
from torchpatch.operators import Identity
from torchpatch.reporting import share
from torchpatch.tasks.denoising import denoise_stream
from torchpatch.tasks.restoring import observe

Item = TypeVar("Item")
Parts = Mapping[str, Pixels]  # A frame's `(channels, *space)` of each sequence, by name.


class _Queues(Generic[Item]):
    """Reads frames as any sequence needs them, and keeps each part until its sequence takes it."""

    def __init__(self, frames: Iterable[tuple[Item, Parts]], names: Iterable[str]) -> None:
        self.items: deque[Item] = deque()
        self._frames, self._parts = iter(frames), {name: deque[Pixels]() for name in names}

    def sequence(self, name: str) -> Iterator[Pixels]:
        while self._parts[name] or self._read():
            yield self._parts[name].popleft()

    def _read(self) -> bool:
        if (frame := next(self._frames, None)) is None:
            return False
        self.items.append(frame[0])
        for name, part in frame[1].items():
            self._parts[name].append(part)
        return True


def noises_of(sample: Parts, scale: float, arguments: Namespace) -> dict[str, Sigma]:
    """Return what `--sigma` and `--noise` say of each sequence. A named kind is measured here."""
    sigma = None if arguments.sigma is None else arguments.sigma / abs(scale)
    found: dict[str, Sigma] = {}
    for name, part in sample.items():
        with terminal.about(name):
            found[name] = given_noise(part[None], Identity(), sigma, arguments)
    return found


def denoised(
    frames: Iterable[tuple[Item, Parts]],
    noises: Mapping[str, Sigma],
    method: Restorer,
    arguments: Namespace,
    variance: bool = False,
) -> Iterator[tuple[Item, list[Restoration[Pixels]]]]:
    """Yield each item with the result for each of its parts, which has the part's shape.

    Without `arguments.time`, each frame is denoised alone. What the method says is shown under the
    sequence's name, and once: it would repeat that for the rest of the sequence.
    """
    queues, said = _Queues(frames, noises), set[str]()
    restore = _in_time if arguments.time else _each_alone
    streams = {
        name: restore(queues.sequence(name), noise, method, variance, arguments.device)
        for name, noise in noises.items()
    }
    level = logging.INFO
    while True:
        results = []
        for name, stream in streams.items():
            with terminal.about(name, level, said):
                if (result := next(stream, None)) is None:
                    return
            results.append(map_pictures(result, np.ma.getdata))  # type: ignore[arg-type]
        level = logging.WARNING
        yield queues.items.popleft(), results


def _in_time(
    frames: Iterator[Pixels], noise: Sigma, method: Restorer, variance: bool, device: Any
) -> Iterator[Restoration[Any]]:
    if (first := next(frames, None)) is None:
        return
    results = denoise_stream(
        chain([first], frames),
        noise,
        ndim=first.ndim - 1,
        channel_axis=0,
        variance=variance,
        method=method,
        device=device,
    )
    yield from results if variance else map(Restoration, results)


def _each_alone(
    frames: Iterator[Pixels], noise: Sigma, method: Restorer, variance: bool, device: Any
) -> Iterator[Restoration[Any]]:
    for frame in frames:
        with share(0, 0):  # The caller counts the frames.
            seen = observe(frame, Identity(), noise, frame.ndim - 1, 0)
            result = method.restore(seen, variance=variance, device=device)
        yield result


def parts_of(picture: Picture, ndim: int, label: str = "") -> dict[str, Pixels]:
    """Return each plane or volume of one time point, with its pixels without data masked."""
    batch: Any = picture.batch(ndim)
    if (gaps := picture.gaps()) is not None:
        batch = np.ma.array(batch, mask=picture.batch_of(gaps, ndim))
    names = (f"{label} [{index}]".strip() for index in range(len(batch)))
    return dict(zip(names if len(batch) > 1 else [label], batch, strict=True))
