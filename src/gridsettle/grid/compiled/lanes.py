"""A complex number for each interval of a block, held in vector registers.

In a plain loop the compiler must write a row's running sum back to memory after every term.
These few operations let it stay in registers, which halves the time of a sparse solve.
They are for compiled code alone.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 32
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PAIR = ir.ArrayType(_VECTOR, 2)
_DOUBLE_BYTES = 8


class _Lanes(types.Type):  # type: ignore[misc]
    """WIDTH real parts, and then WIDTH imaginary parts."""


LANES = _Lanes("Lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _PAIR))


def _pair(builder: Any, real: Any, imaginary: Any) -> Any:
    return cgutils.pack_array(builder, [real, imaginary], _VECTOR)


def _halves(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Return pointers to both halves of a row. The first arguments are the block and the row."""
    block = context.make_array(signature.args[0])(context, builder, arguments[0])
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    start = builder.gep(block.data, [builder.mul(row, row.type(2 * WIDTH))])
    real = builder.bitcast(start, _VECTOR.as_pointer())
    return [real, builder.gep(real, [row.type(1)])]


def _repeated(builder: Any, value: Any) -> Any:
    index = ir.IntType(32)
    first = builder.insert_element(_VECTOR(ir.Undefined), value, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, WIDTH)(None))


def _is_block(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.dtype == types.float64 and kind.layout == "C"


@intrinsic  # type: ignore[untyped-decorator]
def zeros(typing_context: Any) -> Any:
    """zeros(): zero in every interval."""
    return LANES(), lambda context, builder, signature, arguments: _PAIR(None)


@intrinsic  # type: ignore[untyped-decorator]
def read(typing_context: Any, block: Any, row: Any) -> Any:
    """read(block, row): the values in a row."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halves = _halves(context, builder, signature, arguments)
        return _pair(builder, *(builder.load(half, align=_DOUBLE_BYTES) for half in halves))

    return (LANES(block, row), generate) if _is_block(block) else None


@intrinsic  # type: ignore[untyped-decorator]
def write(typing_context: Any, block: Any, row: Any, values: Any) -> Any:
    """write(block, row, values): set a row."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for part, half in enumerate(_halves(context, builder, signature, arguments)):
            builder.store(builder.extract_value(arguments[2], part), half, align=_DOUBLE_BYTES)
        return context.get_dummy_value()

    return (types.none(block, row, LANES), generate) if _is_block(block) else None


@intrinsic  # type: ignore[untyped-decorator]
def add_product(typing_context: Any, total: Any, factor: Any, values: Any) -> Any:
    """add_product(total, factor, values): total + factor x values, for one complex factor."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total_re, total_im = cgutils.unpack_tuple(builder, arguments[0], 2)
        scalar = context.make_complex(builder, types.complex128, arguments[1])
        factor_re = _repeated(builder, scalar.real)
        factor_im = _repeated(builder, scalar.imag)
        value_re, value_im = cgutils.unpack_tuple(builder, arguments[2], 2)
        real = builder.fsub(builder.fmul(factor_re, value_re), builder.fmul(factor_im, value_im))
        imaginary = builder.fadd(
            builder.fmul(factor_re, value_im), builder.fmul(factor_im, value_re)
        )
        return _pair(builder, builder.fadd(total_re, real), builder.fadd(total_im, imaginary))

    return LANES(LANES, types.complex128, LANES), generate
