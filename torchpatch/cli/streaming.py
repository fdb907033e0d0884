"""Restoring Zarr stores chunk by chunk, on this machine or on a Dask cluster."""

import logging
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from torchpatch import io
from torchpatch.cli.axes import for_series, say_how_taken
from torchpatch.cli.measurements import MEASUREMENTS
from torchpatch.cli.paths import Job, is_zarr
from torchpatch.engine.restorer import Restorer
from torchpatch.io import registry, stores
from torchpatch.io.formats.zarr.filling import Pyramid, fill
from torchpatch.io.formats.zarr.reading import NAME, read_lazily
from torchpatch.io.formats.zarr.writing import maker
from torchpatch.io.picture import optional
from torchpatch.reporting import reached

CONNECT_SECONDS = 15
LARGE = 2**24  # An OME-Zarr store with fewer samples is restored in memory, where all options work.

log = logging.getLogger("torchpatch")


def is_large(content: io.Content) -> bool:
    """Return whether a store is better left on the disk."""
    return sum(picture.pixels.size for picture in content.series) > LARGE


def streamed(job: Job, arguments: Namespace, method: Restorer) -> bool:
    """Restore a job chunk by chunk, or return False for one that is to be done in memory."""
    address = getattr(arguments, "scheduler", None)
    if not _can_stream(job, arguments):
        if address:
            raise ValueError(
                "--scheduler is for Zarr: the input and every output must be .zarr, without "
                "--maps or --save-kernel, and deblur needs --kernel or --psf"
            )
        return False
    content = read_lazily(job.sources[0])
    if not (address or is_large(content) or stores.is_array(job.sources[0])):
        return False
    with _cluster(address):
        if _has_gaps(content):
            pixels = sum(picture.pixels[..., 0].size for picture in content.series)
            if address or pixels > arguments.max_pixels:
                way = "leave out --scheduler" if address else f"pass --max-pixels {pixels}"
                raise ValueError(
                    f"it holds NaN or infinite values, which are left out only in memory: {way}"
                )
            log.info("It holds NaN or infinite values, so it is restored in memory")
            return False
        with ExitStack() as stack:
            if not address:
                stack.enter_context(optional("dask.callbacks", "dask").Callback(posttask=_report))
            _stream(job, content, arguments, method)
    return True


def _can_stream(job: Job, arguments: Namespace) -> bool:
    if not hasattr(arguments, "scheduler") or job.maps or job.kernel:
        return False
    if arguments.command == "deblur" and not (arguments.kernel or arguments.psf):
        return False
    if not stores.is_node(source := job.sources[0]):
        if source.is_dir() and is_zarr(source):
            raise io.FileError("not a Zarr array or group: it has no zarr.json, .zarray or .zgroup")
        return False
    return all(registry.format_for(path, NAME).name == NAME for path in job.files)


def _has_gaps(content: io.Content) -> bool:
    floats = [picture.pixels for picture in content.series if picture.pixels.dtype.kind == "f"]
    try:
        return not all(optional("dask", "dask").compute(*(np.isfinite(x).all() for x in floats)))
    except RuntimeError as error:  # Codecs raise this for a damaged chunk.
        raise io.FileError(f"a chunk could not be read: {error}") from error


def _stream(job: Job, content: io.Content, arguments: Namespace, method: Restorer) -> None:
    """Restore each series. The outputs get their names only when they are whole."""
    images, spreads = [], []
    for picture in content.series:
        picture = picture.as_floats() if arguments.dtype else picture
        own = for_series(picture, arguments)
        say_how_taken(picture, f"{picture.name}, " * (len(content.series) > 1), own.ndim, arguments)
        seen = MEASUREMENTS[arguments.command]([picture], own).seen
        result = method.restore(*seen, variance=bool(job.uncertainty), device=arguments.device)
        images.append(picture.with_batch(result.image))
        if result.variance is not None:
            spreads.append(picture.with_measure(np.sqrt(result.variance)))
    io.announce(content.with_active(images), job.output)
    pyramids: list[Pyramid] = []
    with io.Outputs() as outputs:
        for path, series in zip(job.files, (images, spreads), strict=False):
            make, _ = maker(replace(content, series=tuple(series)), path)
            outputs.add(path, lambda folder: pyramids.extend(make(folder)))  # noqa: B023
        fill(pyramids)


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
