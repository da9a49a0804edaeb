"""Everything that has to be known of a text before its lines can be parsed, found from its first lines."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from rpstream.formats.cells import series
from rpstream.formats.columns.late_tags import may_be_one_round
from rpstream.formats.columns.roles import Roles, assign_roles
from rpstream.formats.delimited.cell_parser import CellParser
from rpstream.formats.delimited.dialect import find_dialect, join_quoted_lines
from rpstream.formats.delimited.json_lines import JsonParser, is_json_lines
from rpstream.formats.delimited.line_parser import LineParser
from rpstream.formats.delimited.outline import Outline, find_outline
from rpstream.formats.options import ReadOptions
from rpstream.formats.wording import counted

_AXIS_SETTING = re.compile(r"(?:x[ _]?axis(?: mode| units?)?|x[ _]?units?)\s*[:=,;\t]\s*([^,;\t]{1,40})", re.IGNORECASE)


@dataclass(frozen=True)
class Structure:
    parser: LineParser | CellParser | JsonParser
    start: int  # lines above the data
    notes: list[str]
    axis_name: str | None
    rows_seen: int
    reaches_end: bool  # of the preview; if not, the real table may lie further down
    is_plain: bool  # more rows would hardly change the reading, so a slow writer need not be waited for
    wants_more: bool = False  # the lines could be settings, or the first round of a long table with many tags
    numbers_above: int = 0


def find_structure(lines: list[str], options: ReadOptions, expected: Sequence[str] = ()) -> Structure:
    lines = [""] * min(options.skip_lines, len(lines)) + lines[options.skip_lines :]
    if is_json_lines(lines):
        parser = JsonParser(lines, options, expected)
        start, notes = max(options.skip_lines, parser.header_lines), ["JSON Lines", *parser.roles.notes]
        return Structure(parser, start, notes, parser.roles.axis_name, len(parser.preview.rows), True, True)
    lines = join_quoted_lines(lines)
    dialect = find_dialect(lines, options)
    outline = find_outline(lines, dialect, options)
    roles = assign_roles(outline.preview, options, expected)
    notes = [str(dialect), "no header" if outline.header is None else f"header on line {outline.header + 1}"]
    notes += roles.notes
    if outline.lines_above:
        notes.append(f"{counted(outline.lines_above, 'line')} above the data passed over")
    setting = next(filter(None, map(_AXIS_SETTING.match, lines[: outline.start])), None)
    axis_name = roles.axis_name or (setting[1].strip() if setting else None)
    could_be_settings = len(roles.numbers) == 1 and roles.label == 0 and outline.header is None
    reaches_end = not any(line.strip() for line in lines[outline.last + 3 :])
    rows, is_plain = len(outline.preview.rows), _is_plain(outline, roles)
    return Structure(
        (CellParser if roles.long else LineParser)(dialect, outline, roles),
        outline.start,
        notes,
        axis_name,
        rows,
        reaches_end,
        is_plain,
        could_be_settings or _may_be_one_round(outline, roles),
        outline.numbers_above,
    )


def _may_be_one_round(outline: Outline, roles: Roles) -> bool:
    if not roles.time or roles.label is None or roles.upright:
        return False
    return may_be_one_round(outline.preview, roles.numbers, roles.label)


def _is_plain(outline: Outline, roles: Roles) -> bool:
    preview = outline.preview
    if len(preview.rows) >= series.LONG:
        return True
    if roles.long or _may_be_one_round(outline, roles):
        return False
    if len(roles.numbers) == 1 and roles.label == 0:  # settings, one a line
        return False
    first = preview.numbers(roles.numbers[0])
    if not preview.is_named and not roles.texts and preview.width == 2:  # may be the start of a spectrum
        return len(first) >= 3 and not series.is_monotonic(first)
    if preview.is_named and (roles.texts or len(preview.rows) >= 5 or not series.is_whole(first)):
        return True
    values = preview.values[0, roles.numbers]
    could_be_header = (
        not preview.is_named and len(preview.rows) == 1 and series.is_monotonic(values[abs(values) < 1e150])
    )
    could_count = series.is_whole(first) and (len(first) < 2 or series.counts_up(first)) and len(first) < 5
    return not could_be_header and not could_count
