"""A real daemon with its page, which can be started again on the same state folder."""

import json
from contextlib import contextmanager
from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np

from rpstream import Client
from rpstream.service.config import local_config
from rpstream.service.daemon import Daemon
from rpstream.views.live import LivePage
from tests.service.harness import Peer, eventually, journal
from tests.views.streams import SENSORS

MIDNIGHT = 1_767_225_600  # 2026-01-01 in UTC


class Plant(Peer):
    def __init__(self, daemon, page, client):
        super().__init__(daemon.endpoints, daemon.config.state_dir)
        self.page, self.url, self._client = page, page.url, client

    def send(self, stream, rows, first=0, channels=SENSORS):
        """A row a minute, from midnight. It returns once the page has them."""
        times = (MIDNIGHT + 60.0 * np.arange(first, first + len(rows))).tolist()
        self._client.send(stream, rows, channels=channels, times=times)
        board = self.page.board
        eventually(lambda: (watched := board.watched(stream)) and watched.recording.timeline.end == first + len(rows))

    def raised(self, stream):
        return [event["id"] for event in journal(self.state_dir, "alarm", stream) if event["state"] == "raised"]

    def request(self, path, body=None, **headers):
        connection = HTTPConnection(urlsplit(self.url).netloc)
        connection.request("GET" if body is None else "POST", path, body, headers)
        with connection.getresponse() as response:
            answer = response.status, response.read().decode()
        connection.close()
        return answer

    def json(self, path):
        return json.loads(self.request(f"/page/{path}")[1])


@contextmanager
def running(state_dir, web=(), **defaults):
    defaults = {"on_shift": "hold", "silence_seconds": 0} | defaults
    daemon = Daemon(local_config(state_dir, web={"bind": "127.0.0.1:0", **dict(web)}, defaults=defaults))
    with (
        LivePage(daemon.config.web, daemon.view) as page,
        daemon.running(page),
        Client(daemon.endpoints["ingest"], timeout=600) as client,
    ):
        yield Plant(daemon, page, client)
