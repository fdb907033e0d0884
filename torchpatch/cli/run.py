"""`torchpatch run`: the Hydra app."""

import itertools
import os
import sys
from argparse import Action, ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig
from rich.console import Console
from rich.table import Table
from rich.text import Text

from torchpatch.cli import terminal
from torchpatch.cli.main import one_line
from torchpatch.experiments import runner, schema, selection, tables
from torchpatch.experiments.configuration import CONF, compose_checked


def job(config: DictConfig) -> float:
    """Do one run or one table, print it, and return its mean PSNR."""
    if not config.experiment:
        try:
            with terminal.bar(config.method._target_):
                record = runner.run(config)
        except Exception as error:  # It is printed now, because a sweep reports only one.
            if HydraConfig.get().mode == hydra.types.RunMode.MULTIRUN:
                print(
                    f"torchpatch: job {HydraConfig.get().job.num}: {one_line(error)}",
                    file=sys.stderr,
                )
            raise
        rows = [
            (s.name, f"{s.psnr:.2f}", f"{s.ssim:.4f}", f"{s.seconds:.2f}") for s in record.pictures
        ]
        mean = (
            "mean",
            *(f"{record.mean(n):.{d}f}" for n, d in (("psnr", 2), ("ssim", 4), ("seconds", 2))),
        )
        _print(record.label, ("picture", "PSNR", "SSIM", "seconds"), [*rows, mean])
        return record.mean("psnr")

    cells = tables.cells(config.experiment, HydraConfig.get().overrides.task)
    records = []
    for cell in cells:
        with terminal.bar(f"{cell.row}, {cell.column}"):
            records.append(runner.run(cell.config))
    stand_in = records[0].pictures[0].name == selection.STAND_IN
    lines = []
    for cell, record in zip(cells, records, strict=True):
        ours, paper = record.mean("psnr"), cell.published
        gap = "" if paper is None or stand_in else f"{ours - paper:+.2f}"
        figures = (f"{ours:.2f}", "" if paper is None else f"{paper:.2f}", gap)
        lines.append((cell.row, cell.column, *figures, f"{record.mean('seconds'):.1f}"))
    _print(config.experiment.title, ("", "", "ours", "published", "difference", "seconds"), lines)
    if stand_in:
        print(f"Ours are for scikit-image's {selection.STAND_IN}: set data.root= to compare.")
    return sum(record.mean("psnr") for record in records) / len(records)


def _print(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = Table(*header)
    for row in rows:
        table.add_row(*map(Text, row))
    print(title)
    Console(width=None if sys.stdout.isatty() else 120).print(table)


def _check_every_job(words: Sequence[str]) -> None:
    """Compose and check each job of a sweep before the first one starts."""
    parser = ArgumentParser(add_help=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--config-dir", "-cd", type=Path)
    arguments, others = parser.parse_known_intermixed_args(words)
    if others:  # Flags such as --help or --cfg only show something.
        return
    choices = [
        [f"{o.get_key_element()}={value}" for value in o.sweep_string_iterator()]
        if o.is_discrete_sweep() or o.is_choice_sweep()
        else [str(o.input_line)]
        for o in OverridesParser.create().parse_overrides(arguments.overrides)
    ]
    if arguments.config_dir:
        choices.append([f"hydra.searchpath=['file://{arguments.config_dir.resolve()}']"])
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        for overrides in itertools.product(*choices):
            config = compose_checked("run", overrides)
            cells = tables.cells(config.experiment, overrides) if config.experiment else []
            for each in [cell.config for cell in cells] or [config]:
                runner.check(each)


@contextmanager
def _help_as_text() -> Iterator[None]:
    """Let Hydra 1.3 build its parser on Python 3.14, which refuses help that is not a string."""
    add_argument = ArgumentParser.add_argument

    def add_with_text(parser: ArgumentParser, *names: str, **options: Any) -> Action:
        if not isinstance(options.get("help"), str | None):
            options["help"] = str(options["help"]).replace("%", "%%")
        return add_argument(parser, *names, **options)

    with mock.patch.object(ArgumentParser, "add_argument", add_with_text):
        yield


def run(arguments: Namespace) -> int:
    """Hand the arguments to Hydra."""
    schema.register()
    app = hydra.main(config_path=str(CONF), config_name="run", version_base="1.3")(job)
    # Hydra reads these globals. Told to raise, it leaves the message to `main`.
    argv = mock.patch.object(sys, "argv", ["torchpatch run", *arguments.settings])
    full_error = mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1")
    try:
        _check_every_job(arguments.settings)
        with argv, full_error, _help_as_text(), terminal.notes(quiet=True):
            app()
    except HydraException as error:
        raise ValueError(str(error).splitlines()[0]) from error
    return 0
