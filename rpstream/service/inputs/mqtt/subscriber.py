"""Rows from an MQTT broker. A message is acknowledged once it is on disk, so the broker keeps all others for us.

A kill can fall between the commit and the acknowledgement. So each commit has a note, by which the messages that the
broker sends again are known.
"""

import hashlib
import time
from typing import TYPE_CHECKING, Any

from rpstream.errors import InputError
from rpstream.formats.wording import listed
from rpstream.service import log
from rpstream.service.config import Config
from rpstream.service.config.sources import MqttSource
from rpstream.service.inputs.inlet import Inlet
from rpstream.service.inputs.mqtt.payloads import Payloads
from rpstream.service.inputs.mqtt.repeats import Repeats
from rpstream.service.inputs.mqtt.sampling import Sampler
from rpstream.service.inputs.reaching import Reaching
from rpstream.service.inputs.roster import Roster
from rpstream.service.inputs.rows import Row

if TYPE_CHECKING:
    from rpstream.service.broker import Broker, Message

NOTE_VERSION = 2  # version 1 had no `former_names`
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
        self._payloads = Payloads(inlet.config.settings.limits, source.table.good_quality)
        self._warned_of_qos, self._doubts_told = False, 0
        super().__init__(source, inlet, "mqtt", key=f"mqtt:{source.table.topic}")

    def _attend(self) -> None:
        from rpstream.service.broker import Broker

        note = self._intake.recall()
        note = note if note.get("version") in (1, NOTE_VERSION) else {}
        layout, self._intake.units = self._intake.layout, self._payloads.units
        self._payloads.knows(layout if isinstance(layout, tuple) else (), note.get("former_names", {}))
        with Broker(self._source.server, self._client_id, lasting=True) as broker:
            if note and not broker.resumed:
                self._intake.complain("the broker has not kept the session, so what was published meanwhile is lost")
            self._note_qos(broker.subscribe(self._table.topic))
            self.connection.up()
            every, hold = self._table.every, self._table.hold
            sampler = Sampler(every, hold, note.get("sampler"), time.time()) if every else None
            self._intake.roster = Roster(sampler.is_stray) if sampler else self._intake.roster
            self._listen(broker, Repeats(note if broker.resumed else {}), sampler)

    def _listen(self, broker: "Broker", repeats: Repeats, sampler: Sampler | None) -> None:
        unanswered, has_read, stored_at = list[tuple[int, int]](), False, time.monotonic()
        # A broker sends no more until some are acknowledged, and does not say how many that is. So readings share a
        # commit only up to as many as it has been seen to send ahead.
        ahead = 1
        while not self._stopping.is_set():
            rows: list[Row] = []
            for message in broker.receive(min(POLL_SECONDS, self._table.every or POLL_SECONDS)):
                if not message.qos or repeats.is_new(message.mid, bytes(message.payload), message.dup):
                    rows += self._read(message, sampler)
                unanswered += [(message.mid, message.qos)] if message.qos else []
                has_read = True
            if sampler:
                rows = sampler.take(time.time())
            self._tell_of_doubts()
            self.connection.backlog = len(unanswered)
            is_late = time.monotonic() > stored_at + UNSTORED_SECONDS
            is_due = has_read and (is_late or not sampler or len(unanswered) >= min(ahead, broker.window // 2))
            if rows or is_due or self._intake.has_complaints:
                note: dict[str, Any] = {"version": NOTE_VERSION, **repeats.state()}
                note["former_names"] = self._payloads.former_names
                began = time.monotonic()
                self._intake.store(rows, note | {"sampler": sampler and sampler.state()})
                self.connection.backlog, stored_at = 0, time.monotonic()
                if sampler:
                    sampler.waited(stored_at - began)
                broker.acknowledge(unanswered)
                ahead = max(len(unanswered), 1 if is_late else ahead)
                unanswered, has_read = [], False
            if is_late or rows:  # two clients with one id drop each other at once, and must not do so quickly
                self._backoff.reset()

    def _read(self, message: "Message", sampler: Sampler | None) -> list[Row]:
        from paho.mqtt.client import topic_matches_sub

        payload, limits = bytes(message.payload), self._inlet.config.settings.limits
        # The flag is set only on what a broker hands a new subscription. An empty message clears such a one.
        if not sampler and (message.retain or not payload):
            return []
        topic, self._payloads.limits = message.topic, limits
        if self._table.client_id and not topic_matches_sub(self._filter, topic):
            return []  # the session still has the topic from before an edit
        self._note_qos(message.qos)
        try:
            if sampler:
                for readings in self._payloads.readings(channel_of(topic, self._filter), payload):
                    sampler.retain(readings, limits) if message.retain else sampler.put(readings, time.time(), limits)
            rows = [] if sampler else self._payloads.rows(payload)
        except InputError as error:
            if not message.retain:  # which is often a device's "online", and comes again at each connection
                self._intake.refuse(error, f"topic {topic[: limits.name_length]!r}")
            return []
        except Exception as error:  # or the broker would send it again and again, and all others would wait behind it
            log.seldom("exception", "internal error in reading a message", connection=self.connection.name)
            self._intake.refuse(InputError(f"internal error in reading a message: {type(error).__name__}"))
            return []
        self.connection.passed += 1
        return rows

    def _tell_of_doubts(self) -> None:
        """Once for each channel."""
        if len(doubts := self._payloads.doubts) > self._doubts_told:
            names, self._doubts_told = list(doubts)[self._doubts_told :], len(doubts)
            hint = "; if that means good, set good_quality = 0" * doubts[names[0]].endswith("'0'")
            self._intake.complain(f"a reading of {listed(names)} is missing: {doubts[names[0]]}{hint}")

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
