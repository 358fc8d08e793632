"""Eight floats as one value in a kernel, so that an operation on a short row is one instruction.

LLVM vectorises only long loops, and a row here has a handful of entries. It splits these
vectors to suit whichever processor it compiles for. `Lanes` supports + − * / with lanes or
numbers, and the functions below. They exist only inside kernels.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from gaussbp._util.arrays import Floats

LANES = 8

_DOUBLE, _INDEX, _INT = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_ZEROS = ir.Constant(_VECTOR, [0.0] * LANES)


def aligned(shape: tuple[int, ...]) -> Floats:
    """An empty array on cache lines of its own, so that no lanes straddle two, nor threads meet."""
    space = np.empty((size := math.prod(shape)) + 2 * LANES)
    skip = -(space.__array_interface__["data"][0] // space.itemsize) % LANES
    return space[skip : skip + size].reshape(shape)


class LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="gaussbp.Lanes")


_LANES = LanesType()
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _operation(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make a kernel function out of one that emits its instructions.

    That one receives arrays as pointers, integers in 64 bits, and floats spread over the lanes.
    """

    def define(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            # Loops here are short, so unrolling them only costs time, to run and to compile.
            builder.function.attributes.add("optsize")
            values = []
            for kind, value in zip(
                signature.args[0], cgutils.unpack_tuple(builder, packed[0]), strict=True
            ):
                if isinstance(kind, types.Array):
                    value = context.make_array(kind)(context, builder, value).data
                elif isinstance(kind, types.Integer):
                    value = context.cast(builder, value, kind, types.int64)
                elif isinstance(kind, types.Float):
                    value = _spread(builder, value)
                values.append(value)
            emitted = emit(builder, *values)
            return context.get_dummy_value() if result is types.none else emitted

        def signature(_: Any, *kinds: Any) -> Any:
            return result(types.StarArgTuple.from_types(kinds)), generate

        return intrinsic(signature)

    return define


def _spread(builder: Any, value: Any) -> Any:
    first = builder.insert_element(
        ir.Constant(ir.VectorType(value.type, LANES), None), value, _INT(0)
    )
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INT, LANES), None))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _address(builder: Any, array: Any, at: Any) -> Any:
    return builder.bitcast(builder.gep(array, [at]), _VECTOR.as_pointer())


def _mask(builder: Any, low: Any, high: Any) -> Any:
    lane = ir.Constant(ir.VectorType(_INDEX, LANES), list(range(LANES)))
    return builder.and_(
        builder.icmp_signed(">=", lane, _spread(builder, low)),
        builder.icmp_signed("<", lane, _spread(builder, high)),
    )


def _absolute(builder: Any, x: Any) -> Any:
    return _call(builder, f"llvm.fabs.v{LANES}f64", _VECTOR, x)


def _larger(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", x, y), x, y)


absolute = _operation(_LANES)(_absolute)
larger = _operation(_LANES)(_larger)


@_operation(_LANES)
def smaller(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", x, y), x, y)


@_operation(_LANES)
def read(builder: Any, array: Any, at: Any) -> Any:
    """array[at : at + LANES], counting through a contiguous array of any shape."""
    return builder.load(_address(builder, array, at), align=8)


@_operation(types.float64)
def entry(builder: Any, array: Any, at: Any) -> Any:
    """One number, counted as in `read`, which spares the test for a negative index."""
    return builder.load(builder.gep(array, [at]))


@_operation(types.none)
def write(builder: Any, array: Any, at: Any, x: Any) -> None:
    builder.store(x, _address(builder, array, at), align=8)


@_operation(_LANES)
def read_part(builder: Any, array: Any, at: Any, low: Any, high: Any) -> Any:
    """As `read` in lanes `low` to `high`, and zero elsewhere. No other memory is touched."""
    arguments = _address(builder, array, at), _INT(8), _mask(builder, low, high), _ZEROS
    return _call(builder, f"llvm.masked.load.v{LANES}f64.p0", _VECTOR, *arguments)


@_operation(types.none)
def write_part(builder: Any, array: Any, at: Any, low: Any, high: Any, x: Any) -> None:
    arguments = x, _address(builder, array, at), _INT(8), _mask(builder, low, high)
    _call(builder, f"llvm.masked.store.v{LANES}f64.p0", ir.VoidType(), *arguments)


@_operation(types.none)
def prefetch(builder: Any, array: Any, at: Any) -> None:
    """Start to bring array[at] into the cache."""
    arguments = _address(builder, array, at), _INT(0), _INT(3), _INT(1)
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), *arguments)


@_operation(_LANES)
def part(builder: Any, x: Any, low: Any, high: Any) -> Any:
    """x in lanes `low` to `high`, and zero elsewhere."""
    return builder.select(_mask(builder, low, high), x, _ZEROS)


@_operation(_LANES)
def beyond(builder: Any, x: Any, bound: Any) -> Any:
    """x, with zero where |x| ≤ bound."""
    return builder.select(builder.fcmp_ordered("<=", _absolute(builder, x), bound), _ZEROS, x)


@_operation(_LANES)
def square_root(builder: Any, x: Any) -> Any:
    return _call(builder, f"llvm.sqrt.v{LANES}f64", _VECTOR, x)


@_operation(_LANES)
def fused(builder: Any, x: Any, y: Any, z: Any) -> Any:
    """x·y + z, in one instruction where the processor has one."""
    return _call(builder, f"llvm.fmuladd.v{LANES}f64", _VECTOR, x, y, z)


@_operation(types.float64)
def lane(builder: Any, x: Any, at: Any) -> Any:
    return builder.extract_element(x, at)


def _folded(builder: Any, x: Any, combine: Callable[[Any, Any], Any]) -> Any:
    for distance in (4, 2, 1):
        partner = ir.Constant(ir.VectorType(_INT, LANES), [i ^ distance for i in range(LANES)])
        x = combine(x, builder.shuffle_vector(x, x, partner))
    return builder.extract_element(x, _INT(0))


@_operation(types.float64)
def largest(builder: Any, x: Any) -> Any:
    return _folded(builder, x, lambda a, b: _larger(builder, a, b))


@_operation(types.float64)
def summed(builder: Any, x: Any) -> Any:
    return _folded(builder, x, builder.fadd)


def _define(symbols: tuple[Any, ...], instruction: str) -> None:
    apply = _operation(_LANES)(lambda builder, x, y: getattr(builder, instruction)(x, y))

    def choose(x, y):  # type: ignore[no-untyped-def]  # Numba wants the lambda's signature
        if _LANES in (x, y) and {x, y} <= {_LANES, types.float64}:
            return lambda x, y: apply(x, y)
        return None

    for symbol in symbols:
        overload(symbol, jit_options={"forceinline": True})(choose)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul,), "fmul")
_define((operator.truediv,), "fdiv")
