"""The control socket. A command about one stream waits its turn among that stream's rows."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial

import zmq

from rpstream.service.config.reloading import Author
from rpstream.service.observer import DaemonView
from rpstream.service.replies import Answer, Refusal, Reply
from rpstream.service.sockets.answering import answer_requests
from rpstream.service.sockets.loop import Loop
from rpstream.service.streams.commands import carry_out, parse_command
from rpstream.service.streams.dispatch import Streams


def serve_control(loop: Loop, streams: Streams, view: DaemonView, reload: Callable[[Answer, Author], None]) -> None:
    def handle(request: bytes, later: Answer) -> Reply | None:
        command = parse_command(request)
        name = command.stream if command.event_id is None else streams.shared.store.incident(command.event_id).stream
        if name is not None:
            streams.submit(
                name,
                partial(carry_out, command),
                lambda result: later(result.echoing(stream=name) if isinstance(result, Refusal) else result),
            )
            return None
        if command.command == "reload":
            reload(later, command.author)
            return None
        if command.command == "alarms":
            return {"alarms": streams.shared.store.alarms()}
        statuses = [vars(status) for status in view.streams()]
        return {**asdict(view.health()), "streams": statuses, "connections": view.connections()}

    socket = loop.sockets.new(zmq.ROUTER)
    loop.sockets.bind(socket, "control", "control.bind", "operators")
    answer_requests(loop, socket, "operators", handle)
