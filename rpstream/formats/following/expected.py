"""What one file of a stream settles for the next: the channels, and the order of day and month."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rpstream.errors import InputError
from rpstream.formats.cells.channels import Match, OtherChannels, match_channels, spread
from rpstream.formats.following.recalibration import Recalibration
from rpstream.formats.options import EACH_FILE, ReadOptions
from rpstream.formats.records import Block, Position
from rpstream.formats.wording import quoted


@dataclass
class Expected:
    """`channels` are those that every block must have: the caller's, or else the first block's."""

    channels: Sequence[str] | int | None
    date_order: str | None = None
    recalibration: Recalibration = field(default_factory=Recalibration)
    tags_may_change: bool = False
    look_ahead: Callable[[], str | None] | None = None  # for the order of day and month, in files still to come
    _last: tuple[list[str] | None, Match] | None = field(default=None, repr=False)

    @property
    def names(self) -> Sequence[str]:
        return () if self.channels is None or isinstance(self.channels, int) else self.channels

    @property
    def memory(self) -> Position:
        """What a later run needs of this, beside the place."""
        dates = {"dates": self.date_order} if self.date_order else {}
        return dates | ({"axis": self.recalibration.moved} if self.recalibration.moved else {})

    def other_files_date_order(self) -> str | None:
        if self.date_order is None and self.look_ahead:
            look, self.look_ahead = self.look_ahead, None
            self.date_order = look()
        return self.date_order

    def fit(self, block: Block) -> Block:
        try:
            return self._matched(block)
        except OtherChannels:
            is_open = self.tags_may_change and block.channels and self.names
            found = is_open and spread(block.values, block.channels or (), self.names, len(self.names) // 2)
            if not found:
                raise
        names = [*self.names, *found.others]
        units = dict(zip(block.channels or (), block.units or (), strict=False))
        values, known = np.hstack([found.values, found.their_values]), block.units and [units.get(n, "") for n in names]
        return replace(block, values=values, channels=names, units=known)

    def _matched(self, block: Block) -> Block:
        width = block.values.shape[1]
        if self.channels is None or (isinstance(self.channels, int) and block.channels):
            match_channels(width, block.channels, self.channels)
            self.channels = block.channels or width
        if block.channels is self.channels:
            self.recalibration.remember(block.values)
            return block
        if not isinstance(self.channels, list | int):
            self.channels = list(self.channels)
        if self._last is None or block.channels is None or self._last[0] != block.channels:
            self._last = block.channels, match_channels(width, block.channels, self.channels)
        match = self._last[1]
        if match.resampling:
            values, move = self.recalibration.fit(block, match.resampling, self.names)
        else:
            values, move = match.values(block.values), None
        self.recalibration.remember(values)
        return replace(
            block,
            values=values,
            channels=None if isinstance(self.channels, int) else self.channels,
            units=block.units and match.texts(block.units),
            axis_move=move,
        )


def with_batches(block: Block, options: ReadOptions, file_name: str) -> Block:
    """Names the batch after the file, where that was asked for."""
    if options.batch_column is None or block.batches is not None:
        return block
    if options.batch_column != EACH_FILE:
        cause = f"--batch-column {quoted(options.batch_column)} matches no column"
        raise InputError(f"{cause}; --batch-column {EACH_FILE} takes each file as a batch")
    return replace(block, batches=[file_name] * len(block))
