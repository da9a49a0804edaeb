"""What an operator does with alarms, and what the journal keeps of it."""

import hashlib

import numpy as np

from rpstream.service.config import load_config
from tests.service.harness import config_text, eventually, frames, journal, noise, serving

NAMES = list("abcdefgh")
HOLD = {"channels": NAMES, "on_shift": "hold", "false_alarm_rate": 1e-6}


def faulty(count=640, start=300, stop=None, channel=1):
    rows = noise(count)
    rows[start:stop, channel] += 40
    return rows


def story(state_dir):
    return [(event["state"], event.get("cause")) for event in journal(state_dir, "alarm")]


def test_an_alarm_has_the_id_of_its_first_event_and_is_acknowledged_by_it(tmp_path):
    rows = faulty(stop=400)
    with serving(tmp_path, defaults=HOLD) as peer:
        peer.feed("s", rows[:352])
        [alarm] = peer.control("alarms")["alarms"]
        assert alarm["alarm"] == alarm["id"] and alarm["since"] == alarm["time"] and peer.status("s")["alarms"] == 1
        assert peer.control("acknowledge", alarm=alarm["id"], by="night shift", note="valve 3")["alarm"] == alarm["id"]
    with serving(tmp_path, defaults=HOLD) as peer:
        [known] = peer.control("alarms")["alarms"]
        assert [known[key] for key in ("state", "operator", "note")] == ["acknowledged", "night shift", "valve 3"]
        peer.feed("s", rows, 352)
        assert peer.control("alarms")["alarms"] == []
        assert "has cleared" in peer.control("acknowledge", alarm=alarm["id"])["error"]
        assert "of an incident" in peer.control("acknowledge", alarm=journal(tmp_path, "incident")[0]["id"])["error"]
    assert story(tmp_path) == [("raised", None), ("acknowledged", None), ("cleared", "recovered")]
    assert {(event["alarm"], event["since"]) for event in journal(tmp_path, "alarm")} == {(alarm["id"], alarm["since"])}


def test_a_shelving_ends_by_itself_and_what_still_stands_pages_then(tmp_path, skip):
    with serving(tmp_path, defaults=HOLD | {"silence_seconds": 0}) as peer:
        peer.feed("s", faulty()[:128])
        assert "'z' is not one of" in peer.control("shelve", "s", channel="z", seconds=60)["error"]
        assert "not shelved" in peer.control("unshelve", "s", channel="b")["error"]
        peer.control("shelve", "s", channel="b", seconds=10_000, by="day shift")
        peer.feed("s", faulty(), 128)
        assert story(tmp_path) == [] and list(peer.status("s")["shelved"]) == ["b"]
        skip(10_000)
        eventually(lambda: story(tmp_path) == [("raised", None)])
    assert [(e["command"], e["operator"]) for e in journal(tmp_path, "command")] == [
        ("shelve", "day shift"),
        ("unshelve", None),
    ]


def test_an_alarm_is_taught_or_rejected_by_its_id(tmp_path):
    with serving(tmp_path, defaults=HOLD) as peer:
        for stream in ("normal", "fault"):
            peer.feed(stream, faulty(stop=400))
        normal, fault = (journal(tmp_path, "alarm", stream)[-1] for stream in ("normal", "fault"))
        assert peer.control("teach", alarm=normal["id"])["alarm"] == normal["alarm"]
        assert "already taught" in peer.control("teach", incident=normal["alarm"])["error"]
        assert peer.control("reject", alarm=fault["alarm"])["state"] == "rejected"
        for stream in ("normal", "fault"):
            peer.feed(stream, faulty(64, 20, 40), producer="again")
    assert [len({e["alarm"] for e in journal(tmp_path, "alarm", s)}) for s in ("normal", "fault")] == [1, 2]


def test_a_limit_stands_through_the_warm_up_and_cannot_be_taught_away(tmp_path):
    with serving(tmp_path, defaults=HOLD | {"rules": {"b": {"limits": [-np.inf, 20]}}}) as peer:
        peer.feed("s", faulty(96, 10)[:32])
        assert peer.status("s")["state"] == "alarm"
        peer.feed("s", faulty(96, 10), 32)
        assert "change its rule" in peer.control("teach", alarm=journal(tmp_path, "alarm")[0]["id"])["error"]
        assert peer.control("retune", "s")["options"]["rules"] == {"b": {"limits": [None, 20]}}
        peer.control("reset", "s")
    assert story(tmp_path)[-1] == ("cleared", "reset")


def test_a_silence_is_an_alarm_until_rows_come(tmp_path, skip):
    with serving(tmp_path, defaults={"silence_seconds": 5000}) as peer:
        peer.feed("s", noise(32))
        skip(5000)
        eventually(lambda: peer.control("alarms")["alarms"])
        peer.feed("s", noise(64), 32)
    assert story(tmp_path) == [("raised", None), ("cleared", "recovered")]
    assert journal(tmp_path, "alarm")[0]["reasons"] == ["silence"]


def test_a_stream_whose_messages_are_all_refused_raises_an_alarm(peer):
    peer.feed("s", noise(96))
    assert all("error" in reply for reply in peer.exchange(*[frames("s", 96, noise(1, 3))] * 20))
    [alarm] = peer.control("alarms")["alarms"]
    assert alarm["reasons"] == ["untested"] and "does not fit" in alarm["detail"]
    peer.feed("s", noise(128), 96)
    assert peer.control("alarms")["alarms"] == []


def test_every_change_is_journalled_with_who_why_and_the_values(peer):
    peer.feed("s", noise(96))
    commands = [("resize", {"window": 100}), ("recalibrate", {}), ("accept", {}), ("pause", {"seconds": 60})]
    commands += [("resume", {}), ("retune", {"false_alarm_rate": 0.01}), ("reset", {}), ("remove", {})]
    for name, more in commands:
        assert "error" not in peer.control(name, "s", by="day shift", note=f"why {name}", **more)
    told = [event for event in journal(peer.state_dir) if event["kind"] in ("command", "retuned")]
    assert [(e.get("command", "retune"), e["operator"], e["note"]) for e in told] == [
        (name, "day shift", f"why {name}") for name, _ in commands
    ]
    assert [(told[at]["old"], told[at]["new"]) for at in (0, 5)] == [
        ({"window": 256}, {"window": 100}),
        ({"false_alarm_rate": 0.001}, {"false_alarm_rate": 0.01}),
    ]


def test_a_reload_is_journalled_with_a_swapped_reference_and_no_secret(tmp_path):
    config, reference, hashes = tmp_path / "daemon.toml", tmp_path / "good.npy", []

    def configure(seed, rate):
        np.save(reference, noise(80, seed=seed))
        hashes.append(hashlib.sha256(reference.read_bytes()).hexdigest())
        hook = f"[[notify]]\nurl = 'http://127.0.0.1:9/secret{seed}'\nmatch = 'nobody'"
        config.write_text(config_text(more=f"[defaults]\nreference = 'good.npy'\nfalse_alarm_rate = {rate}\n{hook}"))

    configure(1, 0.001)
    with serving(tmp_path / "state", config=load_config(config)) as peer:
        peer.feed("s", noise(8))
        peer.control("reload")
        configure(2, 0.01)
        peer.control("reload", by="engineer", note="new lamp")
        peer.control("reset", "s")
        peer.feed("s", noise(16), 8)
    reload, _ = journal(peer.state_dir, "command")
    assert [reload[side]["reference of *"] for side in ("old", "new")] == hashes and "secret" not in str(reload)
    assert (reload["operator"], reload["new"]["defaults.false_alarm_rate"]) == ("engineer", 0.01)
    assert [(e["note"], e["old"]) for e in journal(peer.state_dir, "retuned")] == [
        ("new lamp", {"false_alarm_rate": 0.001})
    ]
    assert [event["reference"]["sha256"] for event in journal(peer.state_dir, "model")] == [hashes[0], *hashes]
