"""One self-contained page, and a CSV file, about stored runs."""

import io
import logging
from collections.abc import Sequence
from html import escape
from pathlib import Path

from matplotlib.figure import Figure as Canvas

from torchpatch.experiments import pivots, typesetting
from torchpatch.experiments.records import FILE_NAME, VIEWS, Record, Score, view_path
from torchpatch.experiments.typesetting import Cell, Figure, Table
from torchpatch.experiments.viewer import embedded, image, page, viewer
from torchpatch.io import FileError

TEMPLATE = Path(__file__).with_name("report.html")

Runs = dict[Path, Record]

log = logging.getLogger("torchpatch")


def find_runs(folders: Sequence[Path]) -> Runs:
    """Load every run at any depth. One that cannot be read is named, and left out."""
    runs = {}
    for path in (path for folder in folders for path in sorted(folder.rglob(FILE_NAME))):
        try:
            runs[path.parent] = Record.load(path.parent)
        except (FileError, OSError) as error:
            log.warning("Left out: %s", error)
    if not runs:
        raise ValueError(f"{', '.join(map(str, folders))} holds no results of torchpatch run")
    return runs


def by_picture(runs: Runs) -> Table:
    """Return a row for each picture of each run."""
    records = list(runs.values())
    settings = list(map(pivots.settings_of, records))
    keys = [key for key in pivots.swept(settings) if key != "picture"]
    decimals = {"psnr": 3, "ssim": 5, "seconds": 3}
    metrics = list(dict.fromkeys([*decimals, *pivots.metrics_in(records)]))
    rows: list[list[Cell]] = []
    for record, own in zip(records, settings, strict=True):
        for score in record.pictures:
            values = ((score.of(name), decimals.get(name, 5)) for name in metrics)
            figures = (Figure("" if one is None else f"{one:.{digits}f}") for one, digits in values)
            rows.append([record.label, score.name, *figures, *(own.get(key, "") for key in keys)])
    return Table(["run", "picture", *metrics, *keys], rows)


def as_html(runs: Runs, pivot: Table | None = None) -> str:
    """Return the page."""
    sections, table = [], pivots.overview(list(runs.values()))
    for number, ((folder, record), row) in enumerate(zip(runs.items(), table.rows, strict=True), 1):
        viewers = (
            _viewer(folder, score, not index, record.estimated)
            for index, score in enumerate(record.pictures)
        )
        title = escape(str(row[1]))
        sections.append(f'<h3 id="run-{number}">{number}. {title}</h3>\n' + "\n".join(viewers))
    tables = [typesetting.as_html(pivot, "pivot")] if pivot else []
    tables.append(typesetting.as_html(table, "runs", [f"#run-{row[0]}" for row in table.rows]))
    return page(TEMPLATE, tables="\n".join(tables), plot=_plot(runs), sections="\n".join(sections))


def _viewer(folder: Path, score: Score, opened: bool, estimated: bool) -> str:
    paths = {view: view_path(folder, score, view) for view in VIEWS}
    images = {view: image(view, p.read_bytes()) if p.is_file() else "" for view, p in paths.items()}
    others = {
        f"residual: estimate less {'data' if estimated else 'truth'}, -32 to 32": images[
            "residual"
        ],
        "uncertainty: standard deviation, 0 to 32": images["uncertainty"],
    }
    figures = [] if score.psnr is None else [f"{'an estimated ' * estimated}{score.psnr:.2f} dB"]
    figures += [] if score.ssim is None else [f"SSIM {score.ssim:.4f}"]
    title = f"{score.name}: {', '.join([*figures, f'{score.seconds:.2f} s'])}"
    return viewer(title, images["before"], images["after"], others, opened)


def _plot(runs: Runs) -> str:
    figure = Canvas(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    by_method: dict[str, list[tuple[float, float]]] = {}
    for number, record in enumerate(runs.values(), 1):
        point = (record.mean("seconds"), record.mean("psnr"))
        by_method.setdefault(record.config["method"]["_target_"].rpartition(".")[2], []).append(
            point
        )
        axes.annotate(str(number), point, (4, 4), textcoords="offset points", fontsize=8)
    for method, points in by_method.items():
        axes.plot(*zip(*points, strict=True), "o", label=method.replace("$", r"\$"))
    axes.set(xscale="log", xlabel="seconds a picture", ylabel="PSNR (dB)")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=120)
    return embedded(content.getvalue())
