"""Routines: Python functions that run once, at compile time, and write LLVM code as they go.

In a routine, numbers and arrays are stand-ins whose operators emit instructions. `loop` and `when`
branch at run time. Python's own `for`, `if` and lists act at compile time, so they unroll a block
into registers. Numba has nothing to infer there, which spares most of its compile time.
"""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WORD, FLOAT = ir.IntType(64), ir.FloatType()


class _Current:
    """Where code is being written. Numba's lock lets one thread compile at a time."""

    context: Any = None
    builder: Any = None


current = _Current()


def operands(*values: Any) -> list[Any]:
    """Return LLVM values of one type: numbers become constants, and scalars fill vectors."""
    raws = [value.raw if isinstance(value, Value) else value for value in values]
    kinds = [raw.type for raw in raws if isinstance(raw, ir.Value)]
    kinds = kinds or [FLOAT if isinstance(values[0], float) else WORD]
    kind = max(kinds, key=lambda kind: getattr(kind, "count", 0))
    return [converted(raw, kind) for raw in raws]


def converted(raw: Any, kind: Any) -> Any:
    """Return a number or an LLVM value as the LLVM type `kind`."""
    if getattr(raw, "type", None) == kind:
        return raw
    if isinstance(kind, ir.VectorType):
        index, scalar = ir.IntType(32), converted(raw, kind.element)
        first = current.builder.insert_element(kind(ir.Undefined), scalar, index(0))
        return current.builder.shuffle_vector(first, first, ir.VectorType(index, kind.count)(None))
    return kind(raw)


def _operator(on_words: str, on_floats: str, swapped: bool = False) -> Callable[[Any, Any], Any]:
    def apply(self: Any, other: Any) -> "Value":
        left, right = operands(other, self) if swapped else operands(self, other)
        if isinstance(getattr(left.type, "element", left.type), ir.IntType):
            return Value(getattr(current.builder, on_words)(left, right))
        return Value(getattr(current.builder, on_floats)(left, right, flags=("contract",)))

    return apply


def _comparison(sign: str) -> Callable[[Any, Any], Any]:
    def apply(self: Any, other: Any) -> "Value":
        left, right = operands(self, other)
        compare = current.builder.icmp_signed if left.type == WORD else current.builder.fcmp_ordered
        return Value(compare(sign, left, right))

    return apply


class Value:
    """An int64, a float32, a vector, or the outcome of a comparison."""

    def __init__(self, raw: Any) -> None:
        self._raw = raw

    @property
    def raw(self) -> Any:
        """The LLVM value."""
        return self._raw

    def __bool__(self) -> bool:
        raise TypeError("this value is known only at run time: use `when` or `where`")

    def __invert__(self) -> "Value":
        return Value(current.builder.not_(self.raw))

    __add__ = __radd__ = _operator("add", "fadd")
    __mul__ = __rmul__ = _operator("mul", "fmul")
    __sub__, __rsub__ = _operator("sub", "fsub"), _operator("sub", "fsub", True)
    __truediv__, __rtruediv__ = _operator("", "fdiv"), _operator("", "fdiv", True)
    __floordiv__, __and__ = _operator("udiv", ""), _operator("and_", "")
    __lt__, __gt__, __ne__ = _comparison("<"), _comparison(">"), _comparison("!=")


class Variable(Value):
    """A value that keeps its changes from one round of a `loop` to the next."""

    def __init__(self, start: Any) -> None:
        self._slot = cgutils.alloca_once_value(current.builder, *operands(start))

    @property
    def raw(self) -> Any:
        """The LLVM value at this point."""
        return current.builder.load(self._slot)

    def set(self, value: Any) -> None:
        """Replace the value."""
        current.builder.store(value.raw, self._slot)

    def __iadd__(self, other: Any) -> "Variable":
        self.set(self + other)
        return self


class Array:
    """A contiguous array, indexed as a flat one."""

    def __init__(self, data: Any, size: Any) -> None:
        self.data, self.size = data, Value(size)

    def address(self, index: Any, width: int = 1) -> Any:
        """Point at `width` entries, whose bounds are checked if Numba is set to check its own."""
        if current.context.enable_boundscheck:
            at = Value(*operands(index))
            with when(at + width > where(at < 0, at, self.size)):
                current.context.call_conv.return_user_exc(current.builder, IndexError)
        return current.builder.gep(self.data, operands(index), inbounds=True)

    def __getitem__(self, index: Any) -> Any:
        return Value(current.builder.load(self.address(index)))

    def __setitem__(self, index: Any, value: Any) -> None:
        current.builder.store(*operands(value), self.address(index))


def where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """Choose without a branch."""
    return Value(current.builder.select(condition.raw, *operands(chosen, otherwise)))


def when(condition: Any) -> Any:
    """Return a context whose body runs only if `condition` holds."""
    return current.builder.if_then(condition.raw)


def loop(start: Any, stop: Any, stride: Any = 1) -> Iterator[Any]:
    """Yield the index once, and repeat the caller's body at run time, as over a rising `range`."""
    with cgutils.for_range_slice(current.builder, *operands(start, stop, stride)) as (index, _):
        yield Value(index)


def _stand_in(kind: Any, raw: Any) -> Any:
    if isinstance(kind, types.Array):
        if kind.layout != "C":
            raise TypeError(f"a routine takes contiguous arrays, got {kind}")
        array = current.context.make_array(kind)(current.context, current.builder, raw)
        return Array(array.data, array.nitems)
    if isinstance(kind, types.BaseTuple):
        fields = map(_stand_in, kind, cgutils.unpack_tuple(current.builder, raw))
        return kind.instance_class(*fields)
    return Value(raw)


def _define(function: Callable[..., Any], signature: Any, context: Any, target: Any) -> None:
    # `optsize` keeps LLVM from unrolling further, which takes long and gains nothing.
    target.linkage = "internal"
    target.attributes.add("noinline")
    target.attributes.add("optsize")
    builder = ir.IRBuilder(target.append_basic_block())
    current.context, current.builder = context, builder
    raws = context.call_conv.decode_arguments(builder, signature.args, target)
    result = function(*map(_stand_in, signature.args, raws))
    context.call_conv.return_value(builder, *operands(0 if result is None else result))


def routine(function: Callable[..., int | None]) -> Callable[..., Any]:
    """Make a routine for compiled functions to call. It may return an integer.

    It takes int64, float32 and booleans, contiguous arrays, and named tuples of those.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, result, kinds = context.call_conv, signature.return_type, signature.args
        name = context.mangler(f"{function.__module__}.{function.__name__}", kinds)
        shape = convention.get_function_type(result, kinds)
        target = cgutils.get_or_insert_function(builder.module, shape, name)
        if target.is_declaration:
            _define(function, signature, context, target)
        status, value = convention.call_function(builder, target, result, kinds, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    def typed(_: Any, *kinds: Any) -> Any:
        return types.int64(*map(types.unliteral, kinds)), generate

    first = inspect.Parameter("typing_context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    rest = inspect.signature(function).parameters.values()
    typed.__signature__ = inspect.Signature([first, *rest])  # type: ignore[attr-defined]
    return intrinsic(typed)
