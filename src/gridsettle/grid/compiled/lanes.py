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

# With more, a large network's blocks leave the cache and a sum leaves AVX2's registers. With fewer,
# the calls cost more than that saves. Results do not depend on it.
WIDTH = 16
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PAIR = ir.ArrayType(_VECTOR, 2)
_INTERLEAVED = ir.VectorType(ir.DoubleType(), 2 * WIDTH)
_INDEX = ir.IntType(32)
_DOUBLE_BYTES = 8
_CACHE_LINE_BYTES = 64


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
    first = builder.insert_element(_VECTOR(ir.Undefined), value, _INDEX(0))
    return _shuffled(builder, first, first, [0] * WIDTH)


def _shuffled(builder: Any, first: Any, second: Any, places: list[int]) -> Any:
    """Pick elements from two vectors that are numbered through."""
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(places))(places))


def _run(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Return a pointer to WIDTH complex numbers. The first arguments are array, row and column."""
    matrix = context.make_array(signature.args[0])(context, builder, arguments[0])
    place = [context.cast(builder, arguments[n], signature.args[n], types.intp) for n in (1, 2)]
    start = cgutils.get_item_pointer(context, builder, signature.args[0], matrix, place)
    return builder.bitcast(start, _INTERLEAVED.as_pointer())


def _is_complex_matrix(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.dtype == types.complex128 and kind.layout == "C"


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
def read_complex(typing_context: Any, matrix: Any, row: Any, column: Any) -> Any:
    """read_complex(matrix, row, column): WIDTH values of a complex matrix, from that column on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        run = builder.load(_run(context, builder, signature, arguments), align=_DOUBLE_BYTES)
        real = _shuffled(builder, run, run, list(range(0, 2 * WIDTH, 2)))
        return _pair(builder, real, _shuffled(builder, run, run, list(range(1, 2 * WIDTH, 2))))

    return (LANES(matrix, row, column), generate) if _is_complex_matrix(matrix) else None


@intrinsic  # type: ignore[untyped-decorator]
def write_complex(typing_context: Any, matrix: Any, row: Any, column: Any, values: Any) -> Any:
    """write_complex(matrix, row, column, values): the way back."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, imaginary = cgutils.unpack_tuple(builder, arguments[3], 2)
        places = [t + half for t in range(WIDTH) for half in (0, WIDTH)]
        target = _run(context, builder, signature, arguments)
        builder.store(_shuffled(builder, real, imaginary, places), target, align=_DOUBLE_BYTES)
        return context.get_dummy_value()

    call = types.none(matrix, row, column, LANES)
    return (call, generate) if _is_complex_matrix(matrix) else None


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(typing_context: Any, matrix: Any, row: Any, column: Any) -> Any:
    """prefetch(matrix, row, column): have the cache fetch what `read_complex` would read."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = builder.bitcast(_run(context, builder, signature, arguments), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        to_read_and_keep_as_data = [_INDEX(0), _INDEX(3), _INDEX(1)]
        for offset in range(0, 2 * WIDTH * _DOUBLE_BYTES + 1, _CACHE_LINE_BYTES):
            builder.call(fetch, [builder.gep(start, [_INDEX(offset)]), *to_read_and_keep_as_data])
        return context.get_dummy_value()

    return (types.none(matrix, row, column), generate) if _is_complex_matrix(matrix) else None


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
