"""JCAMP-DX: labelled records, and tables of values in plain or compressed (SQZ, DIF, DUP) form."""

import math
import re
from collections.abc import Iterable, Iterator

import numpy as np

from rpstream.errors import InputError
from rpstream.formats.bytes.lines import TOO_LONG, Chunk
from rpstream.formats.bytes.sizes import MAX_CHANNELS, check_channels, check_whole_size
from rpstream.formats.cells.channels import axis_names, distinct
from rpstream.formats.job import Findings
from rpstream.formats.records import BadLine, Block, Floats, Item, NoRows
from rpstream.formats.wording import quoted

_TABLES = ("XYDATA", "XYPOINTS", "PEAKTABLE", "DATATABLE")
_LISTS = ("SYMBOL", "VARDIM", "UNITS", "FIRST", "LAST", "FACTOR")  # of an NTUPLES block: an entry for each variable
_ENDS_THE_REACH_OF = {  # a block has its own scale or none, and a page its own length
    "TITLE": ("XFACTOR", "YFACTOR", "NPOINTS", *_LISTS),
    "PAGE": ("NPOINTS",),
}
_MOST_RECORDS, _LONGEST_RECORD = 10_000, 10_000
_SQUEEZED = {letter: digit for digit, letter in enumerate("ihgfedcba@ABCDEFGHI", -9)}
_DIFFERENCE = {letter: digit for digit, letter in enumerate("rqponmlkj%JKLMNOPQR", -9)}
_DUPLICATE = {letter: digit for digit, letter in enumerate("STUVWXYZs", 1)}
_NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)"
_PLAIN_TOKEN = re.compile(rf"{_NUMBER}(?:[eE][+-]?[0-9]+)?|[^\s,;]")
_PACKED_TOKEN = re.compile(rf"{_NUMBER}(?:[eE][+-][0-9]{{2}}(?![0-9]))?|[@%A-Ra-r][0-9]*\.?[0-9]*|[S-Zs][0-9]*|[^\s,;]")
_IS_PACKED = re.compile(r"[@%A-DF-Za-df-s]|[eE][0-9]*[eE]|(?<![0-9.])[eE]")

Lines = list[tuple[int, str]]


class _Unreadable(Exception):
    """One spectrum cannot be used. The arguments are the line and the cause."""


def is_jcamp(head: str) -> bool:
    return re.match(r"\s*(?:\$\$[^\n]*\n\s*)*##\s*(?:TITLE|JCAMP-?DX)\s*=", head, re.IGNORECASE) is not None


def read_jcamp(chunks: Iterable[Chunk | None], findings: Findings) -> Iterator[Item | None]:
    """One row for each block or page. Records carry over from one to the next, as a compound file intends."""
    findings.notes = ["JCAMP-DX"]
    records: dict[str, str] = {}
    table: Lines = []
    found = size = 0
    label, is_cut_in_a_line = "", False

    def finish(ending: str = "closed") -> Iterator[Item]:
        nonlocal found
        if label == "PEAKTABLE" and found:
            findings.afterthoughts["peaks"] = "a peak table left out"
        elif "(I..I)" in table[0][1].replace(" ", ""):
            findings.afterthoughts["imaginary"] = "the imaginary part left out"
        else:
            found += 1
            yield _spectrum(table, records, findings, ending)

    for chunk in chunks:
        if chunk is None:
            yield None
            continue
        if chunk.is_too_long:
            raise InputError(f"line {chunk.first_line}: {TOO_LONG}")
        is_cut_in_a_line = chunk.is_unterminated and any(map(str.strip, chunk.lines))
        for number, text in enumerate(chunk.lines, chunk.first_line):
            line = text.partition("$$")[0].strip()
            if line.startswith("##"):
                yield from finish() if table else ()
                label, _, value = line[2:].partition("=")
                label = re.sub(r"[\s/_-]", "", label).upper()
                for outdated in _ENDS_THE_REACH_OF.get(label, ()):
                    records.pop(outdated, None)
                if len(records) < _MOST_RECORDS:
                    records[label] = value.strip()
                table, size = [(number, value)] if label in _TABLES else [], 0
            elif line and table:
                table.append((number, line))
                check_whole_size(size := size + len(line) + 100)
            elif label in records and (label in _LISTS or not records[label]) and len(records[label]) < _LONGEST_RECORD:
                records[label] = f"{records[label]} {line}".strip()  # a record goes on until the next ##
    yield from finish("cut" if is_cut_in_a_line else "open") if table else ()
    if not found:
        raise NoRows("this JCAMP-DX file has no ##XYDATA, ##XYPOINTS or ##DATA TABLE")
    if not label.startswith("END") and (not table or "BLOCKS" in records or "NTUPLES" in records):
        yield BadLine(None, "it ends with no ##END, so later spectra may be missing")


def _spectrum(table: Lines, records: dict[str, str], findings: Findings, ending: str) -> Item:
    """`ending` is "closed" by another record, "open" at the file's end, or "cut" where the last line has no end."""
    (line, form), rows = table[0], table[1:]
    try:
        settings = _settings(form, records)
        declared = _setting(settings, "NPOINTS", line, math.nan)
        if ending == "cut" or (ending == "open" and math.isnan(declared)):
            raise _Unreadable(table[-1][0], "the file ends inside its table, with no ##END")
        if declared > MAX_CHANNELS:
            check_channels(int(declared))
        if "++" in form:
            values = _evenly_spaced_values(rows, declared)
            axis = np.linspace(_setting(settings, "FIRSTX", line), _setting(settings, "LASTX", line), len(values))
        else:
            axis, values = _pairs(rows, form, line)
            axis = axis * _setting(settings, "XFACTOR", line, 1.0)
        if not len(values) or (len(values) != declared and not math.isnan(declared)):
            raise _Unreadable(line, f"the table has {len(values):,} points, and ##NPOINTS says {declared:,.0f}")
        with np.errstate(over="ignore", invalid="ignore"):
            values = values * _setting(settings, "YFACTOR", line, 1.0)
    except _Unreadable as problem:
        return BadLine(*problem.args)
    findings.axis_name = settings.get("XUNITS") or None
    findings.notes = ["JCAMP-DX", *([f"values in {quoted(units)}"] if (units := settings.get("YUNITS")) else [])]
    title = records.get("TITLE")
    channels, labels = distinct(axis_names(axis)), [title] if title else None
    return Block(values[None, :], channels, labels=labels, lines=[line], units=[units] * len(axis) if units else None)


def _settings(form: str, records: dict[str, str]) -> dict[str, str]:
    """The records that scale a table. An NTUPLES block lists them by variable."""
    symbols = [symbol.strip() for symbol in records.get("SYMBOL", "").upper().split(",")]
    form, known = form.replace(" ", "").upper(), "|".join(map(re.escape, sorted(symbols, key=len, reverse=True)))
    variables = re.search(rf"\(({known})(?:\+\+\(|,)?({known})", form) if any(symbols) else None
    if not variables:
        return records

    def listed(label: str, variable: str) -> str:
        return [*records.get(label, "").split(","), *[""] * len(symbols)][symbols.index(variable)].strip()

    x, y = variables[1], variables[2]
    listings = {
        "FIRSTX": listed("FIRST", x),
        "LASTX": listed("LAST", x),
        "NPOINTS": records.get("NPOINTS") or listed("VARDIM", x),
        "XUNITS": listed("UNITS", x),
        "YUNITS": listed("UNITS", y),
        "XFACTOR": listed("FACTOR", x),
        "YFACTOR": listed("FACTOR", y),
    }
    return records | {label: text for label, text in listings.items() if text}


def _setting(settings: dict[str, str], label: str, line: int, default: float | None = None) -> float:
    text = settings.get(label, "")
    if not text and default is not None:
        return default
    try:
        if abs(value := float(text.replace(",", "."))) < 1e150:
            return value
    except ValueError:
        pass
    raise _Unreadable(line, f"##{label} is {quoted(text)}, not a number" if text else f"##{label} is missing")


def _plain(token: str, line: int) -> float:
    try:
        return math.nan if token == "?" else float(token)
    except ValueError:
        raise _Unreadable(line, f"{quoted(token)} is not a number") from None


def _pairs(rows: Lines, form: str, line: int) -> tuple[Floats, Floats]:
    width = len(found[1]) if (found := re.search(r"\(([A-Z]{2,3})\.\.", form.replace(" ", "").upper())) else 2
    numbers = [_plain(token, number) for number, text in rows for token in _PLAIN_TOKEN.findall(text)]
    check_channels(len(numbers) // width)
    if len(numbers) % width:
        raise _Unreadable(line, "the table's last point is incomplete")
    points = np.array(numbers).reshape(-1, width)
    return np.clip(points[:, 0], -1e150, 1e150), points[:, 1]


def _evenly_spaced_values(rows: Lines, declared: float) -> Floats:
    """The Y values of (X++(Y..Y)). After a line that ends in a difference, the next repeats that value as a check."""
    tokens = _PACKED_TOKEN if any(_IS_PACKED.search(text) for _, text in rows) else _PLAIN_TOKEN
    values: list[float] = []
    is_checked = False
    for number, text in rows:
        if tokens is _PLAIN_TOKEN and "." not in text and re.search(r"\d,\d+\s+[-+\d]", text):
            text = text.replace(",", ".")  # written under a locale with decimal commas
        line_values, ends_in_difference = _decode(tokens.findall(text)[1:], number)
        if is_checked and line_values:
            check = line_values.pop(0)
            is_closing = len(values) == declared and not line_values  # some writers put 0 there
            if not is_closing and not math.isclose(check, values[-1], rel_tol=1e-9, abs_tol=1e-9):
                raise _Unreadable(number, f"the line starts from {check:g}, but the one before ends at {values[-1]:g}")
        values += line_values
        is_checked = ends_in_difference
        check_channels(len(values))
    return np.array(values)


def _decode(tokens: list[str], line: int) -> tuple[list[float], bool]:
    values: list[float] = []
    difference: float | None = None
    for token in tokens:
        letter, digits = token[0], token[1:]
        if letter not in _DIFFERENCE and letter not in _DUPLICATE:
            values.append(_plain(f"{_SQUEEZED[letter]}{digits}" if letter in _SQUEEZED else token, line))
            difference = None
        elif not values:
            raise _Unreadable(line, f"{quoted(token)} has no value before it to go on from")
        elif letter in _DIFFERENCE:
            difference = float(f"{_DIFFERENCE[letter]}{digits}")
            values.append(values[-1] + difference)
        else:
            repeats, last = int(f"{_DUPLICATE[letter]}{digits[:9]}") - 1, values[-1]
            check_channels(len(values) + repeats - 1)
            values += (last + (difference or 0) * step for step in range(1, repeats + 1))
    return values, difference is not None
