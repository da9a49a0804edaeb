"""ZeroMQ addresses: which ones are accepted, and which stay on this machine."""

import ipaddress
import os
import re

from rpstream.errors import InputError

INGEST = "tcp://127.0.0.1:5555"
ALERTS = "tcp://127.0.0.1:5556"
CONTROL = "tcp://127.0.0.1:5557"
LONGEST_IPC_PATH = 103  # bytes; Linux holds 107, macOS 103

_TCP = re.compile(r"tcp://(\[[0-9a-fA-F:.]+\]|[A-Za-z0-9][A-Za-z0-9_.-]*|\*):([0-9]{1,5}|\*)")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def checked_endpoint(name: str, endpoint: str) -> str:
    """`endpoint` as ZeroMQ takes it, or an error that starts with `name`."""
    if endpoint.startswith("ipc://") and endpoint[6:] and endpoint.isprintable():
        if len(os.fsencode(endpoint[6:])) > LONGEST_IPC_PATH:
            raise InputError(f"{name}: an ipc path holds {LONGEST_IPC_PATH} bytes, and {endpoint[6:]!r} is longer")
        return endpoint
    match = _TCP.fullmatch(endpoint)
    if not match or (match[2] != "*" and int(match[2]) > 65535):
        raise InputError(f"{name} must look like tcp://127.0.0.1:5555 or ipc://PATH, not {endpoint!r}")
    return f"tcp://127.0.0.1:{match[2]}" if match[1].lower() == "localhost" else endpoint  # bind resolves no names


def checked_peer(name: str, endpoint: str) -> str:
    """The same for an endpoint to connect to."""
    endpoint = checked_endpoint(name, endpoint)
    if endpoint.startswith("tcp://") and "*" in endpoint:
        raise InputError(f"{name}: cannot connect to {endpoint}, because * is only for binding; give a host and a port")
    return endpoint


def is_local(endpoint: str) -> bool:
    match = _TCP.fullmatch(endpoint)
    return is_loopback(match[1]) if match else endpoint.startswith("ipc://")


def beside(known: str, announced: str) -> str | None:
    """How to reach a socket that the daemon at `known` has announced. It never leads to another host.

    >>> beside("tcp://plant-7:5556", "tcp://0.0.0.0:5558")
    'tcp://plant-7:5558'
    """
    here, there = _TCP.fullmatch(known), _TCP.fullmatch(announced)
    if here and there:
        return f"tcp://{here[1]}:{there[2]}"
    return announced if is_local(known) and is_local(announced) else None
