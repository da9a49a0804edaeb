"""Following a file or folder. Its position is committed with its rows, so a restart neither skips nor repeats any."""

import threading
import time
from functools import partial

from rpstream.errors import InputError
from rpstream.events.event import make_event
from rpstream.events.watcher import units_of
from rpstream.formats import BadLine, Block, Source
from rpstream.service import log
from rpstream.service.config import Config
from rpstream.service.config.settings import Follow
from rpstream.service.inputs.complaints import Complaint, tell
from rpstream.service.inputs.inlet import Inlet, Input
from rpstream.service.replies import Reply
from rpstream.service.store.durable import Durable
from rpstream.service.streams.batch import Batch
from rpstream.service.streams.stream import Stream

POLL_SECONDS = 0.2
RETRY_SECONDS = 1.0


class Follower(Input):
    restarts_on_reload = True  # for new reading options, and to leave behind a read that hangs

    @staticmethod
    def tables(config: Config) -> tuple[Follow, ...]:
        return config.settings.follow

    def __init__(self, follow: Follow, inlet: Inlet) -> None:
        self._stream, self._streams, config = follow.stream, inlet.streams, inlet.config
        self._ask = partial(inlet.ask, follow.stream)
        self._path, self._reading = config.folder / follow.path, config.profile(follow.stream).reading
        self._key = follow.path  # as written, so that the whole installation may move
        self._stopping = threading.Event()
        self._complaint: str | None = None
        self._description: str | None = None
        self._monitor: Durable | None = None  # the one whose channels the open source was given
        self._layout: list[str] | int | None = None
        self._thread = threading.Thread(target=self._run, name="follower", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()

    def wait(self, seconds: float) -> None:
        self._thread.join(seconds)

    def _run(self) -> None:
        while not self._stopping.is_set():
            try:
                self._follow()
            except Exception as error:
                if str(error) != self._complaint:
                    level = "warning" if isinstance(error, InputError | OSError) else "exception"
                    log.write(level, "cannot follow; trying again", stream=self._stream, cause=str(error))
                    complaint = Complaint(f"cannot follow {self._key}: {error}")
                    self._streams.submit(self._stream, partial(tell, [complaint]))
                self._complaint = str(error)
                self._stopping.wait(RETRY_SECONDS)

    def _follow(self) -> None:
        """Read on from the stored position, until a command may have changed which channels are wanted."""
        start = self._ask(self._start)
        position, fault = start["place"]
        with Source(
            self._path,
            self._reading,
            follow=True,
            position=position,
            channels=start["layout"],
            tags_may_change=start["is_open"],
        ) as source:
            if not self._path.exists():
                log.write(
                    "warning", "no such file or folder yet; waiting for it", stream=self._stream, path=str(self._path)
                )
            for item in source:
                if self._stopping.wait(POLL_SECONDS if item is None else 0):
                    return
                if item is None or (isinstance(item, BadLine) and (item.position, str(item)) == (position, fault)):
                    continue  # a reader that starts at a fault reports it again
                if isinstance(item, Block) and source.description != self._description:
                    self._description = source.description
                    log.write("info", "following", stream=self._stream, input=self._description)
                if not self._ask(partial(self._take, item)):
                    return
                position, fault, self._complaint = None, None, None
        self._stopping.wait(RETRY_SECONDS)

    def _start(self, stream: Stream) -> Reply:
        self._streams.writer.flush()  # the follower from before a reload may have a commit under way
        self._monitor, self._layout = stream.restore(), stream.layout()
        place = self._streams.shared.store.followed(self._stream, self._key)
        return {"place": place, "layout": self._layout, "is_open": stream.takes_new_tags}

    def _take(self, item: Block | BadLine, stream: Stream) -> Reply | None:
        if stream.restore() is not self._monitor or stream.layout() != self._layout:
            return None
        if isinstance(item, BadLine):
            line = {} if item.line is None else {"line": item.line}
            stream.announce([make_event("invalid", stream.name, time.time(), file=item.file, **line, cause=item.cause)])
        else:
            if move := item.axis_move:
                stream.announce([make_event("axis", stream.name, time.time(), file=item.file, **move._asdict())])
            stream.ingest(
                Batch(
                    stream.name,
                    item.values,
                    item.channels,
                    item.times,
                    labels=item.labels,
                    units=units_of(item),
                    batches=item.batches,
                )
            )
        stream.change.followed = self._key, item.position, str(item) if isinstance(item, BadLine) else None
        self._monitor, self._layout = stream.restore(), stream.layout()
        return {"taken": True}
