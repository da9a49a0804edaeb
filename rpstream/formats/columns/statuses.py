"""Channels in which a logger writes words such as `Bad` or `<0.05` when it has no reading."""

from collections import Counter, defaultdict
from collections.abc import Collection

import numpy as np

from rpstream.formats.cells.channels import loosely
from rpstream.formats.cells.preview import MISSING, NUMBER, TEXT, Preview

_MOST_WORDS = 5
_LEAST_REPEATS = 3
_LEAST_SHARE = 0.05  # of the rows; a rarer word marks a damaged line


def admit_statuses(preview: Preview, chosen: list[int], expected: Collection[str]) -> dict[int, list[str]]:
    """The columns whose words are missing cells, with those words. `preview.kinds` stops calling them text."""
    words = defaultdict[int, Counter[str]](Counter)
    for row in preview.rows:
        for column in row.texts:
            if column < preview.width:
                words[column][row.cells[column].strip()] += 1
    wanted = set(map(loosely, expected)) if words else set()
    statuses = {}
    for column, counts in sorted(words.items()):
        numbers, total = np.unique(preview.numbers(column)), counts.total()
        are_few = len(counts) <= _MOST_WORDS and (len(counts) == 1 or total >= 2 * len(counts))
        are_repeated = are_few and total >= max(_LEAST_REPEATS, _LEAST_SHARE * len(preview.rows))
        if preview.kinds[column] != TEXT:
            is_status = preview.kinds[column] == NUMBER and are_repeated
        elif column in chosen or loosely(preview.names[column]) in wanted:
            is_status = are_few or len(numbers) > 0
        else:  # a few whole numbers among words are codes
            is_measured = len(numbers) > _MOST_WORDS or bool((numbers % 1).any())
            is_status = are_repeated and is_measured and not (wanted and preview.is_named)
        if is_status:
            preview.kinds[column] = NUMBER if len(numbers) else MISSING
            statuses[column] = [word for word, _ in counts.most_common()]
    return statuses


def could_be_down(preview: Preview, column: int) -> bool:
    """Whether the column has only a few words, as a sensor has until its first reading."""
    return (
        preview.kinds[column] == TEXT
        and not len(preview.numbers(column))
        and len(set(preview.cells(column))) <= _MOST_WORDS
    )


def is_word(cell: str) -> bool:
    """Whether a cell that is no number is a word, rather than a damaged number."""
    return not cell.strip().lstrip("+-")[:1].isdigit()
