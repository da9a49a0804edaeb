"""The snapshot format: a tree of dataclasses as JSON, with its arrays after it and a checksum at the end.

Loading builds only the classes that the annotations name, and checks each array's type and axes against them, so a
snapshot can neither run code nor send a kernel out of bounds. The field names are therefore part of the format: a
change to any stored dataclass needs a new VERSION, an entry in UPGRADES and a new fixture.
"""

import dataclasses
import json
import math
import struct
import types
import typing
import zlib
from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, TypeVar

import numpy as np

from rpstream.errors import InputError

MAGIC = b"rpstream snapshot\n"
VERSION = 1
UPGRADES: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}  # from each older version's tree to the next's
_SIZES = struct.Struct("<IQ")  # the version, and the length of the JSON

Stored = TypeVar("Stored")


def dumps(state: Any) -> bytes:
    arrays: list[np.ndarray] = []
    tree = json.dumps(_encode(state, arrays), separators=(",", ":")).encode()
    parts: list[Any] = [MAGIC, _SIZES.pack(VERSION, len(tree)), tree, *arrays]
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return b"".join([*parts, checksum.to_bytes(4, "little")])


def loads(content: bytes, kind: type[Stored], place: str) -> Stored:
    start = len(MAGIC) + _SIZES.size
    if not content.startswith(MAGIC) or len(content) < start:
        raise InputError(f"{place}: not an rpstream snapshot")
    version, length = _SIZES.unpack_from(content, len(MAGIC))
    if version > VERSION:
        raise InputError(
            f"{place}: a version {version} snapshot needs a newer rpstream; this one reads up to {VERSION}"
        )
    body = memoryview(content)[:-4]
    if zlib.crc32(body) != int.from_bytes(content[-4:], "little"):
        raise InputError(f"{place}: the snapshot is damaged: its checksum does not match")
    try:
        tree = json.loads(content[start : start + length])
        for older in range(version, VERSION):
            tree = UPGRADES[older](tree)
        return typing.cast(Stored, _Decoder(body[start + length :]).decode(tree, kind))
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(f"{place}: the snapshot is damaged: {error}") from None


@cache
def _stored_fields(kind: type) -> dict[str, Any]:
    hints = typing.get_type_hints(kind, include_extras=True)
    return {field.name: hints[field.name] for field in dataclasses.fields(kind) if field.init}


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        offset = sum(array.nbytes for array in arrays)
        arrays.append(np.ascontiguousarray(value, value.dtype.newbyteorder("<")).reshape(-1))
        return {"shape": value.shape, "offset": offset}
    if dataclasses.is_dataclass(value):
        fields = {name: _encode(getattr(value, name), arrays) for name in _stored_fields(value.__class__)}
        return {"class": type(value).__name__, **fields}
    return [_encode(item, arrays) for item in value] if isinstance(value, list) else value


class _Decoder:
    def __init__(self, arrays: memoryview) -> None:
        self._arrays = arrays
        self._axes: dict[str, int] = {}

    def decode(self, node: Any, kind: Any) -> Any:
        origin, arguments = typing.get_origin(kind), typing.get_args(kind)
        if origin is Annotated:
            return self._array(node, typing.get_args(typing.get_args(arguments[0])[1])[0], arguments[1])
        if origin in (types.UnionType, typing.Union):
            name = node["class"] if isinstance(node, dict) else type(node).__name__
            return self.decode(node, next((k for k in arguments if k.__name__ == name), arguments[0]))
        if dataclasses.is_dataclass(kind) and isinstance(kind, type):
            # Axes in capitals belong to one object; the others are the same throughout.
            self._axes = {axis: size for axis, size in self._axes.items() if axis.islower()}
            return kind(**{name: self.decode(node[name], hint) for name, hint in _stored_fields(kind).items()})
        if origin is list:
            return [self.decode(item, arguments[0]) for item in node]
        if origin is tuple or hasattr(kind, "_fields"):
            items = [self.decode(*pair) for pair in zip(node, arguments or kind.__annotations__.values(), strict=True)]
            return tuple(items) if origin else kind(*items)
        if not isinstance(node, (int, float) if kind is float else origin or kind):
            raise TypeError(f"expected {kind.__name__}, found {type(node).__name__}")
        return node

    def _array(self, node: dict[str, Any], dtype: type, axes: str) -> np.ndarray:
        for axis, size in zip(axes.split(), node["shape"], strict=True):
            if size < 0 or size != (int(axis) if axis.isdigit() else self._axes.setdefault(axis, size)):
                raise ValueError(f"an array of shape {node['shape']} does not fit the axes {axes!r}")
        stored = np.frombuffer(
            self._arrays, np.dtype(dtype).newbyteorder("<"), math.prod(node["shape"]), node["offset"]
        )
        return stored.reshape(node["shape"]).astype(dtype)
