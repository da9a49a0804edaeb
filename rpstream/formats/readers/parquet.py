"""Parquet, through pyarrow."""

from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError, missing_extra
from rpstream.formats.bytes.sizes import check_channels, check_whole_size, rows_per_block
from rpstream.formats.cells.seconds import IN_UTC
from rpstream.formats.job import Job
from rpstream.formats.readers.typed import read_typed
from rpstream.formats.records import Item
from rpstream.formats.wording import quoted

_LEAST_BATCH_ROWS = 1024  # each batch costs a little for every column


def read_parquet(file: IO[bytes], job: Job) -> Iterator[Item | None]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(missing_extra("reading Parquet", "parquet")) from None
    try:
        parquet = pyarrow.parquet.ParquetFile(file)
        width = parquet.metadata.num_columns
        check_channels(width)
        for group in range(parquet.num_row_groups):
            check_whole_size(parquet.metadata.row_group(group).total_byte_size // 4)  # pages are unpacked in turn
        has_lists = any(_is_list(field.type) for field in parquet.schema_arrow)
        size = _LEAST_BATCH_ROWS if has_lists else max(_LEAST_BATCH_ROWS, rows_per_block(width))
        batches = _Batches(parquet, min(size, 16 * rows_per_block(width)))
        yield from read_typed(batches, batches.names, "Parquet", job)
    except InputError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(f"the Parquet file is cut short or damaged: {quoted(str(error))}") from None


class _Batches:
    """The file's columns, some rows at a time, as often as they are asked for."""

    def __init__(self, parquet: Any, size: int) -> None:
        self._parquet, self._size = parquet, size
        self.names = [name for name, _ in next(self._tables(1), [])]

    def _tables(self, size: int) -> Iterator[list[tuple[str, NDArray[Any]]]]:
        return map(_columns, self._parquet.iter_batches(size, use_threads=False))

    def __iter__(self) -> Iterator[list[NDArray[Any]]]:
        for table in self._tables(self._size):
            if len(table) != len(self.names):
                raise InputError("the lists in its rows differ in length")
            yield [column for _, column in table]


def _is_list(kind: Any) -> bool:
    from pyarrow import types

    return bool(types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind))


def _columns(batch: Any) -> list[tuple[str, NDArray[Any]]]:
    """The batch's columns, with a column of lists spread over one for each element."""
    columns: list[tuple[str, NDArray[Any]]] = []
    for name, column in zip(batch.schema.names, batch.columns, strict=True):
        if _is_list(column.type):
            if column.null_count or len(column.value_lengths().unique()) != 1:
                raise InputError(f"the lists in {quoted(name)} differ in length")
            elements = column.flatten().to_numpy(zero_copy_only=False).reshape(len(column), -1).T
            check_channels(len(elements))
            columns += [(f"{name}[{index}]", element) for index, element in enumerate(elements)]
        elif getattr(column.type, "tz", None):
            moments = column.to_numpy(zero_copy_only=False)
            columns.append((name, moments.view(np.dtype(moments.dtype.str, metadata=IN_UTC))))
        else:
            columns.append((name, column.to_numpy(zero_copy_only=False)))
    return columns
