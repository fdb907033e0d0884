"""A table as LaTeX, Markdown, CSV or HTML. Whatever a user has typed stays text in each."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from html import escape
from typing import NamedTuple

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # After a row's end these would be its options.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "σ": r"$\sigma$",  # noqa: RUF001
    "λ": r"$\lambda$",
}


class Figure(NamedTuple):
    """A cell of numbers that we have formatted, which may be the `best` of its kind."""

    text: str
    best: bool = False


Cell = str | Figure


class Table(NamedTuple):
    """A heading for each column, the rows, and what the numbers mean."""

    header: list[str]
    rows: list[list[Cell]]
    caption: str = ""


def _cells(row: Sequence[Cell], plain: Callable[[str], str], bold: str) -> list[str]:
    def shown(cell: Cell) -> str:
        text = plain(" ".join((cell if isinstance(cell, str) else cell.text).split()))
        return bold.format(text) if isinstance(cell, Figure) and cell.best else text

    return list(map(shown, row))


def as_latex(table: Table) -> str:
    """Return a `table` environment, which needs the package booktabs."""

    def plain(text: str) -> str:
        # Beyond Latin-1, pdflatex stops at a character that no package has declared.
        return "".join(_LATEX.get(c) or (c if ord(c) < 256 else f"U+{ord(c):04X}") for c in text)

    def line(row: Sequence[Cell]) -> str:
        return "    " + " & ".join(_cells(row, plain, r"\textbf{{{}}}")) + r" \\"

    numeric = (
        any(isinstance(cell, Figure) for cell in own) for own in zip(*table.rows, strict=True)
    )
    lines = [r"% Needs \usepackage{booktabs}.", r"\begin{table}", r"  \centering"]
    lines += [rf"  \caption{{{plain(table.caption)}}}"]
    lines += [rf"  \begin{{tabular}}{{{''.join('lr'[one] for one in numeric)}}}", r"    \toprule"]
    lines += [line(table.header), r"    \midrule", *map(line, table.rows), r"    \bottomrule"]
    return "\n".join([*lines, r"  \end{tabular}", r"\end{table}", ""])


def _in_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|~$])", r"\\\1", escape(text, quote=False))


def markdown_rows(rows: Sequence[Sequence[Cell]]) -> str:
    """Return a Markdown table whose first row is its header."""
    header, *others = (f"| {' | '.join(_cells(row, _in_markdown, '**{}**'))} |" for row in rows)
    return "\n".join([header, "|" + "---|" * len(rows[0]), *others])


def as_markdown(table: Table) -> str:
    """Return the table, and its caption under it."""
    return f"{markdown_rows([table.header, *table.rows])}\n\n{_in_markdown(table.caption)}\n"


def as_csv(table: Table) -> str:
    """Return the header and the rows. An apostrophe keeps spreadsheets from running a name."""
    text = io.StringIO()
    rows: list[Sequence[Cell]] = [table.header, *table.rows]
    for row in rows:
        csv.writer(text).writerow(
            cell.text
            if isinstance(cell, Figure)
            else "'" * cell.lstrip(" ").startswith(FORMULA_STARTS) + cell
            for cell in row
        )
    return text.getvalue()


def as_html(table: Table, name: str, links: Sequence[str] = ()) -> str:
    """Return a table with this id. With `links`, each row's second cell leads to one."""
    header = "".join(f"<th><button>{escape(one)}</button></th>" for one in table.header)
    rows = []
    for number, row in enumerate(table.rows):
        cells = _cells(row, escape, "<strong>{}</strong>")
        if links:
            cells[1] = f'<a href="{links[number]}">{cells[1]}</a>'
        kinds = (' class="figure"' * isinstance(cell, Figure) for cell in row)
        rows.append(f"<tr>{''.join(map('<td{}>{}</td>'.format, kinds, cells))}</tr>")
    body = "\n".join(rows)
    return (
        f'<p>{escape(table.caption)}</p>\n<table id="{name}">\n<thead><tr>{header}</tr></thead>\n'
        f"<tbody>\n{body}\n</tbody>\n</table>"
    )
