"""Handing arrays and tuples to a lean kernel by reading their fields in place.

numba calls into C for each, which for fifty arrays takes longer than a narrow row does. The fields that are read here
are those that NumPy's and Python's own headers expose to every compiled extension.
"""

from typing import Any

from llvmlite import ir
from numba.core import pythonapi, types

_WORD = tuple.__itemsize__
_DATA, _SHAPE, _ITEMS = object.__basicsize__, object.__basicsize__ + 2 * _WORD, tuple.__basicsize__
_BY_NUMBA = pythonapi.PythonAPI.to_native_value


def to_native_value(api: Any, kind: Any, given: Any) -> Any:
    if api.context.enable_nrt or not _is_plain(kind):
        return _BY_NUMBA(api, kind, given)
    return pythonapi.NativeValue(_read(api, kind, given))


def _is_plain(kind: Any) -> bool:
    if isinstance(kind, types.BaseTuple):
        return all(map(_is_plain, kind))
    return type(kind) is types.Array and kind.layout == "C"


def _read(api: Any, kind: Any, given: Any) -> Any:
    context, builder, size = api.context, api.builder, api.py_ssize_t

    def field(owner: Any, offset: int, of: Any) -> Any:
        place = builder.gep(builder.bitcast(owner, ir.IntType(8).as_pointer()), [size(offset)])
        return builder.load(builder.bitcast(place, of.as_pointer()))

    if isinstance(kind, types.BaseTuple):
        items = [_read(api, each, field(given, _ITEMS + k * _WORD, api.pyobj)) for k, each in enumerate(kind)]
        return context.make_tuple(builder, kind, items)
    array, element = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
    shape = [field(field(given, _SHAPE, api.voidptr), axis * _WORD, size) for axis in range(kind.ndim)]
    strides = [size(context.get_abi_sizeof(element))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = field(given, _DATA, element.as_pointer())
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()
