"""A paper's table as a grid of runs."""

import json
import re
from collections.abc import Sequence
from typing import NamedTuple

from omegaconf import DictConfig

from torchpatch.experiments.configuration import compose_checked, typed
from torchpatch.experiments.schema import GROUPS, ExperimentConfig, RowConfig

_WORD = re.compile(r"""(?:"[^"]*"|'[^']*'|\[[^\]]*\]|\S)+""")  # Quotes and lists may hold spaces.


class Cell(NamedTuple):
    """One run of a table, and the paper's figure for it if there is one."""

    title: str
    row: str
    column: str
    published: float | None
    config: DictConfig


def cells(node: DictConfig, overrides: Sequence[str]) -> list[Cell]:
    """Compose each cell. The user's own overrides come last, and so win."""
    own = [override for override in overrides if not override.lstrip("+").startswith("experiment")]
    chosen = (o.partition("=")[2] for o in overrides if o.lstrip("+").startswith("experiment="))
    file, found = f"experiment/{next(chosen, '').removesuffix('.yaml')}.yaml", []
    experiment = typed(ExperimentConfig, node, file)
    for number, given in enumerate(experiment.rows, 1):
        row = typed(RowConfig, given, where := f"{file}, row {number}")
        if experiment.only and not {row.picture, row.label} & set(experiment.only):
            continue
        columns = row.columns or experiment.columns
        published = row.published or [None] * len(columns)
        if not columns or len(published) != len(columns):
            raise ValueError(f"{where} has {len(columns)} columns and {len(published)} figures")
        label = " ".join(filter(None, (row.picture, row.label)))
        picture = (
            []
            if row.picture is None
            else [f"data.pictures=[{json.dumps(row.picture, ensure_ascii=False)}]"]
        )
        for (column, settings), figure in zip(columns.items(), published, strict=True):
            words = _WORD.findall(f"{experiment.settings} {row.settings} {settings}")
            try:
                config = compose_checked("run", _last_wins([*words, *picture], own))
            except ValueError as error:
                raise ValueError(f"{where}, column {column!r}: {error}") from error
            found.append(Cell(experiment.title, label, str(column), figure, config))
    if not found and experiment.only:
        raise ValueError(f"experiment.only={experiment.only} names none of its pictures")
    if not found:
        raise ValueError(f"{file} has no rows")
    return found


def _last_wins(table: list[str], own: list[str]) -> list[str]:
    """Merge overrides. Choosing another member of a group drops the table's settings for it."""
    replaced = tuple(
        f"{g}." for g in GROUPS if any(o.startswith(f"{g}=") and o not in table for o in own)
    )
    kept = [override for override in table if not override.startswith(replaced)]
    return list({override.split("=")[0]: override for override in [*kept, *own]}.values())
