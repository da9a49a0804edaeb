"""Galactic SPC, through spcfile. Each subfile is a row."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rpstream.errors import InputError
from rpstream.formats.bytes.sizes import check_channels, check_whole_size
from rpstream.formats.cells.channels import is_same_axis
from rpstream.formats.job import Job
from rpstream.formats.readers.instruments.measurement import Measurement, moments, require, whole_size
from rpstream.formats.records import Block

_BYTE_ORDERS, _OLD_VERSION = {0x4B: "<", 0x4C: ">"}, 0x4D
_MULTIPLE, _RANDOM_Z, _ORDERED_Z, _OWN_AXES = 0x04, 0x08, 0x10, 0x40
_FLOATS = -128  # in place of an exponent
_SUBHEADER_BYTES, _BYTES_FOR_A_SUBFILE = 32, 1000  # in the file, and as the library's objects
_SECONDS_IN = {4: 1, 5: 60, 11: 86400, 23: 1e-3, 24: 1e-6, 30: 3600}  # by the code of the unit


def recognises(head: bytes) -> bool:
    """The second byte is a letter, so the rest must not look like text in any encoding."""
    return (
        len(head) >= 32
        and head[1] in (*_BYTE_ORDERS, _OLD_VERSION)
        and b"\0\0\0\0" in head[:256]
        and b"\0" in head[2:8] + head[24:28]
    )


def read(path: Path, job: Job) -> Iterator[Block]:
    with path.open("rb") as file:
        if file.read(2)[1] == _OLD_VERSION:
            raise InputError("it is a Galactic SPC file of the kind from before 1996; save it again in the newer one")
    spc = _open(path)
    first = spc.subfiles[0]
    if not all(part.x is first.x or is_same_axis(part.x, first.x) for part in spc.subfiles):
        raise InputError(f"its {len(spc):,} spectra are on different axes, so they are not one stream")
    places = spc.z
    if not spc.flags & (_RANDOM_Z | _ORDERED_Z):  # evenly spaced, and only the first need be written
        places = first.z + np.arange(len(spc)) * (spc.header["z_increment"] or first.z_next - first.z)
    try:
        start = spc.date
    except ValueError:
        start = None
    scale = _SECONDS_IN.get(spc.header["z_unit_code"], 0)
    labels = None if scale or len(set(places.tolist())) < 2 else [f"{place:.7g}" for place in places]
    values = np.array([part.y for part in spc.subfiles])
    yield from Measurement(values, first.x, spc.x_unit, spc.y_unit, moments(start, places * scale), labels).blocks(job)


def _open(path: Path) -> Any:
    from spcfile import SPCFile

    size = whole_size(path)

    class Checked(SPCFile):
        def _parse_header(self, buffer: bytes, struct_prefix: str) -> dict[str, Any]:
            header: dict[str, Any] = SPCFile._parse_header(buffer, struct_prefix)
            count = header["n_subfiles"] = header["n_subfiles"] if header["flags"] & _MULTIPLE else 1
            points = 0 if header["flags"] & _OWN_AXES else header["n_points"]
            require(size, count * (_SUBHEADER_BYTES + 2 * points))
            check_channels(points)
            check_whole_size(count * (_BYTES_FOR_A_SUBFILE + 8 * points))
            return header

        def _read_subheader(self, f: Any) -> dict[str, Any]:
            subheader: dict[str, Any] = super()._read_subheader(f)
            if self.header["exponent"] == _FLOATS:  # it then holds for every subfile, whatever theirs say
                subheader["exponent"] = _FLOATS
            require(size, 4 * subheader["n_points"] if self.per_subfile_xy else 0)
            return subheader

        def _read_log_block(self, f: Any) -> None:
            """Not needed, and often damaged."""

    with np.errstate(all="ignore"):
        return Checked(path)
