"""Rules, and changing a running stream's options."""

import numpy as np
import pytest

from rpstream import Monitor
from rpstream.service.config import load_config
from tests.service.harness import config_text, flagged, frames, journal, noise, serving, unbroken


def configured(folder, more=""):
    (folder / "daemon.toml").write_text(config_text(more=more))
    return load_config(folder / "daemon.toml")


def reload(peer, more):
    configured(peer.state_dir.parent, more)
    return peer.control("reload")


def since(peer, first):
    return [(row - first, score) for row, score in flagged(peer.state_dir, "s") if row >= first]


def test_a_profile_has_rules(tmp_path):
    rows = noise(320, faults=[300])
    rows[310, 2] = 32767
    with serving(tmp_path / "state", config=configured(tmp_path, "defaults.rules.2.valid = [-inf, 200]")) as peer:
        peer.feed("s", rows)
        assert peer.control("retune", "s")["options"]["rules"] == {"2": {"valid": [None, 200]}}
        assert 300 in dict(since(peer, 0)) and 310 not in dict(since(peer, 0))


def test_a_rule_for_no_channel_refuses_the_rows_and_names_the_nearest(tmp_path):
    with serving(tmp_path, defaults={"rules": {"flwo": {"least": 1}}}) as peer:
        assert "'flow'" in peer.ask(frames("s", 0, noise(1, 2), channels=["flow", "level"]))["error"]
        assert peer.status("s") is None


@pytest.mark.parametrize("restart", [False, True])
def test_a_changed_file_retunes_a_stream_as_the_library_would(tmp_path, restart):
    rows, monitor = noise(640, faults=[400]), Monitor()
    rows[500, 2] += 40
    changed = "[defaults]\nfalse_alarm_rate = 0.05\nexclude = [1]\nrules.3.least = 9"
    with serving(tmp_path / "state", config=configured(tmp_path)) as peer:
        peer.feed("s", rows[:320])
        if not restart:
            retuned = {"s": ["false_alarm_rate", "exclude", "rules"]}
            assert reload(peer, changed) == {"old_options": [], "retuned": retuned}
            assert reload(peer, changed + "\nwindow = 256") == {"old_options": []}
    with serving(tmp_path / "state", config=configured(tmp_path, changed)) as peer:
        peer.feed("s", rows, 320)
        assert (peer.status("s")["false_alarm_rate"], peer.status("s")["old_options"]) == (0.05, None)
    unbroken(rows[:320], 32, monitor)
    monitor.retune(false_alarm_rate=0.05, exclude=[1], rules={3: {"least": 9}})
    assert since(peer, 320) == unbroken(rows[320:], 32, monitor) and 180 in dict(since(peer, 320))
    [event] = journal(peer.state_dir, "retuned")
    assert (event["by"], event["row"]) == ("reload", 319)


@pytest.mark.parametrize(
    ("before", "after", "option"),
    [
        ("", "seed = 3", "seed"),
        ("", "snv = true", "snv"),
        ("", "reference = 'good.npy'", "reference"),
        ("exclude = [2]", "", "exclude"),
        ("", "rules.nobody.least = 1", "rules"),
    ],
)
def test_only_what_needs_a_new_model_is_refused(tmp_path, before, after, option):
    np.save(tmp_path / "good.npy", noise(100))
    with serving(tmp_path / "state", config=configured(tmp_path, f"[defaults]\n{before}")) as peer:
        peer.feed("s", noise(100))
        reply = reload(peer, f"[defaults]\nfalse_alarm_rate = 0.01\n{after}")
        assert (reply["old_options"], reply["retuned"]) == (["s"], {"s": ["false_alarm_rate"]})
        assert option in reply["refused"]["s"] and "ctl reset" in reply["refused"]["s"]
        assert peer.status("s")["old_options"] == reply["refused"]["s"] and peer.status("s")["n"] == 100
        assert reload(peer, f"[defaults]\nfalse_alarm_rate = 0.01\n{before}") == {"old_options": []}


def test_an_operators_changes_last_until_the_file_changes_that_option(tmp_path):
    with serving(tmp_path / "state", config=configured(tmp_path)) as peer:
        peer.feed("s", noise(100))
        peer.control("retune", "s", false_alarm_rate=0.02, on_shift="hold")
        peer.control("resize", "s", window=90)
    with serving(tmp_path / "state", config=configured(tmp_path)) as peer:
        reload(peer, "defaults.false_alarm_rate = 0.03")
        options = peer.control("retune", "s")["options"]
    assert (options["false_alarm_rate"], options["on_shift"], options["window"]) == (0.03, "hold", 90)
    assert [event["by"] for event in journal(peer.state_dir, "retuned")] == ["ctl", "reload"]


def test_retune_adds_to_the_channels_and_rules_that_there_are(tmp_path):
    with serving(tmp_path, defaults={"exclude": ["a"], "rules": {"b": {"least": 1}}}) as peer:
        peer.ask(frames("s", 0, noise(100, 5), channels=list("abcde")))
        peer.control("retune", "s", exclude=["c", "d"], rules={"b": {"direction": "up"}})
        options = peer.control("retune", "s", include=["c"])["options"]
        assert (options["exclude"], options["rules"]) == (["a", "d"], {"b": {"least": 1, "direction": "up"}})
        for bad, cause in (({"include": ["a"]}, "exclude"), ({"exclude": ["z"]}, "'z'"), ({"on_shift": "x"}, "hold")):
            assert cause in peer.control("retune", "s", false_alarm_rate=0.2, **bad)["error"]
        assert peer.control("retune", "s")["options"] == options
        assert peer.control("retune", "s", drop_rules=True)["options"]["rules"] == {}


def test_regimes_and_limits_are_the_librarys(peer):
    rows, monitor = noise(480, faults=range(320, 480)), Monitor()
    peer.feed("s", rows[:32])
    assert "warming up" in peer.control("limits", "s")["error"]
    peer.feed("s", rows, 32)
    unbroken(rows, 32, monitor)
    reply = peer.control("regimes", "s")
    assert [one["standing"] for one in reply["regimes"]] == ["routine", "new"]
    assert reply["regime"] == peer.status("s")["regime"] == 2
    assert peer.control("limits", "s")["limits"] == monitor.detection_limits().tolist()
    peer.control("retune", "s", exclude=["3"])
    assert peer.control("limits", "s")["limits"][3] is None
