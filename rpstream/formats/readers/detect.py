"""Handing a stream to the reader of its format, which its first bytes tell. The file's name plays no part."""

import zipfile
import zlib
from collections.abc import Iterator

from rpstream.errors import InputError
from rpstream.formats.bytes.byte_stream import ByteStream
from rpstream.formats.bytes.sizes import check_packing
from rpstream.formats.job import Job
from rpstream.formats.positions import Replaced
from rpstream.formats.readers.arrays import read_npy, read_npz
from rpstream.formats.readers.instruments import hdf5
from rpstream.formats.readers.instruments.catalogue import find_format, read_instrument
from rpstream.formats.readers.parquet import read_parquet
from rpstream.formats.readers.sheets import check_extent, read_workbook
from rpstream.formats.readers.text import read_text
from rpstream.formats.records import Item

_NPY, _PARQUET, _ZIP, _OLD_WORKBOOK = b"\x93NUMPY", b"PAR1\x15", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_OTHER_PACKING = {b"BZh91AY": "bzip2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "Zstandard", b"7z\xbc\xaf": "7-Zip"}
_NOT_READ = {
    b"Andor Technology": "an Andor SIF file",
    b"PEPE": "a PerkinElmer file",
    b"Spectral Exte File": "an OMNIC series",
    b"CDF\x05": "a netCDF file of the kind CDF-5",
}


def read_stream(stream: ByteStream, job: Job) -> Iterator[Item | None]:
    head = stream.head
    if packing := next((name for magic, name in _OTHER_PACKING.items() if head.startswith(magic)), None):
        raise InputError(f"it is packed with {packing}; unpack it, or use gzip")
    if maker := next((name for magic, name in _NOT_READ.items() if head.startswith(magic) and b"\0" in head), None):
        raise InputError(f"it is {maker}, which is not read; export it as text, JCAMP-DX or SPC")
    is_container = head.startswith((_NPY, _PARQUET, _ZIP, _OLD_WORKBOOK))
    instrument = None if is_container else find_format(head)
    if not is_container and not instrument:
        return read_text(stream, job)
    if job.done:
        raise Replaced
    if not hdf5.is_shared(head):
        job.need_whole_file()
    if instrument:
        return read_instrument(instrument, stream, job)
    if head.startswith(_NPY):
        return read_npy(stream, job)
    if head.startswith(_ZIP):
        return _read_zip(stream, job)
    return (read_parquet if head.startswith(_PARQUET) else read_workbook)(stream.random_access(), job)


def _read_zip(stream: ByteStream, job: Job) -> Iterator[Item | None]:
    file = stream.random_access()
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
            check_packing(sum(member.file_size for member in members), sum(member.compress_size for member in members))
            names = archive.namelist()
            if names and all(name.endswith(".npy") for name in names):
                yield from read_npz(archive, job)
            elif any(name.startswith("xl/") or name == "content.xml" for name in names):
                check_extent(archive)
                yield from read_workbook(file, job)
            else:
                raise InputError("it is a zip archive; unpack it and give the folder")
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError):
        raise InputError("the workbook or .npz archive is cut short, damaged or locked") from None
