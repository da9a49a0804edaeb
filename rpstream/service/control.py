"""Commands from the control socket and the live page. One about a stream waits its turn among that stream's rows."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import asdict
from functools import partial

import zmq

from rpstream.errors import InputError
from rpstream.service.config.reloading import Author
from rpstream.service.observer import DaemonView
from rpstream.service.replies import Answer, Refusal, Reply, still_starting
from rpstream.service.sockets.answering import answer_requests
from rpstream.service.sockets.loop import Loop
from rpstream.service.store.alarms import Alarm
from rpstream.service.store.store import Store
from rpstream.service.streams.commands import carry_out, parse_command
from rpstream.service.streams.dispatch import Streams

PATIENCE_SECONDS = 20.0

Handler = Callable[[bytes, Answer], Reply | None]  # it returns the reply, or passes it on later


def command_handler(streams: Streams, view: DaemonView, reload: Callable[[Answer, Author], None]) -> Handler:
    def handle(request: bytes, later: Answer) -> Reply | None:
        command = parse_command(request)
        name = command.stream if command.event_id is None else streams.shared.store.incident(command.event_id).stream
        if name is not None and (starting := view.health().starting):
            later(still_starting(starting).echoing(stream=name))
            return None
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

    return handle


def serve_control(loop: Loop, handle: Handler) -> None:
    socket = loop.sockets.new(zmq.ROUTER)
    loop.sockets.bind(socket, "control", "control.bind", "operators")
    answer_requests(loop, socket, "operators", handle)


def wait_for(loop: Loop, handle: Handler, request: bytes) -> Reply:
    """Carry out a command from another thread than the loop's."""
    outcome = Future[Reply | InputError]()

    def begin() -> None:
        try:
            if (reply := handle(request, outcome.set_result)) is not None:
                outcome.set_result(reply)
        except InputError as error:
            outcome.set_result(error)

    loop.post(begin)
    if isinstance(result := outcome.result(PATIENCE_SECONDS), InputError):
        raise result
    return result


def lessons_open_to(store: Store, view: DaemonView, number: int) -> list[str]:
    """Which of teach and reject the store has the means for, given an alarm's id or an incident's."""
    try:
        found = store.incident(number)
        if isinstance(found, Alarm):
            if not (found.is_learned and (status := view.stream(found.stream)) and status.channels):
                return []
            store.incident_rows(found, status.channels)
    except (InputError, ValueError):  # it is too old, or its rows have another width than the stream has now
        return []
    return ["teach"] if found.regime is None else ["teach", "reject"]
