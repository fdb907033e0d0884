"""Restoring Zarr arrays chunk by chunk, on this machine or on a Dask cluster."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from torchpatch import io
from torchpatch.cli.axes import for_series
from torchpatch.cli.jobs import Job, is_zarr
from torchpatch.cli.measurements import MEASUREMENTS
from torchpatch.engine.restorer import Restorer
from torchpatch.io.formats.npy import from_array, to_array
from torchpatch.io.picture import optional
from torchpatch.reporting import reached

CONNECT_SECONDS = 15


def streams(job: Job, arguments: Namespace) -> bool:
    """Return whether a job is Zarr to Zarr, and refuse one that is so only in part."""
    paths = [*job.sources, *job.files]
    if not any(map(is_zarr, paths)):
        if getattr(arguments, "scheduler", None):
            raise ValueError("--scheduler is for Zarr arrays: other files are restored in memory")
        return False
    if (
        not all(map(is_zarr, paths))
        or job.maps
        or job.kernel
        or not hasattr(arguments, "scheduler")
    ):
        raise ValueError(
            "Zarr works with denoise, deblur, upscale and demosaic, without --maps or "
            "--save-kernel, and the input and every output must be .zarr"
        )
    return True


def stream(job: Job, arguments: Namespace, method: Restorer) -> None:
    """Restore one array. The outputs get their names only when they are whole."""
    zarr, arrays = optional("zarr", "dask"), optional("dask.array", "dask")
    try:
        source = zarr.open_array(job.sources[0].resolve(), mode="r")
    except (ValueError, OSError) as error:
        raise io.FileError(
            "not a Zarr array: in a group, name the array, as in x.zarr/0"
        ) from error
    with _cluster(arguments.scheduler), io.Outputs() as outputs:
        picture = from_array(arrays.from_zarr(source))
        seen = MEASUREMENTS[arguments.command]([picture], for_series(picture, arguments)).seen
        result = method.restore(*seen, variance=bool(job.uncertainty), device=arguments.device)
        batches = [result.image]
        if result.variance is not None:
            batches.append(np.sqrt(result.variance))
        results, targets = [], []
        for path, batch in zip(job.files, batches, strict=True):
            values: Any = to_array(picture.unbatch(batch), source.shape)
            chunks = (*source.chunks, 3)[: values.ndim]
            results.append(values.rechunk(chunks))
            settings = {"shape": values.shape, "chunks": chunks, "dtype": values.dtype}
            if values.ndim == source.ndim:
                settings["dimension_names"] = getattr(source.metadata, "dimension_names", None)
            settings |= {
                "attributes": dict(source.attrs),
                "zarr_format": source.metadata.zarr_format,
            }
            outputs.add(path, lambda folder: targets.append(zarr.create_array(folder, **settings)))  # noqa: B023
        try:
            arrays.store(results, targets, lock=False)
        except RuntimeError as error:  # From a codec.
            raise io.FileError(f"a chunk could not be read or written: {error}") from error


@contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    def report(_key: Any, _result: Any, _graph: Any, state: dict[str, Any], _worker: Any) -> None:
        total = sum(len(state[name]) for name in ("ready", "waiting", "running", "finished"))
        reached(len(state["finished"]) / total)

    with ExitStack() as stack:
        if address:
            stack.enter_context(
                optional("distributed", "dask").Client(address, timeout=CONNECT_SECONDS)
            )
        else:
            stack.enter_context(optional("dask.callbacks", "dask").Callback(posttask=report))
        yield
