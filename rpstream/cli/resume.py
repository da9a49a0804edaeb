"""Where `watch` gets its monitor, and what `--state` keeps: a snapshot, with the run's place attached."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from rpstream.errors import InputError
from rpstream.events.tracker import Tracker
from rpstream.formats import Position, ReadOptions, read_table
from rpstream.monitor.inside import Inside
from rpstream.monitor.monitor import Monitor

VERSION = 1


@dataclass
class Progress:
    monitor: Monitor
    tracker: Tracker
    source: str
    position: Position | None = None

    @classmethod
    def begin(
        cls,
        source: str,
        stream: str,
        options: dict[str, Any],
        reference: str | None,
        reading: ReadOptions,
        tell: Callable[[str], None],
    ) -> Self:
        if reference is None:
            return cls(Monitor(**options), Tracker(stream), _identity(source))
        options = {"on_shift": "frozen", **options}
        monitor, table = Monitor(**options), read_table(reference, reading)
        tell(f"Reference: {table.description}")
        try:
            monitor.fit(table)
        except InputError as error:
            raise InputError(f"{reference}: {error}") from None
        return cls(monitor, Tracker(stream), _identity(source))

    @classmethod
    def resume(cls, path: Path, source: str, stream: str, options: dict[str, Any]) -> Self:
        """Go on from a state file, or from any snapshot. Its place in the input counts only for the same input."""
        monitor = Monitor.load(path)
        _match_options(monitor, options, path)
        stored = Inside(monitor).attachment.get("watch")
        if stored is None:
            return cls(monitor, Tracker(stream), _identity(source))
        if stored["version"] > VERSION:
            raise InputError(f"{path}: a version {stored['version']} state file needs a newer rpstream")
        position = stored["position"] if stored["source"] == _identity(source) != "-" else None
        return cls(monitor, Tracker.from_dict(stored["tracker"] | {"stream": stream}), _identity(source), position)

    @property
    def layout(self) -> list[str] | int | None:
        """The channels that the input must have: their names, their number, or None for any."""
        return Inside(self.monitor).layout

    def name_channels(self, names: list[str] | None) -> None:
        if names and not self.monitor.channels:
            Inside(self.monitor).lay_out(len(names), list(names))

    def save(self, path: Path) -> None:
        place = {"source": self.source, "position": self.position, "tracker": self.tracker.to_dict()}
        Inside(self.monitor).attachment["watch"] = {"version": VERSION, **place}
        self.monitor.save(path)


def _identity(source: str) -> str:
    return source if source == "-" else str(Path(source).resolve())


def _match_options(monitor: Monitor, given: dict[str, Any], path: Path) -> None:
    """A new window is applied. Any other change would not be, so it is refused rather than ignored."""
    wanted, stored = Inside(Monitor(**given)).options, Inside(monitor).options
    for name in given.keys() - {"window"}:
        field = "table" if name == "calibration" else name
        if getattr(wanted, field) != getattr(stored, field):
            raise InputError(f"{path} was made with another --{name.replace('_', '-')}; drop it, or start a new state")
    if given.get("window", stored.window) != stored.window:
        monitor.resize(given["window"])
