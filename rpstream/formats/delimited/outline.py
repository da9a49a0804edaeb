"""Where the block of numbers starts in a text, and which line above it names the columns."""

from dataclasses import dataclass

from rpstream.formats.cells.preview import Preview, Row
from rpstream.formats.delimited.axis_header import is_axis_header
from rpstream.formats.delimited.dialect import Dialect
from rpstream.formats.delimited.other_tables import refuse_table_above
from rpstream.formats.delimited.survey import MOST_HEADER_LINES, Survey
from rpstream.formats.options import ReadOptions
from rpstream.formats.records import NoRows

_ROWS_TO_OUTVOTE = 8


@dataclass(frozen=True)
class Outline:
    preview: Preview
    start: int  # indexes into the lines: the first of the data, the last seen of it, and the names
    last: int
    header: int | None
    header_lines: frozenset[str]  # the names, units and the like, to know them when they come again
    lines_above: int
    numbers_above: int


def find_outline(lines: list[str], dialect: Dialect, options: ReadOptions) -> Outline:
    survey = Survey(lines, dialect)
    body = survey.body()
    if not body:
        if sum(bool(line.strip()) for line in lines) == 1:
            raise NoRows("it has one line of words and no rows")
        raise NoRows("no table of numbers was found; --delimiter, --encoding or --skip-lines may help")
    start = body[0]
    group = [] if options.header == "no" else survey.name_lines_above(start)
    header = survey.choose_names(group) if group else None
    if group:
        start = max(group) + 1
    elif options.header != "no":
        header = survey.commented_axis_above(start)
    while options.header != "no" and len(body) > 1 and len(group) < MOST_HEADER_LINES:
        is_told = options.header == "yes" and header is None
        below = [survey.rows[index] for index in body[1:]]
        if not (is_told or is_axis_header(survey.rows[body[0]], below, wide_only=header is not None)):
            break
        header = body.pop(0)
        group, start = [*group, header], header + 1
    if header is None and options.header == "yes":
        raise NoRows(f"line {start + 1}: there are no rows below the header")
    if header is None and options.header == "auto":
        survey.refuse_unmatched_names(start)
    while start < body[0] and survey.is_filler(start):
        start += 1
    rows = [survey.rows[index] for index in body]
    names = None if header is None else survey.names(header, rows)
    rows = _without_overflow(rows, len(names or ()))
    below_names = [survey.rows[index].cells for index in group if header is not None and index > header]
    units = [cell.strip() for cell in below_names[0]] if below_names else None
    preview = Preview(rows, max(survey.width, len(names or ())), names, units)
    refuse_table_above(survey, min([*group, start]), preview)
    numbers = sum(survey.rows[index].count for index in range(min([*group, start])) if not survey.is_comment[index])
    above = sum(bool(survey.rows[index].filled_width) and index != header for index in range(start))
    header_lines = frozenset(lines[index] for index in [*group, header] if index is not None)
    return Outline(preview, start, body[-1], header, header_lines, above, numbers)


def _without_overflow(rows: list[Row], named: int) -> list[Row]:
    """A garbled line may run on past the others, into the empty cell after a last separator. That is no column."""
    widths = sorted(row.filled_width for row in rows)
    rare = (len(rows) >= _ROWS_TO_OUTVOTE) + len(rows) // 100
    usual = max(named, widths[-1 - rare])
    return [row for row in rows if row.filled_width <= usual]
