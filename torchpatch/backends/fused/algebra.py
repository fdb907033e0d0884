"""Dense linear algebra on eight matrices at once, one to a vector lane.

Entry `(i, j)` of all eight is the vector at `i * pitch + j * LANES` of a flat array. Small
factorisations are chains of dependent steps, so they vectorise well across matrices only.
"""

import numpy as np

from torchpatch.backends.fused.lanes import LANES, load, maximum, splat, sqrt, store
from torchpatch.backends.fused.runtime import Floats, inlined, step


def pitch_for(columns: int) -> int:
    """Return a row pitch that is an odd number of vectors, so rows fall in different cache sets."""
    return (columns | 1) * LANES


@inlined
def _block(
    left: Floats,
    rows: tuple[int, int, int, int],
    right: Floats,
    columns: tuple[int, int, int],
    right_step: int,
    first: int,
    depth: int,
) -> tuple[tuple[Floats, Floats, Floats], ...]:
    """Return 4 x 3 dot products. Twelve sums and four operands fill the sixteen AVX registers."""
    s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = s30 = s31 = s32 = splat(0)
    for term in range(first, depth):
        at, along = term * right_step, term * LANES
        b0, b1 = load(right, at + columns[0]), load(right, at + columns[1])
        b2 = load(right, at + columns[2])
        a = load(left, rows[0] + along)
        s00, s01, s02 = s00 + a * b0, s01 + a * b1, s02 + a * b2
        a = load(left, rows[1] + along)
        s10, s11, s12 = s10 + a * b0, s11 + a * b1, s12 + a * b2
        a = load(left, rows[2] + along)
        s20, s21, s22 = s20 + a * b0, s21 + a * b1, s22 + a * b2
        a = load(left, rows[3] + along)
        s30, s31, s32 = s30 + a * b0, s31 + a * b1, s32 + a * b2
    return (s00, s01, s02), (s10, s11, s12), (s20, s21, s22), (s30, s31, s32)


@inlined
def _four(start: int, count: int, pitch: int) -> tuple[int, int, int, int]:
    """Return where four rows start. Past the end the last row repeats, which needs no branch."""
    last = count - 1
    return (
        start * pitch,
        min(start + 1, last) * pitch,
        min(start + 2, last) * pitch,
        min(start + 3, last) * pitch,
    )


@inlined
def _put(
    out: Floats,
    rows: tuple[int, int, int, int],
    columns: tuple[int, int, int],
    sums: tuple[tuple[Floats, Floats, Floats], ...],
) -> None:
    _put_row(out, rows[0], columns, sums[0])
    _put_row(out, rows[1], columns, sums[1])
    _put_row(out, rows[2], columns, sums[2])
    _put_row(out, rows[3], columns, sums[3])


@inlined
def _put_row(
    out: Floats, row: int, columns: tuple[int, int, int], sums: tuple[Floats, Floats, Floats]
) -> None:
    store(out, row + columns[0], sums[0])
    store(out, row + columns[1], sums[1])
    store(out, row + columns[2], sums[2])


@step
def gram(
    matrix: Floats, pitch: int, size: int, depth: int, upper: bool, out: Floats, out_pitch: int
) -> None:
    """Write the lower triangle of `matrix @ matrix.T`. An `upper` triangular matrix is faster."""
    for i in range(0, size, 4):
        for j in range(0, min(i + 4, size), 3):
            rows, columns = _four(i, size, pitch), _four(j, size, pitch)[:3]
            sums = _block(matrix, rows, matrix, columns, LANES, i if upper else 0, depth)
            _put(out, _four(i, size, out_pitch), _four(j, size, LANES)[:3], sums)


@step
def multiply(
    square: Floats, pitch: int, size: int, right: Floats, right_pitch: int, width: int, out: Floats
) -> None:
    """Write `square @ right` to `out`, which has the layout of `right`."""
    for j in range(0, width, 3):
        columns = _four(j, width, LANES)[:3]
        for i in range(0, size, 4):
            sums = _block(square, _four(i, size, pitch), right, columns, right_pitch, 0, size)
            _put(out, _four(i, size, right_pitch), columns, sums)


@inlined
def _eliminate(
    matrix: Floats, rows: tuple[int, int, int, int], factor: Floats, at: int, first: int, j: int
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return column `j` of four rows, less their dot products with the factor's row at `at`."""
    end = j * LANES
    s0, s1 = load(matrix, rows[0] + end), load(matrix, rows[1] + end)
    s2, s3 = load(matrix, rows[2] + end), load(matrix, rows[3] + end)
    for term in range(first, j):
        along = term * LANES
        value = load(factor, at + along)
        s0 -= value * load(matrix, rows[0] + along)
        s1 -= value * load(matrix, rows[1] + along)
        s2 -= value * load(matrix, rows[2] + along)
        s3 -= value * load(matrix, rows[3] + along)
    return s0, s1, s2, s3


@inlined
def _put_column(
    matrix: Floats,
    rows: tuple[int, int, int, int],
    j: int,
    sums: tuple[Floats, Floats, Floats, Floats],
    scale: Floats,
) -> None:
    store(matrix, rows[0] + j * LANES, sums[0] * scale)
    store(matrix, rows[1] + j * LANES, sums[1] * scale)
    store(matrix, rows[2] + j * LANES, sums[2] * scale)
    store(matrix, rows[3] + j * LANES, sums[3] * scale)


@step
def cholesky(matrix: Floats, pitch: int, size: int, height: int) -> None:
    """Replace a lower triangle by its Cholesky factor L, with reciprocals on the diagonal.

    Each further row `b`, up to `height`, becomes `L^-1 b`.
    """
    for j in range(size):
        diagonal = j * pitch + j * LANES
        scale = smallest = load(matrix, diagonal) * splat(np.float32(1e-7))
        for i in range(j, height, 4):
            rows = _four(i, height, pitch)
            sums = _eliminate(matrix, rows, matrix, j * pitch, 0, j)
            if i == j:
                scale = splat(1) / sqrt(maximum(sums[0], smallest))
            _put_column(matrix, rows, j, sums, scale)
        store(matrix, diagonal, scale)


@step
def invert(factor: Floats, pitch: int, size: int, work: Floats) -> None:
    """Replace the output of `cholesky` by the whole inverse of the matrix that it factored."""
    for i in range(size):
        for j in range(size):
            store(work, i * pitch + j * LANES, splat(1 if i == j else 0))
    for j in range(size):
        scale = load(factor, j * pitch + j * LANES)
        for i in range(0, j + 1, 4):
            rows = _four(i, j + 1, pitch)
            _put_column(work, rows, j, _eliminate(work, rows, factor, j * pitch, i, j), scale)
    gram(work, pitch, size, size, True, factor, pitch)
    for i in range(size):
        for j in range(i):
            store(factor, j * pitch + i * LANES, load(factor, i * pitch + j * LANES))
