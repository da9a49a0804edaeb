"""Bytes to text: byte-order marks, UTF-16 without one, and legacy code pages."""

import codecs
import os
from pathlib import Path

from rpstream.errors import InputError
from rpstream.formats.bytes.sizes import MAX_CONFIG_BYTES

_MARKS = {  # UTF-32 first: its little-endian mark starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


def detect_encoding(head: bytes, given: str | None = None) -> tuple[str | None, int]:
    """The codec, or None for "UTF-8 if it decodes", and the length of the byte-order mark."""
    for mark, codec in _MARKS.items():
        if head.startswith(mark):
            return codec, len(mark)
    if given is not None:
        codec = codecs.lookup(given).name
        return {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(codec, codec), 0
    even, odd = head[0:1024:2], head[1:1024:2]
    for codec, low, high in (("utf-16-le", even, odd), ("utf-16-be", odd, even)):
        if high.count(0) > 0.7 * len(high) and low.count(0) < 0.1 * len(low):
            return codec, 0
    return None, 0


def decode_legacy(line: bytes) -> str:
    """One line of a file that is not UTF-8 throughout. Digits are the same in every code page; names may not be."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", "replace")


def read_config_text(path: str | os.PathLike[str]) -> str:
    """The text of a configuration file, without a byte-order mark and with Unix line ends."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(content) > MAX_CONFIG_BYTES:
        raise InputError(f"{path}: over {MAX_CONFIG_BYTES:,} bytes is too large for a configuration file")
    codec, mark_length = detect_encoding(content)
    content, codec = content[mark_length:], codec or "utf-8"
    try:
        text = content.decode(codec)
    except UnicodeDecodeError as error:  # a guessed code page could turn a path into another path
        line = content[: error.start].decode(codec).count("\n") + 1
        raise InputError(f"{path}, line {line}: the text is not {codec.upper()}; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
