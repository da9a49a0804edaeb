"""HDF5, through h5py. netCDF-4 and MATLAB 7.3 files are HDF5 too."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.formats.bytes.sizes import check_packing, check_whole_size
from rpstream.formats.job import Job
from rpstream.formats.readers.instruments.conventions import ATTRIBUTES, as_text, decoded, decoded_type, unit_of
from rpstream.formats.readers.instruments.matlab import cell_arrays, field_arrays
from rpstream.formats.readers.instruments.named_arrays import Array, check_count, read_arrays
from rpstream.formats.records import Item

_MARK, _MARK_PLACES = b"\x89HDF\r\n\x1a\n", (0, 512, 1024, 2048)  # a block of the writer's own may come first
_VERSION_AT, _OLD_FLAGS_AT, _FLAGS_AT = 8, 20, 11  # in the superblock, which starts with the mark
_HEAD_BYTES = 4096
_OPEN_FOR_WRITING, _SHARED = 1, 4
_NETCDF_MARKS = ("_NCProperties", "_nc3_strict", "_Netcdf4Coordinates", "_Netcdf4Dimid")
_BARE_DIMENSION = "This is a netCDF dimension but not"
_BYTES_FOR_AN_ELEMENT = 4000  # as the library's objects


def recognises(head: bytes) -> bool:
    return any(head.startswith(_MARK, place) for place in _MARK_PLACES)


def is_shared(head: bytes) -> bool:
    """Whether its writer has it open in the mode that lets others read meanwhile (SWMR)."""
    return bool(_flags(head) & _SHARED)


def _flags(head: bytes) -> int:
    block = next((head[place:] for place in _MARK_PLACES if head.startswith(_MARK, place)), b"")
    return 0 if len(block) <= _OLD_FLAGS_AT else block[_FLAGS_AT if block[_VERSION_AT] > 1 else _OLD_FLAGS_AT]


def read(path: Path, job: Job) -> Iterator[Item | None]:
    import h5py

    arrays: list[Array] = []
    growing: set[str] = set()
    size = path.stat().st_size

    def visit(name: str | bytes, found: Any) -> None:
        name = as_text(name)
        if not _holds_values(found) or name.startswith("#"):  # MATLAB's own
            return
        if h5py.check_ref_dtype(found.dtype):
            if "MATLAB_class" in found.attrs or "MATLAB_class" in found.parent.attrs:
                arrays.extend(_referred_to(name, found, size))
        elif h5py.check_string_dtype(found.dtype) or found.dtype.kind in "fiub" or found.dtype.names:
            is_placeholder = as_text(found.attrs.get("NAME", "")).startswith(_BARE_DIMENSION)
            if not _is_matlab_text(found) and not is_placeholder:
                arrays.append(_array(name, found, size))
                if found.maxshape[0] is None and found.shape[0] > 1:
                    growing.add(name)
        check_count(len(arrays))

    with _opened(path) as file:
        file.visititems(visit)
        yield from read_arrays(_in_step(arrays, growing) if file.swmr_mode else arrays, job)


def _in_step(arrays: list[Array], growing: set[str]) -> list[Array]:
    """A writer extends its arrays one after another, so the rows that only some have yet are left for later."""
    lengths = [array.shape[0] for array in arrays if array.name in growing]
    least = min((length for length in lengths if 2 * length > max(lengths)), default=0)
    return [
        replace(array, shape=(min(least, array.shape[0]), *array.shape[1:])) if array.name in growing else array
        for array in arrays
    ]


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Never with a lock, which would keep its writer out."""
    import h5py

    with path.open("rb") as content:
        head = content.read(_HEAD_BYTES)
        try:
            with h5py.File(path, "r", swmr=True, locking=False) if is_shared(head) else h5py.File(content, "r") as file:
                yield file
        except (OSError, KeyError, RuntimeError):
            if _flags(head) & _OPEN_FOR_WRITING:
                raise InputError("its writer has not closed it, and what is there cannot be read yet") from None
            raise


def _holds_values(found: Any) -> bool:
    """Links are not followed. Nor are arrays whose values lie in other files."""
    return bool(getattr(found, "shape", None)) and not found.is_virtual and not found.external


def _is_matlab_text(dataset: Any) -> bool:
    return dataset.attrs.get("MATLAB_class") in (b"char", b"string")


def _referred_to(name: str, references: Any, file_size: int) -> Iterator[Array]:
    """One field of a MATLAB array of structures, or a cell array."""
    check_whole_size(references.size * _BYTES_FOR_AN_ELEMENT)
    elements = [references.file[reference] for reference in references[()].flat if reference]
    elements = [element for element in elements if _holds_values(element) and element.dtype.kind in "fiu"]
    check_whole_size(total := sum(element.nbytes for element in elements))
    check_packing(total, file_size)

    def value(element: Any) -> NDArray[Any]:
        if "MATLAB_empty" in element.attrs:
            return np.empty(0)
        values = element[()].T
        return np.array("".join(map(chr, values.flat))) if _is_matlab_text(element) else values

    values = list(map(value, elements))
    yield from cell_arrays(name, values) if "MATLAB_class" in references.attrs else field_arrays(name, values)


def _array(name: str, dataset: Any, file_size: int) -> Array:
    attributes = {key: dataset.attrs[key] for key in ATTRIBUTES if key in dataset.attrs}
    is_netcdf = any(key in dataset.attrs or key in dataset.file.attrs for key in _NETCDF_MARKS)
    order = -1 if "MATLAB_class" in dataset.attrs else 1  # MATLAB stores the last dimension first
    dimensions = [at for at, length in enumerate(dataset.shape) if length != 1][::order]
    if not dimensions and dataset.dtype.names:
        dimensions = [0]

    def part(rows: slice) -> NDArray[Any]:
        check_packing(math.prod(dataset.shape) * dataset.dtype.itemsize, file_size)
        check_whole_size(math.prod(dataset.chunks or (1,)) * dataset.dtype.itemsize)
        index = tuple(
            rows if at == dimensions[0] else slice(None) if at in dimensions else 0 for at in range(dataset.ndim)
        )
        return decoded(dataset[index].T if order < 0 else dataset[index], attributes, is_netcdf=is_netcdf)

    shape = tuple(dataset.shape[at] for at in dimensions)
    return Array(name, shape, decoded_type(dataset.dtype, attributes), part, unit_of(attributes))
