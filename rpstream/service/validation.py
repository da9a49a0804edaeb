"""Parsing JSON, and checking it or TOML against a struct, with errors that name the key."""

import difflib
import json
import re
from collections.abc import Collection
from typing import Annotated, Any, TypeVar

import msgspec
import numpy as np

from rpstream.errors import InputError

Frame = bytes | memoryview
Seq = Annotated[int, msgspec.Meta(ge=0, le=2**53)]
Shape = TypeVar("Shape")

_TYPES = {
    "int": "a whole number",
    "float": "a number",
    "str": "text",
    "bool": "true or false",
    "array": "a list",
    "object": "a table of keys",
}


def parse_json(frame: Frame) -> Any:
    try:
        try:
            return msgspec.json.decode(frame)
        except msgspec.DecodeError:  # slower, but it takes the NaN that Python's own json writes
            return json.loads(bytes(frame))
    except (ValueError, RecursionError) as error:
        raise InputError(f"the message is not JSON: {str(error)[:100]}") from None


def checked_dtype(dtype: str) -> np.dtype:
    if not re.fullmatch(r"[<>](f[48]|[iu][1248])|\|[iu]1", dtype):
        raise InputError(f'dtype must be a float or an integer with its byte order, such as "<f8", not {dtype[:20]!r}')
    return np.dtype(dtype)


def convert(content: Any, shape: type[Shape], known_keys: Collection[str] = ()) -> Shape:
    """`known_keys` are offered in place of a misspelt one."""
    try:
        return msgspec.convert(content, shape)
    except msgspec.ValidationError as error:
        raise InputError(_explain(str(error), known_keys)[:300]) from None
    except UnicodeError:
        raise InputError("a key is not valid Unicode") from None


def _explain(message: str, known_keys: Collection[str]) -> str:
    located = re.fullmatch(r"(.*) - at (?:`key` in )?`\$\.?(.*)`", message, re.DOTALL)
    cause, place = located.groups() if located else (message, "")
    inside = f"{place}." if place else ""
    if unknown := re.fullmatch("Object contains unknown field `(.*)`", cause, re.DOTALL):
        key = unknown[1][:60]
        close = difflib.get_close_matches(key, known_keys, 1, 0.75)
        hint = (
            "; it belongs in another section" if key in known_keys else f"; did you mean {close[0]}?" if close else ""
        )
        return f"unknown key {inside + key!r}{hint}"
    if missing := re.fullmatch("Object missing required field `(.*)`", cause):
        return f"{inside}{missing[1]} is missing"
    cause = re.sub("`([a-z |]+)`", lambda types: _in_words(types[1]), cause)
    return f"{place}: " * bool(place) + cause[:1].lower() + cause[1:]


def _in_words(types: str) -> str:
    names = [name for name in types.split(" | ") if name != "null"] or ["null"]
    return " or ".join(_TYPES.get(name, name) for name in names)
