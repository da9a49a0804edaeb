"""Thermo OMNIC, through spectrochempy-omnic: one spectrum (SPA) or a group of them (SPG)."""

import io
import logging
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rpstream.errors import InputError
from rpstream.formats.bytes.sizes import check_channels
from rpstream.formats.job import Job
from rpstream.formats.readers.instruments.measurement import Measurement, choose, require, whole_size
from rpstream.formats.records import Block

_INDEX_LENGTH_AT, _INDEX_AT = 294, 304
_HEADER, _VALUES, _GROUP_TITLE = 2, 3, 107  # keys in the index
_INTERFEROGRAMS = {102: "sample", 103: "background"}


def recognises(head: bytes) -> bool:
    return head.startswith(b"Spectral Data File") and b"\0" in head


class _Content(io.BytesIO):
    """The library looks for the end of a text for ever if the file ends first."""

    def read(self, size: int | None = -1) -> bytes:
        if not (piece := super().read(size)) and size:
            raise EOFError("it ends early")
        return piece


def read(path: Path, job: Job) -> Iterator[Block]:
    from spectrochempy_omnic import OMNICReader, OMNICReaderError

    logging.getLogger("spectrochempy-omnic").setLevel(logging.ERROR)  # it prints each unit that it does not know
    size, content = whole_size(path), path.read_bytes()
    (length,) = struct.unpack_from("<H", content, _INDEX_LENGTH_AT)
    keys = list(content[_INDEX_AT : _INDEX_AT + 16 * length : 16])

    class Checked(OMNICReader):
        def _openfid(self, source: bytes, **_: Any) -> tuple[_Content, None]:
            self._history: list[Any] = []  # the class's own list would grow with every file
            return _Content(source), None

        def _read_header(self, *arguments: Any, **named: Any) -> dict[str, Any]:
            header: dict[str, Any] = super()._read_header(*arguments, **named)
            require(size, 4 * header["nx"] * max(1, keys.count(_HEADER)))
            check_channels(header["nx"])
            return header

        def _getintensities(self, fid: _Content, pos: int) -> Any:
            require(size, sum(struct.unpack_from("<II", content, pos + 2)))
            return OMNICReader._getintensities(fid, pos)

    is_group = keys.count(_VALUES) > 1 or _GROUP_TITLE in keys
    others = {f"{name} interferogram": name for key, name in _INTERFEROGRAMS.items() if key in keys and not is_group}
    block, note = choose(["spectrum", *others], "block", job)
    try:
        with np.errstate(all="ignore"):
            omnic = Checked(content, suffix=".spg" if is_group else ".spa", interferogram=others.get(block))
    except OMNICReaderError as error:
        if "Inconsistent" in str(error):
            raise InputError("its spectra differ in axis or unit, so they are not one stream") from None
        raise
    dates, titles = omnic.y_labels
    axis_name = omnic.x_title + (f" ({omnic.x_units})" if omnic.x_units else "")
    times, labels = [date.isoformat() for date in dates], [title.partition("\n")[0] for title in titles]
    yield from Measurement(omnic.data, omnic.x, axis_name, omnic.title, times, labels).blocks(job, note)
