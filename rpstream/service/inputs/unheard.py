"""A stream begins with its first row, so one whose source never brings any would never fall silent."""

import time
from collections.abc import Sequence
from functools import partial
from typing import Any

from rpstream.service.config import Config
from rpstream.service.inputs.complaints import Complaint, tell
from rpstream.service.replies import Refusal, Reply
from rpstream.service.streams import record
from rpstream.service.streams.dispatch import Streams
from rpstream.service.streams.stream import Stream


class Unheard:
    """Begins such a stream, as a silent one, once it has been waited for as long as for any other."""

    def __init__(self, streams: Streams) -> None:
        self._streams = streams
        self._since: dict[str, float] = {}
        self._waiting: dict[str, tuple[float, str]] = {}  # when each is due, and what to say then

    def match(self, config: Config) -> None:
        expected, waiting = _expected(config), {}
        self._since = {name: self._since.get(name, time.monotonic()) for name in expected}
        for name, (every, cause) in expected.items():
            if (patience := config.profile(name).silence_seconds) is None:
                patience = max(record.SHORTEST_SILENCE, record.SILENT_GAPS * every)
            if patience:
                waiting[name] = self._since[name] + patience, cause
        self._waiting = waiting

    def pass_time(self) -> None:
        now, waiting, since = time.monotonic(), self._waiting, self._since
        for name, (due, cause) in waiting.copy().items():
            if now >= due:
                del waiting[name]
                begin = partial(_begin, now - since.get(name, due), cause)
                self._streams.submit(name, begin, partial(self._try_again, name, cause))

    def _try_again(self, name: str, cause: str, result: Reply | Refusal) -> None:
        if isinstance(result, Refusal) and name in self._since:
            self._waiting[name] = time.monotonic() + record.SHORTEST_SILENCE, cause


def _expected(config: Config) -> dict[str, tuple[float, str]]:
    """Each stream that the configuration names a source for, with its seconds between rows where they are given."""
    settings = config.settings
    kinds: tuple[tuple[str, Sequence[Any], str], ...] = (
        ("input", settings.input, "check its address and topic"),
        ("follow", settings.follow, "check its path"),
        ("mqtt", settings.mqtt, "check its topic, and that the broker's access list lets it read that"),
        ("opcua", settings.opcua, "`rpstream ctl status` says why"),
    )
    return {
        table.stream: (getattr(table, "every", None) or 0.0, f"{kind}[{index}]: no row has ever come; {advice}")
        for kind, tables, advice in kinds
        for index, table in enumerate(tables)
        if table.stream
    }


def _begin(seconds: float, cause: str, stream: Stream) -> None:
    if not stream.exists:
        stream.begin_unheard(seconds)
        tell([Complaint(cause)], stream)
