"""Telling systemd how the start is going, as a unit of `Type=notify` expects. Elsewhere this does nothing."""

import os
import socket
from contextlib import suppress

STEP_SECONDS = 600  # that each step of a start may take


def say_starting(status: str) -> None:
    _notify(f"STATUS={status}\nEXTEND_TIMEOUT_USEC={STEP_SECONDS * 10**6}")


def say_ready() -> None:
    _notify("READY=1\nSTATUS=serving")


def _notify(message: str) -> None:
    if (address := os.environ.get("NOTIFY_SOCKET")) and hasattr(socket, "AF_UNIX"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.settimeout(1)
            sender.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)
