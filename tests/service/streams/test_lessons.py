"""Teaching and rejecting by an incident's id."""

import numpy as np
import pytest

from rpstream.service.store import incidents
from tests.service.harness import flagged, journal, noise, serving


def purges(count, starts, length=5):
    rows = noise(count)
    for start in starts:
        rows[start : start + length, :3] += 12
    return rows


def opened(peer):
    return [event for event in journal(peer.state_dir, "incident") if event["state"] == "opened"]


def starts(peer):
    return [event["first_row"] for event in opened(peer)]


@pytest.mark.parametrize("by", ["opened", "closed"])
def test_a_taught_incident_pages_no_more_until_it_is_undone(tmp_path, by):
    rows = purges(1280, [318, 500, 700, 1100])  # the first spans two batches
    rows[700:705, :3] += 24
    with serving(tmp_path) as peer:
        peer.feed("s", rows[:384])
    events = {event["state"]: event for event in journal(tmp_path, "incident")}
    number = events["opened"]["id"]
    assert events["opened"]["incident"] == events["closed"]["incident"] == number
    lesson = {"lesson": 1, "state": "taught", "rows": events["closed"]["outliers"], "regime": None, "incident": number}
    with serving(tmp_path) as peer:
        assert peer.control("teach", incident=events[by]["id"]) == {"stream": "s", "alarm": None, **lesson}
        assert "already taught" in peer.control("teach", incident=number)["error"]
    with serving(tmp_path) as peer:
        peer.feed("s", rows[:960], 384)
        [listed] = peer.control("lessons", "s")["lessons"]
        assert listed.items() > lesson.items() and listed["time"]
        assert "no lesson 2" in peer.control("undo", "s", lesson=2)["error"]
        assert peer.control("undo", "s", lesson=1)["state"] == "undone"
        assert peer.control("lessons", "s")["lessons"] == []
        peer.feed("s", rows, 960)
    assert starts(peer) == [318, 700, 1100]
    assert [(e["state"], e["incident"]) for e in journal(tmp_path, "lesson")] == [
        ("taught", number),
        ("undone", number),
    ]


def test_a_burst_in_a_counter_is_taught_by_its_steps(tmp_path):
    rows, defaults = noise(960), {"false_alarm_rate": 1e-6, "rules": {"0": {"counter": True}}}
    rows[[320, 322, 324, 700, 701, 702], 0] += 30  # the first begins a batch, just after a restart
    rows[:, 0] = np.cumsum(100 + rows[:, 0])
    for start, stop in ((0, 320), (320, 384)):
        with serving(tmp_path, defaults=defaults) as peer:
            peer.feed("s", rows[:stop], start)
    with serving(tmp_path, defaults=defaults) as peer:
        store = peer.daemon._streams.shared.store
        sample, before = store.incident_rows(store.incident(opened(peer)[0]["id"]), 8)
        assert (sample[:3] == rows[320:325:2]).all() and (before[:3] == rows[319:324:2]).all()
        peer.control("teach", incident=opened(peer)[0]["id"])
        peer.feed("s", rows, 384)
    assert starts(peer) == [320]


def test_teaching_a_long_incident_while_it_is_open_ends_it(tmp_path):
    rows = purges(1280, [320], 960)
    with serving(tmp_path, defaults={"on_shift": "hold"}) as peer:
        peer.feed("s", rows[:960])
        assert 16 < peer.control("teach", incident=opened(peer)[0]["id"])["rows"] <= 32
        peer.feed("s", rows, 960)
    assert journal(tmp_path, "incident")[-1]["cause"] == "adopted"
    assert sum(row >= 960 for row, _ in flagged(tmp_path)) <= 4


def test_a_rejected_incident_pages_each_time_that_it_comes_back(peer):
    trips = list(range(320, 2240, 320))
    rows = purges(2240, trips, 100)
    peer.feed("s", rows[:576])
    reply = peer.control("reject", incident=opened(peer)[0]["id"])
    assert (reply["state"], reply["regime"]) == ("rejected", 2)
    assert "already rejected" in peer.control("reject", "s", regime=2)["error"]
    assert "only routine" in peer.control("reject", "s", regime=1)["error"]
    peer.feed("s", rows, 576)
    assert np.abs(np.array(starts(peer)) - trips).max() < 8


def test_what_cannot_be_taught_says_why(peer, monkeypatch):
    monkeypatch.setattr(incidents, "MOST_INCIDENTS", 2)
    peer.feed("s", purges(640, [320, 400], 4) + 2 * (purges(640, [500], 4) - noise(640)))
    first, second, third = (event["id"] for event in opened(peer))
    for command, number, cause in (
        ("teach", 10**6, "no event 1000000"),
        ("teach", first - 1, "outlier, and no incident"),
        ("teach", first, "not kept"),
        ("reject", second, "nothing to reject"),
    ):
        assert cause in peer.control(command, incident=number)["error"]
    assert "takes no stream" in peer.control("teach", "s", incident=third)["error"]
    assert "needs regime" in peer.control("reject", "s")["error"]
    peer.control("reset", "s")
    assert "has been reset" in peer.control("teach", incident=third)["error"]
    assert journal(peer.state_dir, "lesson") == []
