"""A producer that sends again until every row is acknowledged."""

import json
import time
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import zmq

from rpstream.errors import InputError
from rpstream.events.event import checked_stream_name
from rpstream.service import log
from rpstream.service.remote.reaching import KeyFile, Remote, read_reply
from rpstream.service.sockets.endpoints import INGEST, checked_peer
from rpstream.service.sockets.link import Link, Troubles

BATCH_ROWS = 256
BATCH_BYTES = 2**19
IN_FLIGHT = 8  # messages
PATIENCE = 2.0  # seconds without an answer before the first new try; it doubles with each
LONGEST_PATIENCE = 30.0
RETRY_SECONDS = 0.25


@dataclass
class _Producer:
    name: str = field(default_factory=lambda: uuid.uuid4().hex)
    next: int = 0


@dataclass
class _Delivery:
    stream: str
    values: np.ndarray
    channels: list[str] | None
    times: list[Any] | None
    producer: _Producer
    done: int = 0
    sent: int = 0

    @property
    def step(self) -> int:
        return max(1, min(BATCH_ROWS, BATCH_BYTES // self.values[0].nbytes))

    def next_frames(self) -> list[bytes]:
        part, seq = slice(self.sent, self.sent + self.step), self.producer.next + self.sent - self.done
        rows = self.values[part]
        header = {"stream": self.stream, "producer": self.producer.name, "seq": seq}
        header |= {"dtype": rows.dtype.str, "shape": rows.shape}
        if self.channels is not None:
            header["channels"] = self.channels
        if self.times is not None:
            header["times"] = self.times[part]
        self.sent += len(rows)
        return [json.dumps(header).encode(), rows.tobytes()]

    def acknowledge(self, position: int) -> bool:
        gained = max(position - self.producer.next, 0)
        self.producer.next += gained
        self.done += gained
        self.sent = max(self.sent, self.done)
        return gained > 0


class Client:
    """Sends rows to a daemon, so that each is tested once however often the daemon or the network fails meanwhile.

    Use one in each thread, as a context manager or with `close`.

    Args:
        endpoint: The daemon's ingest socket.
        timeout: The seconds without progress after which `send` gives up. None waits for ever.
        key: Your .key_secret file, for a secured daemon.
        server_key: That daemon's .key file.
    """

    def __init__(
        self, endpoint: str = INGEST, *, timeout: float | None = 60.0, key: KeyFile = None, server_key: KeyFile = None
    ) -> None:
        if timeout is not None and not timeout > 0:
            raise InputError(f"timeout must be a number of seconds above 0, or None, not {timeout!r}")
        self._endpoint, self._timeout = checked_peer("the endpoint", endpoint), timeout or float("inf")
        self._remote = Remote(key, server_key)
        self._producers: dict[str, _Producer] = {}
        self._troubles, self._closed = Troubles(log.write_as_library), False
        self._link: Link | None = None  # made when there is something to send

    def send(
        self, stream: str, rows: Any, *, channels: Iterable[Any] | None = None, times: Iterable[Any] | None = None
    ) -> None:
        """Return once all of `rows` are tested and on disk.

        `rows` is one row or many: an array, a list, a mapping from channels to values, a data frame, or a table from
        `read`. NaN is a missing cell. `times` has an entry for each row, which events repeat as `row_time`.

        A refusal raises `InputError`, and too long a wait `TimeoutError`. Some rows may have been tested by then.
        """
        if self._closed:
            raise InputError("the client is closed")
        values, names, stamps = _unpack(rows, channels, times)
        producer = self._producers.pop(checked_stream_name(stream), None) or _Producer()
        delivery = _Delivery(stream, values, names, stamps, producer)
        if self._link and not self._link.socket.poll(0, zmq.POLLOUT):  # ZeroMQ gave up on it while it was idle
            self._hang_up()
        try:
            self._deliver(delivery)
        except BaseException:
            self._hang_up()  # the position is in doubt, so the next call starts under a new name
            raise
        if self._link:
            self._link.stop_watching()
        self._producers[stream] = delivery.producer

    def close(self) -> None:
        self._closed = True
        self._hang_up()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _deliver(self, delivery: _Delivery) -> None:
        deadline, patience, complaint = time.monotonic() + self._timeout, PATIENCE, None
        while delivery.done < len(delivery.values):
            if (left := deadline - time.monotonic()) <= 0:
                silence = self._remote.no_answer(self._endpoint, self._timeout, self._troubles)
                raise TimeoutError(complaint) if complaint else silence
            link = self._link = self._link or self._remote.connect(zmq.DEALER, self._endpoint, self._troubles)
            while delivery.sent < min(len(delivery.values), delivery.done + IN_FLIGHT * delivery.step):
                link.send(delivery.next_frames())
            if not link.wait(min(patience, left)):
                patience = min(2 * patience, LONGEST_PATIENCE)
            else:
                reply = read_reply(link.socket, self._endpoint)
                if reply.get("stream", delivery.stream) != delivery.stream:
                    continue
                if "error" not in reply:
                    if delivery.acknowledge(reply.get("next", 0)):
                        deadline, patience, complaint = time.monotonic() + self._timeout, PATIENCE, None
                    continue
                complaint, before = f"{delivery.stream}: {reply['error']}", complaint
                if reply.get("starting") and complaint != before:  # it counts its steps, and each is progress
                    deadline = time.monotonic() + self._timeout
                    if before is None:
                        log.write_as_library(
                            "info", "waiting for the daemon, which is starting", endpoint=self._endpoint
                        )
                if reply.get("retry"):
                    time.sleep(RETRY_SECONDS)
                elif "next" not in reply:
                    raise InputError(complaint)
                elif reply["next"] < delivery.producer.next:  # the daemon has forgotten this producer
                    delivery.producer = _Producer()
            self._hang_up()
            delivery.sent = delivery.done

    def _hang_up(self) -> None:
        """A new socket drops what is queued and any answers to it, and gets round a connection that is half dead."""
        if self._link:
            self._link.close()
        self._link = None


def _unpack(rows: Any, channels: Any, times: Any) -> tuple[np.ndarray, list[str] | None, list[Any] | None]:
    names: Any = None
    if isinstance(rows, Mapping):
        names, rows = rows.keys(), list(rows.values())
    elif hasattr(rows, "columns"):
        names, rows = rows.columns, rows.to_numpy()
    elif hasattr(rows, "keys"):  # a pandas series
        names, rows = rows.keys(), rows.to_numpy()
    elif hasattr(rows, "channels"):
        names, times, rows = rows.channels, rows.times if times is None else times, rows.values
    values, names = _numbers(rows), names if channels is None else channels
    names = None if names is None else [str(name) for name in names]
    stamps = None if times is None else [t if t is None or isinstance(t, int | float) else str(t) for t in times]
    for key, given, wanted in (("channels", names, values.shape[1]), ("times", stamps, len(values))):
        if given is not None and len(given) != wanted:
            raise InputError(f"{key} has {len(given):,} entries, where the rows ask for {wanted:,}")
    return values, names, stamps


def _numbers(rows: Any) -> np.ndarray:
    try:
        values = np.ma.filled(rows.astype(float), np.nan) if np.ma.isMaskedArray(rows) else np.asarray(rows)
        if values.dtype.kind in "cmM":
            raise TypeError(f"found {values.dtype}")
        if values.dtype.kind not in "iu" and values.dtype != np.float32:
            values = values.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"rows must be real numbers, as many in each: {error}") from None
    if values.ndim not in (1, 2) or (len(values) and not values.size):
        raise InputError(f"expected one row, or rows by channels, not an array of shape {values.shape}")
    return values if values.ndim == 2 else values.reshape(min(len(values), 1), len(values))
