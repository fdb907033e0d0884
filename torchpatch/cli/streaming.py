"""Restoring Zarr stores and HDF5 files chunk by chunk, on this machine or on a Dask cluster."""

import importlib.util
import logging
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from torchpatch import io
from torchpatch.cli import terminal
from torchpatch.cli.axes import for_series, say_how_taken
from torchpatch.cli.contents import say_units, say_which, uses_ancillary
from torchpatch.cli.measurements import MEASUREMENTS
from torchpatch.cli.paths import Job, is_zarr
from torchpatch.cli.sequences import Sequences, check_has_time
from torchpatch.engine.restorer import Restorer
from torchpatch.io import ancillary, arrays, choosing, registry, stores
from torchpatch.io.filling import Pyramid, fill
from torchpatch.io.gaps import like, with_gaps_kept
from torchpatch.io.picture import optional
from torchpatch.reporting import reached

CONNECT_SECONDS = 15
LARGE = 2**24  # With fewer samples, the work is done in memory, where all options work.
LARGE_WITH_MAPS = 2**27  # A file's own noise map and mask need memory, and are worth this much.
MANY_CHUNKS = 100_000  # From here on, Dask's graph takes noticeable time and memory.

log = logging.getLogger("torchpatch")


def is_large(content: io.Content) -> bool:
    """Return whether a store is better left on the disk."""
    return sum(picture.pixels.size for picture in content.active) > LARGE


def streamed(job: Job, arguments: Namespace, method: Restorer) -> bool:
    """Restore a job chunk by chunk, or return False for one that is to be done in memory."""
    address = getattr(arguments, "scheduler", None)
    content = _streamable(job, arguments)
    if content is None:
        if address:
            raise ValueError(
                "--scheduler is for Zarr and HDF5: every output must have the input's format, "
                "without --maps or --save-kernel, and deblur needs --kernel or --psf"
            )
        return False
    if getattr(arguments, "max_pixels_given", False):
        arrays.check_pixels(content.active, arguments.max_pixels)
    maps = _ancillary(content) if uses_ancillary(arguments) else []
    if not address and _is_better_in_memory(job, content, arguments, bool(maps)):
        return False
    content = arrays.lazy(content, arguments.max_pixels)
    if maps:
        log.warning("Not used, because they would have to fit in memory: %s", ", ".join(maps))
    if (count := arrays.chunk_count(content.active)) > MANY_CHUNKS:
        log.warning("It has %s chunks, so planning the work takes time and memory", f"{count:,}")
    with _cluster(address), ExitStack() as stack:
        if not address:
            stack.enter_context(optional("dask.callbacks", "dask").Callback(posttask=_report))
        _stream(job, content, arguments, method)
    return True


def _streamable(job: Job, arguments: Namespace) -> io.Content | None:
    """Return the input's outline, if the command and its outputs allow streaming."""
    if not hasattr(arguments, "scheduler") or job.maps or job.kernel:
        return None
    if arguments.command == "deblur" and not (arguments.kernel or arguments.psf):
        return None
    if (source := job.sources[0]).is_dir() and is_zarr(source) and not stores.is_node(source):
        raise io.FileError("not a Zarr array or group: it has no zarr.json, .zarray or .zgroup")
    if (content := choosing.outline(source, arguments.series)) is None:
        return None
    kinds = {registry.format_for(path, content.source).name for path in job.files}
    return content if kinds == {content.source} else None


def _ancillary(content: io.Content) -> list[str]:
    active = [index for index, picture in enumerate(content.series) if not picture.passive]
    return [content.label(i) for index in active for i, _ in ancillary.describing(content, index)]


def _is_better_in_memory(job: Job, content: io.Content, arguments: Namespace, maps: bool) -> bool:
    if importlib.util.find_spec("dask") is None:  # HDF5's extra does not bring it.
        return True
    if is_large(content):
        return maps and sum(picture.pixels.size for picture in content.active) <= LARGE_WITH_MAPS
    if not stores.is_array(job.sources[0]):
        return True
    # Gaps are filled from the whole picture in memory, and only from a chunk's halo otherwise.
    return any(p.gaps() is not None for p in arrays.loaded(content, arguments.max_pixels).active)


def _stream(job: Job, content: io.Content, arguments: Namespace, method: Restorer) -> None:
    """Restore each series. The outputs get their names only when they are whole."""
    images, spreads, frames = [], [], 0
    check_has_time(content.active, arguments)
    run = partial(method.restore, variance=bool(job.uncertainty), device=arguments.device)
    say_which(content)
    for picture in content.active:
        picture = picture.as_floats() if arguments.dtype else picture
        own = for_series(picture, arguments)
        label = f"{picture.name}, " * (len(content.active) > 1)
        say_how_taken(picture, label, own.ndim, arguments)
        say_units(picture, label)
        seen = MEASUREMENTS[arguments.command]([picture], own).seen
        in_time = own.time_axis is not None
        result = Sequences.of(picture, own).restored(seen[0], run) if in_time else run(*seen)
        frames += len(seen[0].data) * in_time
        image, gaps = picture.with_batch(_unmasked(result.image)), arrays.lazy_gaps(picture)
        images.append(
            replace(image, pixels=with_gaps_kept(image.pixels, picture.pixels, gaps, None))
        )
        if result.variance is not None:
            spread = picture.with_measure(abs(picture.scale) * np.sqrt(_unmasked(result.variance)))
            if gaps is not None:
                values = np.where(like(gaps, spread.pixels), np.float32("nan"), spread.pixels)
                spread = replace(spread, pixels=values)
            spreads.append(spread)
    contents = [content.with_active(images), replace(content, series=tuple(spreads))]
    io.announce(contents[0], job.output)
    kind = registry.format_for(job.output, content.source)
    assert kind.maker is not None
    terminal.expect_frames(frames)
    pyramids: list[Pyramid] = []
    with io.Outputs(overwrite=arguments.overwrite) as outputs:
        for path, result_content in zip(job.files, contents, strict=False):
            io.check_output(path, arguments.overwrite, content.parts)
            make = kind.maker(result_content, path)
            outputs.add(path, lambda target: pyramids.extend(make(target)))  # noqa: B023
        fill(pyramids, on_cluster=bool(arguments.scheduler))


def _unmasked(result: Any) -> Any:
    return result.map_blocks(np.ma.getdata, meta=result._meta)


def _report(_key: Any, _result: Any, _graph: Any, state: dict[str, Any], _worker: Any) -> None:
    total = sum(len(state[name]) for name in ("ready", "waiting", "running", "finished"))
    reached(len(state["finished"]) / total)


@contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    with ExitStack() as stack:
        if address:
            client = optional("distributed", "dask").Client(address, timeout=CONNECT_SECONDS)
            stack.enter_context(client)
        yield
