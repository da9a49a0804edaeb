"""A snapshot's bytes: a version, a tree of JSON, the raw arrays that it points to, and a checksum."""

import json
import struct
import zlib
from typing import Any

import numpy as np

from rpstream.errors import InputError

MAGIC = b"rpstream snapshot\n"
_SIZES = struct.Struct("<IQ")  # the version, and the length of the JSON


def pack(version: int, tree: Any, arrays: list[np.ndarray]) -> bytes:
    text = json.dumps(tree, separators=(",", ":")).encode()
    parts: list[Any] = [MAGIC, _SIZES.pack(version, len(text)), text, *arrays]
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return b"".join([*parts, checksum.to_bytes(4, "little")])


def unpack(content: bytes, newest: int, place: str) -> tuple[int, bytes, memoryview]:
    """The version, the JSON and the arrays."""
    start = len(MAGIC) + _SIZES.size
    if not content.startswith(MAGIC) or len(content) < start:
        raise InputError(f"{place}: not an rpstream snapshot")
    version, length = _SIZES.unpack_from(content, len(MAGIC))
    if version > newest:
        raise InputError(f"{place}: a version {version} snapshot needs a newer rpstream; this one reads up to {newest}")
    body = memoryview(content)[:-4]
    if zlib.crc32(body) != int.from_bytes(content[-4:], "little"):
        raise InputError(f"{place}: the snapshot is damaged: its checksum does not match")
    return version, content[start : start + length], body[start + length :]
