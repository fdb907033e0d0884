"""A dataset that is opened for each access, so that it can be sent to Dask's workers."""

import importlib
import math
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchpatch.io.picture import FileError, Pixels, optional

BLOCK = 2**20  # Small chunks, and contiguous rows, are read and written in so many samples.
SIDE = 1024
SPARE = 2**20  # Bytes for the index of chunks, and for chunks that a block only touches.


def opened(file: Path, mode: str = "r") -> Any:
    """Open a file, with the further compression filters of hdf5plugin if that is installed."""
    h5py = optional("h5py", "hdf5")
    with suppress(ImportError):
        importlib.import_module("hdf5plugin")
    try:
        return h5py.File(file, mode)
    except BlockingIOError as error:
        raise FileError("another program has it open for writing: close it there") from error


def check_readable(dataset: Any) -> None:
    """Refuse a dataset whose filter is missing, or whose missing parts would be read as zeros."""
    h5py, settings = optional("h5py", "hdf5"), dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise FileError(
                f"{dataset.name} is compressed with the filter {code} "
                f"({name.decode(errors='replace').split(';')[0]}): pip install hdf5plugin"
            )
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        if "%" not in source.file_name and not source_file(dataset, source.file_name).exists():
            raise FileError(f"{dataset.name} is made of {source.file_name}, which is missing")


def source_file(dataset: Any, name: str) -> Path:
    """Return where HDF5 finds a file that a dataset refers to."""
    folder = Path(dataset.file.filename).parent
    places = (folder / name, Path(name), folder / Path(name).name)
    return next((place for place in places if place.exists()), places[0])


@dataclass(frozen=True)
class Dataset:
    """A dataset by its file and name. Its `chunks` are whole multiples of the stored ones."""

    file: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...]

    @classmethod
    def of(cls, dataset: Any) -> "Dataset":
        """Describe an open dataset."""
        block = list(dataset.chunks or (1,) * dataset.ndim)
        for axis in reversed(range(dataset.ndim)):
            times = min(BLOCK // math.prod(block), SIDE // block[axis])
            block[axis] = min(block[axis] * max(times, 1), max(dataset.shape[axis], block[axis]))
        file = Path(dataset.file.filename).absolute()
        return cls(file, dataset.name, dataset.shape, dataset.dtype, tuple(block))

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    def __getitem__(self, box: Any) -> Pixels:
        with opened(self.file) as file:
            check_readable(dataset := file[self.name])
            try:
                return np.asarray(dataset[box])
            except OSError as error:
                raise FileError(f"{self.name} is damaged or truncated ({error})") from error

    def __setitem__(self, box: Any, values: Pixels) -> None:
        _check_room(self.file, values.nbytes + SPARE)
        with opened(self.file, "r+") as file:
            file[self.name][box] = values


def _check_room(file: Path, size: int) -> None:
    """Raise if a file cannot grow by so many bytes, since HDF5 crashes on a full disk."""
    with tempfile.TemporaryFile(dir=file.parent) as trial:
        trial.seek(file.stat().st_size)  # A limit on the size of one file counts too.
        for _ in range(math.ceil(size / SPARE)):
            trial.write(bytes(SPARE))
