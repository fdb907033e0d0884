"""Which files a command reads and writes."""

import logging
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from torchpatch import io
from torchpatch.experiments.datasets import picture_files

EXTRA_INPUTS = ("mask", "kernel", "exposure")


@dataclass(frozen=True)
class Job:
    """One restoration, of one file or of several captures."""

    sources: tuple[Path, ...]
    output: Path
    uncertainty: Path | None = None
    preview: Path | None = None
    maps: Path | None = None
    kernel: Path | None = None

    @property
    def files(self) -> list[Path]:
        """The files that it writes, without the maps, whose names depend on the method."""
        return [path for path in (self.output, self.uncertainty, self.preview, self.kernel) if path]


def is_zarr(path: Path) -> bool:
    """Return whether a path is a Zarr array, or is named like one."""
    marked = any((path / name).is_file() for name in ("zarr.json", ".zarray"))
    return marked or path.suffix.lower() == ".zarr"


def protected(arguments: Namespace, jobs: Sequence[Job]) -> list[Path]:
    """Return every path that the command reads."""
    extras = [getattr(arguments, name, None) or [] for name in EXTRA_INPUTS]
    flat = [Path(p) for extra in extras for p in (extra if isinstance(extra, list) else [extra])]
    return [source for job in jobs for source in job.sources] + flat


def plan(arguments: Namespace) -> list[Job]:
    """Pair each input with its outputs."""
    output, preview = Path(arguments.output), getattr(arguments, "preview", None)
    kernel = getattr(arguments, "save_kernel", None)
    folders = [path for path in arguments.inputs if path.is_dir() and not is_zarr(path)]
    sources = [
        p for path in arguments.inputs for p in (_listed(path) if path in folders else [path])
    ]
    named_folder = arguments.output.endswith("/") or (output.is_dir() and not is_zarr(output))
    if arguments.command == "fuse" or not (folders or named_folder or len(sources) > 1):
        if arguments.command == "hdr":
            preview = preview or output.with_suffix(".preview.png")
        jobs = [Job(tuple(sources), output, arguments.uncertainty, preview, arguments.maps, kernel)]
    else:
        for folder in (output, arguments.uncertainty, preview, kernel):
            if folder and not folder.is_dir() and folder.suffix.lower() in (*io.WRITABLE, ".txt"):
                raise ValueError(f"several inputs need a folder to write to, got {folder}")
        jobs = [_in_folders(source, output, arguments) for source in dict.fromkeys(sources)]

    seen: dict[Path, Path] = {}
    for job in jobs:
        for path in job.files:
            if path.resolve() in seen:
                both = f"{seen[path.resolve()]} and {job.sources[0]}"
                raise ValueError(f"{path} would be written twice, for {both}")
            seen[path.resolve()] = job.sources[0]
    return jobs


def _listed(folder: Path) -> list[Path]:
    files = picture_files(folder)
    if not files:
        raise ValueError(f"{folder} holds no pictures")
    if others := sum(not path.name.startswith(".") for path in folder.iterdir()) - len(files):
        logging.getLogger("torchpatch").info("%s: %d entries are not pictures", folder, others)
    return files


def _in_folders(source: Path, output: Path, arguments: Namespace) -> Job:
    as_tiff = source.name if source.suffix.lower() in (".tif", ".tiff") else f"{source.name}.tif"
    keeps_format = source.suffix.lower() in io.WRITABLE and arguments.command != "hdr"
    preview = (arguments.preview or output) if arguments.command == "hdr" else None
    kernels = getattr(arguments, "save_kernel", None)
    return Job(
        (source,),
        output / (source.name if keeps_format or is_zarr(source) else as_tiff),
        arguments.uncertainty and arguments.uncertainty / as_tiff,
        preview and preview / f"{source.name}.preview.png",
        arguments.maps and arguments.maps / source.name,
        kernels and kernels / f"{source.name}.txt",
    )
