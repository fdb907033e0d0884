"""`torchpatch train`: a refinement network, from a folder of a user's own pictures."""

import logging
import shlex
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from torchpatch import io
from torchpatch.cli import terminal
from torchpatch.cli.training_files import find_scenes, sources_of
from torchpatch.experiments.devices import device_named
from torchpatch.training.adaptation import adapt, plan_of

SUFFIX = ".safetensors"

log = logging.getLogger("torchpatch")


def run(arguments: Namespace) -> int:
    """Train on the pictures, say what that gained, and write the weights."""
    output, device = Path(arguments.output), _device(arguments.settings)
    plan = plan_of(arguments.steps, arguments.minutes, arguments.seed, arguments.checkpoint)
    if output.suffix != SUFFIX:
        raise ValueError(f"the weights need a name that ends in {SUFFIX}, got {output}")
    if plan.checkpoint and plan.checkpoint.resolve() == output.resolve():
        raise ValueError(f"{output} would be both the checkpoint and the weights")
    quality = arguments.quality or "balanced"
    with terminal.notes(arguments.quiet):
        scenes = find_scenes(arguments.inputs, arguments.clean, arguments.repeats, arguments.single)
        io.check_output(output, arguments.overwrite, [f for one in scenes for f in one.files])
        sources = sources_of(scenes, arguments)
        with terminal.bar("training", arguments.quiet), _without_routine_notes():
            method = adapt(sources, quality, plan, device)
    if "adapted" not in method.refinements:
        raise ValueError(
            f"{method.report}. No one network stands for them, so there is no {output}"
        )
    with io.Outputs(overwrite=arguments.overwrite) as outputs:
        outputs.add(output, method.save_weights)
    flags = f"--weights {shlex.quote(str(output))}" + f" --quality {quality}" * (
        quality != "balanced"
    )
    print(f"{output}: {method.report}. Use it with {flags}")
    return 0


def _device(settings: list[str]) -> torch.device:
    name = "auto"
    for setting in settings:
        key, _, name = setting.partition("=")
        if key not in ("device", "device.name"):
            raise ValueError(f"train takes only the setting device=, got {setting}")
    return device_named(name)


@contextmanager
def _without_routine_notes() -> Iterator[None]:
    """Leave out the engine's notes on each of a hundred pictures. Its warnings stay."""

    def is_wanted(record: logging.LogRecord) -> bool:
        return record.levelno > logging.INFO or Path(record.pathname).parent.name == "training"

    log.addFilter(is_wanted)
    try:
        yield
    finally:
        log.removeFilter(is_wanted)
