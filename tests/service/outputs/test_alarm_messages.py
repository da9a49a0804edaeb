"""One fault, from a device's message to each kind of destination."""

import re
from contextlib import closing
from pathlib import Path

import pytest

from rpstream import InputError
from rpstream.cli.daemon.notify import wording
from rpstream.events.event import make_event
from rpstream.service.config import local_config
from rpstream.service.daemon import Daemon
from rpstream.service.observer import WebConfig
from rpstream.service.outputs.destination import Surroundings
from rpstream.service.outputs.digest import Room, compose
from rpstream.service.outputs.running import make_destination
from tests.service.harness import Peer, eventually, has_rows, journal, noise
from tests.service.plant import HOST, reaches


def test_a_fault_is_one_message_that_is_enough_to_act_on_and_one_when_it_clears(tmp_path, broker, hook):
    pytest.importorskip("apprise")
    rows = 80 + noise(400, 3, faults=range(300, 306))
    messages = [
        {"heat": heat, "flow": flow, "level": level, "units": {"flow": "m3/h"}, "time": 1772352000 + second}
        for second, (heat, flow, level) in enumerate(rows.tolist())
    ]
    tables = [
        {"url": f"json://{HOST}:{hook.start().port}/chat", "digest_seconds": 0},
        {"url": hook.url, "kinds": ["alarm"]},
        {"url": hook.url, "kinds": ["alarm"], "format": "alertmanager"},
    ]
    source = {"broker": broker.start().url, "topic": "t", "stream": "s"}
    config = local_config(tmp_path / "state", mqtt=[source], notify=tables, web={"url": "https://plant.example/"})
    with Daemon(config, wording).running() as daemon:
        peer = Peer(daemon.endpoints, tmp_path / "state")
        peer.daemon = daemon
        reaches(peer, "mqtt[0]", state="up")
        broker.publish("t", *messages[:306])
        has_rows(peer, 306)
        reaches(peer, "notify[0]", passed=1)
        [raised] = journal(peer.state_dir, "alarm")
        assert "error" not in peer.control("acknowledge", alarm=raised["alarm"], by="Ann")
        broker.publish("t", *messages[306:])
        eventually(lambda: journal(peer.state_dir, "alarm")[-1]["state"] == "cleared")
        for index, count in enumerate([2, 3, 3]):
            reaches(peer, f"notify[{index}]", passed=count, backlog=0)
    chat, posts, alerts = (
        [request.json for request in hook.requests if request.path == path]
        for path in ("/chat", "/hook", "/hook/api/v2/alerts")
    )
    link, since = f"https://plant.example/alarms/{raised['id']}", "2026-03-01T08:05:00Z"
    assert [message["title"] for message in chat] == ["rpstream: s: alarm raised", "rpstream: s: alarm cleared"]
    flow = raised["channels"][0]
    assert flow["value"] == pytest.approx(rows[300 : raised["row"] + 1, 1].mean(), abs=3) and flow["value"] > 95
    assert flow["expected"] == pytest.approx(80, abs=1)
    said = re.search(rf"priority: flow reads (\S+) m3/h, expected (\S+), since {since} {link}$", chat[0]["message"])
    assert list(map(float, said.groups())) == pytest.approx([flow["value"], flow["expected"]], abs=0.5)
    assert re.search(r"cleared \(recovered\).* flow reads \S+ m3/h, expected", chat[1]["message"])
    assert [post["state"] for post in posts] == ["raised", "acknowledged", "cleared"]
    assert posts[0] == raised | {"link": link}
    facts = alerts[0][0]["annotations"]
    assert [float(facts["value"]), float(facts["expected"])] == pytest.approx(
        [flow["value"], flow["expected"]], rel=1e-4
    )
    assert (facts["channel"], facts["unit"], facts["since"], facts["link"]) == ("flow", "m3/h", since, link)


def test_chat_and_alertmanager_give_the_reading_and_what_was_expected(hook):
    pytest.importorskip("apprise")
    flow = {"channel": "flow", "deviation": -16.0, "value": 72.13, "expected": 80.02, "unit": "m3/h"}
    fields = {"state": "raised", "priority": "high", "reasons": ["offset"], "channels": [flow], "first_row": 350}
    alarm = make_event("alarm", "boiler", 1772352003, id=7, alarm=7, since="2026-03-01T08:00:00Z", **fields)
    surroundings = Surroundings(wording, web_address="http://monitor.plant.example:8080")
    tables = [{"url": f"json://{HOST}:{hook.start().port}"}, {"url": hook.url, "format": "alertmanager"}]
    for target in local_config("unused", notify=tables).notify:
        with closing(make_destination(target, surroundings, {})) as destination:
            destination.send([surroundings.linked(alarm)])
    chat, [alert] = hook.taken
    assert f"\n{chat['message']}\n" in (Path(__file__).parents[3] / "docs/connections.md").read_text("utf-8")
    assert alert["annotations"].items() >= {"value": "72.13", "expected": "80.02", "unit": "m3/h"}.items()


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("json://{}", {"alarm"}),
        ("http://{}", {"alarm", "incident"}),
        ("mqtt://{}", {"alarm", "incident"}),
        ("http://{}/api/v2/alerts", {"incident"}),
    ],
)
def test_what_a_destination_with_no_kinds_gets(url, expected):
    pytest.importorskip("apprise"), pytest.importorskip("paho.mqtt")
    [target] = local_config("unused", notify=[{"url": url.format(HOST)}]).notify
    assert {kind for kind in ("alarm", "incident", "outlier") if target.wants(make_event(kind, "s", 0))} == expected


def test_a_short_message_keeps_the_worst_alarm_and_its_link():
    events = [
        make_event("alarm", name, 0, id=number, state=state, priority=name, link=f"http://plant/alarms/{number}")
        for number, (state, name) in enumerate([("cleared", "high"), ("raised", "low"), ("raised", "high")], 1)
    ]
    _, body = compose(events, lambda _: "x" * 300, Room(160, 0))
    assert len(body) <= 160 and body.endswith("... http://plant/alarms/3\nAnd 2 more.")


def test_where_links_lead():
    token = "x" * 16
    webs = [WebConfig(), WebConfig("0.0.0.0:80", token), WebConfig("[::]:81", token, hosts=("plant.example",))]
    assert [web.address for web in webs] == ["http://127.0.0.1:8080", None, "http://plant.example:81"]
    with pytest.raises(InputError, match="no login"):
        WebConfig(url="https://ann:hush@plant.example")
