"""Dense linear algebra on several matrices at once, one to a vector lane.

Entry `(i, j)` of them all is the vector at `i * pitch + j * LANES` of a flat array. Small
factorisations are chains of dependent steps, so they vectorise well across matrices only.

All work is done in blocks of up to twelve sums, which with four operands fill the AVX registers.
"""

from itertools import product

from torchpatch.backends.fused.codegen import Variable, loop, routine
from torchpatch.backends.fused.lanes import (
    LANES,
    Vector,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
)
from torchpatch.backends.fused.runtime import Floats, odd_lines

Block = list[list[Vector]]


def pitch_for(columns: int) -> int:
    """Return a row pitch that is an odd number of cache lines."""
    return odd_lines(columns * LANES)


def _next(count: int, start: int, end: int, spacing: int) -> list[int]:
    """Return where `count` rows or columns start. Past the end the last repeats, with no branch."""
    return [minimum(start + i, end - 1) * spacing for i in range(count)]


def _dots(
    left: Floats,
    rows: list[int],
    right: Floats,
    columns: list[int],
    right_step: int,
    first: int,
    depth: int,
) -> Block:
    """Return the dot products of rows with three or four columns, over terms `first:depth`."""
    sums = [[Variable(splat(0.0)) for _ in columns] for _ in rows]
    pairs = list(product(range(len(rows)), range(len(columns))))
    if len(rows) < len(columns):  # The shorter side stays in registers.
        pairs.sort(key=lambda pair: pair[1])
    for term in loop(first, depth):
        lefts, rights = {}, {}
        for i, j in pairs:
            if i not in lefts:
                lefts[i] = load(left, rows[i] + term * LANES)
            if j not in rights:
                rights[j] = load(right, columns[j] + term * right_step)
            sums[i][j] += lefts[i] * rights[j]
    return sums


def _put(out: Floats, rows: list[int], columns: list[int], block: Block) -> None:
    """Store a block backwards, so that a true entry overwrites its repeats."""
    for row, entries in reversed(list(zip(rows, block, strict=True))):
        for column, entry in reversed(list(zip(columns, entries, strict=False))):
            store(out, row + column, entry)


@routine
def gram(matrix: Floats, pitch: int, size: int, depth: int, out: Floats, out_pitch: int) -> None:
    """Write the lower triangle of `matrix @ matrix.T`."""
    for i in loop(0, size, 3):
        for j in loop(0, i + 1, 3):
            rows, columns = _next(3, i, size, pitch), _next(3, j, size, pitch)
            sums = _dots(matrix, rows, matrix, columns, LANES, 0, depth)
            _put(out, _next(3, i, size, out_pitch), _next(3, j, size, LANES), sums)


@routine
def multiply(
    square: Floats, pitch: int, size: int, right: Floats, right_pitch: int, width: int, out: Floats
) -> None:
    """Write `square @ right` to `out`, which has the layout of `right`."""
    for j in loop(0, width, 4):
        columns = _next(4, j, width, LANES)
        for i in loop(0, size, 3):
            sums = _dots(square, _next(3, i, size, pitch), right, columns, right_pitch, 0, size)
            _put(out, _next(3, i, size, right_pitch), columns, sums)


@routine
def add_products(
    left: Floats, right: Floats, pitch: int, size: int, depth: int, out: Floats, out_pitch: int
) -> None:
    """Add `left @ right.T` to a square matrix."""
    for j in loop(0, size, 4):
        others, columns = _next(4, j, size, pitch), _next(4, j, size, LANES)
        for i in loop(0, size, 3):
            rows = _next(3, i, size, out_pitch)
            sums = _dots(left, _next(3, i, size, pitch), right, others, LANES, 0, depth)
            for row, entries in zip(rows, sums, strict=True):
                for column, entry in zip(columns, entries, strict=True):
                    entry += load(out, row + column)
            _put(out, rows, columns, sums)


@routine
def trace(square: Floats, pitch: int, size: int, out: Floats) -> None:
    """Write the sum of the diagonal."""
    total = Variable(splat(0.0))
    for i in loop(0, size):
        total += load(square, i * (pitch + LANES))
    store(out, 0, total)


def _substitute(
    matrix: Floats, i: int, height: int, factor: Floats, pitch: int, size: int, first: int, j: int
) -> None:
    """Take three rows from `i` on through columns `j : j + 3` of a forward substitution."""
    rows, pivots = _next(3, i, height, pitch), _next(3, j, size, pitch)
    columns = _next(3, j, size, LANES)
    block = _dots(matrix, rows, factor, pivots, LANES, first, j)
    for b, (pivot, column) in enumerate(zip(pivots, columns, strict=True)):
        for row, entries in zip(rows, block, strict=True):
            rest = load(matrix, row + column) - entries[b]
            for c in range(b):
                rest -= entries[c] * load(factor, pivot + columns[c])
            entries[b] = rest * load(factor, pivot + column)
    _put(matrix, rows, columns, block)


@routine
def cholesky(matrix: Floats, pitch: int, size: int, height: int) -> None:
    """Replace a lower triangle by its Cholesky factor L, with reciprocals on the diagonal.

    Each further row `b`, up to `height`, becomes `L^-1 b`.
    """
    for j in loop(0, size, 3):
        rows, columns = _next(3, j, size, pitch), _next(3, j, size, LANES)
        sums = _dots(matrix, rows, matrix, rows, LANES, 0, j)
        corner: Block = [[], [], []]
        for a in range(3):
            for b in range(a + 1):
                entry = load(matrix, rows[a] + columns[b])
                rest = entry - sums[a][b]
                for c in range(b):
                    rest -= corner[a][c] * corner[b][c]
                last = rest * corner[b][b] if b < a else 1 / sqrt(maximum(rest, entry * 1e-7))
                corner[a].append(last)
        _put(matrix, rows, columns, corner)
        for i in loop(minimum(j + 3, size), height, 3):
            _substitute(matrix, i, height, matrix, pitch, size, 0, j)


@routine
def invert(factor: Floats, pitch: int, size: int, scale: Floats, work: Floats) -> None:
    """Replace the output of `cholesky` by the whole inverse of its input, times `scale`."""
    root = sqrt(load(scale, 0))
    for i in loop(0, size):
        for j in loop(maximum(i - 2, 0), size):
            store(work, i * pitch + j * LANES, splat(0.0))
        store(work, i * (pitch + LANES), root)
    for j in loop(0, size, 3):
        for i in loop(0, j + 1, 3):
            _substitute(work, i, size, factor, pitch, size, i, j)
    for i in loop(0, size, 3):  # `work` is the upper triangle of `L^-T`.
        for j in loop(0, i + 1, 3):
            rows, columns = _next(3, i, size, pitch), _next(3, j, size, pitch)
            sums = _dots(work, rows, work, columns, LANES, i, size)
            _put(factor, rows, _next(3, j, size, LANES), sums)
            _put(factor, columns, _next(3, i, size, LANES), [*map(list, zip(*sums, strict=True))])


@routine
def substitute_back(matrix: Floats, pitch: int, size: int) -> None:
    """Multiply the row after the output L of `cholesky` by `L^-T`."""
    row = size * pitch
    for done in loop(0, size):
        i = size - 1 - done
        value = load(matrix, row + i * LANES) * load(matrix, i * (pitch + LANES))
        store(matrix, row + i * LANES, value)
        for j in loop(0, i * LANES, LANES):
            store(matrix, row + j, load(matrix, row + j) - value * load(matrix, i * pitch + j))


@routine
def squared_norm(matrix: Floats, start: int, size: int, out: Floats) -> None:
    """Write the sum of squares of the row at `start`."""
    store(out, 0, _dots(matrix, [start], matrix, [start], LANES, 0, size)[0][0])
