"""Workbooks, through python-calamine. A sheet is then read as tab-separated text, so titles and units work alike."""

import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from typing import IO, Any

from rpstream.errors import InputError, missing_extra
from rpstream.formats.bytes.byte_stream import ByteStream
from rpstream.formats.bytes.sizes import BLOCK_BYTES, check_whole_size
from rpstream.formats.job import Job, Writing
from rpstream.formats.readers.text import read_text
from rpstream.formats.records import Item, NoRows
from rpstream.formats.wording import listed, quoted

_CELL_PLACE = re.compile(rb' r="([A-Z]{1,3})([0-9]{1,9})"')
_BYTES_FOR_A_CELL = 32


def check_extent(archive: zipfile.ZipFile) -> None:
    """A sheet is loaded as a full rectangle, so one stray cell far out can ask for all the memory."""
    check_whole_size(sum(member.file_size for member in archive.infolist()))
    for member in archive.namelist():
        if member.startswith("xl/worksheets/"):
            width = height = 0
            with archive.open(member) as file:
                while piece := file.read(BLOCK_BYTES):
                    if places := _CELL_PLACE.findall(piece):
                        letters = max({column for column, _ in places}, key=lambda column: (len(column), column))
                        number = sum((letter - 64) * 26**power for power, letter in enumerate(letters[::-1]))
                        width, height = max(width, number), max(height, int(places[-1][1]))
            check_whole_size(width * height * _BYTES_FOR_A_CELL)


def read_workbook(file: IO[bytes], job: Job) -> Iterator[Item | None]:
    """The chosen sheet, or the first that holds a table."""
    try:
        from python_calamine import CalamineError, CalamineWorkbook
    except ImportError:
        raise InputError(missing_extra("reading a workbook", "excel")) from None
    wanted = job.options.sheet
    options = replace(job.options, delimiter="\t", encoding="utf-8")
    try:
        file.seek(0)
        workbook = CalamineWorkbook.from_filelike(file)
        names = workbook.sheet_names
        if wanted is not None and wanted not in names:
            raise InputError(f"no sheet is called {quoted(wanted)}; choose among {listed(names, 8)} with --sheet")
        for name in names if wanted is None else [wanted]:
            rows = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
            text = io.BytesIO("".join("\t".join(map(_text, row)) + "\n" for row in rows).encode())
            del rows
            form = f"sheet {quoted(name)}" + (f" of {len(names)} (--sheet)" if len(names) > 1 else "")
            try:
                sheet = Job(options, job.findings, Writing.DONE, expected=job.expected, other_dates=job.other_dates)
                for item in read_text(ByteStream(text), sheet):
                    job.findings.notes[0] = form
                    yield None if item is None else replace(item, position={})
            except NoRows:
                continue
            return
    except CalamineError as error:
        raise InputError(f"the workbook is cut short, damaged or locked: {quoted(str(error))}") from None
    raise NoRows("no table of numbers was found in " + ("any sheet" if wanted is None else f"sheet {quoted(wanted)}"))


def _text(value: Any) -> str:
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    if isinstance(value, timedelta):
        return str(value.total_seconds())
    text = value.isoformat() if hasattr(value, "isoformat") else re.sub(r"[\t\r\n]+", " ", str(value))
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
