"""Bruker OPUS, through brukeropus. A file has several blocks, of which the result is read."""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Any

import numpy as np

from rpstream.errors import InputError
from rpstream.formats.job import Job
from rpstream.formats.readers.instruments.measurement import Measurement, choose, moments, require, whole_size
from rpstream.formats.records import Block, NoRows

_AXES = {
    "WN": "Wavenumber (1/cm)",
    "MI": "Wavelength (µm)",
    "LGW": "Log wavenumber",
    "MIN": "Time (min)",
    "PNT": "Points",
}
# Codes in a block's type.
_REFERENCE, _SERIES = 2, 2
_SINGLE_CHANNEL, _NO_SPECTRA = 1, (2, 3, 7, 8, 22)  # interferograms, phases, traces and library matches
_NO_DATA = (0, 13)
_ZONE = re.compile(r"GMT([+-]\d\d?)(?::(\d\d))?")


def recognises(head: bytes) -> bool:
    return head.startswith(b"\n\n\xfe\xfe")


def read(path: Path, job: Job) -> Iterator[Block]:
    from brukeropus import read_opus

    _check_directory(path)
    with np.errstate(all="ignore"):
        opus = read_opus(str(path))
    blocks = {data.key: data for data in sorted(opus.iter_all_data(), key=_rank)}
    if not blocks:
        raise NoRows("it holds no spectrum")
    lost = [*opus.unmatched_data_blocks, *opus.parse_error_blocks]
    best = _rank(next(iter(blocks.values())))
    if job.options.sheet is None and any(_is_data(block.type) and _type_rank(block.type) < best for block in lost):
        raise ValueError("its result cannot be read")
    key, note = choose(list(blocks), "block", job)
    data = blocks[key]
    settings = dict(data.params.items())
    if settings.get("dpf", 1) != 1:
        raise InputError(f"block {key!r} is stored as whole numbers, which is not supported; export it as JCAMP-DX")
    values = np.atleast_2d(data.y)
    offsets = settings["srt"] if data.block.is_data_series() else [0]
    times = moments(_start(data, settings), offsets)
    yield from Measurement(values, data.x, _AXES.get(settings.get("dxu", "")), data.label, times).blocks(job, note)


def _check_directory(path: Path) -> None:
    """The library passes over a block that is cut off, and would give the raw sample for the result."""
    from brukeropus.file.parse import parse_directory, parse_header, parse_params

    size, content = whole_size(path), path.read_bytes()
    _, start, room, _ = parse_header(content)
    require(size, start + 12 * room)
    entries = parse_directory(content[start : start + 12 * room])
    for kind, length, at in entries:
        if kind[3] not in _NO_DATA:
            require(size, at + length)
        if kind[2] == 1 and kind[3] not in _NO_DATA:
            require(size, parse_params(content[at : at + length]).get("npt", 0))
        if _is_data(kind) and kind[5] == _SERIES:
            count, _, each = np.frombuffer(content, "<i4", 3, at + 4).tolist()
            require(100 * size, count * max(each, 100))  # room may be kept for spectra that were not stored
    if sum(min(abs(length), size) for _, length, _ in entries) > 2 * size:  # each is copied
        raise ValueError("its blocks overlap")


def _is_data(kind: tuple[int, ...]) -> bool:
    return kind[2] == 0 and kind[3] not in _NO_DATA and kind[5] != 5


def _rank(data: Any) -> tuple[bool, ...]:
    return _type_rank(data.block.type)


def _type_rank(kind: tuple[int, ...]) -> tuple[bool, ...]:
    """The result, then the sample, then the reference. In a tie the library's order puts the newest first."""
    content = kind[3] % 32
    return content in _NO_SPECTRA, kind[1] == _REFERENCE, content == _SINGLE_CHANNEL, kind[5] != _SERIES


def _start(data: Any, settings: dict[str, Any]) -> datetime | None:
    try:
        start: datetime | None = data.datetime
        if start and (zone := _ZONE.search(settings["tim"])):
            offset = timedelta(hours=int(zone[1]), minutes=int(zone[1][0] + (zone[2] or "0")))
            return start.replace(tzinfo=timezone(offset))
    except (ValueError, KeyError, AttributeError, TypeError):
        return None
    return start
