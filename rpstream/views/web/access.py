"""Who may read the live page, and who may act through it."""

import base64
import hmac
import re
from ipaddress import IPv4Address, IPv6Address, ip_address

from rpstream.service.observer import WebConfig


def host_is_allowed(header: str, config: WebConfig) -> bool:
    """Another site can point its own name at this machine, and its scripts could then read the page."""
    host = _without_port(header)
    if host in {"localhost", config.host.lower(), *map(_without_port, config.hosts)} - {""}:
        return True
    address, bound = _address(host), _address(config.host)
    return address is not None and (address.is_loopback or (bound is not None and bound.is_unspecified))


def token_matches(authorization: str, token: str) -> bool:
    """A program sends it as a bearer token. A browser asks for it as a password, with any user name."""
    scheme, _, credentials = authorization.partition(" ")
    offered = credentials.strip().encode(errors="replace")
    if scheme.lower() == "basic":
        try:
            offered = base64.b64decode(offered).partition(b":")[2]
        except ValueError:
            return False
    return scheme.lower() in ("basic", "bearer") and hmac.compare_digest(offered, token.encode())


def is_from_own_page(origin: str | None, site: str | None, host: str, config: WebConfig) -> bool:
    """By the headers Origin and Sec-Fetch-Site, which no page can set. A program sends neither."""
    if site is not None:
        return site == "same-origin"
    sender = (origin or "").lower().partition("://")[2]  # a proxy may have changed the Host header
    return origin is None or sender in {host.lower(), *map(str.lower, config.hosts)} - {""}


def is_operator(offered: str, config: WebConfig) -> bool:
    token = config.operator_token
    return token is not None and hmac.compare_digest(offered.encode(errors="replace"), token.encode())


def _without_port(header: str) -> str:
    found = re.fullmatch(r"(\[[0-9a-f:.]+\]|[\w.-]+)(:[0-9]+)?", header.lower())
    return found[1].strip("[]") if found else ""


def _address(host: str) -> IPv4Address | IPv6Address | None:
    try:
        return ip_address(host)
    except ValueError:
        return None
