"""The daemon's log. It may lie on the disk that has just filled up, so writing to it never raises."""

import time
from contextlib import suppress
from typing import Any

import structlog

QUIET_SECONDS = 10.0

_quiet_until: dict[str, float] = {}


def write(level: str, message: str, **fields: Any) -> None:
    with suppress(OSError, ValueError):
        getattr(structlog.get_logger(), level)(message, **fields)


def seldom(level: str, message: str, **fields: Any) -> None:
    """For what a peer can cause thousands of times a second. `message` must be a constant."""
    if (now := time.monotonic()) >= _quiet_until.get(message, 0.0):
        _quiet_until[message] = now + QUIET_SECONDS
        write(level, message, **fields)
