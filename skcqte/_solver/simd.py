"""Eight floats as one value, for the solver's loops.

A cell has a few dozen days. On loops that short, the checks and remainders of
automatic vectorisation cost more than the arithmetic. So the solver pads its rows
to a multiple of `LANES` and works on whole blocks, which LLVM maps to the vector
registers that the processor has.

The functions at the top say in NumPy what each operation means, and run as they
are under ``NUMBA_DISABLE_JIT=1``. The rest of the file teaches them to Numba.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from skcqte._typing import Floats

LANES = 8


def row_of(table: Any, index: int | np.intp) -> Any:
    """Return a row of a C-ordered table, compiled as a bare pointer with no length."""
    return table[index]


def load(row: Floats, start: int) -> Any:
    """Return the block that begins at `start`, in a row from `row_of`."""
    return row[start : start + LANES].copy()


def store(row: Floats, start: int, block: Any) -> None:
    """Write a block into a row from `row_of`."""
    row[start : start + LANES] = block


def fill(value: float) -> Any:
    """Return a block of one value."""
    return np.full(LANES, value)


def where(condition: Any, chosen: Any, other: Any) -> Any:
    """Choose lane by lane."""
    return np.where(condition, chosen, other)


def total(block: Any) -> float:
    """Return the sum of the lanes."""
    return block.sum()


def largest(block: Any) -> float:
    """Return the largest lane."""
    return block.max()


def tag(block: Any, start: int, mask: int) -> Any:
    """Replace the bits in `mask` of each lane by its position in the row."""
    return (block.view(np.int64) & ~mask | start + np.arange(LANES)).view(np.float64)


class _Lanes(types.Type):
    """The Numba type of a block of floats or of truth values."""

    def __init__(self, bits: int) -> None:
        self.bits = bits
        super().__init__(f"skcqte_lanes{bits}")


_FLOATS = _Lanes(64)
_TRUTHS = _Lanes(1)
_BLOCK, _INTS = (ir.VectorType(t, LANES) for t in (ir.DoubleType(), ir.IntType(64)))
_ROW = types.CPointer(types.float64)
_INT = types.intp


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        truths = ir.VectorType(ir.IntType(1), LANES)
        super().__init__(manager, lanes, _BLOCK if lanes == _FLOATS else truths)


def _keep_loops_plain(builder: Any) -> None:
    """Stop LLVM from unrolling short loops, which only slows it and them."""
    builder.function.attributes.add("optsize")


def _shuffle(builder: Any, block: Any, order: list[int]) -> Any:
    indices = ir.Constant(ir.VectorType(ir.IntType(32), LANES), order)
    return builder.shuffle_vector(block, block, indices)


def _spread(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * LANES)


def _define(function: Any, emit: Callable[..., Any], result: Any, *kinds: Any) -> None:
    """Compile `function` to what `emit` builds. A float may stand for a block."""

    def match(*given: Any) -> Any:
        actual = [types.unliteral(kind) for kind in given if kind is not None]
        fits = len(actual) == len(kinds) and all(
            kind == wanted or (kind == types.float64 and wanted == _FLOATS)
            for kind, wanted in zip(actual, kinds, strict=True)
        )
        ours = function.__module__ == __name__ or {_FLOATS, _TRUTHS} & set(actual)
        return result(*actual) if fits and ours else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _keep_loops_plain(builder)
        blocks = [
            _spread(builder, value) if kind == types.float64 else value
            for kind, value in zip(signature.args, values, strict=True)
        ]
        value = emit(builder, *blocks)
        return context.get_dummy_value() if result == types.none else value

    type_callable(function)(lambda _: lambda a, b=None, c=None: match(a, b, c))
    if function.__module__ == __name__:
        lower_builtin(function, types.VarArg(types.Any))(lower)
    else:
        lower_builtin(function, _Lanes, types.VarArg(types.Any))(lower)
        lower_builtin(function, types.Float, _Lanes)(lower)


@type_callable(row_of)
def _type_row(context: Any) -> Any:
    def typer(table: Any, index: Any) -> Any:
        fits = (table.ndim, table.layout) == (2, "C")
        return types.CPointer(table.dtype)(table, _INT) if fits else None

    return typer


@lower_builtin(row_of, types.Array, types.Integer)
def _lower_row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    _keep_loops_plain(builder)
    table = context.make_array(signature.args[0])(context, builder, values[0])
    width = builder.extract_value(table.shape, 1)
    return builder.gep(table.data, [builder.mul(values[1], width)])


def _address(builder: Any, row: Any, start: Any) -> Any:
    return builder.bitcast(builder.gep(row, [start]), _BLOCK.as_pointer())


def _reduce(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, block: Any) -> Any:
        for gap in (4, 2, 1):
            other = _shuffle(builder, block, [i ^ gap for i in range(LANES)])
            block = combine(builder, block, other)
        return builder.extract_element(block, ir.IntType(32)(0))

    return emit


def _absolute(builder: Any, block: Any) -> Any:
    kind = ir.FunctionType(_BLOCK, [_BLOCK])
    name = f"llvm.fabs.v{LANES}f64"
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, name), [block]
    )


def _tag(builder: Any, block: Any, start: Any, mask: Any) -> Any:
    kept = builder.and_(
        builder.bitcast(block, _INTS), _spread(builder, builder.not_(mask))
    )
    position = builder.add(_spread(builder, start), _INTS(list(range(LANES))))
    return builder.bitcast(builder.or_(kept, position), _BLOCK)


def _compare(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


_B = ir.IRBuilder
_define(
    load, lambda b, row, i: b.load(_address(b, row, i), align=8), _FLOATS, _ROW, _INT
)
_define(
    store,
    lambda b, row, i, x: b.store(x, _address(b, row, i), align=8),
    types.none,
    _ROW,
    _INT,
    _FLOATS,
)
_define(fill, lambda b, x: x, _FLOATS, _FLOATS)
_define(where, _B.select, _FLOATS, _TRUTHS, _FLOATS, _FLOATS)
_define(total, _reduce(_B.fadd), types.float64, _FLOATS)
_define(
    largest,
    _reduce(lambda b, x, y: b.select(_compare(">")(b, x, y), x, y)),
    types.float64,
    _FLOATS,
)
_define(tag, _tag, _FLOATS, _FLOATS, _INT, _INT)
_define(abs, _absolute, _FLOATS, _FLOATS)
for _name, _emit in {
    "add": _B.fadd,
    "sub": _B.fsub,
    "mul": _B.fmul,
    "truediv": _B.fdiv,
}.items():
    _define(getattr(operator, _name), _emit, _FLOATS, _FLOATS, _FLOATS)
for _name, _symbol in {
    "lt": "<",
    "le": "<=",
    "gt": ">",
    "ge": ">=",
    "eq": "==",
}.items():
    _define(getattr(operator, _name), _compare(_symbol), _TRUTHS, _FLOATS, _FLOATS)
_define(operator.and_, _B.and_, _TRUTHS, _TRUTHS, _TRUTHS)
_define(operator.or_, _B.or_, _TRUTHS, _TRUTHS, _TRUTHS)
