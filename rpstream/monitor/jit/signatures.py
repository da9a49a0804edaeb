"""The types of a kernel's arguments as JSON, and back. An array is its cell's type, its dimensions and its layout."""

from importlib import import_module
from typing import Any

from numba.core import types


def encode(kind: Any) -> Any:
    if isinstance(kind, types.Array):
        return (
            f"{kind.dtype} {kind.ndim}{kind.layout}"
            + " readonly" * (not kind.mutable)
            + " unaligned" * (not kind.aligned)
        )
    if isinstance(kind, types.BaseNamedTuple):
        return {name_of(kind.instance_class): dict(zip(kind.fields, map(encode, kind), strict=True))}
    if isinstance(kind, types.BaseTuple | tuple):
        return [encode(part) for part in kind]
    return str(kind)


def decode(encoded: Any) -> Any:
    if isinstance(encoded, list):
        return types.BaseTuple.from_types([decode(part) for part in encoded])
    if isinstance(encoded, dict):
        [(name, fields)] = encoded.items()
        owner = named(name)
        return types.BaseTuple.from_types([decode(fields[field]) for field in owner._fields], owner)
    cell, *shape = encoded.split()
    scalar = types.boolean if cell == "bool" else getattr(types, cell)
    if not shape:
        return scalar
    return types.Array(scalar, int(shape[0][:-1]), shape[0][-1], "readonly" in shape, aligned="unaligned" not in shape)


def name_of(definition: Any) -> str:
    return f"{definition.__module__}:{definition.__qualname__}"


def named(name: str) -> Any:
    module, _, attribute = name.partition(":")
    return getattr(import_module(module), attribute)
