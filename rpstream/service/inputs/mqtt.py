"""Rows from an MQTT broker. A message is acknowledged once it is on disk, so the broker keeps all others for us.

A kill can fall between the commit and the acknowledgement. So each commit has a note, by which the messages that the
broker sends again are known.
"""

import hashlib
import time
from typing import TYPE_CHECKING, Any

from rpstream.errors import InputError
from rpstream.service import log
from rpstream.service.config import Config
from rpstream.service.config.sources import MqttSource
from rpstream.service.inputs.inlet import Inlet
from rpstream.service.inputs.payloads import Row, parse_readings, parse_row
from rpstream.service.inputs.reaching import Reaching
from rpstream.service.inputs.repeats import Repeats
from rpstream.service.inputs.sampling import Sampler

if TYPE_CHECKING:
    from rpstream.service.broker import Broker, Message

NOTE_VERSION = 1
POLL_SECONDS = 0.1
UNSTORED_SECONDS = 1.0  # with `every`, the longest that readings wait for a commit of their own


class MqttInput(Reaching):
    @staticmethod
    def tables(config: Config) -> list[MqttSource]:
        return config.mqtt

    def __init__(self, source: MqttSource, inlet: Inlet) -> None:
        self._source, self._table = source, source.table
        self._filter = _without_group(source.table.topic)
        # The journal's name keeps two daemons' sessions apart. Every broker must take 23 letters and digits.
        identity = "\0".join([inlet.streams.shared.store.journal, source.table.stream, source.table.topic])
        self._client_id = source.table.client_id or f"rpstream{hashlib.sha256(identity.encode()).hexdigest()[:15]}"
        self._warned_of_qos = False
        super().__init__(source, inlet, "mqtt", key=f"mqtt:{source.table.topic}")

    def _attend(self) -> None:
        from rpstream.service.broker import Broker

        note = self._intake.recall()
        note = note if note.get("version") == NOTE_VERSION else {}
        with Broker(self._source.server, self._client_id, lasting=True) as broker:
            if note and not broker.resumed:
                self._intake.complain("the broker has not kept the session, so what was published meanwhile is lost")
            self._note_qos(broker.subscribe(self._table.topic))
            self.connection.up()
            every, hold = self._table.every, self._table.hold
            sampler = Sampler(every, hold, note.get("sampler"), time.time()) if every else None
            self._listen(broker, Repeats(note if broker.resumed else {}), sampler)

    def _listen(self, broker: "Broker", repeats: Repeats, sampler: Sampler | None) -> None:
        unanswered, stored_at = list[tuple[int, int]](), time.monotonic()
        while not self._stopping.is_set():
            rows: list[Row] = []
            for message in broker.receive(min(POLL_SECONDS, self._table.every or POLL_SECONDS)):
                if not message.qos or repeats.is_new(message.mid, bytes(message.payload), message.dup):
                    rows += self._read(message, sampler)
                unanswered.append((message.mid, message.qos))
            if sampler:
                rows = sampler.take(time.time())
            self.connection.backlog = len(unanswered)
            is_late = time.monotonic() > stored_at + UNSTORED_SECONDS
            is_due = unanswered and (is_late or not sampler or 2 * len(unanswered) >= broker.window)
            if rows or is_due or self._intake.has_complaints:
                note: dict[str, Any] = {"version": NOTE_VERSION, **repeats.state()}
                began = time.monotonic()
                self._intake.store(rows, note | {"sampler": sampler and sampler.state()})
                self.connection.backlog, stored_at = 0, time.monotonic()
                if sampler:
                    sampler.waited(stored_at - began)
                broker.acknowledge(unanswered)
                unanswered = []
            if is_late or rows:  # two clients with one id drop each other at once, and must not do so quickly
                self._backoff.reset()

    def _read(self, message: "Message", sampler: Sampler | None) -> list[Row]:
        from paho.mqtt.client import topic_matches_sub

        topic, payload, limits = message.topic, bytes(message.payload), self._inlet.config.settings.limits
        # The flag is set only on what a broker hands a new subscription. An empty message clears such a one.
        if message.retain or not (payload or sampler):
            return []
        if self._table.client_id and not topic_matches_sub(self._filter, topic):
            return []  # the session still has the topic from before an edit
        self._note_qos(message.qos)
        try:
            if sampler:
                sampler.put(parse_readings(channel_of(topic, self._filter), payload, limits), time.time(), limits)
            rows = [] if sampler else [parse_row(payload, limits)]
        except InputError as error:
            self._intake.refuse(error, f"topic {topic[: limits.name_length]!r}")
            return []
        self.connection.passed += 1
        return rows

    def _note_qos(self, qos: int) -> None:
        if qos == 0 and not self._warned_of_qos:
            self._warned_of_qos = True
            message = "messages come with QoS 0, so the broker keeps none while the daemon is down; publish with QoS 1"
            log.write("warning", message, connection=self.connection.name)


def channel_of(topic: str, subscription: str) -> str:
    """The topic, without the levels before the first wildcard.

    >>> channel_of("plant/kiln/zone 1/temp", "plant/kiln/#"), channel_of("plant/kiln", "plant/kiln/#")
    ('zone 1/temp', 'kiln')
    """
    wanted, levels = subscription.split("/"), topic.split("/")
    fixed = next((index for index, level in enumerate(wanted) if level in ("+", "#")), len(wanted))
    return "/".join(levels[fixed:]) or levels[-1] or topic


def _without_group(subscription: str) -> str:
    return subscription.split("/", 2)[-1] if subscription.startswith("$share/") else subscription
