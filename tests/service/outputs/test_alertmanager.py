import json
import subprocess
import time
from contextlib import closing
from pathlib import Path

import httpx
import pytest

from rpstream.events.event import iso_time, make_event
from rpstream.service.config import local_config
from rpstream.service.outputs import alertmanager as alerting
from rpstream.service.outputs.destination import Surroundings, Unavailable
from rpstream.service.outputs.running import make_destination
from tests.service.harness import eventually, noise, serving
from tests.service.plant import HOST, listens, program, reaches

FAULT = noise(400, faults=range(300, 304))
STORED = json.loads((Path(__file__).parents[2] / "fixtures/daemon/outputs-v2.json").read_text())["outputs"][0]["memory"]


@pytest.fixture
def alertmanager(tmp_path, port, hook):
    """Yields a function that starts it afresh, and gives its URL. It pages `hook`, but not of what is resolved."""
    config, processes = tmp_path / "alertmanager.yml", []
    receiver = f"{{name: pager, webhook_configs: [{{url: '{hook.start().url}', send_resolved: false}}]}}"
    config.write_text(f"route: {{receiver: pager, group_wait: 1s, group_interval: 1s}}\nreceivers: [{receiver}]\n")
    command = [program("prometheus-alertmanager"), f"--config.file={config}", f"--storage.path={tmp_path / 'alerts'}"]

    def stop():
        for process in processes:
            process.kill()
            process.wait()

    def restart():
        stop()
        addresses = [f"--web.listen-address={HOST}:{port}", "--cluster.listen-address="]
        processes.append(subprocess.Popen([*command, *addresses], stderr=subprocess.DEVNULL))
        eventually(lambda: listens(port))
        return f"http://{HOST}:{port}/api/v2/alerts"

    yield restart
    stop()


def firing(url):
    return [(a["labels"]["alertname"], a["labels"]["stream"]) for a in httpx.get(url, trust_env=False).json()]


def destination(url, memory=None, **surroundings):
    [target] = local_config("unused", notify=[{"url": url, "format": "alertmanager"}]).notify
    return closing(make_destination(target, Surroundings(str, **surroundings), {} if memory is None else memory))


def paged(hook):
    return {alert["labels"]["id"] for message in hook.taken for alert in message["alerts"]}


def test_an_incident_fires_through_restarts_of_both_and_is_resolved(tmp_path, alertmanager, monkeypatch):
    monkeypatch.setattr(alerting, "SHORTEST_SECONDS", 0)
    tables = [{"url": (url := alertmanager()), "kinds": ["incident"]}]
    with serving(tmp_path / "state", notify=tables) as peer:
        peer.feed("s", FAULT[:304])
        eventually(lambda: firing(url) == [("RpstreamIncident", "s")])
        reaches(peer, "notify[0]", passed=1)
    alertmanager()
    assert firing(url) == []
    with serving(tmp_path / "state", notify=tables) as peer:
        eventually(lambda: firing(url) == [("RpstreamIncident", "s")])
        peer.feed("s", FAULT, start=304)
        eventually(lambda: firing(url) == [])


def test_a_short_fault_and_a_second_of_its_kind_both_page_and_outlive_a_restart(alertmanager, hook, monkeypatch):
    monkeypatch.setattr(alerting, "REFRESH_SECONDS", 0)
    with destination(url := alertmanager()) as alerts:
        for number, kind, state in [(1, "incident", "opened"), (2, "incident", "closed"), (3, "flat", None)]:
            alerts.send([make_event(kind, "s", time.time(), id=number, state=state)])
        eventually(lambda: paged(hook) == {"1", "3"})
        alerts.send([make_event("flat", "s", time.time(), id=4)])
        eventually(lambda: "4" in paged(hook))
        alertmanager()
        assert firing(url) == [] and alerts.tend()
        assert sorted(name for name, _ in firing(url)) == ["RpstreamFlat", "RpstreamFlat", "RpstreamIncident"]


def test_an_alarm_pages_again_when_it_escalates_and_another_outlasts_its_clearing(alertmanager, hook, monkeypatch):
    def send(number, alarm, state):
        fields = {"alarm": alarm, "state": state, "priority": "high", "channels": [], "link": f"http://plant/{alarm}"}
        alerts.send([make_event("alarm", "s", time.time(), id=number, **fields)])

    monkeypatch.setattr(alerting, "SHORTEST_SECONDS", 0)
    with destination(url := alertmanager(), state_of=lambda _: "alarm") as alerts:
        send(1, 1, "raised")
        eventually(lambda: paged(hook) == {"1"})
        for change in [(2, 2, "raised"), (3, 1, "acknowledged"), (4, 1, "escalated")]:
            send(*change)
        eventually(lambda: paged(hook) == {"1", "2", "4"})
        send(5, 1, "cleared")
        eventually(lambda: firing(url) == [("RpstreamAlarm", "s")])
    assert hook.taken[0]["alerts"][0]["generatorURL"] == "http://plant/1"


def test_a_silence_is_resolved_when_its_stream_is_back(hook, monkeypatch):
    monkeypatch.setattr(alerting, "REFRESH_SECONDS", 0)
    monkeypatch.setattr(alerting, "SHORTEST_SECONDS", 0)
    states = {"s": "silent"}
    with destination(hook.start().url, state_of=states.get) as alerts:
        alerts.send([make_event("silence", "s", 0, id=1, seconds=60)])
        assert alerts.tend()
        states["s"] = "regular"
        assert alerts.tend() and not alerts.tend()
    [fired], [held], [resolved] = hook.taken
    assert resolved["endsAt"] < fired["endsAt"] <= held["endsAt"] and hook.requests[0].path == "/hook/api/v2/alerts"


def test_an_alert_that_ran_out_while_alertmanager_was_away_fires_again(hook):
    hook.answer = lambda _: 200 if hook.requests else 503
    with destination(hook.start().url, {"7": STORED["7"] | {"condition": None}}) as alerts:
        with pytest.raises(Unavailable):
            alerts.tend()
        assert alerts.tend()
    assert hook.taken[0][0]["endsAt"] > iso_time(time.time())


@pytest.mark.parametrize("memory", [{"incident/s": STORED["7"]["alert"]}, STORED], ids=["version 1", "version 2"])
def test_a_stored_alert_goes_on_firing_until_its_incident_closes(hook, memory):
    with destination(hook.start().url, dict(memory), state_of=lambda _: "incident") as alerts:
        assert alerts.tend()
        alerts.send([make_event("incident", "s", 0, id=8, state="closed")])
        assert not alerts.memory
    [held], [resolved] = hook.taken
    assert held["labels"] == resolved["labels"] == STORED["7"]["alert"]["labels"]
    assert resolved["endsAt"] <= iso_time(time.time()) < held["endsAt"]
