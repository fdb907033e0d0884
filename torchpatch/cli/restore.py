"""The commands that restore files."""

from argparse import Namespace
from copy import copy
from dataclasses import replace
from pathlib import Path

import torch

from torchpatch.cli import terminal
from torchpatch.cli.frame_files import as_sequences
from torchpatch.cli.paths import EXTRA_INPUTS, Job, input_paths, plan_jobs, sources_of
from torchpatch.cli.scheduling import JobRunner, run_jobs
from torchpatch.cli.sequences import check_follows_time
from torchpatch.engine.restorer import Restorer
from torchpatch.experiments.devices import device_named
from torchpatch.io import members
from torchpatch.io.outputs import Inputs
from torchpatch.io.video import is_video
from torchpatch.methods.progressive.bayes import ProgressiveBayes

METHOD_FLAGS = ("quality", "strength", "refine", "weights")


def configured(arguments: Namespace) -> tuple[Restorer, torch.device]:
    """Return the method and the device that a command's settings and flags ask for."""
    flags = {n: value for n in METHOD_FLAGS if (value := getattr(arguments, n, None)) is not None}
    # These are the defaults of `conf/restore.yaml`, without the time that Hydra takes to load.
    if not arguments.settings:
        return ProgressiveBayes(**flags), device_named("auto")
    from torchpatch.experiments.configuration import build_method, choose_device, compose

    config = compose("restore", arguments.settings)
    for name, value in flags.items():
        if name not in config.method:
            flag = f"--{'no-' * (not value)}{name}" if name == "refine" else f"--{name} {value}"
            raise ValueError(f"{flag} is a setting of method=progressive_bayes only")
        config.method[name] = value
    return build_method(config), choose_device(config)


def _planned(arguments: Namespace) -> tuple[list[Job], Inputs]:
    """Plan by the files behind inputs such as `scan.h5:/data`, and then give the jobs those."""
    plain = copy(arguments)
    plain.inputs = [members.split(path)[0] for path in arguments.inputs]
    for name in EXTRA_INPUTS:
        given = getattr(arguments, name, None) or []
        extras = given if isinstance(given, list) else [given]
        setattr(plain, name, [members.split(Path(extra))[0] for extra in extras])
    jobs = plan_jobs(plain)
    inputs = input_paths(plain, jobs)
    if plain.inputs == arguments.inputs:
        return jobs, inputs
    if arguments.command == "fuse":
        return [replace(jobs[0], sources=tuple(sources_of(arguments.inputs)))], inputs
    named: dict[Path, Path] = {}
    for file, path in zip(plain.inputs, arguments.inputs, strict=True):
        if named.setdefault(file, path) != path:
            raise ValueError(f"{file} is given twice: give it once, with --series for each dataset")
    return [
        replace(job, sources=(named.get(job.sources[0], job.sources[0]),)) for job in jobs
    ], inputs


def _check_flags_of_time(jobs: list[Job], arguments: Namespace, method: Restorer) -> None:
    if arguments.command != "denoise":
        return
    if arguments.time:
        check_follows_time(method, arguments, "leave out --time")
    given = [name for name in ("codec", "crf") if getattr(arguments, name) is not None]
    if given and not any(is_video(job.sources[0]) for job in jobs):
        raise ValueError(f"--{given[0]} is for video files, and {jobs[0].name} is none")


def run(arguments: Namespace) -> int:
    """Restore each input, going on past those that fail."""
    with terminal.notes(arguments.quiet):
        method, arguments.device = configured(arguments)
        jobs, inputs = _planned(arguments)
        _check_flags_of_time(jobs, arguments, method)
        jobs = as_sequences(jobs, arguments)
        runners = [JobRunner(job, arguments, method, inputs, alone=len(jobs) == 1) for job in jobs]
        run_jobs(runners, arguments.quiet)
    if failed := [runner.name for runner in runners if runner.failed]:
        raise ValueError(f"{len(failed)} of {len(jobs)} files failed: {', '.join(failed)}")
    return 0
