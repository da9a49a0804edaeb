"""Telling an instrument's file by its bytes, and keeping its library's failures from spreading."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from rpstream.errors import InputError, missing_extra
from rpstream.formats.bytes.byte_stream import ByteStream
from rpstream.formats.job import Job
from rpstream.formats.readers.instruments import hdf5, matlab, netcdf, omnic, opus, spc, spe, tdms, wdf
from rpstream.formats.readers.instruments.apart import read_apart
from rpstream.formats.records import Item
from rpstream.formats.wording import quoted


@dataclass(frozen=True)
class Format:
    name: str
    recognises: Callable[[bytes], bool]
    read: Callable[[Path, Job], Iterator[Item | None]]


FORMATS = [
    Format("Bruker OPUS", opus.recognises, opus.read),
    Format("Thermo OMNIC", omnic.recognises, omnic.read),
    Format("Renishaw WDF", wdf.recognises, wdf.read),
    Format("NI TDMS", tdms.recognises, tdms.read),
    Format("HDF5", hdf5.recognises, partial(read_apart, hdf5.__name__)),
    Format("MATLAB", matlab.recognises, partial(read_apart, matlab.__name__)),
    Format("netCDF", netcdf.recognises, partial(read_apart, netcdf.__name__)),
    Format("Princeton SPE", spe.recognises, spe.read),  # these two have no mark at their start, so they come last
    Format("Galactic SPC", spc.recognises, spc.read),
]


def find_format(head: bytes) -> Format | None:
    return next((known for known in FORMATS if known.recognises(head)), None)


def read_instrument(known: Format, stream: ByteStream, job: Job) -> Iterator[Item | None]:
    with _on_disk(stream) as path:
        try:
            for item in known.read(path, job):
                if job.findings.notes[:1] != [known.name]:
                    job.findings.notes.insert(0, known.name)
                yield item
        except ImportError:
            raise InputError(missing_extra(f"reading this {known.name} file", "instruments")) from None
        except (InputError, PermissionError):
            raise
        except Exception as error:  # the libraries raise whatever a damaged file happens to cause
            cause = quoted(str(error) or type(error).__name__)
            raise InputError(f"the {known.name} file is cut short or damaged: {cause}") from None


@contextmanager
def _on_disk(stream: ByteStream) -> Iterator[Path]:
    """The libraries want a path, which a pipe and gzipped bytes do not have."""
    file = stream.random_access()
    if isinstance(name := getattr(file, "name", None), str):
        yield Path(name).absolute()
        return
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder) / "content").open("wb") as copy:
            shutil.copyfileobj(file, copy)
        yield path
