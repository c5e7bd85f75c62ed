"""Arithmetic on four numbers at once, for kernels whose loops the compiler does not vectorise by itself.

A *table* is an array of rows x columns x LANES. After `at = tables(arrays)`, `at.name[row, column]` reads or
writes all lanes of an entry, and +, -, * and / work lane by lane. A plain number stands for four equal ones.

Each function's body says what it does, and is what runs in plain Python. In a kernel it is replaced by the
LLVM instructions below it, which suit any processor.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from ctypes import addressof, c_char
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.datamodel import default_manager
from numba.core.imputils import impl_ret_borrowed
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

from evaluator.interface.window import Floats

LANES = 4
Lanes = Any  # four floats, or one that stands for four
Arrays = TypeVar("Arrays")


def new_tables(rows: int, *columns: int) -> list[Floats]:
    """Zeros in one block of memory, placed so that no entry straddles two lines of the processor's cache."""
    room = np.zeros((rows * sum(columns) + 1) * LANES)
    offset, made = -addressof(c_char.from_buffer(room.data)) % (8 * LANES), []
    for count in columns:
        made.append(np.ndarray((rows, count, LANES), float, room, offset))
        offset += 8 * LANES * rows * count
    return made


def new_table(rows: int, columns: int) -> Floats:
    return new_tables(rows, columns)[0]


def tables(arrays: Arrays) -> Arrays:
    """A named tuple like this one, in which each three-dimensional array of floats is a table."""
    given: Any = arrays
    made: Arrays = given._make(_Table(one) if one.ndim == 3 and one.dtype == float else one for one in given)
    return made


def new_matrix(rows: int, columns: int) -> Floats:
    """As `new_table`, with two dimensions. The columns are rounded up to a multiple of 2 x LANES."""
    runs = 2 * -(-columns // (2 * LANES))
    return new_table(rows, runs).reshape(rows, runs * LANES)


def load(matrix: Floats, row: int, column: int) -> Lanes:
    """Four neighbours in a row, from this column on. No index is checked."""
    return matrix[row, column : column + LANES].copy()


def store(matrix: Floats, row: int, column: int, values: Lanes) -> None:
    matrix[row, column : column + LANES] = values


def spread(matrix: Floats, row: int, column: int) -> Lanes:
    """One entry in all lanes."""
    return np.full(LANES, matrix[row, column])


def larger(first: Lanes, second: Lanes) -> Lanes:
    """In each lane. If either is NaN, the second."""
    return np.where(first > second, first, second)


def if_positive(test: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    return np.where(test > 0, then, otherwise)


def total(values: Lanes) -> float:
    return float(np.broadcast_to(values, LANES).sum())


def largest(values: Lanes) -> float:
    return float(np.max(values))


class _Table:
    def __init__(self, array: Floats) -> None:
        self._array = array

    def __getitem__(self, index: tuple[int, int]) -> Lanes:
        return self._array[index].copy()

    def __setitem__(self, index: tuple[int, int], values: Lanes) -> None:
        self._array[index] = values


class _LanesType(types.Type):  # type: ignore[misc]
    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float | types.Integer) else None


class _TableType(types.Type):  # type: ignore[misc]
    pass


_lanes, _table, _index = _LanesType("Lanes"), _TableType("Table"), types.UniTuple(types.intp, 2)
_cell_types = types.float64[:, ::1], types.intp, types.intp
_FIELD = default_manager[_cell_types[0]].get_field_position
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_TABLE = ir.LiteralStructType([_VECTOR.as_pointer(), cgutils.intp_t])  # the first entry, and the columns
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(_TableType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _TABLE))


@lower_cast(types.Number, _LanesType)  # type: ignore[untyped-decorator]
def _from_number(context: Any, builder: Any, given: Any, wanted: Any, value: Any) -> Any:
    return _repeated(builder, context.cast(builder, value, given, types.float64))


def _repeated(builder: Any, value: Any) -> Any:
    one = builder.insert_element(_VECTOR(None), value, _lane(0))
    return builder.shuffle_vector(one, one, ir.VectorType(cgutils.int32_t, LANES)(None))


def _define(function: Any, signature: Any, emit: Callable[..., Any], always: bool = True) -> None:
    """`emit` takes LLVM's builder and the arguments. Unless `always`, one must have a type of ours."""

    @infer_global(function)
    class Typing(AbstractTemplate):  # type: ignore[misc]
        def generic(self, given: tuple[Any, ...], keywords: Any) -> Any:
            return signature if always or _lanes in given or _table in given else None

    lower_builtin(function, *signature.args)(lambda context, builder, _, values: emit(builder, *values))


def _lane(index: int) -> Any:
    return cgutils.int32_t(index)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, *values: getattr(builder, name)(*values, flags=["contract"])


def _larger(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", first, second), first, second)


def _if_positive(builder: Any, test: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", test, _VECTOR(None)), then, otherwise)


def _folded(join: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, values: Any) -> Any:
        lanes = (builder.extract_element(values, _lane(index)) for index in range(LANES))
        return reduce(partial(join, builder), lanes)

    return emit


def _entry(builder: Any, table: Any, index: Any) -> Any:
    (first, columns), (row, column) = (cgutils.unpack_tuple(builder, pair, 2) for pair in (table, index))
    return builder.gep(first, [builder.add(builder.mul(row, columns), column)], inbounds=True)


def _load(builder: Any, table: Any, index: Any) -> Any:
    return builder.load(_entry(builder, table, index), align=8)


def _store(builder: Any, table: Any, index: Any, values: Any) -> None:
    builder.store(values, _entry(builder, table, index), align=8)


def _cell(builder: Any, matrix: Any, row: Any, column: Any, kind: Any = _VECTOR) -> Any:
    data, shape = (builder.extract_value(matrix, _FIELD(name)) for name in ("data", "shape"))
    place = builder.add(builder.mul(row, builder.extract_value(shape, 1)), column)
    return builder.bitcast(builder.gep(data, [place], inbounds=True), kind.as_pointer())


def _load_run(builder: Any, *cell: Any) -> Any:
    return builder.load(_cell(builder, *cell), align=8)


def _store_run(builder: Any, matrix: Any, row: Any, column: Any, values: Any) -> None:
    builder.store(values, _cell(builder, matrix, row, column), align=8)


def _spread(builder: Any, matrix: Any, row: Any, column: Any) -> Any:
    return _repeated(builder, builder.load(_cell(builder, matrix, row, column, ir.DoubleType())))


for _name, _operators in {
    "fadd": (operator.add, operator.iadd),
    "fsub": (operator.sub, operator.isub),
    "fmul": (operator.mul, operator.imul),
    "fdiv": (operator.truediv,),
}.items():
    for _operator in _operators:
        _define(_operator, _lanes(_lanes, _lanes), _arithmetic(_name), always=False)
_define(operator.neg, _lanes(_lanes), _arithmetic("fneg"), always=False)
_define(operator.getitem, _lanes(_table, _index), _load, always=False)
_define(operator.setitem, types.none(_table, _index, _lanes), _store, always=False)
_define(load, _lanes(*_cell_types), _load_run)
_define(store, types.none(*_cell_types, _lanes), _store_run)
_define(spread, _lanes(*_cell_types), _spread)
_define(larger, _lanes(_lanes, _lanes), _larger)
_define(if_positive, _lanes(_lanes, _lanes, _lanes), _if_positive)
_define(total, types.float64(_lanes), _folded(_arithmetic("fadd")))
_define(largest, types.float64(_lanes), _folded(_larger))


@type_callable(tables)  # type: ignore[untyped-decorator]
def _type_tables(context: Any) -> Any:
    def typer(arrays):  # type: ignore[no-untyped-def]
        kinds = [_table if one == types.float64[:, :, ::1] else one for one in arrays]
        return types.BaseTuple.from_types(kinds, arrays.instance_class)

    return typer


@lower_builtin(tables, types.BaseNamedTuple)  # type: ignore[untyped-decorator]
def _make_tables(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    values = cgutils.unpack_tuple(builder, given[0])
    for place, kind in enumerate(signature.return_type):
        if kind == _table:
            array = context.make_array(signature.args[0][place])(context, builder, values[place])
            parts = builder.bitcast(array.data, _VECTOR.as_pointer()), builder.extract_value(array.shape, 1)
            values[place] = cgutils.make_anonymous_struct(builder, parts)
    made = context.make_tuple(builder, signature.return_type, values)
    return impl_ret_borrowed(context, builder, signature.return_type, made)
