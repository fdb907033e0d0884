"""Stored runs as tables: one row for each run, or a pivot with statistics over seeds."""

import json
import logging
import math
import re
from collections.abc import Iterator, Sequence
from statistics import fmean, stdev
from typing import Any

from torchpatch.experiments.configuration import suggestion
from torchpatch.experiments.records import Record
from torchpatch.experiments.schema import GROUPS
from torchpatch.experiments.typesetting import Cell, Figure, Table

CONFIDENCE = 0.95
TITLES = {"psnr": "PSNR", "ssim": "SSIM"}
DECIMALS = {"psnr": 2, "seconds": 2}

Settings = dict[str, str]
Key = tuple[str, ...]

log = logging.getLogger("torchpatch")


def _flat(node: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in node.items():
        if key == "_target_":
            yield prefix.rstrip("."), str(value).rpartition(".")[2]
        elif isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        elif value is None and f"{prefix}{key}" == "aggregation":
            yield key, "its own"
        else:
            yield f"{prefix}{key}", value if isinstance(value, str) else json.dumps(value)


def settings_of(record: Record) -> Settings:
    """Return a run's settings by their dotted keys. A group's own key gives its class."""
    found = dict(_flat({k: v for k, v in record.config.items() if k != "metrics"}))
    found |= {"seed": str(record.seed), "seeding": record.seeding}
    found["torchpatch"] = str(record.versions.get("torchpatch"))
    if names := json.loads(found.pop("data.pictures", "[]")):
        found["picture"] = (
            ", ".join(score.name for score in record.pictures)
            if record.complete
            else ", ".join(names)
        )
    else:
        found["picture"] = "all"
    return found


def swept(runs: Sequence[Settings]) -> list[str]:
    """Return the keys that tell runs apart. A class's own settings are compared within it."""
    seen: dict[tuple[str, str | None], set[str]] = {}
    for own in runs:
        for key, value in own.items():
            group, dot, _ = key.partition(".")
            seen.setdefault((key, own.get(group) if dot else None), set()).add(value)
    keys = list(dict.fromkeys(key for (key, _), values in seen.items() if len(values) > 1))
    return sorted(keys, key=lambda key: key == "seed")


def metrics_in(records: Sequence[Record]) -> list[str]:
    """Return the metrics that any run was asked for, and then the time."""
    return [*dict.fromkeys(name for record in records for name in record.goals), "seconds"]


def heading(metric: str, records: Sequence[Record]) -> str:
    """Return a metric's name in a table."""
    estimated = [record.estimated for record in records] if metric == "psnr" else [False]
    note = "estimated " if all(estimated) else "true or estimated " if any(estimated) else ""
    return note + TITLES.get(metric, metric)


def formatted(value: float | None, metric: str, sign: str = "") -> str:
    """Return a figure, or nothing if it is missing."""
    if value is None or math.isnan(value):
        return ""
    return f"{value:{sign}.{DECIMALS.get(metric, 4)}f}"


def overview(records: Sequence[Record]) -> Table:
    """Return a row for each run, with a column for each swept setting."""
    settings, metrics = list(map(settings_of, records)), metrics_in(records)
    keys = [key for key in swept(settings) if key != "picture"]
    has_papers = any(record.cell.get("published") is not None for record in records)
    rows: list[list[Cell]] = []
    for number, (record, own) in enumerate(zip(records, settings, strict=True), 1):
        place = ", ".join(filter(None, map(record.cell.get, ("row", "column"))))
        label = (place or record.label) + ("" if record.complete else " (unfinished)")
        count = len(record.pictures)
        data = record.pictures[0].name if count == 1 else f"{count} pictures"
        data = data if own["picture"] == "all" else own["picture"]
        figures = [formatted(record.mean(metric), metric) for metric in metrics]
        figures += [formatted(record.cell.get("published"), "psnr")] * has_papers
        rows.append(
            [str(number), label, data, *map(Figure, figures), *(own.get(k, "") for k in keys)]
        )
    header = [*(heading(metric, records) for metric in metrics), *["published"] * has_papers]
    return Table(["#", "run", "data", *header, *keys], rows, "Means over each run's pictures.")


def pivot(
    records: Sequence[Record],
    rows: Sequence[str],
    columns: Sequence[str],
    metric: str | None = None,
    baseline: str | None = None,
) -> Table:
    """Return one metric by these settings. Only seeds are averaged: other settings add rows."""
    if unfinished := [record.label for record in records if not record.complete]:
        log.warning(
            "The pivot leaves out %d unfinished runs, as %s", len(unfinished), unfinished[0]
        )
    if not (records := [record for record in records if record.complete]):
        raise ValueError("no run is finished")
    metric = metric or metrics_in(records)[0]
    if metric not in (known := list(dict.fromkeys([*metrics_in(records), *TITLES]))):
        raise ValueError(f"no run has the metric {metric!r}{suggestion(metric, known)}")
    rows, grid = _grid(records, rows, columns)
    row_keys, column_keys = (list(dict.fromkeys(place[axis] for place in grid)) for axis in (0, 1))
    column_keys.sort(key=lambda key: list(map(_natural, key)))
    goal = next((record.goals[metric] for record in records if metric in record.goals), "high")
    goal = "low" if metric == "seconds" else goal
    means = {place: [run.mean(metric) for run in runs] for place, runs in grid.items()}
    losses = {place: _loss(fmean(own), goal) for place, own in means.items()}
    across = len(column_keys) > 1
    base_row, base_column = _baseline(baseline, row_keys, column_keys)
    has_papers = metric == "psnr" and any(r.cell.get("published") is not None for r in records)
    body: list[list[Cell]] = []
    for row in row_keys:
        body.append([*row])
        rivals = [loss for place, loss in losses.items() if place[0] == row or not across]
        for column in column_keys:
            if not (runs := grid.get((row, column))) or math.isnan(fmean(means[row, column])):
                body[-1].append(Figure(""))
                continue
            own = means[row, column]
            text = formatted(fmean(own), metric)
            text += f" ± {formatted(stdev(own), metric)}" if own[1:] else ""
            other = grid.get((base_row or row, base_column or column))
            if other and other is not runs:
                text += _difference(runs, other, metric)
            if has_papers and (published := runs[0].cell.get("published")) is not None:
                text += f" (published {published:.2f})"
            body[-1].append(Figure(text, len(rivals) > 1 and losses[row, column] == min(rivals)))
    titles = [", ".join(filter(None, key)) or heading(metric, records) for key in column_keys]
    caption = f"{heading(metric, records)}, the mean over pictures"
    if (seeds := max(map(len, grid.values()))) > 1:
        caption += f", as the mean ± the standard deviation over {seeds} seeds"
    caption += f". The best {'of each row ' * across}is bold."
    if baseline:
        caption += (
            f" After each figure stands its difference from "
            f"{', '.join(base_row or base_column or ())}, "
            f"with its paired {CONFIDENCE:.0%} interval: over pictures, or else over seeds."
        )
    return Table([*rows, *titles], body, caption)


def _loss(value: float, goal: str | float) -> float:
    if math.isnan(value):
        return math.inf
    return {"high": -value, "low": value}[goal] if isinstance(goal, str) else abs(value - goal)


def _grid(
    records: Sequence[Record], rows: Sequence[str], columns: Sequence[str]
) -> tuple[list[str], dict[tuple[Key, Key], list[Record]]]:
    """Return the keys of the rows, and each cell's runs: one for each seed."""
    settings = list(map(settings_of, records))
    varied, asked = swept(settings), [*rows, *columns]
    for own, record in zip(settings, records, strict=True):
        own |= {key: record.cell[key] for key in ("row", "column") if key in record.cell}
    known = list(dict.fromkeys(key for own in settings for key in own))
    for key in asked:
        if key not in known:
            raise ValueError(f"no run has the setting {key!r}{suggestion(key, known)}")
        if asked.count(key) > 1:
            raise ValueError(f"{key} is given twice in --rows and --columns")
    for group in set(GROUPS) & set(asked):  # Its name shows those of its settings that vary.
        kinds = [own.get(group) for own in settings]
        for kind in dict.fromkeys(kinds):
            alike = [own for own, its in zip(settings, kinds, strict=True) if its == kind]
            keys = [k for k in swept(alike) if k.startswith(f"{group}.") and k not in asked]
            for own in alike if keys else ():
                own[group] += f"({', '.join(f'{k[len(group) + 1 :]}={own.get(k)}' for k in keys)})"

    def placed(keys: Sequence[str]) -> dict[tuple[Key, Key], dict[int, list[Record]]]:
        grid: dict[tuple[Key, Key], dict[int, list[Record]]] = {}
        for own, record in zip(settings, records, strict=True):
            row, column = (tuple(own.get(key, "") for key in side) for side in (keys, columns))
            grid.setdefault((row, column), {}).setdefault(record.seed, []).append(record)
        return grid

    rows = list(rows)
    for key in varied:
        if key not in (*asked, "seed") and len(placed([*rows, key])) > len(placed(rows)):
            rows.append(key)
    grid = placed(rows)
    if twice := [runs for seeds in grid.values() for runs in seeds.values() if runs[1:]]:
        log.warning(
            "%d runs are stored twice, and count once, as %s", len(twice), twice[0][0].label
        )
    ordered = sorted(grid, key=lambda place: [list(map(_natural, side)) for side in place])
    return rows, {place: [runs[-1] for runs in grid[place].values()] for place in ordered}


def _natural(text: str) -> list[tuple[float, str]]:
    parts = re.split(r"(\d+(?:\.\d+)?)", text)
    return [(float(part), "") if odd % 2 else (0, part) for odd, part in enumerate(parts)]


def _baseline(
    name: str | None, rows: list[Key], columns: list[Key]
) -> tuple[Key | None, Key | None]:
    """Return the row, or else the column, that a name such as `nl_bayes` or `NLBayes` means."""
    if name is None:
        return None, None

    def plain(text: str) -> str:
        return re.sub(r"[\s_]", "", text).lower()

    for is_row, keys in ((False, columns), (True, rows)):
        whole = [key for key in keys if plain(",".join(key)) == plain(name)]
        if len(found := whole or [key for key in keys if plain(name) in map(plain, key)]) == 1:
            return (found[0], None) if is_row else (None, found[0])
    known = [", ".join(key) for key in (*columns, *rows) if key]
    raise ValueError(f"--baseline {name} is not one row or column{suggestion(name, known)}")


def _difference(runs: list[Record], others: list[Record], metric: str) -> str:
    """Return the mean paired difference and Student's interval for it."""
    from scipy.stats import t

    theirs = {(s.name, run.seed): s.of(metric) for run in others for s in run.pictures}
    by_picture: dict[str, list[float]] = {}
    for run in runs:
        for score in run.pictures:
            own, other = score.of(metric), theirs.get((score.name, run.seed))
            if own is not None and other is not None:
                by_picture.setdefault(score.name, []).append(own - other)
    if not (each := list(by_picture.values())):
        return ""
    # Seeds of one picture are no independent evidence about other pictures.
    gaps = list(map(fmean, each)) if each[1:] else each[0]
    text = f"; {formatted(fmean(gaps), metric, '+')}"
    if not gaps[1:]:
        return text
    reach = t.ppf((1 + CONFIDENCE) / 2, len(gaps) - 1) * stdev(gaps) / math.sqrt(len(gaps))
    low, high = (formatted(fmean(gaps) + side * reach, metric, "+") for side in (-1, 1))
    return f"{text} [{low}, {high}]"
