"""Tags that come, go and change their names in the daemon."""

import pytest

from rpstream.service.config import load_config
from tests.service.harness import config_text, frames, journal, noise, serving

NAMES = list("abcdefgh")


def send(peer, rows, names, start, stop):
    parts = [
        frames("s", seq, rows[seq : min(seq + 32, stop), : len(names)], channels=names)
        for seq in range(start, stop, 32)
    ]
    return peer.exchange(*parts)[-1]


def blamed(peer):
    return {(event["row"], event["channels"][0]["channel"]) for event in journal(peer.state_dir, "outlier")}


@pytest.fixture
def rows():
    rows = noise(1024, 9, faults=[*range(200, 205), 330])
    rows[900, 8] += 40
    return rows


def test_a_new_tag_joins_by_itself_and_outlives_a_restart(rows, tmp_path):
    with serving(tmp_path) as peer:
        send(peer, rows, NAMES, 0, 320)
        peer.ask({"stream": "s", "values": dict.fromkeys([*NAMES, "rssi"], 0.1)})
        assert send(peer, rows, [*NAMES, "i"], 320, 512)["next"] == 512
        assert (peer.status("s")["channels"], peer.status("s")["untested"][-1]) == (9, "rssi")
    with serving(tmp_path) as peer:
        send(peer, rows, [*NAMES, "i"], 512, 1024)
        assert peer.control("teach", incident=journal(tmp_path, "incident")[0]["id"])["rows"] == 5
    assert [event["added"] for event in journal(tmp_path, "command")] == [["i"]]
    assert {(331, "b"), (901, "i")} <= blamed(peer)


def test_a_tag_that_has_gone_is_an_alarm_until_it_is_excluded(rows, peer):
    send(peer, rows, NAMES, 0, 416)
    send(peer, rows, NAMES[:7], 416, 544)
    [alarm] = peer.control("alarms")["alarms"]
    assert (alarm["reasons"], alarm["channels"][0]["channel"]) == (["missing"], "h")
    assert peer.status("s")["state"] != "regular"
    assert peer.control("retune", "s", exclude=["H*"])["options"]["exclude"] == ["H*"]
    send(peer, rows, NAMES[:7], 544, 640)
    assert peer.control("alarms")["alarms"] == []
    assert "does not fit" in send(peer, rows, list("axyzuvw"), 640, 672)["error"]


def test_an_operator_adds_renames_and_relearns(rows, peer):
    names = ["a", "B", *NAMES[2:], "i"]
    rows[320:, 2] += 30
    send(peer, rows, NAMES, 0, 320)
    for command, more in (
        ("add", {"channel": "i"}),
        ("rename", {"channel": "b", "name": "B"}),
        ("relearn", {"channel": "c"}),
    ):
        assert "error" not in peer.control(command, "s", by="engineer", **more)
    assert "already a channel" in peer.control("rename", "s", channel="a", name="d")["error"]
    assert peer.control("retune", "s", sensitivity="low")["options"]["sensitivity"] == "low"
    send(peer, rows, names, 320, 1024)
    assert {(330, "B"), (900, "i")} <= blamed(peer) and len(blamed(peer)) < 16
    assert [event["command"] for event in journal(peer.state_dir, "command")] == ["add", "rename", "relearn"]


def test_a_reload_adds_renames_and_relearns_once(rows, tmp_path):
    config, names = tmp_path / "daemon.toml", ["a", "B", *NAMES[2:], "i"]
    rows[320:, 2] += 30
    config.write_text(config_text(more=f"[defaults]\nchannels = {NAMES}"))
    with serving(tmp_path / "state", config=load_config(config)) as peer:
        send(peer, rows, NAMES, 0, 320)
        assert "adds 'i'" in send(peer, rows, [*NAMES, "i"], 320, 352)["error"]
        changes = "renamed.b = 'B'\nreplaced.c = 2026-03-02\nrules.B.least = 0.1\nsensitivity = 'high'"
        config.write_text(config_text(more=f"[defaults]\nchannels = {names}\n{changes}"))
        retuned = ["renamed", "channels", "replaced", "sensitivity", "rules"]
        assert peer.control("reload") == {"old_options": [], "retuned": {"s": retuned}}
        assert peer.control("reload") == {"old_options": []}
        send(peer, rows, names, 320, 1024)
    assert {(330, "B"), (900, "i")} <= blamed(peer) and len(blamed(peer)) < 16


def test_a_stopped_machine_shows_as_idle(rows, tmp_path):
    rows[:, 0] = 1
    rows[200:, 0] = 0
    with serving(tmp_path, defaults={"rules": {"a": {"running": [0.5, 2]}}}) as peer:
        send(peer, rows, NAMES, 0, 448)
        assert peer.status("s")["idle"] and journal(tmp_path, "alarm") == []
