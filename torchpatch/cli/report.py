"""`torchpatch report`: a page and a CSV file about a folder of runs."""

from argparse import Namespace
from pathlib import Path

from torchpatch import io
from torchpatch.experiments import report


def run(arguments: Namespace) -> int:
    """Write the report."""
    if arguments.settings:
        raise ValueError(f"report takes no settings, got {arguments.settings[0]}")
    page = Path(arguments.output or arguments.inputs[0] / "report.html")
    if page.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"the report's name must end in .html, got {page}")
    runs = report.find_runs(arguments.inputs)
    texts = {page: report.as_html, page.with_suffix(".csv"): report.as_csv}
    for path in texts:
        io.check_output(path, arguments.overwrite)
    with io.Outputs(overwrite=arguments.overwrite) as outputs:
        for path, render in texts.items():
            content = render(runs).encode("utf-8", "replace")
            outputs.add(path, lambda target: target.write_bytes(content))  # noqa: B023
    print(f"{page}: {len(runs)} runs")
    return 0
