"""Short vectors of real or complex numbers that a kernel keeps in the processor's registers.

The compiler vectorises long loops by itself, but not short ones or recurrences. There a kernel
`load`s lanes from an array's last axis, computes with them as with numbers, and `store`s them.
Compiled code checks no bounds, so rows are `padded`. From Python, lanes are small arrays, and do.
There is no `+=`, which would change an array under all its names.

`load16` and `store16` serve single precision too, and stop at a row's end, so they need no padding.
Lanes keep their array's precision, and round the numbers that they meet to it.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr
from numba.core.typing.templates import infer_global as declare
from numba.extending import lower_builtin, lower_getattr_generic, models, register_model

from gpsbl.checks import Array
from gpsbl.estimators.kernels.jit import inlined, subroutine

WIDTH, WIDE = 8, 16
Lanes = Any
# The bytes of a cache line. Lanes that lie across two take twice as long to load.
_LINE = 64


def load(array: Array, *index: int) -> Lanes:
    """Return the `WIDTH` values of a contiguous array from `index` on."""
    return array[_place(index, WIDTH)]


def load4(array: Array, *index: int) -> Lanes:
    """Return only four."""
    return array[_place(index, 4)]


def store(values: Lanes, array: Array, *index: int) -> None:
    """Undo `load`."""
    array[_place(index, len(values))] = values


def load16(array: Array, *index: int) -> Lanes:
    """Return `WIDE` values along a contiguous last axis, with zeros for those beyond its end."""
    values, there = zeros16(array), array[index[:-1]][index[-1] : index[-1] + WIDE]
    values[: len(there)] = there
    return values


def store16(values: Lanes, array: Array, *index: int) -> None:
    """Undo `load16`."""
    there = array[index[:-1]][index[-1] : index[-1] + WIDE]
    there[:] = values[: len(there)]


def zeros16(array: Array) -> Lanes:
    """Return `WIDE` zeros of an array's type."""
    return np.zeros(WIDE, array.dtype)


def _place(index: tuple[int, ...], width: int) -> tuple[Any, ...]:
    return *index[:-1], index[-1] + np.arange(width)


def paired(real: Lanes, imag: Lanes) -> Lanes:
    """Return real + j·imag."""
    return real + 1j * imag


def conjugate(values: Lanes) -> Lanes:
    """Return the conjugates of real or complex lanes."""
    return values.conj()


def squared(values: Lanes) -> Lanes:
    """Return the squared magnitudes of real or complex lanes."""
    return values.real**2 + values.imag**2


def larger(values: Lanes, least: Lanes) -> Lanes:
    """Return the larger of two real values in each lane; NaN in the first stays."""
    return np.maximum(values, least)


def root(values: Lanes) -> Lanes:
    """Return the square roots of real lanes."""
    return np.sqrt(values)


def summed(values: Lanes) -> Any:
    """Return the sum over the lanes."""
    return values.sum()


@inlined
def padded(size: int) -> int:
    """Round up to a whole number of lanes."""
    return (size + WIDTH - 1) // WIDTH * WIDTH


@subroutine
def aligned(count: int, like: Array) -> Array:
    """Return room for (count, WIDE) numbers of an array's type, which begins with a cache line."""
    room = np.empty((count + 1) * WIDE, like.dtype)
    first = (_LINE - np.int64(room.ctypes.data) % _LINE) // room.itemsize
    return room[first : first + count * WIDE].reshape(count, WIDE)


# The rest tells Numba the same. In its code, lanes are a list of one or two vectors: the parts.
_FAST, _INDEX = ("reassoc", "contract", "arcp", "nsz"), ir.IntType(32)


class _Type(types.Type):
    def __init__(self, width: int, parts: int, real: Any) -> None:
        self.width, self.parts, self.real = width, parts, real
        number = ir.DoubleType() if real == types.float64 else ir.FloatType()
        self.vector, self.mixed = ir.VectorType(number, width), ir.VectorType(number, width * parts)
        super().__init__(f"lanes({width}, {parts}, {real})")

    def with_parts(self, parts: int) -> "_Type":
        return _Type(self.width, parts, self.real)


@register_model(_Type)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Type) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.vector, kind.parts))


def _count(kind: Any) -> int:
    return kind.parts if isinstance(kind, _Type) else 1 + isinstance(kind, types.Complex)


def _define(function: Any, result: Callable[..., Any], code: Any, *signatures: Any) -> None:
    """Give `function` the type that `result` returns for its arguments' types, and its `code`."""

    class Template(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            kind = result(*arguments)
            return kind and kind(*arguments)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts, kind = code(context, builder, signature, *values), signature.return_type
        if kind is types.none:
            return context.get_dummy_value()
        if isinstance(kind, _Type):
            return cgutils.pack_array(builder, parts)
        return cgutils.make_anonymous_struct(builder, parts) if len(parts) > 1 else parts[0]

    declare(function)(Template)
    for signature in signatures:
        lower_builtin(function, *signature)(lower)


def _shuffled(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(order))(list(order)))


def _spread(builder: Any, number: Any, width: int) -> Any:
    blank = ir.VectorType(number.type, width)(ir.Undefined)
    return _shuffled(builder, builder.insert_element(blank, number, _INDEX(0)), blank, [0] * width)


def _parts(context: Any, builder: Any, kind: Any, value: Any, lanes: _Type) -> list[Any]:
    """Take lanes apart, or spread a number over `lanes`."""
    if isinstance(kind, _Type):
        return cgutils.unpack_tuple(builder, value, kind.parts)
    parts = cgutils.unpack_tuple(builder, value, 2) if _count(kind) == 2 else [value]
    real = getattr(kind, "underlying_float", kind)
    return [
        _spread(builder, context.cast(builder, x, real, lanes.real), lanes.width) for x in parts
    ]


def _address(context: Any, builder: Any, kinds: Any, values: Any, lanes: _Type) -> tuple[Any, Any]:
    """Return where the lanes lie, and for `WIDE` ones which of their numbers are in the row."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    index = [
        context.cast(builder, *at, types.intp) for at in zip(values[1:], kinds[1:], strict=True)
    ]
    first = cgutils.get_item_pointer(context, builder, kinds[0], array, index)
    address, count = builder.bitcast(first, lanes.mixed.as_pointer()), lanes.mixed.count
    if lanes.width != WIDE:
        return address, None
    left = builder.sub(builder.extract_value(array.shape, len(index) - 1), index[-1])
    places = ir.VectorType(_INDEX, count)([n // lanes.parts for n in range(count)])
    return address, builder.icmp_signed(
        "<", places, _spread(builder, builder.trunc(left, _INDEX), count)
    )


def _in_array(width: int, array: Any, *index: Any) -> _Type | None:
    real = getattr(array.dtype, "underlying_float", array.dtype)
    plain = array.layout == "C" and real == types.float64
    fits = isinstance(real, types.Float) and array.layout != "F" if width == WIDE else plain
    return _Type(width, _count(array.dtype), real) if fits and array.ndim == len(index) else None


def _moved(context: Any, builder: Any, lanes: _Type, address: Any, inside: Any, *new: Any) -> Any:
    """Store the `new` numbers, or else load, those that are `inside` the row if that is given."""

    def whole() -> Any:
        return builder.store(*new, address, align=4) if new else builder.load(address, align=4)

    def masked() -> Any:
        values = *new, address, _INDEX(4), inside, *[lanes.mixed(None)] * (not new)
        kind = ir.FunctionType(ir.VoidType() if new else lanes.mixed, [x.type for x in values])
        name = f"{'store' if new else 'load'}.v{lanes.mixed.count}f{lanes.real.bitwidth}.p0"
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.masked.{name}")
        return builder.call(function, values)

    if inside is None:
        return whole()
    if "+avx" in context.codegen().magic_tuple()[2]:
        return masked()
    # Other processors have no masks, and would test every number by itself.
    result = cgutils.alloca_once(builder, lanes.mixed)
    with builder.if_else(
        builder.extract_element(inside, _INDEX(lanes.mixed.count - 1))
    ) as branches:
        for branch, move in zip(branches, (whole, masked), strict=True):
            with branch:
                moved = move()
                builder.store(new[0] if new else moved, result)
    return builder.load(result)


def _load(context: Any, builder: Any, signature: Any, *values: Any) -> list[Any]:
    lanes = signature.return_type
    address, inside = _address(context, builder, signature.args, values, lanes)
    mixed = _moved(context, builder, lanes, address, inside)
    orders = (range(i, lanes.width * lanes.parts, lanes.parts) for i in range(lanes.parts))
    return [_shuffled(builder, mixed, mixed, order) for order in orders]


def _store(context: Any, builder: Any, signature: Any, value: Any, *at: Any) -> None:
    lanes = signature.args[0]
    parts = cgutils.unpack_tuple(builder, value)
    order = [part * lanes.width + i for i in range(lanes.width) for part in range(lanes.parts)]
    address, inside = _address(context, builder, signature.args[1:], at, lanes)
    _moved(context, builder, lanes, address, inside, _shuffled(builder, parts[0], parts[-1], order))


def _zeros(context: Any, builder: Any, signature: Any, array: Any) -> list[Any]:
    return [signature.return_type.vector(None)] * signature.return_type.parts


def _conjugate(context: Any, builder: Any, signature: Any, value: Any) -> list[Any]:
    real, *imag = cgutils.unpack_tuple(builder, value)
    return [real, *(builder.fneg(part, flags=_FAST) for part in imag)]


def _squared(context: Any, builder: Any, signature: Any, value: Any) -> list[Any]:
    squares = [builder.fmul(x, x, flags=_FAST) for x in cgutils.unpack_tuple(builder, value)]
    return [builder.fadd(*squares, flags=_FAST)] if len(squares) > 1 else squares


def _paired(context: Any, builder: Any, signature: Any, *parts: Any) -> list[Any]:
    return [builder.extract_value(part, 0) for part in parts]


def _larger(context: Any, builder: Any, signature: Any, *values: Any) -> list[Any]:
    operands, lanes = zip(signature.args, values, strict=True), signature.return_type
    (a,), (b,) = (_parts(context, builder, *operand, lanes) for operand in operands)
    return [builder.select(builder.fcmp_ordered("<", a, b), b, a)]


def _root(context: Any, builder: Any, signature: Any, value: Any) -> list[Any]:
    lanes = signature.return_type
    kind = ir.FunctionType(lanes.vector, [lanes.vector])
    name = f"llvm.sqrt.v{lanes.width}f{lanes.real.bitwidth}"
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return [builder.call(function, [builder.extract_value(value, 0)])]


def _summed(context: Any, builder: Any, signature: Any, value: Any) -> list[Any]:
    parts, width = cgutils.unpack_tuple(builder, value), signature.args[0].width
    while width := width // 2:
        halves = range(width), range(width, 2 * width)
        parts = [builder.fadd(*(_shuffled(builder, p, p, half) for half in halves)) for p in parts]
    return [builder.extract_element(part, _INDEX(0)) for part in parts]


def _combined(name: str, *kinds: Any) -> _Type | None:
    reals = {kind.with_parts(1) for kind in kinds if isinstance(kind, _Type)}
    if len(reals) != 1 or (name == "fdiv" and _count(kinds[1]) == 2):
        return None
    return reals.pop().with_parts(max(map(_count, kinds)))


def _arithmetic(name: str, context: Any, builder: Any, signature: Any, *values: Any) -> list[Any]:
    lanes = signature.return_type
    operands = zip(signature.args, values, strict=True)
    a, b = (_parts(context, builder, *operand, lanes) for operand in operands)
    do = partial(getattr(builder, name), flags=_FAST)
    if name in ("fadd", "fsub"):
        a, b = ([*x, lanes.vector(None)][: lanes.parts] for x in (a, b))
        return list(map(do, a, b))
    if len(a) == len(b) == 2:
        real = builder.fsub(do(a[0], b[0]), do(a[1], b[1]), flags=_FAST)
        return [real, builder.fadd(do(a[0], b[1]), do(a[1], b[0]), flags=_FAST)]
    return [do(x, y) for x in a for y in b]


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _Type

    def generic_resolve(self, lanes: _Type, name: str) -> Any:  # type: ignore[override]
        return lanes.with_parts(1) if name in ("real", "imag")[: lanes.parts] else None


@lower_getattr_generic(_Type)
def _part(context: Any, builder: Any, lanes: _Type, value: Any, name: str) -> Any:
    return cgutils.pack_array(builder, [builder.extract_value(value, int(name == "imag"))])


_PLACE, _MIXED = (types.Array, types.VarArg(types.Integer)), (_Type, types.Number)
_define(load, partial(_in_array, WIDTH), _load, _PLACE)
_define(load4, partial(_in_array, 4), _load, _PLACE)
_define(load16, partial(_in_array, WIDE), _load, _PLACE)
for _function in store, store16:
    _define(
        _function,
        lambda x, *at: types.none if _in_array(x.width, *at) == x else None,
        _store,
        (_Type, *_PLACE),
    )
_define(zeros16, lambda array: _in_array(WIDE, array, *range(array.ndim)), _zeros, (types.Array,))
_define(paired, lambda real, imag: real.with_parts(2), _paired, (_Type, _Type))
_define(conjugate, lambda x: x, _conjugate, (_Type,))
_define(squared, lambda x: x.with_parts(1), _squared, (_Type,))
_define(larger, lambda x, least: x, _larger, (_Type, types.Any))
_define(root, lambda x: x, _root, (_Type,))
_COMPLEX = {types.float32: types.complex64, types.float64: types.complex128}
_define(summed, lambda x: (x.real, _COMPLEX[x.real])[x.parts - 1], _summed, (_Type,))
for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _result, _code = partial(_combined, _instruction), partial(_arithmetic, _instruction)
    _define(getattr(operator, _name), _result, _code, (_Type, _Type), _MIXED, _MIXED[::-1])
