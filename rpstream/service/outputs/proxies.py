"""Which proxy a request goes through.

httpx's own choice ignores the system's exceptions and ranges of addresses, and raises at settings that it does not
know, even those meant for other hosts.
"""

import ipaddress
import re
import urllib.request
from contextlib import suppress
from fnmatch import fnmatchcase

from rpstream.service.config.access import Server
from rpstream.service.sockets.endpoints import is_loopback


def proxy_for(server: Server) -> str | None:
    """It may hold a password."""
    settings = urllib.request.getproxies()
    proxy = (settings.get(server.scheme) or settings.get("all") or "").strip()
    if not proxy or is_loopback(server.host):  # a proxy has a loopback of its own
        return None
    if any(_covers(entry, server.host, server.port) for entry in re.split(r"[,;\s]+", settings.get("no", "").lower())):
        return None
    with suppress(OSError, ValueError):
        if urllib.request.proxy_bypass(server.host):  # which asks Windows and macOS for their own lists
            return None
    return re.sub("^socks://", "socks5://", proxy) if "://" in proxy else f"http://{proxy}"


def _covers(entry: str, host: str, port: int) -> bool:
    """Whether one entry of NO_PROXY names this server. No name is looked up."""
    entry = entry.rpartition("://")[2].rstrip("/")
    if (with_port := re.fullmatch(r"(\[.*\]|[^:]*):([0-9]{1,5})", entry)) and int(with_port[2]) == port:
        entry = with_port[1]
    entry = re.sub(r"[][]", "", entry)
    with suppress(ValueError):
        return ipaddress.ip_address(host) in ipaddress.ip_network(entry, strict=False)
    if entry == "<local>":
        return "." not in host and ":" not in host
    domain = entry.removeprefix("*.").strip(".")
    return bool(domain) and any(fnmatchcase(host.rstrip("."), pattern) for pattern in (domain, f"*.{domain}"))
