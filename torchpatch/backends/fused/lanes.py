"""A vector of eight floats for Numba.

The compiler does not keep blocks of a loop of unknown length in registers. With explicit vectors
it need not, so one compiled loop serves every patch size, group size and dimension. LLVM maps the
type to AVX, NEON or scalars, whichever the machine has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INDICES = ir.VectorType(ir.IntType(32), LANES)
_WORD = ir.IntType(64)


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float32x8")


_vector = _Vector()


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _instruction(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make a Numba function of `emit(context, builder, *values)`, which writes LLVM code."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return emit(context, builder, *values)

        typed = result(*arguments), generate
        typers = (lambda _, a: typed, lambda _, a, b: typed, lambda _, a, b, c: typed)
        return intrinsic(typers[len(arguments) - 1])

    return decorate


_FLAT = types.Array(types.float32, 1, "C")


def _address(context: Any, builder: Any, array: Any, index: Any) -> Any:
    array = context.make_array(_FLAT)(context, builder, array)
    if context.enable_boundscheck:
        for end in (index, builder.add(index, _WORD(LANES - 1))):
            cgutils.do_boundscheck(context, builder, end, array.nitems)
    return builder.bitcast(builder.gep(array.data, [index]), _FLOATS.as_pointer())


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


@_instruction(_vector, _FLAT, types.int64)
def load(context: Any, builder: Any, array: Any, index: Any) -> Any:
    """Read `array[index : index + 8]`."""
    return builder.load(_address(context, builder, array, index), align=4)


@_instruction(types.void, _FLAT, types.int64, _vector)
def store(context: Any, builder: Any, array: Any, index: Any, value: Any) -> Any:
    """Write `array[index : index + 8]`."""
    builder.store(value, _address(context, builder, array, index), align=4)
    return context.get_dummy_value()


@_instruction(_vector, types.float32)
def splat(_: Any, builder: Any, value: Any) -> Any:
    """Put one number in every lane."""
    first = builder.insert_element(_FLOATS(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INDICES([0] * LANES))


@_instruction(_vector, _vector)
def sqrt(_: Any, builder: Any, value: Any) -> Any:
    """Take each lane's square root."""
    return _call(builder, "llvm.sqrt.v8f32", _FLOATS, value)


@_instruction(_vector, _vector, _vector)
def maximum(_: Any, builder: Any, left: Any, right: Any) -> Any:
    """Take the larger in each lane, and `right` where `left` is NaN."""
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


@_instruction(_vector, _vector, _vector)
def minimum(_: Any, builder: Any, left: Any, right: Any) -> Any:
    """Take the smaller in each lane."""
    return builder.select(builder.fcmp_ordered("<", left, right), left, right)


@_instruction(types.uint64, _vector, _vector)
def bits_below(_: Any, builder: Any, left: Any, right: Any) -> Any:
    """Set bit `i` where lane `i` of `left` is below that of `right`."""
    flags = builder.fcmp_ordered("<", left, right)
    return builder.zext(builder.bitcast(flags, ir.IntType(LANES)), _WORD)


@_instruction(types.int64, types.uint64)
def lowest_bit(_: Any, builder: Any, word: Any) -> Any:
    """Return the position of the lowest set bit."""
    return builder.cttz(word, ir.IntType(1)(0))


@_instruction(types.UniTuple(_vector, LANES), types.UniTuple(_vector, LANES))
def transpose(_: Any, builder: Any, block: Any) -> Any:
    """Transpose eight vectors, by swapping ever larger off-diagonal blocks."""
    rows = cgutils.unpack_tuple(builder, block, LANES)
    for bit in (1, 2, 4):
        low = [lane - bit + LANES if lane & bit else lane for lane in range(LANES)]
        high = [lane + LANES if lane & bit else lane + bit for lane in range(LANES)]
        rows = [
            builder.shuffle_vector(
                rows[row & ~bit], rows[row | bit], _INDICES(high if row & bit else low)
            )
            for row in range(LANES)
        ]
    return cgutils.pack_array(builder, rows)


def _define_arithmetic(name: str, *operations: Callable[..., Any]) -> None:
    @_instruction(_vector, _vector, _vector)
    def apply(_: Any, builder: Any, left: Any, right: Any) -> Any:
        return getattr(builder, name)(left, right, flags=("contract",))

    def implementation(left: Any, right: Any) -> Any:
        return apply(left, right)

    def choose(left: Any, right: Any) -> Any:
        return implementation if left == right == _vector else None

    for operation in operations:
        overload(operation, jit_options={"forceinline": True})(choose)


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul, operator.imul)
_define_arithmetic("fdiv", operator.truediv)
