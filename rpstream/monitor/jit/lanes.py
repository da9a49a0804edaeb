"""Sixteen neighbouring channels as one value in a kernel.

The compiler vectorises a loop only if it touches few arrays, so plain loops pass over a wide row many times. With these
a kernel does all its work on some channels while they are in registers:

    for start in range(0, len(row), LANES):
        j = span(start, len(row))
        total[j] += where(row[j] > 0, row[j], 0)

Arithmetic, comparisons, `abs`, `min` and `max` work lane by lane, and round as they do on one number. A number is
taken in the lanes' own precision, and lanes are stored in the array's. Lanes past the end read as 0 and are not stored.
"""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.core.typing import signature
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

LANES = 16
_ELEMENTS = {types.float32: ir.FloatType(), types.float64: ir.DoubleType(), types.boolean: ir.IntType(1)}
_FLAGS, _BYTES, _INDICES = (ir.VectorType(ir.IntType(bits), LANES) for bits in (1, 8, 32))


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.vector = dtype, ir.VectorType(_ELEMENTS[dtype], LANES)
        super().__init__(f"Lanes({dtype})")

    def __reduce__(self) -> Any:
        return Lanes, (self.dtype,)


class Span(types.Type):
    """Where some lanes start, and how many channels are left from there."""

    def __init__(self) -> None:
        super().__init__("Span")


_MASK, _SPAN, _SPAN_PARTS = Lanes(types.boolean), Span(), ir.ArrayType(ir.IntType(64), 2)
register_model(Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))
register_model(Span)(lambda manager, kind: models.PrimitiveModel(manager, kind, _SPAN_PARTS))


@cache
def fills_a_register() -> bool:
    """Whether this processor has AVX-512. Others split lanes over several registers, and so run out of those sooner."""
    return "+avx512bw" in cpu_target.target_context.codegen().magic_tuple()[2]


def _splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, LANES)(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INDICES(None))


def _as(context: Any, builder: Any, value: Any, given: Any, wanted: Lanes) -> Any:
    if not isinstance(given, Lanes):
        return _splat(builder, context.cast(builder, value, given, wanted.dtype))
    if given == wanted:
        return value
    convert = builder.uitofp if given == _MASK else builder.fpext if wanted.dtype == types.float64 else builder.fptrunc
    return convert(value, wanted.vector)


def _common(kinds: Any) -> Lanes | None:
    """The widest of these lanes, if all the others are lanes or numbers."""
    found = [kind for kind in kinds if isinstance(kind, Lanes)]
    if not found or not all(isinstance(kind, Lanes | types.Number | types.Boolean) for kind in kinds):
        return None
    return max(found, key=lambda kind: getattr(kind.dtype, "bitwidth", 1))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _name_of(vector: Any) -> str:
    return f"v{LANES}{vector.element.intrinsic_name}"


def _declare(function: Any, typer: Callable[..., Any]) -> None:
    """`typer` gives the type of the result from those of the arguments, or None if they are not ours."""

    class Template(AbstractTemplate):
        def generic(self, kinds: Any, keywords: Any) -> Any:
            result = None if keywords else typer(*kinds)
            return None if result is None else signature(result, *kinds)

    infer_global(function)(Template)


def _define(functions: list[Any], count: int, build: Callable[..., Any], result: Lanes | None = None) -> None:
    """A function of one or two arguments, which are first brought to the same lanes."""

    def lower(context: Any, builder: Any, given: Any, arguments: Any) -> Any:
        common: Any = _common(given.args)
        return build(
            builder, *(_as(context, builder, *pair, common) for pair in zip(arguments, given.args, strict=True))
        )

    others = [
        (Lanes, Lanes),
        *(pair for kind in (types.Number, types.Boolean) for pair in ((Lanes, kind), (kind, Lanes))),
    ]
    for function in functions:
        _declare(function, lambda *kinds: result or _common(kinds) if len(kinds) == count and _common(kinds) else None)
        for kinds in others if count == 2 else [(Lanes,)]:
            lower_builtin(function, *kinds)(lower)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv"), ("or", "or_")):
    _define([getattr(operator, f"__{form}{_name}__") for form in ("", "i")], 2, getattr(ir.IRBuilder, _instruction))
_define([operator.and_, operator.iand], 2, ir.IRBuilder.and_)
_define([operator.xor], 2, ir.IRBuilder.xor)
for _name in ("lt", "le", "gt", "ge", "eq"):
    _define(
        [getattr(operator, _name)], 2, lambda builder, a, b, how=f"o{_name}": builder.fcmp_ordered(how, a, b), _MASK
    )
_define([min], 2, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a))
_define([max], 2, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", b, a), b, a))
_define([operator.invert], 1, ir.IRBuilder.not_)
_define([operator.neg], 1, ir.IRBuilder.fneg)
_define([abs], 1, lambda builder, a: _call(builder, f"llvm.fabs.{_name_of(a.type)}", a.type, a))


def _inside(builder: Any, place: Any) -> Any:
    left = builder.trunc(builder.extract_value(place, 1), ir.IntType(32))
    return builder.icmp_signed("<", _INDICES(list(range(LANES))), _splat(builder, left))


def _access(context: Any, builder: Any, array: Any, arguments: Any, access: Callable[[Any, Any], None]) -> None:
    """Call `access` with a pointer and a mask. Where masks are slow, whole spans get one that the compiler removes."""
    fields, place = context.make_array(array)(context, builder, arguments[0]), arguments[1]
    pointer = builder.gep(fields.data, [builder.extract_value(place, 0)])
    if context.enable_boundscheck:
        length = builder.add(*cgutils.unpack_tuple(builder, place))
        with builder.if_then(builder.icmp_signed(">", length, fields.nitems)):
            context.call_conv.return_user_exc(builder, IndexError, ("a span is past the end of an array",))
    if fills_a_register():
        return access(pointer, _inside(builder, place))
    whole = builder.icmp_signed(">=", builder.extract_value(place, 1), ir.IntType(64)(LANES))
    with builder.if_else(whole, likely=True) as (then, otherwise):
        with then:
            access(pointer, _FLAGS([1] * LANES))
        with otherwise:
            access(pointer, _inside(builder, place))


def _lanes_in(array: Any = None, place: Any = None, *value: Any) -> Lanes | None:
    is_ours = place == _SPAN and isinstance(array, types.Array) and (array.ndim, array.layout) == (1, "C")
    return Lanes(array.dtype) if is_ours else None


_declare(operator.getitem, _lanes_in)
_declare(operator.setitem, lambda *kinds: types.none if _lanes_in(*kinds) else None)


@lower_builtin(operator.getitem, types.Array, Span)
def _load(context: Any, builder: Any, given: Any, arguments: Any) -> Any:
    vector = _BYTES if given.return_type == _MASK else given.return_type.vector
    found = cgutils.alloca_once(builder, vector)

    def load(pointer: Any, mask: Any) -> None:
        name = f"llvm.masked.load.{_name_of(vector)}.p0"
        builder.store(_call(builder, name, vector, pointer, ir.IntType(32)(1), mask, vector(None)), found)

    _access(context, builder, given.args[0], arguments, load)
    return builder.icmp_unsigned("!=", builder.load(found), vector(None)) if vector == _BYTES else builder.load(found)


@lower_builtin(operator.setitem, types.Array, Span, types.Any)
def _store(context: Any, builder: Any, given: Any, arguments: Any) -> Any:
    values = _as(context, builder, arguments[2], given.args[2], Lanes(given.args[0].dtype))
    values = builder.zext(values, _BYTES) if values.type == _FLAGS else values

    def store(pointer: Any, mask: Any) -> None:
        name = f"llvm.masked.store.{_name_of(values.type)}.p0"
        _call(builder, name, ir.VoidType(), values, pointer, ir.IntType(32)(1), mask)

    _access(context, builder, given.args[0], arguments, store)
    return context.get_dummy_value()


@intrinsic
def span(typing: Any, start: Any, length: Any) -> Any:
    """The channels from `start`, in arrays of this `length`."""

    def generate(context: Any, builder: Any, given: Any, arguments: Any) -> Any:
        return cgutils.pack_array(builder, [arguments[0], builder.sub(arguments[1], arguments[0])])

    return _SPAN(types.int64, types.int64), generate


@intrinsic
def where(typing: Any, condition: Any, yes: Any, no: Any) -> Any:
    def generate(context: Any, builder: Any, given: Any, arguments: Any) -> Any:
        wanted = zip(arguments, given.args, (_MASK, given.return_type, given.return_type), strict=True)
        return builder.select(*(_as(context, builder, *each) for each in wanted))

    return (_common([yes, no]) or Lanes(types.float64))(condition, yes, no), generate


def _converting(wanted: Lanes) -> Any:
    """To these lanes, from a number or from others."""

    @intrinsic
    def convert(typing: Any, values: Any) -> Any:
        return wanted(values), lambda context, builder, given, arguments: _as(
            context, builder, arguments[0], values, wanted
        )

    return convert


single, double = _converting(Lanes(types.float32)), _converting(Lanes(types.float64))


@intrinsic
def root(typing: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, given: Any, arguments: Any) -> Any:
        return _call(builder, f"llvm.sqrt.{_name_of(values.vector)}", values.vector, *arguments)

    return values(values), generate


@intrinsic
def fused(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`, which is rounded once where lanes fill a register."""

    def generate(context: Any, builder: Any, given: Any, arguments: Any) -> Any:
        if fills_a_register():
            return _call(builder, f"llvm.fma.{_name_of(a.vector)}", a.vector, *arguments)
        return builder.fadd(builder.fmul(*arguments[:2]), arguments[2])

    return a(a, a, a), generate


@intrinsic
def count(typing: Any, mask: Any, place: Any) -> Any:
    """How many of a span's channels are true."""

    def generate(context: Any, builder: Any, given: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.and_(arguments[0], _inside(builder, arguments[1])), ir.IntType(LANES))
        return builder.zext(builder.ctpop(bits), ir.IntType(64))

    return types.int64(_MASK, _SPAN), generate


@intrinsic
def sum_of(typing: Any, values: Any) -> Any:
    """One half of the lanes is added to the other until one is left."""

    def generate(context: Any, builder: Any, given: Any, arguments: Any) -> Any:
        left = arguments[0]
        while half := left.type.count // 2:
            halves = (ir.VectorType(ir.IntType(32), half)([*range(at, at + half)]) for at in (0, half))
            left = builder.fadd(*(builder.shuffle_vector(left, left, lanes) for lanes in halves))
        return builder.extract_element(left, ir.IntType(32)(0))

    return values.dtype(values), generate
