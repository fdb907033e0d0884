"""Vectors of floats, for routines.

The compiler does not keep blocks of a loop of unknown length in registers. With explicit vectors
it need not, so one compiled loop serves every patch size, group size and dimension. LLVM maps the
vectors to AVX2, AVX-512, NEON or scalars, whichever the machine has.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features

from torchpatch.backends.fused.codegen import (
    FLOAT,
    WORD,
    Value,
    converted,
    current,
    operands,
    where,
)

RUN = 8  # Neighbouring pixels that are read at once. Few patches are wider.
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 16 if "+avx512f" in _FEATURES.split(",") else 8

Vector = Any


def _address(array: Any, index: int, width: int) -> Any:
    pointer = ir.VectorType(FLOAT, width).as_pointer()
    return current.builder.bitcast(array.address(index, width), pointer)


def _call(name: str, result: Any, *raws: Any) -> Any:
    kind = ir.FunctionType(result, [raw.type for raw in raws])
    function = cgutils.get_or_insert_function(current.builder.module, kind, name)
    return Value(current.builder.call(function, raws))


def load(array: Any, index: int, width: int = LANES) -> Vector:
    """Read `array[index : index + width]`."""
    return Value(current.builder.load(_address(array, index, width), align=4))


def store(array: Any, index: int, vector: Vector) -> None:
    """Write a vector from `array[index]` on."""
    raw = vector.raw
    current.builder.store(raw, _address(array, index, raw.type.count), align=4)


def splat(value: float, width: int = LANES) -> Vector:
    """Put one float in every lane."""
    return Value(converted(operands(value)[0], ir.VectorType(FLOAT, width)))


def pack(scalars: list[Any]) -> Vector:
    """Put one float in each lane."""
    raw = ir.VectorType(FLOAT, len(scalars))(ir.Undefined)
    for lane, scalar in enumerate(scalars):
        raw = current.builder.insert_element(raw, scalar.raw, WORD(lane))
    return Value(raw)


def as_float(integer: Any) -> Any:
    """Convert an integer."""
    return Value(current.builder.sitofp(integer.raw, FLOAT))


def sqrt(vector: Vector) -> Vector:
    """Take each lane's square root."""
    raw = vector.raw
    return _call(f"llvm.sqrt.v{raw.type.count}f32", raw.type, raw)


def maximum(left: Any, right: Any) -> Any:
    """Take the larger, lane by lane, and `right` where `left` is NaN."""
    return where(left > right, left, right)


def largest(left: Any, right: Any) -> Any:
    """Take the larger, lane by lane, and NaN where either is."""
    return where(
        left > right,
        left,
        where(Value(current.builder.fcmp_unordered("uno", left.raw, left.raw)), left, right),
    )


def minimum(left: Any, right: Any) -> Any:
    """Take the smaller, lane by lane."""
    return where(left < right, left, right)


def as_counts(flags: Vector) -> Vector:
    """Turn the outcomes of comparisons into integer ones and zeros."""
    kind = ir.VectorType(ir.IntType(32), flags.raw.type.count)
    return Value(current.builder.zext(flags.raw, kind))


def total_count(counts: Vector) -> Any:
    """Add up the lanes of a sum of `as_counts`."""
    kind = counts.raw.type
    total = _call(f"llvm.vector.reduce.add.v{kind.count}i32", kind.element, counts.raw)
    return Value(current.builder.zext(total.raw, WORD))


def as_bits(flags: Vector) -> Any:
    """Pack the outcomes of 64 comparisons into an integer."""
    return Value(current.builder.bitcast(flags.raw, WORD))


def count_bits(word: Any) -> Any:
    """Count the set bits."""
    return Value(current.builder.ctpop(word.raw))


def lowest_bit(word: Any) -> Any:
    """Return the position of the lowest set bit."""
    return Value(current.builder.cttz(word.raw, ir.IntType(1)(0)))


def shuffled(left: Vector, right: Vector, lanes: list[int]) -> Vector:
    """Pick lanes of two vectors, numbered through both."""
    order = ir.VectorType(ir.IntType(32), len(lanes))(lanes)
    return Value(current.builder.shuffle_vector(left.raw, right.raw, order))


def runs_of(vectors: list[Vector], number: int = 0) -> Vector:
    """Join the run of this number from each of one or two vectors."""
    starts = [n * vector.raw.type.count + number * RUN for n, vector in enumerate(vectors)]
    return shuffled(vectors[0], vectors[-1], [start + i for start in starts for i in range(RUN)])


def to_lanes(runs: list[Vector]) -> list[Vector]:
    """Turn a run for each lane into a vector for each place in a run."""
    return _transposed([runs_of(runs[row::RUN]) for row in range(RUN)])


def from_lanes(vectors: list[Vector]) -> list[Vector]:
    """Undo `to_lanes`."""
    rows = _transposed(vectors)
    return [runs_of([rows[lane % RUN]], lane // RUN) for lane in range(LANES)]


def _transposed(rows: list[Vector]) -> list[Vector]:
    """Transpose each 8 x 8 block of eight vectors, in three rounds of shuffles that AVX has."""
    rounds = (
        (1, [0, 8, 1, 9, 4, 12, 5, 13], 2),
        (2, [0, 1, 8, 9, 4, 5, 12, 13], 2),
        (4, [0, 1, 2, 3, 8, 9, 10, 11], 4),
    )
    for bit, block, shift in rounds:
        low = [at + n // RUN * LANES + n % RUN for at in range(0, LANES, RUN) for n in block]
        orders = low, [lane + shift for lane in low]
        rows = [shuffled(rows[i & ~bit], rows[i | bit], orders[i & bit > 0]) for i in range(RUN)]
    return [rows[i] for i in (0, 2, 1, 3, 4, 6, 5, 7)]
