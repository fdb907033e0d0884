"""Small matrices, such as blur kernels, from pictures, `.npy` or text."""

import codecs
import re
from pathlib import Path

import numpy as np

from torchpatch.io import formats
from torchpatch.io.picture import FileError, Pixels

LARGEST_TEXT = 2**26
# Comments and Excel's hint. A spreadsheet's error, such as #DIV/0!, is no comment.
_IGNORED = re.compile(r"^sep=.$|#(?!N/A|[A-Z/0]+[!?]).*")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")


def read_matrix(path: Path) -> Pixels:
    """Return a float64 matrix. A picture's colours are averaged."""
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST_TEXT)
        if not any(content.startswith(kind.signatures) for kind in formats.FORMATS):
            return parse_matrix(_decode(content))
        picture = formats.read(path)
        return picture.pixels[..., : picture.channels].mean(-1, dtype=np.float64)
    except OSError as error:
        raise FileError(f"{path}: {error.strerror}") from error
    except FileError as error:
        raise FileError(f"{path}: {error}") from error


def _decode(content: bytes) -> str:
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if wide else "utf-8-sig", errors="replace")


def parse_matrix(text: str) -> Pixels:
    """Read rows of numbers between spaces, commas or semicolons. `#` starts a comment."""
    text = text.replace("\N{MINUS SIGN}", "-").replace("\x1a", "")
    lines = [re.sub(r"[\[\]\"]", " ", _IGNORED.sub("", line)).strip() for line in text.splitlines()]
    numbered = [(number, line) for number, line in enumerate(lines, 1) if line.strip(",; \t")]
    if not numbered:
        raise FileError("the file holds no numbers")
    if len(numbered) == 1 and re.search(r"\d,?\s+[-.\d].*;", numbered[0][1]):  # As MATLAB writes.
        numbered = [(numbered[0][0], row) for row in numbered[0][1].split(";") if row.strip()]
    cells = [re.split(r"[;\s]+", line.strip("; \t")) for _, line in numbered]
    # Beside another separator, a comma between digits is a decimal comma.
    decimal = all(len(row) > 1 and all(map(_DECIMAL_COMMA.fullmatch, row)) for row in cells)

    rows: list[list[float]] = []
    for number, line in numbered:
        line = (line.replace(",", ".") if decimal else line).rstrip(",; \t").strip()
        rows.append([_number(word, number) for word in re.split(r"\s*[,;]\s*|\s+", line)])
        if len(rows[-1]) != len(rows[0]):
            raise FileError(f"line {number} has {len(rows[-1])} numbers, the first {len(rows[0])}")
    return np.array(rows)


def _number(word: str, line: int) -> float:
    try:
        return float(word)
    except ValueError:
        raise FileError(f"line {line}: {word[:20]!r} is not a number") from None
