"""What goes into the store."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rpstream.events.event import Event
from rpstream.formats import Position

Positions = dict[str, tuple[int, float] | None]  # each producer's next seq and when it was last used; None forgets it


@dataclass(eq=False)
class Change:
    """What one message or command does to one stream. It is stored entirely or not at all."""

    stream: str
    record: str | None = None
    events: list[Event] = field(default_factory=list)
    bodies: list[str] = field(default_factory=list)  # the events as JSON; the commit adds the ids to both
    rows: np.ndarray | None = None
    cuts: Sequence[int] = ()  # those of `rows` that are known not to follow the one before
    times: bytes = b""  # of `rows`, from `Times.to_bytes`
    flagged: dict[int, np.ndarray] = field(default_factory=dict)  # by number: an outlier, and any row kept before it
    sampled: list[tuple[int, int, np.ndarray]] = field(default_factory=list)  # the same, with an alarm's number
    snapshot: bytes | None = None  # replaces the log too; empty for none
    positions: Positions = field(default_factory=dict)
    followed: tuple[str, Position, str | None] | None = None  # the path, the place in it, and the fault found there
    removed: bool = False
    widened: tuple[int, int] | None = None  # the stream's widths before and after channels were added

    @property
    def size(self) -> int:
        return len(self.snapshot or b"") + (0 if self.rows is None else self.rows.nbytes)

    @property
    def plain(self) -> bool:
        """It has only rows and counts, which nobody reads from the store while their stream is in memory."""
        return not (self.events or self.sampled or self.followed or self.removed) and self.snapshot is None

    @property
    def empty(self) -> bool:
        return not (self.record or self.events or self.followed or self.removed)
