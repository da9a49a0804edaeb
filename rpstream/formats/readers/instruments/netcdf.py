"""netCDF-3, through scipy."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rpstream.formats.job import Job
from rpstream.formats.readers.instruments.conventions import decoded, unit_of
from rpstream.formats.readers.instruments.measurement import whole_size
from rpstream.formats.readers.instruments.named_arrays import Array, read_arrays
from rpstream.formats.records import Item


def recognises(head: bytes) -> bool:
    return head.startswith((b"CDF\x01", b"CDF\x02")) and b"\0" in head


def read(path: Path, job: Job) -> Iterator[Item | None]:
    from scipy.io import netcdf_file

    whole_size(path)
    with path.open("rb") as file:
        variables = netcdf_file(file, mmap=False).variables
        arrays = [_array(name, variable) for name, variable in variables.items() if variable.shape]
    yield from read_arrays(arrays, job)


def _array(name: str, variable: Any) -> Array:
    values, attributes = np.ascontiguousarray(variable.data), vars(variable)
    if values.dtype.kind == "S":  # text is an array of single letters
        values = values.view(f"S{max(1, values.shape[-1])}")
    values = decoded(values, attributes, is_netcdf=True).squeeze()
    return Array(name, values.shape, values.dtype, values.__getitem__, unit_of(attributes))
