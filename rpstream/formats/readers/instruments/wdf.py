"""Renishaw WDF, through renishawWiRE. Each spectrum of a series or a map is a row, in the order measured."""

import struct
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from rpstream.formats.job import Job
from rpstream.formats.readers.instruments.measurement import Measurement, moments, require, whole_size
from rpstream.formats.records import Block, NoRows

_START_TIME_AT = 136  # in the header; the library gives only the seconds since the first spectrum
_WINDOWS_EPOCH = datetime(1601, 1, 1, tzinfo=UTC)
_NEEDED = (b"DATA", b"XLST")
_MOST_BLOCKS = 10_000


def recognises(head: bytes) -> bool:
    return head.startswith(b"WDF1") and b"\0" in head[:16]


def read(path: Path, job: Job) -> Iterator[Block]:
    start = _check_blocks(path)
    wdf = _open(path)
    values = wdf.spectra.reshape(wdf.count, wdf.point_per_spectrum)
    origins = {
        kind.name: places for _, kind, _, _, places in getattr(wdf, "origin_list_header", ()) if places is not None
    }
    places = [origins[name] for name in ("Spatial_X", "Spatial_Y", "Spatial_Z") if name in origins]
    labels = [" ".join(f"{at:.7g}" for at in place) for place in zip(*places, strict=True)] or None
    times = moments(start, origins.get("Time", np.zeros(wdf.count)))
    axis = wdf.xdata if wdf.ylist_length <= 1 else None  # else each is an image of the detector
    yield from Measurement(values, axis, str(wdf.xlist_unit), str(wdf.spectral_unit), times, labels).blocks(job)


def _check_blocks(path: Path) -> datetime | None:
    """A block of no length, as in a file that is still zeros, would loop the library for ever. Returns the start."""
    size, at, ends = whole_size(path), 0, dict[bytes, int]()
    with path.open("rb") as file:
        (ticks,) = struct.unpack_from("<Q", file.read(_START_TIME_AT + 8), _START_TIME_AT)
        for _ in range(_MOST_BLOCKS):
            file.seek(min(at, size))
            if len(header := file.read(16)) < 16 or not header[:4].isascii():
                break
            name, _, length = struct.unpack("<4sIQ", header)
            if length < len(header):
                raise ValueError("a block has no length")
            ends[name] = at = at + length
        else:
            raise ValueError("it has too many blocks")
    for name in _NEEDED:
        require(size, ends.get(name, at + 16))
    with suppress(OverflowError):
        return _WINDOWS_EPOCH + timedelta(microseconds=ticks // 10) if ticks else None
    return None


def _open(path: Path) -> Any:
    from renishawWiRE import WDFReader

    size = path.stat().st_size

    class Checked(WDFReader):
        def _parse_header(self) -> None:
            super()._parse_header()
            if not self.count:
                raise NoRows("it holds no spectrum")
            require(self.block_info["DATA"][2], 4 * self.count * max(1, self.point_per_spectrum))
            require(size, 4 * (self.xlist_length + self.ylist_length) + 8 * self.data_origin_count * self.count)

        def _parse_orgin_list(self) -> None:
            with suppress(ValueError, OverflowError, OSError, struct.error):  # newer versions add kinds of list
                super()._parse_orgin_list()

        def _parse_wmap(self) -> None:
            """A map's grid is not needed, and the library refuses some that are sound."""

        def _parse_img(self) -> None:
            """Nor is the camera's picture."""

    wdf = Checked.__new__(Checked)
    try:
        with np.errstate(all="ignore"):
            wdf.__init__(path)  # type: ignore[misc]
    finally:
        if hasattr(wdf, "file_obj"):
            wdf.close()
    return wdf
