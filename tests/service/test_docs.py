"""The manual's examples that need a daemon."""

import re
import threading
import tomllib
from pathlib import Path

import pytest

from rpstream.service.config.settings import Settings
from rpstream.service.validation import convert
from tests.service.harness import PATIENCE, flagged, noise

DOCS = Path(__file__).parents[2] / "docs"
PORTS = {"ingest": 5555, "alerts": 5556, "control": 5557, "replay": 5558}


def examples(page, peer):
    text = (DOCS / page).read_text(encoding="utf-8")
    for name, port in PORTS.items():
        text = text.replace(f'"tcp://127.0.0.1:{port}"', repr(peer.endpoints[name]))
    return re.findall(r"<!-- needs: daemon -->\n```python\n(.*?)```", text, re.DOTALL)


def test_the_client(peer):
    [client] = examples("daemon.md", peer)
    peer.feed("compiles the kernels", noise(400, 100, faults=[399]))  # which may outlast the example's timeout
    exec(client, {})
    assert 300 in dict(flagged(peer.state_dir, "nir-1"))


def test_the_plain_producer_and_subscriber(peer):
    producer, subscriber = examples("protocol.md", peer)
    exec(producer, {})
    assert peer.status("nir-1")["rows"] == 640 and 600 in dict(flagged(peer.state_dir))

    heard, caught_up = [], threading.Event()

    class Enough(Exception):
        pass

    def show(number, kind, stream, row):
        heard.append(number)
        if (kind, row) == ("outlier", 600):
            peer.feed("live", noise(100, faults=[99]))
        if (kind, stream, row) == ("outlier", "live", 99):
            raise Enough

    def subscribe():
        try:
            exec(subscriber, {"print": show})
        except Enough:
            caught_up.set()

    threading.Thread(target=subscribe, daemon=True).start()
    assert caught_up.wait(PATIENCE) and heard == list(range(1, len(heard) + 1))


@pytest.mark.parametrize("text", re.findall(r"```toml\n(.*?)```", (DOCS / "daemon.md").read_text("utf-8"), re.DOTALL))
def test_the_settings(text):
    convert({"state_dir": "state"} | tomllib.loads(text), Settings)
