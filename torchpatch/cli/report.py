"""`torchpatch report`: a page about a folder of runs, or a table for a paper."""

from argparse import Namespace
from functools import partial
from pathlib import Path

from torchpatch import io
from torchpatch.cli import terminal
from torchpatch.experiments import pivots, report, typesetting

TABLES = {".tex": typesetting.as_latex, ".md": typesetting.as_markdown, ".csv": typesetting.as_csv}


def run(arguments: Namespace) -> int:
    """Write the report."""
    if arguments.settings:
        raise ValueError(f"report takes no settings, got {arguments.settings[0]}")
    target = Path(arguments.output or arguments.inputs[0] / "report.html")
    if (suffix := target.suffix.lower()) not in (".html", ".htm", *TABLES):
        raise ValueError(f"the report's name must end in .html, .tex, .md or .csv, got {target}")
    with terminal.notes(quiet=True):
        runs, pivot = report.find_runs(arguments.inputs), None
        records = list(runs.values())
        if arguments.rows or arguments.columns or arguments.metric or arguments.baseline:
            pivot = pivots.pivot(
                records, arguments.rows, arguments.columns, arguments.metric, arguments.baseline
            )
    if suffix in TABLES:
        texts = {target: TABLES[suffix](pivot or pivots.overview(records))}
    else:
        texts = {target: report.as_html(runs, pivot)}
        texts[target.with_suffix(".csv")] = typesetting.as_csv(report.by_picture(runs))
    for path in texts:
        io.check_output(path, arguments.overwrite)
    with io.Outputs(overwrite=arguments.overwrite) as outputs:
        for path, text in texts.items():
            outputs.add(path, partial(Path.write_bytes, data=text.encode("utf-8", "replace")))
    print(f"{target}: {len(runs)} runs")
    return 0
