"""A paper's table as a grid of runs."""

from collections.abc import Sequence
from typing import NamedTuple

from omegaconf import DictConfig

from torchpatch.experiments.configuration import compose_checked

_GROUPS = ("method", "aggregation", "task")


class Cell(NamedTuple):
    """One run of a table, and the paper's figure for it if there is one."""

    row: str
    column: str
    config: DictConfig
    published: float | None


def cells(experiment: DictConfig, overrides: Sequence[str]) -> list[Cell]:
    """Compose each cell. The user's own overrides come last, and so win."""
    own = [override for override in overrides if not override.startswith("experiment")]
    found = []
    for row in experiment.rows:
        if experiment.only and row.picture not in experiment.only:
            continue
        columns = row.get("columns", experiment.columns)
        for index, (column, settings) in enumerate(columns.items()):
            words = f"{experiment.settings} {row.get('settings', '')} {settings}".split()
            merged = _last_wins([*words, f"data.pictures=[{row.picture}]"], own)
            published = row.published[index] if "published" in row else None
            label = f"{row.picture} {row.get('label', '')}".strip()
            found.append(Cell(label, str(column), compose_checked("run", merged), published))
    if not found:
        raise ValueError(f"experiment.only={list(experiment.only)} names none of its pictures")
    return found


def _last_wins(table: list[str], own: list[str]) -> list[str]:
    """Merge overrides. Choosing another member of a group drops the table's settings for it."""
    replaced = tuple(
        f"{g}." for g in _GROUPS if any(o.startswith(f"{g}=") and o not in table for o in own)
    )
    kept = [override for override in table if not override.startswith(replaced)]
    return list({override.split("=")[0]: override for override in [*kept, *own]}.values())
