"""One self-contained page, and a CSV file, about stored runs."""

import csv
import io
from collections.abc import Sequence
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from torchpatch.experiments.records import FILE_NAME, VIEWS, Record, Score, view_path
from torchpatch.experiments.viewer import embedded, image, page, viewer

TEMPLATE = Path(__file__).with_name("report.html")
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

Runs = dict[Path, Record]


def find_runs(folders: Sequence[Path]) -> Runs:
    """Load every run at any depth."""
    found = [path.parent for folder in folders for path in sorted(folder.rglob(FILE_NAME))]
    if not found:
        raise ValueError(f"{', '.join(map(str, folders))} holds no results of torchpatch run")
    return {folder: Record.load(folder) for folder in found}


def as_csv(runs: Runs) -> str:
    """Return a row for each picture. An apostrophe keeps spreadsheets from running a name."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["run", "picture", "psnr", "ssim", "seconds"])
    for record in runs.values():
        for score in record.pictures:
            names = [
                "'" * n.lstrip(" ").startswith(FORMULA_STARTS) + n
                for n in (record.label, score.name)
            ]
            writer.writerow(
                [*names, f"{score.psnr:.3f}", f"{score.ssim:.5f}", f"{score.seconds:.3f}"]
            )
    return text.getvalue()


def as_html(runs: Runs) -> str:
    """Return the page."""
    rows, sections = [], []
    for number, (folder, record) in enumerate(runs.items(), 1):
        label = escape(record.label) + ("" if record.complete else " (unfinished)")
        names = (
            record.pictures[0].name
            if len(record.pictures) == 1
            else f"{len(record.pictures)} pictures"
        )
        cells = [str(number), f'<a href="#run-{number}">{label}</a>', escape(names)]
        cells += [f"{record.mean(n):.{d}f}" for n, d in (("psnr", 2), ("ssim", 4), ("seconds", 2))]
        rows.append("<tr>" + "".join(f"<td>{cell}</td>" for cell in cells) + "</tr>")
        viewers = (
            _viewer(folder, score, opened=not index) for index, score in enumerate(record.pictures)
        )
        sections.append(f'<h3 id="run-{number}">{number}. {label}</h3>\n' + "\n".join(viewers))
    return page(TEMPLATE, rows="\n".join(rows), plot=_plot(runs), sections="\n".join(sections))


def _viewer(folder: Path, score: Score, opened: bool) -> str:
    paths = {view: view_path(folder, score, view) for view in VIEWS}
    images = {view: image(view, p.read_bytes()) if p.is_file() else "" for view, p in paths.items()}
    others = {
        "residual: estimate less truth, -32 to 32": images["residual"],
        "uncertainty: standard deviation, 0 to 32": images["uncertainty"],
    }
    title = f"{score.name}: {score.psnr:.2f} dB, SSIM {score.ssim:.4f}, {score.seconds:.2f} s"
    return viewer(title, images["before"], images["after"], others, opened)


def _plot(runs: Runs) -> str:
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    by_method: dict[str, list[tuple[float, float]]] = {}
    for number, record in enumerate(runs.values(), 1):
        point = (record.mean("seconds"), record.mean("psnr"))
        by_method.setdefault(record.config["method"]["_target_"].rpartition(".")[2], []).append(
            point
        )
        axes.annotate(str(number), point, (4, 4), textcoords="offset points", fontsize=8)
    for method, points in by_method.items():
        axes.plot(*zip(*points, strict=True), "o", label=method)
    axes.set(xscale="log", xlabel="seconds a picture", ylabel="PSNR (dB)")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=120)
    return embedded(content.getvalue())
