"""HDF5, through h5py. netCDF-4 and MATLAB 7.3 files are HDF5 too."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.formats.bytes.sizes import MAX_CHANNELS, check_packing, check_whole_size
from rpstream.formats.job import Job
from rpstream.formats.readers.instruments.named_arrays import Array, read_arrays
from rpstream.formats.records import Item

_MARK, _MARK_PLACES = b"\x89HDF\r\n\x1a\n", (0, 512, 1024, 2048)  # a block of the writer's own may come first


def recognises(head: bytes) -> bool:
    return any(head.startswith(_MARK, place) for place in _MARK_PLACES)


def read(path: Path, job: Job) -> Iterator[Item | None]:
    import h5py

    arrays: list[Array] = []

    def visit(name: str, found: Any) -> None:
        """Links are not followed. Nor are arrays whose values lie in other files."""
        if not isinstance(found, h5py.Dataset) or not found.shape or found.is_virtual or found.external:
            return
        is_text = h5py.check_string_dtype(found.dtype) is not None
        is_matlabs_own = str(name).startswith("#") or found.attrs.get("MATLAB_class") in (b"char", b"string")
        is_placeholder = _text(found.attrs.get("NAME", "")).startswith("This is a netCDF dimension but not")
        if (is_text or found.dtype.kind in "fiub" or found.dtype.names) and not is_matlabs_own and not is_placeholder:
            arrays.append(_array(_text(name), found, path.stat().st_size))
        if len(arrays) > MAX_CHANNELS // 100:
            raise InputError(f"it has over {MAX_CHANNELS // 100:,} arrays; save the observations as the rows of one")

    with path.open("rb") as content, h5py.File(content, "r") as file:  # by its path it would be locked from its writer
        file.visititems(visit)
        yield from read_arrays(arrays, job)


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _array(name: str, dataset: Any, file_size: int) -> Array:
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
        return _unpacked(dataset[index].T if order < 0 else dataset[index], dataset.attrs)

    unit = next((_text(dataset.attrs[key]) for key in ("units", "unit") if key in dataset.attrs), "")
    return Array(name, tuple(dataset.shape[at] for at in dimensions), dataset.dtype, part, unit)


def _unpacked(values: NDArray[Any], attributes: Any) -> NDArray[Any]:
    """By netCDF's conventions for gaps and scaled whole numbers."""
    if values.dtype.kind == "b":
        return values.astype(np.uint8)
    if values.dtype.kind not in "fiu" or not any(
        key in attributes for key in ("_FillValue", "scale_factor", "add_offset")
    ):
        return values
    with np.errstate(all="ignore"):
        values = np.where(values == attributes.get("_FillValue", np.nan), np.nan, values)
        return values * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
