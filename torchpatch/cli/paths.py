"""Which files a command reads and writes."""

import logging
import os
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from torchpatch.io import registry, sidecars, stores
from torchpatch.io.folders import is_one_picture, picture_files, video_files
from torchpatch.io.formats import raw, tiff
from torchpatch.io.outputs import Inputs
from torchpatch.io.video.containers import MUXERS, is_video

EXTRA_INPUTS = ("mask", "kernel", "exposure")
DNG_COMMANDS = ("denoise", "demosaic")  # In a folder, these give a raw file a DNG.

log = logging.getLogger("torchpatch")


@dataclass(frozen=True)
class Job:
    """One restoration: of one file, of several captures, or of `frames` that are a job each."""

    sources: tuple[Path, ...]
    output: Path
    uncertainty: Path | None = None
    preview: Path | None = None
    maps: Path | None = None
    kernel: Path | None = None
    frames: tuple["Job", ...] = ()

    @property
    def name(self) -> str:
        """What to call it."""
        if self.frames:
            return f"{self.sources[0]} to {self.sources[-1].name}"
        return ", ".join(map(str, self.sources))

    @property
    def writes_dng(self) -> bool:
        """Whether the output holds a sensor's data."""
        return registry.named(self.output) is raw.FORMAT

    @property
    def needs_variance(self) -> bool:
        """Whether an output shows the result's variance, as a DNG's NoiseProfile does."""
        return bool(self.uncertainty or self.maps or self.writes_dng)

    @property
    def is_done(self) -> bool:
        """Whether all of its files exist."""
        return all(path.exists() for path in self.files)

    @property
    def files(self) -> list[Path]:
        """The files that it writes, without the maps, whose names depend on the method."""
        if self.frames:
            return [path for frame in self.frames for path in frame.files]
        return [path for path in (self.output, self.uncertainty, self.preview, self.kernel) if path]


def is_zarr(path: Path) -> bool:
    """Return whether a path is a Zarr array or group, or is named like one."""
    return stores.is_node(path) or path.suffix.lower() == ".zarr"


def input_paths(arguments: Namespace, jobs: Sequence[Job]) -> Inputs:
    """Return every path that the command reads."""
    extras = [getattr(arguments, name, None) or [] for name in EXTRA_INPUTS]
    flat = [Path(p) for extra in extras for p in (extra if isinstance(extra, list) else [extra])]
    return Inputs([source for job in jobs for source in job.sources] + flat)


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not is_zarr(path) and not is_one_picture(path)


def sources_of(inputs: Sequence[Path], videos: bool = False) -> list[Path]:
    """Return the inputs, with each folder's pictures, and perhaps its videos, in its place."""
    return [p for path in inputs for p in (_listed(path, videos) if _is_folder(path) else [path])]


def plan_jobs(arguments: Namespace) -> list[Job]:
    """Pair each input with its outputs."""
    output, preview = Path(arguments.output), getattr(arguments, "preview", None)
    kernel = getattr(arguments, "save_kernel", None)
    folders = [path for path in arguments.inputs if _is_folder(path)]
    sources = sources_of(arguments.inputs, videos=arguments.command == "denoise")
    ends_in_separator = arguments.output.endswith((os.sep, os.altsep or os.sep))
    named_folder = ends_in_separator or (output.is_dir() and not is_zarr(output))
    if len(sources) == 1 and sources[0].is_dir() and not is_zarr(sources[0]):
        named_folder = False  # A folder of slices becomes a folder of slices.
    if arguments.command == "fuse" or not (folders or named_folder or len(sources) > 1):
        if arguments.command == "hdr":
            preview = preview or output.with_suffix(".preview.png")
        jobs = [Job(tuple(sources), output, arguments.uncertainty, preview, arguments.maps, kernel)]
    else:
        for folder in (output, arguments.uncertainty, preview, kernel):
            if folder and not folder.is_dir() and _names_a_file(folder):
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


def _listed(folder: Path, videos: bool) -> list[Path]:
    files = sorted({*picture_files(folder), *(video_files(folder) if videos else ())})
    if not files:
        raise ValueError(f"{folder} holds no pictures")
    beside = {one.file for path in files if path.is_file() for one in sidecars.beside(path)}
    files = [path for path in files if path not in beside]
    skipped = sorted(p.name for p in set(folder.iterdir()) - {*files, *beside} if p.name[0] != ".")
    if skipped:
        log.warning("%s: skipped, as no pictures: %s", folder, ", ".join(skipped))
    return files


def _names_a_file(path: Path) -> bool:
    is_picture = registry.is_writable(path) and not is_zarr(path)
    return is_picture or path.suffix.lower() in (".txt", *MUXERS)


def _in_folders(source: Path, output: Path, arguments: Namespace) -> Job:
    as_tiff = source.name if source.suffix.lower() in (".tif", ".tiff") else f"{source.name}.tif"
    name = as_tiff if arguments.command == "hdr" else output_name(source, arguments.command)
    preview = (arguments.preview or output) if arguments.command == "hdr" else None
    kernels = getattr(arguments, "save_kernel", None)
    return Job(
        (source,),
        output / name,
        arguments.uncertainty and arguments.uncertainty / as_tiff,
        preview and preview / f"{source.name}.preview.png",
        arguments.maps and arguments.maps / source.name,
        kernels and kernels / f"{source.name}.txt",
    )


def output_name(source: Path, command: str) -> str:
    """Return what a command calls the result of a file, in a folder of results."""
    if is_video(source):
        return source.name + ".mkv" * (source.suffix.lower() not in MUXERS)
    named = kind = registry.named(source)
    # Raw files hide under TIFF's suffixes too.
    if is_zarr(source) or (registry.is_writable(source) and named not in (raw.FORMAT, tiff.FORMAT)):
        return source.name
    with suppress(OSError, ValueError):  # Reading it will say what is wrong.
        kind = registry.recognised(source)
    if kind is raw.FORMAT:
        written = ".dng" if command in DNG_COMMANDS else ".tif"
        return source.name + written * (source.suffix.lower() != written)
    if named is tiff.FORMAT:
        return source.name
    return source.name + ("" if kind and kind.bare else kind.written_as if kind else ".tif")
