"""NumPy's .npy and .npz files. An array of Python objects is refused, because loading one would run its pickle."""

import io
import math
import tokenize
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.formats.bytes.byte_stream import ByteStream, Damaged
from rpstream.formats.bytes.sizes import MAX_LINE_BYTES, check_channels, check_whole_size, rows_per_block
from rpstream.formats.cells import series
from rpstream.formats.cells.channels import axis_names
from rpstream.formats.job import Job
from rpstream.formats.readers.typed import Batch, read_typed
from rpstream.formats.records import BadLine, Item
from rpstream.formats.wording import listed, quoted

_MOST_HEADER_BYTES = 2**20
_LEAST_FIRST_ROWS = 24


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype[Any]


def read_npy(stream: ByteStream, job: Job, names: list[str] | None = None, form: str = ".npy") -> Iterator[Item | None]:
    header = _read_header(stream)
    fields = header.dtype.names
    if fields and (len(header.shape) != 1 or any(header.dtype[field].shape for field in fields)):
        raise InputError("its records are nested; save a 2-D array, or records of single values")
    if not fields and (header.dtype.kind not in "fiub" or len(header.shape) not in (1, 2)):
        raise InputError(f"it holds {header.dtype.name} of shape {header.shape}, not real numbers in 1 or 2 dimensions")
    if not fields and header.dtype.kind == "b":
        header = replace(header, dtype=np.dtype("u1"))
    job = replace(job, options=replace(job.options, decimal="point"))
    batches: Iterator[Batch] = (
        [part[field][:, 0] for field in fields] if fields else part.T for part in _read_parts(stream, header)
    )
    has_rows = False
    try:
        for item in read_typed(batches, list(fields) if fields else names, form, job):
            has_rows = True
            yield item
    except Damaged as damage:
        if not has_rows:
            raise
        yield BadLine(None, str(damage))


def _read_header(stream: ByteStream) -> _Header:
    start = stream.read_exactly(npy.MAGIC_LEN)
    is_first_version = start[6:7] == b"\x01"
    length = stream.read_exactly(2 if is_first_version else 4)
    text = stream.read_exactly(min(int.from_bytes(length, "little"), _MOST_HEADER_BYTES))
    if start[6:7] == b"\x03":  # as the second version, but in UTF-8
        text = text.decode(errors="replace").encode("ascii", "backslashreplace")
        length = len(text).to_bytes(4, "little")
    read = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    try:
        header = _Header(*read(io.BytesIO(length + text), max_header_size=_MOST_HEADER_BYTES))
    except (ValueError, TypeError, LookupError, SyntaxError, RecursionError, OverflowError, tokenize.TokenError):
        raise InputError("its .npy header is cut short or damaged") from None
    if header.dtype.hasobject:
        raise InputError("it holds Python objects, which are never loaded; save it with astype(float)")
    if min(header.shape, default=0) < 0 or not 0 < header.dtype.itemsize <= MAX_LINE_BYTES:
        raise InputError("its .npy header is damaged")
    return header


def _read_parts(stream: ByteStream, header: _Header) -> Iterator[NDArray[Any]]:
    """Blocks of rows, each 2-D."""
    rows, width = header.shape[0], math.prod(header.shape[1:])
    check_channels(width)
    row_bytes, step = width * header.dtype.itemsize, rows_per_block(max(width, header.dtype.itemsize // 8))
    if not rows or not width:
        return
    if header.is_fortran and width > 1:
        whole = _read_whole(stream, header)
        yield from (whole[start : start + step] for start in range(0, rows, step))
        return
    done = 0
    while done < rows:
        wanted = min(rows - done, step if done else max(step, _LEAST_FIRST_ROWS))
        content = stream.read_exactly(wanted * row_bytes)
        if count := len(content) // row_bytes:
            yield np.frombuffer(content, header.dtype, count * width).reshape(count, width)
        done += count
        if count < wanted:
            raise Damaged(f"it ends after {done:,} of its {rows:,} rows")


def _read_whole(stream: ByteStream, header: _Header) -> NDArray[Any]:
    size = math.prod(header.shape) * header.dtype.itemsize
    check_whole_size(size)
    if len(content := stream.read_exactly(size)) < size:
        raise Damaged("the array is cut short")
    return np.frombuffer(content, header.dtype).reshape(header.shape, order="F" if header.is_fortran else "C")


def read_npz(archive: zipfile.ZipFile, job: Job) -> Iterator[Item | None]:
    """The one table in the archive. A lone vector as long as its rows, of words or an axis, names the channels."""
    headers = {}
    for member in archive.namelist():
        with archive.open(member) as file:
            try:
                headers[member.removesuffix(".npy")] = _read_header(ByteStream(file, size=0))
            except InputError:
                if len(archive.namelist()) == 1 or member.removesuffix(".npy") == job.options.sheet:
                    raise
    tables = [key for key, header in headers.items() if len(header.shape) == 2 or header.dtype.names] or list(headers)
    key = job.options.sheet or (tables[0] if len(tables) == 1 else None)
    if key not in headers:
        problem = f"no array is called {quoted(key)}" if key else "more than one array could be the table"
        raise InputError(f"{problem}; choose among {listed(list(headers), 8)} with --sheet")
    vectors = {
        other: names
        for other, header in headers.items()
        if len(header.shape) == 1 and header.shape == headers[key].shape[1:] and job.options.orient != "columns"
        if header.shape[0] != headers[key].shape[0] and (names := _as_names(archive, other))
    }
    source, names = next(iter(vectors.items())) if len(vectors) == 1 else (None, None)
    form = f".npz array {quoted(key)}" + (f"; channel names from {quoted(source)}" if source else "")
    if unused := [other for other in headers if other not in (key, source)]:
        form += f"; left out {listed(unused)}"
    with archive.open(f"{key}.npy") as file:
        yield from read_npy(ByteStream(file, size=0), job, names, form)


def _as_names(archive: zipfile.ZipFile, key: str) -> list[str] | None:
    with archive.open(f"{key}.npy") as file:
        stream = ByteStream(file, size=0)
        vector = _read_whole(stream, _read_header(stream))
    if vector.dtype.kind == "U":
        return vector.tolist()
    is_axis = vector.dtype.kind in "fiu" and np.isfinite(vector).all() and series.runs_one_way(vector.astype(float))
    return axis_names(vector) if is_axis else None
