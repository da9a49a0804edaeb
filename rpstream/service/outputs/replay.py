"""The replay socket, which gives pages of the journal to a subscriber that has missed events."""

import msgspec
import zmq

from rpstream.service.sockets.answering import answer_requests
from rpstream.service.sockets.loop import Loop
from rpstream.service.store.journal import Journal
from rpstream.service.validation import Seq, convert, parse_json

QUEUED_PAGES = 32  # for each peer; a page may hold a megabyte


class _Request(msgspec.Struct, forbid_unknown_fields=True):
    since: Seq


def serve_replay(loop: Loop, journal: Journal) -> None:
    def page(request: bytes, _: object) -> bytes:
        return journal.page(convert(parse_json(request), _Request).since)

    socket = loop.sockets.new(zmq.ROUTER, queued_out=QUEUED_PAGES)
    loop.sockets.bind(socket, "replay", "alerts.replay", "listeners")
    answer_requests(loop, socket, "listeners", page)
