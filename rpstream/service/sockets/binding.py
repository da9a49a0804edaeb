"""Binding a socket. ZeroMQ deletes whatever is at an ipc path without a word, so every bind goes through here."""

import errno
import os
import socket as native
import stat

import zmq

_WINDOWS_SOCKET = 0x80000023  # IO_REPARSE_TAG_AF_UNIX


def bind(socket: zmq.Socket, endpoint: str) -> str:
    """The endpoint with its real port. Raises `OSError`, and replaces nothing but a socket that is dead."""
    if endpoint.startswith("ipc://"):
        _check_vacant(endpoint.removeprefix("ipc://"))
    try:
        socket.bind(endpoint)
    except zmq.ZMQError as error:
        raise OSError(error.errno, zmq.strerror(error.errno or 0)) from None
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def _check_vacant(path: str) -> None:
    try:
        found = os.lstat(path)  # a link would be deleted itself, wherever it leads
    except FileNotFoundError:
        return
    if not stat.S_ISSOCK(found.st_mode) and getattr(found, "st_reparse_tag", 0) != _WINDOWS_SOCKET:
        raise OSError(errno.EEXIST, "what is at that path is not a socket, and binding would delete it")
    if hasattr(native, "AF_UNIX"):
        with native.socket(native.AF_UNIX) as probe:
            probe.setblocking(False)  # or a busy owner would keep us waiting
            try:
                probe.connect(path)
            except ConnectionRefusedError:  # the only answer that proves it dead
                return
            except OSError:
                pass
        raise OSError(errno.EADDRINUSE, os.strerror(errno.EADDRINUSE))
