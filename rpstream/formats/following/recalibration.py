"""Going on after an instrument's axis has moved a little, and telling of it once."""

import zlib
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from rpstream.errors import InputError
from rpstream.formats.cells.channels import match_channels
from rpstream.formats.cells.resampling import Resampling, are_on_old_pixels
from rpstream.formats.positions import MovedAxis
from rpstream.formats.records import AxisMove, Block, Floats

ROWS_COMPARED = 8


class Recalibration:
    def __init__(self, moved: MovedAxis | None = None) -> None:
        self.moved = moved
        self.look_back: Callable[[], list[Block]] = list  # at files that an earlier run read
        self._recent = deque[Floats](maxlen=ROWS_COMPARED)

    def remember(self, values: Floats) -> None:
        """Rows as they were given out."""
        self._recent.extend(values[-ROWS_COMPARED:].copy())

    def fit(self, block: Block, resampling: Resampling, wanted: Sequence[str]) -> tuple[Floats, AxisMove | None]:
        """The values on the wanted axis, and the move if it is news.

        An instrument that calibrates itself for every spectrum is told of once, like one that was serviced.
        """
        checksum, last = _checksum(block), self.moved
        is_same = last is not None and last["checksum"] == checksum
        is_news = last is None or (last["is_steady"] and not is_same)
        if last and (is_same or (last["is_resampled"] and not is_news)):
            is_resampled = last["is_resampled"]
        else:
            before = self._rows_before(wanted)
            is_resampled = not (
                before and are_on_old_pixels(block.values[:ROWS_COMPARED], np.array(before), resampling)
            )
        self.moved = {"checksum": checksum, "is_steady": is_same, "is_resampled": is_resampled}
        move = AxisMove(round(resampling.shift, 3), is_resampled) if is_news else None
        return _on_old_axis(block.values, resampling, is_resampled), move

    def _rows_before(self, wanted: Sequence[str]) -> list[Floats]:
        rows = list(self._recent)
        for block in self.look_back() if len(rows) < ROWS_COMPARED else ():
            with suppress(InputError):
                values = block.values[-ROWS_COMPARED:]
                match = match_channels(values.shape[1], block.channels, wanted)
                if not match.resampling:
                    rows.extend(match.values(values))
                elif self.moved and self.moved["checksum"] == _checksum(block):
                    rows.extend(_on_old_axis(values, match.resampling, self.moved["is_resampled"]))
        return rows[: min(ROWS_COMPARED, len(wanted) // 4)]


def _checksum(block: Block) -> int:
    return zlib.crc32(" ".join(block.channels or ()).encode())


def _on_old_axis(values: Floats, resampling: Resampling, is_resampled: bool) -> Floats:
    if is_resampled or resampling.pixels is None:
        return resampling(values)
    return values.take(resampling.pixels, axis=1)
