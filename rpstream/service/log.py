"""The daemon's log. It may lie on the disk that has just filled up, so writing to it never raises."""

import logging
import time
from contextlib import suppress
from typing import Any

import structlog

QUIET_SECONDS = 10.0

_quiet_until: dict[str, float] = {}


def write(level: str, message: str, **fields: Any) -> None:
    with suppress(OSError, ValueError):
        getattr(structlog.get_logger(), level)(message, **fields)


def write_as_library(level: str, message: str, **fields: Any) -> None:
    """For code in a user's program, where structlog would print on standard output unless it has been set up."""
    if structlog.is_configured():
        write(level, message, **fields)
    else:
        getattr(logging.getLogger("rpstream"), level)("%s: %s", message, "; ".join(map(str, fields.values())))


def seldom(level: str, message: str, **fields: Any) -> None:
    """For what a peer can cause thousands of times a second. `message` must be a constant."""
    if (now := time.monotonic()) >= _quiet_until.get(message, 0.0):
        _quiet_until[message] = now + QUIET_SECONDS
        write(level, message, **fields)


def mute(library: str) -> None:
    """Keep a library's own log, which may quote a secret, from the terminal. What matters in it is logged here."""
    logger = logging.getLogger(library)
    logger.propagate = False
    if not logger.handlers:
        logger.addHandler(logging.NullHandler())
