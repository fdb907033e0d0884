"""The commands that restore files."""

from argparse import Namespace

import torch

from torchpatch.cli import terminal
from torchpatch.cli.paths import input_paths, plan_jobs
from torchpatch.cli.scheduling import JobRunner, run_jobs
from torchpatch.engine.restorer import Restorer
from torchpatch.experiments.devices import device_named
from torchpatch.methods.progressive.bayes import ProgressiveBayes

METHOD_FLAGS = ("quality", "strength")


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
            raise ValueError(f"--{name} {value} is a setting of method=progressive_bayes only")
        config.method[name] = value
    return build_method(config), choose_device(config)


def run(arguments: Namespace) -> int:
    """Restore each input, going on past those that fail."""
    with terminal.notes(arguments.quiet):
        method, arguments.device = configured(arguments)
        jobs = plan_jobs(arguments)
        inputs = input_paths(arguments, jobs)
        runners = [JobRunner(job, arguments, method, inputs, alone=len(jobs) == 1) for job in jobs]
        run_jobs(runners, arguments.quiet)
    if failed := [runner.name for runner in runners if runner.failed]:
        raise ValueError(f"{len(failed)} of {len(jobs)} files failed: {', '.join(failed)}")
    return 0
