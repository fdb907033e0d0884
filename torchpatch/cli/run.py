"""`torchpatch run`: the Hydra app."""

import copy
import itertools
import math
import os
import re
import sys
from argparse import Action, ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from statistics import fmean
from typing import Any
from unittest import mock

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig
from rich.console import Console
from rich.markup import escape
from rich.table import Table
from rich.text import Text

from torchpatch.cli import terminal
from torchpatch.cli.main import one_line
from torchpatch.experiments import pivots, runner, schema, scoring, selection, tables
from torchpatch.experiments.configuration import CONF, Mismatch, compose_checked, takes_aggregation
from torchpatch.experiments.records import Record, Score

_HOME = re.compile(r"(?<=[=,\[])~(?=/|$)")
_UNNAMED = ("seed", "data")  # A run's label leaves these settings out.


def job(config: DictConfig) -> float:
    """Do one run or one table, print it, and return its mean PSNR. A skipped one has NaN."""
    hydras = HydraConfig.get()
    in_sweep = hydras.mode == hydra.types.RunMode.MULTIRUN
    try:
        if config.experiment is not None:
            return _table(tables.cells(config.experiment, hydras.overrides.task), in_sweep)
        record = _record(config, config.method._target_, in_sweep)
    except Exception as error:  # It is printed now, because a sweep reports only one.
        if in_sweep:
            print(f"torchpatch: job {hydras.job.num}: {one_line(error)}", file=sys.stderr)
        raise
    if record is None:
        return math.nan
    metrics = pivots.metrics_in([record])
    rows = [[s.name, *(pivots.formatted(s.of(m), m) for m in metrics)] for s in record.pictures]
    rows.append(["mean", *(pivots.formatted(record.mean(m), m) for m in metrics)])
    title = " ".join([record.label, *(o for o in hydras.overrides.task if o.startswith(_UNNAMED))])
    _print(title, ["picture", *(pivots.heading(m, [record]) for m in metrics)], rows)
    return record.mean("psnr")


def _as_it_can_run(config: DictConfig, in_sweep: bool) -> tuple[DictConfig | None, str]:
    """Check a job, and return it with any note. A sweep goes on past a pair that cannot be."""
    for group in schema.GROUPS:
        if config[group] is not None and "_target_" not in config[group]:
            raise ValueError(f"the file that {group}= names has no _target_")
    note = ""
    if in_sweep and config.aggregation and not takes_aggregation(config):
        name = config.method._target_.rpartition(".")[2]
        config, note = (
            copy.deepcopy(config),
            f"{name} takes no aggregation, so it runs once, without",
        )
        config.aggregation = None
    try:
        runner.check(config)
    except Mismatch as error:
        if not in_sweep:
            raise
        return None, f"Skipped: {error}"
    return config, note


def _record(
    given: DictConfig, name: str, in_sweep: bool, cell: dict[str, Any] | None = None
) -> Record | None:
    config, note = _as_it_can_run(given, in_sweep)
    if note:
        print(note)
    if config is None:
        return None
    reused: list[Score] = []
    with terminal.bar(name):
        record = runner.run(config, cell, reused.append)
    if reused:
        names = ", ".join(score.name for score in reused[:3]) + ", ..." * (len(reused) > 3)
        print(f"{name}: reused {len(reused)} of {len(record.pictures)} stored scores ({names})")
    return record


def _table(cells: Sequence[tables.Cell], in_sweep: bool) -> float:
    lines, records, stand_in = [], [], False
    metrics = [m for m in scoring.metrics_of(cells[0].config) if m not in ("psnr", "ssim")]
    for cell in cells:
        place = {key: getattr(cell, key) for key in ("title", "row", "column", "published")}
        if (record := _record(cell.config, f"{cell.row}, {cell.column}", in_sweep, place)) is None:
            continue
        records.append(record)
        stand_in |= record.pictures[0].name == selection.STAND_IN
        ours, paper = record.mean("psnr"), cell.published
        gap = None if paper is None or stand_in else ours - paper
        figures = [pivots.formatted(x, "psnr", s) for x, s in ((ours, ""), (paper, ""), (gap, "+"))]
        figures += [pivots.formatted(record.mean(metric), metric) for metric in metrics]
        lines.append([cell.row, cell.column, *figures, f"{record.mean('seconds'):.2f}"])
    header = ["", "", "ours", "published", "difference", *metrics, "seconds"]
    if all(cell.published is None for cell in cells):
        header, *lines = ([*line[:3], *line[5:]] for line in (header, *lines))
        header[2] = pivots.heading("psnr", records)
    _print(cells[0].title, header, lines)
    if stand_in:
        print(f"Ours are for scikit-image's {selection.STAND_IN}: set data.root= to compare.")
    return fmean(record.mean("psnr") for record in records) if records else math.nan


def _print(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = Table(*map(escape, header))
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
    folder = arguments.config_dir and arguments.config_dir.resolve()
    search = [f"hydra.searchpath=['file://{folder}']"] if folder else []
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        hydras = GlobalHydra.instance().config_loader()
        compose_checked("run", search)  # Puts that folder among those that glob() lists.
        choices = [
            [f"{o.get_key_element()}={value}" for value in o.sweep_string_iterator()]
            if o.is_discrete_sweep() or o.is_choice_sweep()
            else [str(o.input_line)]
            for o in OverridesParser.create(hydras).parse_overrides(arguments.overrides)
        ]
        for override, own in zip(arguments.overrides, choices, strict=True):
            if not own:
                raise ValueError(f"{override} matches nothing")
        outcomes = []
        for overrides in itertools.product(*choices, *([one] for one in search)):
            config = compose_checked("run", overrides)
            has_table = config.experiment is not None
            cells = tables.cells(config.experiment, overrides) if has_table else []
            for each in [cell.config for cell in cells] or [config]:
                outcomes.append(_as_it_can_run(each, arguments.multirun))
    if all(config is None for config, _ in outcomes):
        raise ValueError(outcomes[0][1].removeprefix("Skipped: "))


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
    # Shells leave a ~ inside a word as it is, and Hydra's grammar refuses it.
    words = [_HOME.sub(lambda _: Path.home().as_posix(), word) for word in arguments.settings]
    app = hydra.main(config_path=str(CONF), config_name="run", version_base="1.3")(job)
    # Hydra reads these globals. Told to raise, it leaves the message to `main`.
    argv = mock.patch.object(sys, "argv", ["torchpatch run", *words])
    full_error = mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1")
    try:
        _check_every_job(words)
        with argv, full_error, _help_as_text(), terminal.notes(quiet=True):
            app()
    except HydraException as error:
        raise ValueError(str(error).splitlines()[0]) from error
    return 0
