"""The page of a real daemon."""

import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from http.client import HTTPConnection
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

from rpstream import Client, InputError
from rpstream.service.config import local_config
from rpstream.service.daemon import Daemon
from rpstream.views.live import LivePage
from tests.views.streams import MARKUP, SENSORS, sensors

expect = pytest.importorskip("playwright.sync_api").expect


@pytest.fixture
def plant(tmp_path):
    daemon = Daemon(local_config(tmp_path, web={"bind": "127.0.0.1:0"}, defaults={"on_shift": "hold"}))
    with ExitStack() as stack:
        page = stack.enter_context(LivePage(daemon.config.web, daemon.view))
        stack.enter_context(daemon.running(page))
        client = stack.enter_context(Client(daemon.endpoints["ingest"], timeout=600))
        yield SimpleNamespace(url=page.url, send=client.send, stop=stack.close)


def fetch(url):
    address = urlsplit(url)
    connection = HTTPConnection(address.hostname, address.port)
    connection.request("GET", address.path)
    with connection.getresponse() as response:
        text = response.read().decode()
    connection.close()
    return text


def test_the_page_follows_a_stream_and_says_when_the_daemon_is_gone(plant, rng, visit):
    name = f"{MARKUP} #1 & ?é"
    opened = visit(plant.url)
    page = opened.page
    expect(page.locator("#no-streams")).to_have_text("A stream appears with its first row.")
    plant.send("new", sensors(rng, 5), channels=SENSORS)
    rows = sensors(rng, 300)
    rows[280, 0] += 20
    plant.send(name, rows, channels=SENSORS)
    expect(page.locator("section.warming_up .tile")).to_have_text("new5 rows so far")
    page.locator("section.regular .tile", has_text=name).click()
    expect(page.locator("#stream-name")).to_have_text(name)
    page.locator("#alerts [data-key='280']").click()
    expect(page.locator("#alert-culprits")).to_contain_text("flow, high")

    plant.send(name, sensors(rng, 4) - [0, 5, 0, 0, 0], channels=SENSORS)
    expect(page.locator("#stream-state")).to_have_text(re.compile("in an incident|in alarm"))
    expect(page.locator("#findings")).to_contain_text("to 303, still open")
    number = page.locator("#findings .badge.incident").inner_text().split()[1]
    expect(page.locator("#findings code")).to_contain_text([f"rpstream ctl teach {int(number)} --to "])
    expect(page.locator("#sight-list span")).to_have_text(SENSORS)
    expect(page.locator("#alert-title")).to_contain_text("Row 280")  # the reader's choice stands
    page.locator("#alerts [data-key='303']").click()
    expect(page.locator("#traces figcaption b").first).to_have_text(MARKUP)
    plant.send(name, sensors(rng, 30) - [0, 5, 0, 0, 0], channels=SENSORS)
    expect(page.locator("#findings code").last).to_contain_text(f"rpstream ctl reject {number}")
    page.get_by_role("link", name="All streams").click()
    expect(page.locator("section.alarm .tile span")).to_contain_text(MARKUP)
    expect(page.locator("section.alarm .tile small")).to_have_text("regime 2, new")
    assert page.locator("section.alarm .trace .flags").get_attribute("d").count("M") >= 34
    assert "last row" not in page.locator("section.alarm .tile").inner_text()
    opened.assert_nothing_went_wrong(plant.url)

    plant.stop()
    expect(page.locator("#banner")).to_contain_text("The daemon is not answering")
    expect(page.locator("section.alarm .tile")).to_contain_text("last row at")


def test_metrics_count_what_the_daemon_did(plant, rng):
    rows = sensors(rng, 100)
    rows[-1, 0] += 50
    plant.send('a "b"\\', rows)
    with pytest.raises(InputError):
        plant.send('a "b"\\', [1.0, 2.0])
    for _ in range(6000):  # the page hears of a batch at about the time that the producer does
        families = list(text_string_to_metric_families(fetch(plant.url + "metrics")))
        samples = {(sample.name, *sample.labels.values()): sample.value for f in families for sample in f.samples}
        refusals = sum(value for key, value in samples.items() if key[0] == "rpstream_refusals_total")
        if refusals and ("rpstream_untested_channels", 'a "b"\\') in samples:
            break
        time.sleep(0.1)
    ours = {key[0].removeprefix("rpstream_"): value for key, value in samples.items() if 'a "b"\\' in key}
    assert (ours["rows_total"], ours["invalid_rows_total"], refusals) == (100, 0, 1)
    assert ours["outliers_total"] >= 1
    assert ours["score"] > 1
    assert 0.1 < ours["detection_limit_median"] < ours["detection_limit_largest"] < 30
    assert ours["untested_channels"] == ours["standing_alarms"] == 0
    assert 0 < ours["calibration_a"] < ours["calibration_b"]
    assert 64 <= ours["reference_rows"] < 100
    assert ours["last_row_age_seconds"] >= 0
    assert samples["rpstream_latency_seconds_count",] == samples["rpstream_healthy",] == 1


def test_readers_that_never_read_hold_up_nothing(plant, rng):
    address = urlsplit(plant.url)
    with ExitStack() as stack:
        for _ in range(8):
            reader = stack.enter_context(socket.create_connection((address.hostname, address.port)))
            reader.sendall(b"GET /page/plotly.js HTTP/1.1\r\nHost: localhost\r\n\r\n")
        plant.send("s", sensors(rng, 500))
        assert fetch(plant.url + "healthz") == "ok\n"


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
def test_the_demo_serves_its_page_until_interrupted(tmp_path):
    line = [sys.executable, "-m", "rpstream", "demo", "--serve"]
    with subprocess.Popen(line, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as demo:
        try:
            url = next(found[0] for text in demo.stdout if (found := re.search(r"http://127\.0\.0\.1:\d+/", text)))
            while "simulated-pump-new" not in (streams := fetch(url + "page/streams")):
                time.sleep(0.1)
            assert '"simulated-pump-new","warming_up"' in streams
            demo.send_signal(signal.SIGINT)
            assert demo.wait() == 0
        finally:
            demo.kill()
    assert list(tmp_path.iterdir()) == []
