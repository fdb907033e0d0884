"""Small matrices, such as blur kernels, from pictures, `.npy` or text."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpatch.io import files, members, registry
from torchpatch.io.picture import FileError, Picture, Pixels

LARGEST_TEXT = 2**26
# Comments, fences and Excel's hint. A spreadsheet's error, such as #DIV/0!, is no comment.
_IGNORED = re.compile(r"^sep=.$|#(?!N/A|[A-Z/0]+[!?]).*|^\s*(%|//|```).*")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")
# What source code and JSON put around the numbers: a name, calls, and a type.
_NAME = re.compile(r"\A\s*(?:[A-Za-z_][\w.]*[ \t]*=|\{\s*[A-Za-z_]\w*\s*:(?=[^:]*\Z))")
_CALL = re.compile(r"\b[A-Za-z_][\w.]*\(")
_TYPE = re.compile(r",\s*(?:dtype\s*=\s*[\w.\s]+|(?:np|numpy)\.\w+\s*)(?=\))")
_DIVISOR = re.compile(r"(?<=\])\s*\.?/\s*([\d.]+)\Z")
_BRACKETS = str.maketrans("({)}", "[[]]")
_DEEPEST = 8  # Brackets: those of four axes and of the calls around them.


class _Row(NamedTuple):
    line: int
    text: str


def read_matrix(path: Path, *, ndim: int = 2) -> Pixels:
    """Return a float64 array. A picture's colours are averaged, unless `ndim=3` needs that axis."""
    try:
        with members.split(path)[0].open("rb") as file:
            content = file.read(LARGEST_TEXT)
        if not content or not registry.recognised(path):
            return parse_matrix(_decode(content))
        return _values(files.read(path), ndim)
    except OSError as error:
        raise FileError(f"{path}: {error.strerror}") from error
    except FileError as error:
        raise FileError(f"{path}: {error}") from error


def _values(picture: Picture, ndim: int) -> Pixels:
    if ndim == 3 and not picture.frame_axes:  # A small volume passes for a colour picture.
        if len(picture.native.get("shape", ())) == 3:
            return picture.pixels.astype(np.float64)
        if picture.native.get("planar"):
            return np.moveaxis(picture.pixels, -1, 0).astype(np.float64)
    return picture.pixels[..., : picture.channels].mean(-1, dtype=np.float64)


def _decode(content: bytes) -> str:
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if wide else "utf-8-sig", errors="replace")


def parse_matrix(text: str) -> Pixels:
    """Read a table of numbers, nested lists, or a matrix as MATLAB writes it.

    Examples:
        >>> parse_matrix("[1,2;3,4]").tolist(), parse_matrix("np.array([[1], [3]]) / 4").tolist()
        ([[1.0, 2.0], [3.0, 4.0]], [[0.25], [0.75]])
    """
    text, scale = _bare(text), 1.0
    if found := _DIVISOR.search(text):
        text, scale = text[: found.start()], _number(f"1/{found[1]}", text.count("\n") + 1)
    if not text.strip("[],; \t\n"):
        raise FileError("the file holds no numbers")
    return (_bracketed(text) if re.search(r"[\[\]]", text) else _table(text)) * scale


def _bare(text: str) -> str:
    """Leave only numbers, separators and square brackets, each on the line where it was."""
    text = text.replace("\N{MINUS SIGN}", "-").replace("\x1a", "")
    text = re.sub("[\"']", " ", "\n".join(_IGNORED.sub("", line) for line in text.splitlines()))
    if name := _NAME.match(text):
        text = re.sub(r"[^{\n]", "", name[0]) + text[name.end() :]
    text = _TYPE.sub(lambda found: "\n" * found[0].count("\n"), text)
    return _CALL.sub(_opened, text).translate(_BRACKETS).rstrip("; \t\n")


def _opened(call: re.Match[str]) -> str:
    """Drop a call that only makes an array. Any other changes the numbers, and must not vanish."""
    makers = r"(.*\.)?((as)?array|(as_)?tensor|Tensor|matrix|float\d*|double|single)\("
    if not re.fullmatch(makers, call[0]):
        line = call.string.count("\n", 0, call.start()) + 1
        raise FileError(f"line {line}: {call[0][:20]}...) is not worked out: write the numbers")
    return "("


def _table(text: str) -> Pixels:
    rows = _rows(text, 1, "\n")
    if len(rows) == 1 and _holds_several_rows(rows[0]):
        return _numbers(_rows(rows[0].text, rows[0].line, ";"))
    if len(rows) > 1 and all(re.fullmatch(r"0,\d+", row.text) for row in rows):
        raise _ambiguous(rows[0].line, rows[0].text)
    return _numbers(_with_points(rows))


def _with_points(rows: list[_Row]) -> list[_Row]:
    """Replace decimal commas: beside another separator, a comma between digits is one."""
    cells = [re.split(r"[;\s]+", row.text.strip("; \t")) for row in rows]
    if all(len(row) > 1 and all(map(_DECIMAL_COMMA.fullmatch, row)) for row in cells):
        return [_Row(row.line, row.text.replace(",", ".")) for row in rows]
    return rows


def _holds_several_rows(only: _Row) -> bool:
    """Return whether a lone line's semicolons end rows, as in MATLAB, and not cells, as in CSV."""
    parts = [part.strip() for part in only.text.split(";") if part.strip()]
    if len(parts) < 2:
        return False
    if not all(map(_DECIMAL_COMMA.fullmatch, parts)):
        return any(re.search(r"[,\s]", part) for part in parts)
    if all("," in part for part in parts) and not all(part.startswith("0,") for part in parts):
        raise _ambiguous(only.line, parts[0])
    return False


def _ambiguous(line: int, cell: str) -> FileError:
    return FileError(
        f"line {line}: {cell!r} may be two numbers, or one with a decimal comma: write "
        f"{cell.replace(',', ', ')!r} or {cell.replace(',', '.')!r}, and the rest likewise"
    )


def _rows(text: str, first_line: int, ends: str) -> list[_Row]:
    """Cut text into rows at line breaks and at `ends`."""
    lines = enumerate(text.split("\n"), first_line)
    rows = [_Row(number, part.strip()) for number, line in lines for part in line.split(ends)]
    return [row for row in rows if row.text.strip(",; \t")]


def _bracketed(text: str) -> Pixels:
    """Read each innermost pair of brackets as a row, and stack what each other pair holds."""
    open_lists: list[list[Pixels]] = [[]]
    line, previous = 1, ""
    alone = text.rfind("[") < text.find("]")
    for between, bracket in re.findall(r"([^\[\]]*)([\[\]]|\Z)", text):
        if previous + bracket == "[]":
            open_lists[-1].append(_innermost(between, line, alone))
        elif stray := _rows(between, line, "\n"):
            word = stray[0].text.strip(",; \t")[:20]
            raise FileError(f"line {stray[0].line}: {word!r} is outside the brackets of a row")
        line += between.count("\n")
        if bracket == "[":
            open_lists.append([])
        if len(open_lists) > _DEEPEST or (bracket == "]" and len(open_lists) == 1):
            raise FileError(f"line {line} has a bracket too many")
        if bracket == "]":
            closed = open_lists.pop()
            open_lists[-1].append(closed[0] if previous == "[" else _stacked(closed, line))
        previous = bracket
    if len(open_lists) > 1:
        raise FileError("a bracket is never closed: is the file cut short?")
    matrix = _stacked(open_lists[0], line)
    while matrix.ndim > 2 and len(matrix) == 1:  # The brackets of calls add no axes.
        matrix = matrix[0]
    return np.atleast_2d(matrix)


def _innermost(text: str, line: int, alone: bool) -> Pixels:
    """Read a row, which may run over several lines, or else a whole matrix in MATLAB's way."""
    rows = _with_points(_rows(text, line, ";"))
    if not rows:
        raise FileError(f"line {line}: the brackets hold no numbers")
    semicolons = ";" in text.strip("; \t\n")
    if semicolons and not alone:
        raise FileError(f"line {line}: in a nested list, ';' may end a row or a number: use commas")
    widths = {len(_words(row)) for row in rows}
    wrapped = all(row.text.endswith(",") for row in rows[:-1]) and (len(widths) > 1 or 1 in widths)
    if semicolons or (alone and not wrapped):
        return _numbers(rows)
    return np.array([_number(word, row.line) for row in rows for word in _words(row)])


def _stacked(parts: Sequence[Pixels], line: int) -> Pixels:
    for part in parts:
        if part.shape != parts[0].shape:
            found, first = (" x ".join(map(str, each.shape)) for each in (part, parts[0]))
            raise FileError(f"up to line {line}, a list has {found} numbers, the first {first}")
    return np.stack(parts)


def _words(row: _Row) -> list[str]:
    return re.split(r"\s*[,;]\s*|\s+", row.text.rstrip(",; \t"))


def _numbers(rows: Sequence[_Row]) -> Pixels:
    values = [[_number(word, row.line) for word in _words(row)] for row in rows]
    for row, numbers in zip(rows, values, strict=True):
        if len(numbers) != len(values[0]):
            counts = f"{len(numbers)} numbers, the first {len(values[0])}"
            raise FileError(f"line {row.line} has {counts}")
    return np.array(values)


def _number(word: str, line: int) -> float:
    above, slash, below = word.partition("/")
    try:
        return float(above) / float(below) if slash else float(word)
    except (ValueError, ZeroDivisionError):
        cause = ": the array was printed with gaps, so use numpy.save" if word == "..." else ""
        raise FileError(f"line {line}: {word[:20]!r} is not a number{cause}") from None
