"""A second table in one text, above or below the one that is read. Its rows must not vanish, nor join the others."""

from itertools import groupby

from rpstream.errors import InputError
from rpstream.formats.cells import series
from rpstream.formats.cells.preview import Preview, Row
from rpstream.formats.delimited.survey import Survey
from rpstream.formats.records import Remark

_LEAST_ROWS = 3
_LEAST_SHARE = 0.2  # of the main table's first lines; a smaller one with no times is settings or a summary


def _two_tables(line: int, place: str) -> InputError:
    return InputError(f"line {line}: a second table, with other columns, {place}; save each in a file of its own")


def refuse_table_above(survey: Survey, start: int, preview: Preview) -> None:
    """`start` is the index of the main table's first line."""
    rows, enough = survey.rows, _LEAST_SHARE * sum(row.count for row in preview.rows)

    def shape(index: int) -> tuple[int, frozenset[int]] | None:
        row = rows[index]
        is_setting = 0 in row.texts and (row.filled_width <= 2 or (row.count < 2 and not row.times))
        is_row = row.count + len(row.times) >= 2 and row.count and not is_setting and not survey.is_comment[index]
        return (row.width, row.times) if is_row else None

    for kind, group in groupby(range(start), shape):
        run = list(group)
        if kind is None or len(run) < _LEAST_ROWS:
            continue
        above = rows[run[0] - 1] if run[0] else None
        is_headed = above is not None and _are_names(above) and above.filled_width >= rows[run[0]].filled_width
        is_large = sum(rows[index].count for index in run) >= enough
        if (is_headed and (is_large or kind[1])) or (len(run) >= series.LONG and is_large):
            place = f"starts here, below the one at line {run[0] + 1} (--skip-lines {start} reads the second)"
            raise _two_tables(start + 1, place)


def _are_names(row: Row) -> bool:
    return len(row.texts) >= 2 and not row.count and not row.times and not row.is_garbled


class TableBelow:
    """Watches the lines that are no rows for new names, and takes the rows under such names for another table's."""

    def __init__(self, preview: Preview, is_timed: bool) -> None:
        self._names = {name.casefold() for name in preview.names if name}
        self._enough = 2 if is_timed else max(_LEAST_ROWS, min(series.LONG, int(_LEAST_SHARE * len(preview.rows))))
        self.begin(0)

    def begin(self, last_row: int) -> None:
        """Start over, below the row on this line."""
        self.last_row = last_row
        self.names_line: int | None = None
        self._width = self._rows = self._worded_rows = 0

    def notice(self, row: Row, line: int) -> bool:
        """Whether these are new names. One line of words amid the rows is only damage, unless it has a known name."""
        words = [cell.strip().casefold() for cell in row.cells if cell.strip()]
        is_set_off = line > self.last_row + 1 or not self._names.isdisjoint(words)
        if not (_are_names(row) and len(set(words)) > 1 and is_set_off):
            return False
        self.names_line, self._width = self.names_line or line, max(self._width, row.filled_width)
        self._rows = self._worded_rows = 0
        return True

    def claim(self, row: Row, line: int) -> Remark | None:
        """For a line below new names: a remark if it is one of their rows. Enough of them are refused."""
        assert self.names_line is not None
        if not row.count:
            return None
        if row.filled_width > self._width:
            self.begin(line)
            return None
        if 0 in row.texts and not row.times:  # a few of these are a summary, or the next run's settings
            self._worded_rows += row.count > 1
        else:
            self._rows += 1
        if self._rows >= self._enough or self._worded_rows >= series.LONG:
            raise _two_tables(self.names_line, "starts here")
        return Remark(line, f"it belongs to the other table, at line {self.names_line}", numbers=row.count)
