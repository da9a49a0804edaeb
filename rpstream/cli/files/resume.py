"""Where `watch` gets its monitor, and what `--state` keeps: a snapshot, with the run's place attached."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from rpstream.batches.reference import attached, described, fit_batches
from rpstream.disk import take_lock, write_atomically
from rpstream.errors import InputError
from rpstream.events.changing import can_take_tags, layout_of
from rpstream.events.provenance import note_reference
from rpstream.events.tracker import Tracker
from rpstream.events.watcher import Watcher, around, to_bytes
from rpstream.formats import Position, ReadOptions, Source, read_table
from rpstream.monitor.internal import Internal
from rpstream.monitor.monitor import Monitor


@dataclass
class Progress:
    watcher: Watcher
    source: str
    position: Position | None = None

    @classmethod
    def begin(cls, monitor: Monitor, source: str, stream: str) -> Self:
        return cls(Watcher(monitor, stream), _identity(source))

    @classmethod
    def resume(cls, path: Path, source: str, stream: str) -> Self:
        """Go on from a state file, or from any snapshot. Its place in the input counts only for the same input."""
        monitor = Monitor.load(path)
        stored, watcher = Internal(monitor).attachment.get("watch", {}), around(monitor, str(path))
        watcher.tracker.stream = stream
        return cls(
            watcher, _identity(source), stored["position"] if stored.get("source") == _identity(source) != "-" else None
        )

    @property
    def monitor(self) -> Monitor:
        return self.watcher.monitor

    def open(self, path: str, reading: ReadOptions, **how: Any) -> Source:
        layout, is_open = layout_of(self.monitor), can_take_tags(self.monitor)
        return Source(path, reading, position=self.position, channels=layout, tags_may_change=is_open, **how)

    def save(self, path: Path) -> None:
        write_atomically(path, to_bytes(self.watcher, source=self.source, position=self.position))


def new_monitor(
    options: dict[str, Any], reference: str | None, reading: ReadOptions, tell: Callable[[str], None]
) -> Monitor:
    if reference is None:
        if reading.batch_column:
            raise InputError("--batch-column needs a --reference of good batches")
        return Monitor(**options)
    options = {"on_shift": "frozen", **options}
    monitor, table = Monitor(**options), read_table(reference, reading)
    tell(f"Reference: {table.description}")
    try:
        fit_batches(monitor, table, reading.batch_column) if reading.batch_column else monitor.fit(table)
    except InputError as error:
        raise InputError(f"{reference}: {error}") from None
    note_reference(monitor, reference, Path(reference), table.values)
    if reading.batch_column:
        tell(described(monitor))
    elif monitor.self_check:
        tell(str(monitor.self_check))
    return monitor


def with_batch_column(monitor: Monitor, reading: ReadOptions, state: Path) -> ReadOptions:
    """A state remembers the column that its good batches were named by."""
    if kept := attached(monitor):
        return replace(reading, batch_column=reading.batch_column or kept["column"])
    if reading.batch_column:
        raise InputError(f"{state} holds no good batches for --batch-column; start a new state with a --reference")
    return reading


def stored_tracker(monitor: Monitor) -> Tracker:
    """A copy of the one in its state file."""
    return Tracker.from_dict(Internal(monitor).attachment.get("watch", {}).get("tracker", {"stream": "stream"}))


@contextmanager
def held(path: Path) -> Iterator[None]:
    """Keep other commands off a state file, or a running `watch` would write over what they had taught it."""
    lock = path.with_name(f".{path.name}.lock")  # the state itself is replaced at each save
    with lock.open("a") as file:
        if not take_lock(file.fileno()):
            raise InputError(f"{path} is in use by another rpstream command; stop that one first")
        try:
            yield
        finally:
            if os.name == "nt":  # where an open file cannot be removed
                file.close()
            with suppress(OSError):
                lock.unlink()


def _identity(source: str) -> str:
    return source if source == "-" else str(Path(source).resolve())
