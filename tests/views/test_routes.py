"""The live page's server, over a daemon's view that the test controls."""

import base64
import json
import re
from dataclasses import dataclass, field
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from rpstream import InputError, Monitor
from rpstream.service import observer
from rpstream.service.observer import Health, StreamStatus, WebConfig
from rpstream.views.live import LivePage
from rpstream.views.web.access import host_is_allowed
from tests.views.streams import MARKUP, SENSORS, sensors

expect = pytest.importorskip("playwright.sync_api").expect

TOKEN = "a-token:of-some-length"


@dataclass
class View:
    statuses: dict = field(default_factory=dict)
    links: list = field(default_factory=list)
    state_of_health: Health = field(default_factory=lambda: Health(stuck=False, store_error=None))

    def add(self, name, state="regular"):
        counts = {"channels": 5, "rows": 100, "tested": 36, "outliers": 0, "invalid": 0, "duplicates": 0}
        rest = {"n": 100, "a": 0.1, "b": 4.0, "window": 256, "alarm_rate": 0.0, "false_alarm_rate": 1e-3}
        self.statuses[name] = StreamStatus(
            name, state, **counts, **rest, last_row_age=400.0, pause_left=None, failure=None
        )

    def streams(self):
        return list(self.statuses.values())

    def stream(self, name):
        return self.statuses.get(name)

    def connections(self):
        return self.links

    def health(self):
        return self.state_of_health


@pytest.fixture
def view():
    return View()


@pytest.fixture
def page(view):
    with LivePage(WebConfig("127.0.0.1:0"), view) as page:
        yield page


def ask(page, path, method="GET", **headers):
    connection = HTTPConnection("127.0.0.1", urlsplit(page.url).port)
    connection.request(method, path, headers=headers)
    response = connection.getresponse()
    response.text = response.read().decode()
    connection.close()
    return response


def test_a_thousand_streams_can_be_filtered_and_searched(page, view, visit):
    for index in range(1000):
        view.add(f"unit-{index:03}", {7: "incident", 8: "silent"}.get(index, "regular"))
    opened = visit(page.url, width=360)
    tiles = opened.page.locator(".tile:visible")
    expect(tiles).to_have_count(1000)
    expect(tiles.first).to_contain_text("unit-007")
    opened.page.locator(".filter.silent").click()
    expect(tiles).to_have_text([re.compile(r"unit-008nothing to testlast row at \d{4}-")])
    opened.page.locator(".filter.silent").click()
    opened.page.locator("#search").fill("UNIT-99")
    expect(tiles).to_have_count(10)
    del view.statuses["unit-990"]
    view.state_of_health = Health(stuck=False, store_error="the disk is full")
    expect(tiles).to_have_count(9)
    expect(opened.page.locator("#banner")).to_contain_text("the disk is full")
    tiles.first.click()
    expect(opened.page.locator("#stream-about")).to_contain_text("pictures begin with its next row.")
    del view.statuses["unit-991"]
    expect(opened.page.locator("#stream-headline")).to_have_text("There is no such stream.")
    opened.assert_nothing_went_wrong(page.url)


@pytest.mark.parametrize(
    ("health", "status", "words"),
    [
        (Health(False, None), 200, "ok"),
        (Health(True, None), 503, "stuck"),
        (Health(False, "full"), 503, "store"),
        (Health(False, None, "compiling"), 503, "starting"),
    ],
)
def test_healthz(page, view, health, status, words):
    view.state_of_health = health
    response = ask(page, "/healthz")
    assert response.status == status
    assert words in response.text
    assert f"rpstream_healthy {float(health.ok)}" in ask(page, "/metrics").text


def test_the_server_is_read_only_and_answers_bad_requests(page):
    assert "default-src 'none'" in ask(page, "/").getheader("Content-Security-Policy")
    assert ask(page, "/", "HEAD").text == ""
    assert ask(page, "/metrics", "POST").status == 405
    assert ask(page, "/page/../live.py").status == 404
    assert ask(page, "/page/alert?name=s&row=x").status == 400
    assert ask(page, "/page/alert?name=%ff&row=3").text == "null"
    assert ask(page, "/", Host="elsewhere.example").status == 403


@pytest.mark.parametrize(
    ("bind", "host", "allowed"),
    [
        ("127.0.0.1:80", "LOCALHOST:9000", True),
        ("127.0.0.1:80", "[::1]:80", True),
        ("127.0.0.1:80", "plant.example:443", True),
        ("127.0.0.1:80", "localhost.other.example", False),
        ("127.0.0.1:80", "127.0.0.1.other.example", False),
        ("127.0.0.1:80", "192.0.2.1", False),
        ("127.0.0.1:80", "", False),
        ("0.0.0.0:80", "192.0.2.1:80", True),
        ("0.0.0.0:80", "other.example", False),
    ],
)
def test_host_headers(bind, host, allowed):
    assert host_is_allowed(host, WebConfig(bind, TOKEN, hosts=("Plant.example",))) == allowed


def test_a_token_guards_every_route_and_a_browser_can_give_it(view, visit):
    view.add("s")
    with LivePage(WebConfig("127.0.0.1:0", TOKEN), view) as page:
        for path in ("/", "/metrics", "/healthz", "/page/streams", "/page/plotly.js"):
            assert ask(page, path).status == 401
        wrong = ("Bearer wrong", "Bearer é", "Basic !", f"Basic {base64.b64encode(b'me:wrong').decode()}", TOKEN)
        assert {ask(page, "/metrics", Authorization=offer).status for offer in wrong} == {401}
        assert ask(page, "/metrics", Authorization=f"Bearer {TOKEN}").status == 200
        opened = visit(page.url, http_credentials={"username": "anyone", "password": TOKEN})
        expect(opened.page.locator(".tile b")).to_have_text("s")


def test_a_port_in_use_is_named_and_a_closed_page_frees_its_port(view):
    with LivePage(WebConfig("127.0.0.1:0"), view) as first:
        same = WebConfig(urlsplit(first.url).netloc)
        with pytest.raises(InputError, match=f"cannot bind {same.bind}"), LivePage(same, view):
            pass
    with pytest.raises(ConnectionError):
        ask(first, "/")


def test_a_reset_forgets_the_pictures_and_refusals_make_no_labels(page, view, rng):
    view.add("s")
    monitor, rows = Monitor(), sensors(rng, 100)
    page.on_batch(observer.TestedBatch("s", monitor, 0, rows, monitor.update_many(rows), [], None, 1e9, 0.003))
    page.on_refusal("s", "gap")
    text = ask(page, "/metrics").text
    assert 'rpstream_refusals_total{cause="gap"} 1.0' in text
    assert 'bucket{le="0.0025"} 0.0\nrpstream_latency_seconds_bucket{le="0.005"} 1.0' in text
    assert '"end":100' in ask(page, "/page/stream?name=s").text
    page.on_reset("s")
    assert '"story":null' in ask(page, "/page/stream?name=s").text


def test_the_pictures_begin_again_when_the_channels_get_names(page, view, rng):
    view.add("s")
    for first, names in ((0, None), (100, SENSORS)):
        monitor, rows = Monitor(channels=names), sensors(rng, 100)
        page.on_batch(observer.TestedBatch("s", monitor, first, rows, monitor.update_many(rows), [], None, 1e9, 0.0))
    timeline = json.loads(ask(page, "/page/stream?name=s").text)["story"]["timeline"]
    assert (timeline["start"], timeline["groups"]) == (100, SENSORS)


def test_the_rules_and_the_manual_name_real_metrics(page):
    root = Path(__file__).parents[2]
    served = set(re.findall(r"# TYPE (\w+)", ask(page, "/metrics").text))
    ruled, documented = (
        set(re.findall(r"rpstream_\w+", (root / path).read_text("utf-8").replace("_bucket", "")))
        for path in ("configs/prometheus-rules.yml", "docs/seeing.md")
    )
    assert ruled <= served == documented


def test_connections_are_on_the_page_and_in_the_metrics(page, view, visit):
    broker = {"name": "mqtt[0]", "kind": "mqtt", "direction": "in", "address": "mqtt://127.0.0.1:1883", "stream": "s"}
    hook = {"name": "notify[0]", "kind": "webhook", "direction": "out", "address": "http://127.0.0.1", "stream": None}
    view.links = [
        broker | {"state": "up", "error": None, "backlog": 0, "passed": 9, "dropped": 1},
        hook | {"state": "down", "error": MARKUP, "backlog": 4, "passed": 0, "dropped": 0},
    ]
    opened = visit(page.url, width=360)
    expect(opened.page.locator("#connections .badge")).to_have_text(["up", "down"])
    expect(opened.page.locator("#connections li").last).to_contain_text(f"4 waiting, 0 dropped: {MARKUP}")
    opened.assert_nothing_went_wrong(page.url)
    text = ask(page, "/metrics").text
    assert 'rpstream_connection_up{connection="notify[0]",kind="webhook"} 0.0' in text
    assert 'rpstream_connection_backlog{connection="notify[0]",kind="webhook"} 4.0' in text
    assert 'rpstream_connection_dropped_total{connection="mqtt[0]",kind="mqtt"} 1.0' in text
