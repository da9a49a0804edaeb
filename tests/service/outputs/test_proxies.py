import os
from contextlib import closing

import pytest

from rpstream.events.event import make_event
from rpstream.service.config import local_config
from rpstream.service.config.access import Server
from rpstream.service.outputs import proxies
from rpstream.service.outputs.destination import Surroundings, Unavailable
from rpstream.service.outputs.running import make_destination
from tests.service.plant import HOST


@pytest.fixture(autouse=True)
def no_proxies(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.mark.parametrize(
    ("exceptions", "host", "is_direct"),
    [
        ("10.0.0.0/8", "10.2.3.4", True),
        ("10.0.0.0/8,[::1],fd00::/8", "192.0.2.1", False),
        ("[::1], fd00::/8", "fd00::7", True),
        ("*.plant.example;<local>", "hook.plant.example", True),
        ("*.plant.example;<local>", "historian", True),
        ("plant.example", "myplant.example", False),
        ("10.*", "10.2.3.4", True),
        ("hook.example:443", "hook.example", True),
        ("hook.example:80", "hook.example", False),
        ("a,*", "hook.example", True),
        ("", "localhost", True),
    ],
)
def test_exceptions(monkeypatch, exceptions, host, is_direct):
    monkeypatch.setenv("HTTPS_PROXY", "proxy.example:3128")
    monkeypatch.setenv("ALL_PROXY", "socks4://other.example")
    monkeypatch.setenv("NO_PROXY", exceptions)
    assert proxies.proxy_for(Server("https", host, 443)) == (None if is_direct else "http://proxy.example:3128")


def test_the_system_s_own_exceptions(monkeypatch):
    monkeypatch.setattr("urllib.request.getproxies", lambda: {"https": "http://proxy.example"})
    monkeypatch.setattr("urllib.request.proxy_bypass", lambda host: host == "near.example")
    assert [bool(proxies.proxy_for(Server("https", f"{host}.example", 443))) for host in ("near", "far")] == [0, 1]


def test_a_request_goes_through_the_proxy_and_one_of_no_known_kind_is_named(monkeypatch, hook, port):
    monkeypatch.setattr(proxies, "is_loopback", lambda _: False)
    monkeypatch.setenv("NO_PROXY", "[::1],fd00::/8")
    [target] = local_config("unused", notify=[{"url": (url := f"http://{HOST}:{port}/far")}]).notify
    with closing(make_destination(target, Surroundings(str), {})) as destination:
        monkeypatch.setenv("ALL_PROXY", f"socks4://ann:hush@{HOST}:{port}")
        with pytest.raises(Unavailable, match=r"^HTTP_PROXY or ALL_PROXY must look like http://HOST:3128; or list"):
            destination.send([make_event("test", "s", 0)])
        monkeypatch.setenv("HTTP_PROXY", f"{HOST}:{hook.start().port}")
        destination.send([make_event("test", "s", 0)])
    assert hook.requests[0].path == url
