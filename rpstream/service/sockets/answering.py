"""Taking a request from a ROUTER socket, and getting the reply back to whoever sent it."""

import json
from collections.abc import Callable
from functools import partial

import zmq

from rpstream.errors import InputError
from rpstream.service.replies import Refusal, Reply
from rpstream.service.sockets.loop import Loop

Envelope = list[zmq.Frame]
Result = Reply | Refusal | bytes
Handler = Callable[[bytes, Callable[[Result], None]], Result | None]


def split(frames: list[zmq.Frame]) -> tuple[Envelope, list[zmq.Frame]]:
    """The way back, and the message itself.

    The way back ends at the first empty frame. Each proxy adds a frame to it, and so does REQ_CORRELATE. A DEALER
    need not send the empty frame, and then it is the sender's address alone.
    """
    start = next((index + 1 for index in range(1, len(frames) - 1) if not len(frames[index])), 1)
    return frames[:start], frames[start:]


def send_reply(socket: zmq.Socket, envelope: Envelope, result: Result) -> None:
    if isinstance(result, Refusal):
        result = {"error": str(result), **result.details}
    socket.send_multipart([*envelope, result if isinstance(result, bytes) else json.dumps(result).encode()])


def answer_requests(loop: Loop, socket: zmq.Socket, role: str, handle: Handler) -> None:
    """`handle(request, later)` returns the reply, or returns None and passes it to `later` from any thread."""

    def answer() -> None:
        envelope, frames = split(socket.recv_multipart(copy=False))
        send = partial(send_reply, socket, envelope)
        try:
            loop.sockets.check_still_allowed(frames[0], role)
            if len(frames) > 1:
                raise InputError("a request is one frame of JSON")
            reply = handle(frames[0].bytes, lambda result: loop.post(partial(send, result)))
        except InputError as error:
            reply = {"error": str(error)}
        if reply is not None:
            send(reply)

    loop.watch(socket, answer)
