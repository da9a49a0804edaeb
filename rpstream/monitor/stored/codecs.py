"""The words in which the format is written down: each turns one kind of live value into JSON and back.

Reading builds only the classes that the format names, and checks each array's type and axes, so a snapshot can neither
run code nor send a kernel out of bounds.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np


class Sink:
    """Collects the arrays."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.size = 0


class Source:
    """The arrays, and the sizes that the axes have been found to have."""

    def __init__(self, arrays: memoryview) -> None:
        self.arrays = arrays
        self.axes: dict[str, int] = {}


class Codec(Protocol):
    def write(self, value: Any, sink: Sink) -> Any: ...
    def read(self, node: Any, source: Source) -> Any: ...


class Plain:
    def __init__(self, *kinds: type) -> None:
        self._kinds = kinds

    def write(self, value: Any, sink: Sink) -> Any:
        return value.item() if isinstance(value, np.generic) else value

    def read(self, node: Any, source: Source) -> Any:
        if not isinstance(node, self._kinds):
            raise TypeError(f"expected {self._kinds[0].__name__}, found {type(node).__name__}")
        return node


INT, FLOAT, BOOL, TEXT, JSON = Plain(int), Plain(float, int), Plain(bool), Plain(str), Plain(dict)


class Array:
    """As in `Array("f4 window d")`. An axis of one name has one size, throughout or within the record that owns it."""

    def __init__(self, layout: str) -> None:
        kind, *self._axes = layout.split()
        self._native, self._stored = np.dtype(kind), np.dtype(kind).newbyteorder("<")

    def write(self, value: np.ndarray, sink: Sink) -> Any:
        if not value.any():
            return {"shape": value.shape}
        sink.arrays.append(np.ascontiguousarray(value, self._stored).reshape(-1))
        offset, sink.size = sink.size, sink.size + sink.arrays[-1].nbytes
        return {"shape": value.shape, "offset": offset}

    def read(self, node: Any, source: Source) -> np.ndarray:
        for axis, size in zip(self._axes, node["shape"], strict=True):
            if size < 0 or size != (int(axis) if axis.isdigit() else source.axes.setdefault(axis, size)):
                raise ValueError(f"an array of shape {node['shape']} does not fit the axes {' '.join(self._axes)!r}")
        if "offset" not in node:
            return np.zeros(node["shape"], self._native)
        stored = np.frombuffer(source.arrays, self._stored, math.prod(node["shape"]), node["offset"])
        return stored.reshape(node["shape"]).astype(self._native)


class Maybe:
    def __init__(self, codec: Codec) -> None:
        self._codec = codec

    def write(self, value: Any, sink: Sink) -> Any:
        return None if value is None else self._codec.write(value, sink)

    def read(self, node: Any, source: Source) -> Any:
        return None if node is None else self._codec.read(node, source)


class Many:
    def __init__(self, codec: Codec) -> None:
        self._codec = codec

    def write(self, value: Any, sink: Sink) -> Any:
        return [self._codec.write(item, sink) for item in value]

    def read(self, node: Any, source: Source) -> list[Any]:
        return [self._codec.read(item, source) for item in node]


class Row:
    """A list of a fixed length, for a tuple or what `make` builds of it."""

    def __init__(self, *codecs: Codec, make: Callable[..., Any] = lambda *items: items) -> None:
        self._codecs, self._make = codecs, make

    def write(self, value: Any, sink: Sink) -> Any:
        return [codec.write(item, sink) for codec, item in zip(self._codecs, value, strict=True)]

    def read(self, node: Any, source: Source) -> Any:
        return self._make(*(codec.read(item, source) for codec, item in zip(self._codecs, node, strict=True)))


class Pairs:
    """A mapping, as a list, since JSON would turn its keys into text."""

    def __init__(self, key: Codec, value: Codec) -> None:
        self._items = Many(Row(key, value))

    def write(self, value: Any, sink: Sink) -> Any:
        return self._items.write(value.items(), sink)

    def read(self, node: Any, source: Source) -> dict[Any, Any]:
        return dict(self._items.read(node, source))


class Record:
    """An object. The keywords are its stored names, in the order of the class's fields, which may so be renamed."""

    def __init__(self, kind: Any, owns: str = "", /, **codecs: Codec | str) -> None:
        names = getattr(kind, "_fields", None)
        if names is None:
            names = [field.name for field in dataclasses.fields(kind) if field.init]
        self.kind, self._owns = kind, owns.split()
        self._fields = [
            (key, name, Array(codec) if isinstance(codec, str) else codec)
            for (key, codec), name in zip(codecs.items(), names, strict=True)
        ]

    def write(self, value: Any, sink: Sink) -> Any:
        return {key: codec.write(getattr(value, name), sink) for key, name, codec in self._fields}

    def read(self, node: Any, source: Source) -> Any:
        for axis in self._owns:
            source.axes.pop(axis, None)
        return self.kind(*(codec.read(node[key], source) for key, _, codec in self._fields))


class OneOf:
    """One of several records, told apart by their stored `class`."""

    def __init__(self, **records: Record) -> None:
        self._records = records

    def write(self, value: Any, sink: Sink) -> Any:
        name = next(name for name, record in self._records.items() if type(value) is record.kind)
        return {"class": name, **self._records[name].write(value, sink)}

    def read(self, node: Any, source: Source) -> Any:
        return self._records[node["class"]].read(node, source)
