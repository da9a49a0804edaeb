"""What one file of a stream settles for the next: the channels, and the order of day and month."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from rpstream.errors import InputError
from rpstream.formats.cells.channels import Match, match_channels
from rpstream.formats.options import EACH_FILE, ReadOptions
from rpstream.formats.records import Block, Position
from rpstream.formats.wording import quoted


@dataclass
class Expected:
    """`channels` are those that every block must have: the caller's, or else the first block's."""

    channels: Sequence[str] | int | None
    date_order: str | None = None
    moved_axis: tuple[int, bool] | None = None  # the last one's checksum, and whether it came more than once
    look_ahead: Callable[[], str | None] | None = None  # for the order of day and month, in files still to come
    _last: tuple[list[str] | None, Match] | None = field(default=None, repr=False)

    @property
    def names(self) -> Sequence[str]:
        return () if self.channels is None or isinstance(self.channels, int) else self.channels

    @property
    def memory(self) -> Position:
        """What a later run needs of this, beside the place."""
        dates = {"dates": self.date_order} if self.date_order else {}
        return dates | ({"axis": list(self.moved_axis)} if self.moved_axis else {})

    def other_files_date_order(self) -> str | None:
        if self.date_order is None and self.look_ahead:
            look, self.look_ahead = self.look_ahead, None
            self.date_order = look()
        return self.date_order

    def fit(self, block: Block) -> Block:
        width = block.values.shape[1]
        if self.channels is None or (isinstance(self.channels, int) and block.channels):
            match_channels(width, block.channels, self.channels)
            self.channels = block.channels or width
        if block.channels is self.channels:
            return block
        if not isinstance(self.channels, list | int):
            self.channels = list(self.channels)
        if self._last is None or block.channels is None or self._last[0] != block.channels:
            self._last = block.channels, match_channels(width, block.channels, self.channels)
        match = self._last[1]
        return replace(
            block,
            values=match.values(block.values),
            channels=None if isinstance(self.channels, int) else self.channels,
            units=block.units and match.texts(block.units),
            shift=match.shift if match.shift and self._is_news(block.channels or []) else None,
        )

    def _is_news(self, axis: list[str]) -> bool:
        """An instrument that calibrates itself for every spectrum is told of once, like one that was serviced."""
        mark, before = zlib.crc32(" ".join(axis).encode()), self.moved_axis
        is_same = before is not None and before[0] == mark
        self.moved_axis = mark, is_same
        return before is None or (before[1] and not is_same)


def with_batches(block: Block, options: ReadOptions, file_name: str) -> Block:
    """Names the batch after the file, where that was asked for."""
    if options.batch_column is None or block.batches is not None:
        return block
    if options.batch_column != EACH_FILE:
        cause = f"--batch-column {quoted(options.batch_column)} matches no column"
        raise InputError(f"{cause}; --batch-column {EACH_FILE} takes each file as a batch")
    return replace(block, batches=[file_name] * len(block))
